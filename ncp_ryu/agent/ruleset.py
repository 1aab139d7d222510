"""The nftables table that every instance has: it counts packets, and lets a function judge them."""

from __future__ import annotations

from collections.abc import Iterable

from ncp_ryu.agent.system import Command
from ncp_ryu.agent.wiring import PASS
from ncp_ryu.model.labels import PROBE_ID

TABLE = "ncp"
ACCEPT, DROP = "goto pass", "goto refuse"


def ruleset(rules: Iterable[str], chains: str = "") -> Command:
    """Load the table. One of `rules` must end in ACCEPT or DROP for each packet.

    The judge runs after reassembly, connection tracking and the undoing of NAT.
    """
    judgement = "\n".join(rules)
    script = f"""
        table inet {TABLE} {{
            counter entered {{}}
            counter refused {{}}
            counter left {{}}
            counter probes_in {{}}
            counter probes_out {{}}
            chain pass {{ meta mark set {PASS} accept; }}
            chain refuse {{ counter name refused drop; }}
            chain strays {{
                type filter hook prerouting priority -450
                meta pkttype != host iif != lo drop
            }}
            chain judge {{
                type filter hook prerouting priority 0; policy drop
                iif lo accept
                counter name entered
                ip ecn ce ip id {PROBE_ID} counter name probes_in
                ip6 ecn ce ip6 flowlabel {PROBE_ID} counter name probes_in
                ip ttl < 2 {DROP}
                ip6 hoplimit < 2 {DROP}
                {judgement}
            }}
            chain leave {{
                type filter hook postrouting priority 1000
                oif != lo counter name left
                ip ecn ce ip id {PROBE_ID} counter name probes_out
                ip6 ecn ce ip6 flowlabel {PROBE_ID} counter name probes_out
            }}
            chain silence {{
                type filter hook output priority 0; policy drop
                oif lo accept
            }}
            {chains}
        }}
    """
    return Command(("nft", "-f", "-"), script)
