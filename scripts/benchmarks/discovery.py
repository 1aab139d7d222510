"""Finding the links of 500 switches, beside ryu.topology; and keeping them under load."""

from __future__ import annotations

import random
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from ncp_ryu import Client
from ncp_ryu.lab.process import Daemon
from scripts.benchmarks.emulation import emulate
from scripts.benchmarks.rig import Rig, free_port, gabriel, poll, running
from scripts.benchmarks.rows import Row

LOAD_SECONDS = 300

_LINK_LOGGER = """
from ryu.base.app_manager import RyuApp, require_app
from ryu.controller.handler import set_ev_cls
from ryu.topology import event

require_app("ryu.topology.switches")


class LinkLogger(RyuApp):
    @set_ev_cls(event.EventLinkAdd)
    def found(self, added):
        self.logger.info("found %s", added.link)
"""


def run(trials: int) -> Iterator[Row]:
    stock = _stock_discovery()
    with running() as rig:
        rig.wait_for_links()
        ours = time.monotonic() - rig.network("last_connected")
        yield Row(
            "discovery of all links", round(ours, 1), "s", round(stock / 3, 1), round(stock, 1)
        )
        rig.wait_for_all()

        changes = _load(rig)
        failures = sum(rig.logged(f"{kind}.down") for kind in ("link", "host", "switch"))
        note = f"{LOAD_SECONDS} s of creates and deletes at full speed, {changes:,} in all"
        yield Row("false failures", failures, "", 0, note=note)
        worst = max(_silent_links(rig, trials))
        yield Row("silent link noticed, worst", round(worst, 1), "s", 5, note=f"{trials} trials")


def _stock_discovery() -> float:
    """Seconds until ryu.topology has seen each direction of each link once."""
    layout, port = gabriel(), free_port()
    with tempfile.TemporaryDirectory() as folder:
        app = Path(folder, "link_logger.py")
        app.write_text(_LINK_LOGGER)
        command = [sys.executable, "-m", "ncp_ryu.openflow.launcher", "--observe-links", str(app)]
        command += ["--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", str(port)]
        ryu = Daemon("ryu", command, Path(folder))
        ryu.start()

        def found_all() -> bool:
            ryu.check()
            found = {line for line in ryu.log().splitlines() if line.startswith("found")}
            return len(found) >= 2 * len(layout.links)

        try:
            with emulate(layout, port, None) as network:
                connected = poll(lambda: network("last_connected"), "the switches to connect")
                poll(found_all, "ryu.topology")
                return float(time.monotonic() - connected)
        finally:
            ryu.kill()


def _load(rig: Rig) -> int:
    changes, end = 0, time.monotonic() + LOAD_SECONDS
    while time.monotonic() < end:
        chains = rig.pipeline("chain.create", (rig.request() for _ in range(500)))
        rig.pipeline("chain.delete", ({"name": chain["name"]} for chain in chains))
        changes += 2 * len(chains)
    return changes


def _silent_links(rig: Rig, trials: int) -> Iterator[float]:
    with Client() as client:
        links = [link for link in client.network()["links"] if link["source"] < link["target"]]
        events = client.events()
        for link in random.Random(1).sample(links, trials):
            began = rig.network("silence", (link["source"], link["source_port"]))
            next(event for event in events if event["type"] == "link.down")
            yield time.monotonic() - began
