#!/usr/bin/env python3
"""An example of a catalogue function: writes the param `dscp` into every forward packet."""

import json
import os
import signal
import subprocess
import sys

with open(os.environ["NCP_PARAMS_FILE"], encoding="utf-8") as file:
    dscp = json.load(file).get("dscp", 46)

# Params come from whoever requests a chain: check them before they go into a ruleset.
if type(dscp) is not int or not 0 <= dscp <= 63:
    sys.exit(f"dscp must be a whole number from 0 to 63, not {dscp!r}")

# After a restart the table is still there, so make it anew.
RULESET = f"""
table inet remark
delete table inet remark
table inet remark {{
    chain forward {{
        type filter hook forward priority 0
        iifname "in*" ip dscp set {dscp}
        iifname "in*" ip6 dscp set {dscp}
    }}
}}
"""
subprocess.run(["nft", "-f", "-"], input=RULESET, text=True, check=True)
print(f"ready: marking the packets of {os.environ['NCP_CHAIN']} with DSCP {dscp}", flush=True)
signal.pause()
