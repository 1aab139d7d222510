"""The meters that keep ordinary traffic out of chains' reservations.

Each port has one, for the frames routed to it. A flood leaves by many ports at once, so each switch
has one more for floods, at the least that any of its ports has left. What floods really use is read
now and then, and taken from the ports' meters.
"""

from __future__ import annotations

from collections.abc import Iterable

from ncp_ryu.control.base.loop import Loop, settle
from ncp_ryu.control.base.rules import Meter, port_meter_ids
from ncp_ryu.control.network.parts import Port, Switch
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.reconcile.flows import Flows

UNLIMITED = 10**12
READ_INTERVAL, READINGS_PER_SECOND = 0.5, 25


class Shares:
    def __init__(self, loop: Loop, topology: Topology, flows: Flows) -> None:
        self._loop = loop
        self._topology = topology
        self._flows = flows
        self._left: dict[Switch, dict[int, int]] = {}
        """What is left of each port on which something is reserved."""
        self._policed: dict[str, tuple[Port, int]] = {}
        """By link, its port and its bandwidth, where that is known."""
        self._floods: dict[Switch, int] = {}
        loop.supervise("floods", self._follow_floods)

    def reserved(self, changes: Iterable[tuple[str, int]]) -> set[str]:
        """Follow changes, by these amounts, of links' reservations. Gives the switches touched."""
        ledger, touched = self._topology.ledger, set()
        for link_id, change in changes:
            if change and link_id in self._policed:
                (port, rate), now = self._policed[link_id], ledger.reserved(link_id)
                if _steps(rate, now) != _steps(rate, now - change):
                    self.meter(port)
                    touched.add(port.switch.name)
        return touched

    def meter(self, port: Port) -> None:
        """Bring a port's meter up to date. A link whose bandwidth is only a guess is not policed.

        A trunk that is down keeps its meter until `remove`. Routes may still use it, and deleting a
        meter deletes its rules.
        """
        switch, rate = port.switch, self._topology.known_bandwidth(port)
        reserved, left = self._topology.ledger.reserved(port.out), self._left.pop(switch, {})
        left.pop(port.number, None)
        if rate and port.up:
            self._policed[port.out] = port, rate
        elif port.out in self._policed and self._policed[port.out][0] is port:
            del self._policed[port.out]
        if rate and reserved and port.up:
            left[port.number] = _left(rate, reserved)
            flooded = self._floods.get(switch, 0)
            rate = _left(rate, reserved + (flooded if 100 * flooded > rate else 0))
        if left:
            self._left[switch] = left
        if port.up or not port.trunk:
            self._want(switch, port.number, (rate or UNLIMITED) if port.up else None)
        self.switch_changed(switch)

    def switch_changed(self, switch: Switch) -> None:
        known = self._topology.switches.get(switch.name) is switch
        rate = min(self._left.get(switch, {}).values(), default=UNLIMITED)
        if known or switch.name not in self._topology.switches:
            self._want(switch, 0, rate if known else None)

    def remove(self, switch: str, port: int) -> None:
        self._flows.want(("meter", switch, port), [])

    def _want(self, switch: Switch, port: int, rate: int | None) -> None:
        meter = meter_id(switch, port)
        meters = [(switch.name, Meter.limiting(meter, rate))] if meter and rate else []
        self._flows.want(("meter", switch.name, port), meters)

    async def _follow_floods(self) -> None:
        last: dict[Switch, tuple[float, int]] = {}
        while True:
            await self._loop.sleep(READ_INTERVAL)
            for switch in last.keys() - self._left.keys():
                del last[switch]
                self._floods.pop(switch, None)
            for count, switch in enumerate(list(self._left), 1):
                self._loop.spawn(self._read_floods(switch, last))
                if count % READINGS_PER_SECOND == 0:
                    await self._loop.sleep(1)

    async def _read_floods(self, switch: Switch, last: dict[Switch, tuple[float, int]]) -> None:
        meter = meter_id(switch, 0)
        if not meter or not switch.channel:
            return
        reading = switch.channel.read_meter(meter)
        if await settle([reading]):
            return
        now, passed = self._loop.now, reading.result().passed_bytes
        (then, before), last[switch] = last.get(switch, (now, passed)), (now, passed)
        rate = max(0, round(8 * (passed - before) / (now - then))) if now > then else 0
        if rate != self._floods.get(switch, 0):
            self._floods[switch] = rate
            for number in self._left.get(switch, {}).keys() & switch.ports.keys():
                self.meter(switch.ports[number])


def meter_id(switch: Switch, port: int) -> int | None:
    """Port 0 stands for floods."""
    ids = port_meter_ids(switch.max_meters)
    return ids[port] if port < len(ids) else None


def _left(bandwidth: int, reserved: int) -> int:
    """What ordinary traffic may have of a link.

    It goes in steps of 1%, so that small chains seldom change it. One step stays free for bursts,
    LLDP and light floods, and ARP and ACKs always keep one.
    """
    return max(99 - _steps(bandwidth, reserved), 1) * bandwidth // 100 if reserved else bandwidth


def _steps(bandwidth: int, reserved: int) -> int:
    return -(-100 * reserved // bandwidth)
