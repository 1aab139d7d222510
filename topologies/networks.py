"""The built-in networks, for `ncp lab` and for plain Mininet:

    sudo mn --custom topologies/networks.py --topo ring,size=8 --controller remote

Switch sN has datapath id N. Its endpoint, if it has one, is hN at 10.0.0.N and fd00::N, and its
compute host is eN. Bandwidth is in Mb/s and delay in ms.

`mn` runs this file with the system's Python, so it imports nothing of ours. The simulator reads it
too, so it imports Mininet only when asked for one of Mininet's objects.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from inspect import signature
from ipaddress import IPv4Address
from typing import Any, NamedTuple

MOST_SWITCHES = 250


class Link(NamedTuple):
    """A link between two switches. With no bandwidth, it has the speed that its ports report."""

    source: str
    target: str
    bandwidth: float | None = None
    delay: float = 0


class ComputeHost(NamedTuple):
    name: str
    switch: str
    capacity: float
    bandwidth: float | None = None


class Endpoint(NamedTuple):
    number: int
    switch: str

    @property
    def name(self) -> str:
        return f"h{self.number}"

    @property
    def ip(self) -> str:
        return str(IPv4Address("10.0.0.0") + self.number)

    @property
    def ip6(self) -> str:
        return f"fd00::{self.number}"

    @property
    def mac(self) -> str:
        return self.number.to_bytes(6, "big").hex(":")

    def host_options(self) -> dict[str, str]:
        """The arguments of Mininet's `addHost`."""
        return {"name": self.name, "ip": f"{self.ip}/8", "ip6": f"{self.ip6}/64", "mac": self.mac}


class Layout(NamedTuple):
    """A network as plain data."""

    switches: tuple[str, ...] = ()
    links: tuple[Link, ...] = ()
    hosts: tuple[ComputeHost, ...] = ()
    endpoints: tuple[Endpoint, ...] = ()


def paper(bandwidth: float = 100, delay: float = 1) -> Layout:
    """Four nodes with the capacities of the paper's first network. It gives no links: a square."""
    return _layout([200, 0, 200, 300], _circle(4, bandwidth, delay), range(1, 5))


def ring(size: int = 6, capacity: float = 8, bandwidth: float = 100, delay: float = 1) -> Layout:
    """A metro ring, with a compute host and an endpoint at every switch."""
    _check_count("size", size, 3, MOST_SWITCHES)
    _check_amount("capacity", capacity, 0)
    return _layout([capacity] * size, _circle(size, bandwidth, delay), range(1, size + 1))


def edge(access: int = 4, aggregation: int = 2, capacity: float = 4) -> Layout:
    """Three tiers, numbered in this order: access, aggregation, and one core switch.

    Each access switch has an endpoint and links to two aggregation switches, where there are two.
    The core's endpoint stands for the internet. Hosts have 1, 2 and 8 times `capacity`, by tier.
    """
    _check_count("access", access, 1, 200)
    _check_count("aggregation", aggregation, 1, MOST_SWITCHES - 201)
    _check_amount("capacity", capacity, 0)
    core = access + aggregation + 1
    links = [
        _link(number + 1, access + 1 + (number + step) % aggregation, 100, 1)
        for number in range(access)
        for step in range(min(2, aggregation))
    ]
    links += [_link(number, core, 1000, 4) for number in range(access + 1, core)]
    capacities = [capacity] * access + [2 * capacity] * aggregation + [8 * capacity]
    return _layout(capacities, links, [*range(1, access + 1), core])


def mesh(
    rows: int = 3, columns: int = 3, capacity: float = 8, bandwidth: float = 100, delay: float = 1
) -> Layout:
    """A grid, numbered row by row, with a compute host and an endpoint at every switch."""
    _check_count("rows", rows, 2, MOST_SWITCHES // 2)
    _check_count("columns", columns, 2, MOST_SWITCHES // rows)
    _check_amount("capacity", capacity, 0)
    numbers = range(1, rows * columns + 1)
    links = [_link(n, n + 1, bandwidth, delay) for n in numbers if n % columns]
    links += [_link(n, n + columns, bandwidth, delay) for n in numbers[:-columns]]
    return _layout([capacity] * len(numbers), links, numbers)


NETWORKS: dict[str, Callable[..., Layout]] = {
    network.__name__: network for network in (paper, ring, edge, mesh)
}


def built_in(name: str, /, *values: object, **named: object) -> Layout:
    """One of NETWORKS. A wrong parameter raises ValueError with the cause."""
    parameters = signature(NETWORKS[name])
    try:
        parameters.bind(*values, **named)
    except TypeError as error:
        raise ValueError(f"{error}; {name} takes {', '.join(parameters.parameters)}") from None
    return NETWORKS[name](*values, **named)


def _layout(capacities: list[float], links: Iterable[Link], endpoints: Iterable[int]) -> Layout:
    nodes = list(enumerate(capacities, 1))
    return Layout(
        switches=tuple(f"s{n}" for n, _ in nodes),
        links=tuple(links),
        hosts=tuple(ComputeHost(f"e{n}", f"s{n}", capacity) for n, capacity in nodes if capacity),
        endpoints=tuple(Endpoint(n, f"s{n}") for n in endpoints),
    )


def _circle(size: int, bandwidth: float, delay: float) -> Iterator[Link]:
    return (_link(n, n % size + 1, bandwidth, delay) for n in range(1, size + 1))


def _link(source: int, target: int, bandwidth: float, delay: float) -> Link:
    _check_amount("bandwidth", bandwidth, 0.001)
    _check_amount("delay", delay, 0)
    return Link(f"s{source}", f"s{target}", bandwidth, delay)


def _check_count(name: str, value: object, low: int, high: int) -> None:
    if not isinstance(value, int) or not low <= value <= high:
        raise ValueError(f"{name} must be a whole number from {low} to {high}, not {value!r:.40}")


def _check_amount(name: str, value: object, low: float, high: int = 1_000_000) -> None:
    if not isinstance(value, (int, float)) or not low <= value <= high:
        raise ValueError(f"{name} must be a number from {low} to {high}, not {value!r:.40}")


# The rest is what `mn --custom` takes from this file: `topos`, and `Mininet` in place of its own.


def _topo(name: str, /, *values: object, **named: object) -> Any:
    from mininet.topo import Topo

    try:
        layout = built_in(name, *values, **named)
    except ValueError as error:
        # On any other exception `mn` cleans up the whole machine, and kills controllers by name.
        raise SystemExit(f"{name}: {error}") from None
    topo = Topo()
    for switch in layout.switches:
        topo.addSwitch(switch)
    for endpoint in layout.endpoints:
        topo.addLink(topo.addHost(**endpoint.host_options()), endpoint.switch)
    for host in layout.hosts:
        topo.addLink(topo.addHost(host.name, ip=None, capacity=host.capacity), host.switch)
    for link in layout.links:
        topo.addLink(link.source, link.target, bw=link.bandwidth, delay=f"{link.delay}ms")
    return topo


topos = {name: partial(_topo, name) for name in NETWORKS}


def Mininet(**options: Any) -> Any:
    """A Mininet whose hosts suit the switches' datapath, and whose tests run between endpoints."""
    from mininet import log, net

    class EdgeNet(net.Mininet):  # type: ignore[misc]
        def configHosts(self) -> None:
            userspace = any(
                getattr(switch, "datapath", "user") == "user" for switch in self.switches
            )
            for host in self.hosts:
                configure(host, userspace)

        def ping(self, hosts: Any = None, timeout: Any = None) -> Any:
            return super().ping(hosts or self.endpoints(), timeout)

        def pingFull(self, hosts: Any = None, timeout: Any = None) -> Any:
            return super().pingFull(hosts or self.endpoints(), timeout)

        def pingPair(self) -> Any:
            return self.ping(self.endpoints()[:2])

        def iperf(self, hosts: Any = None, l4Type: str = "TCP", udpBw: str = "10M") -> None:  # noqa: N803
            """Mininet's own kills by name, and some releases wait for ever on iperf 2.1."""
            client, server = hosts or (self.endpoints()[0], self.endpoints()[-1])
            udp = ["-u", "-b", udpBw] if l4Type == "UDP" else []
            with server.popen(["iperf", "-s", *udp[:1]]) as listener:
                try:
                    listener.stdout.readline()  # its banner, once it listens
                    report, complaint, _ = client.pexec(["iperf", "-t5", "-c", server.IP(), *udp])
                finally:
                    listener.kill()
            log.output(report + complaint)

        def endpoints(self) -> list[Any]:
            return [host for host in self.hosts if host.params.get("ip")]

    return EdgeNet(**options)


def configure(host: Any, userspace: bool = True) -> None:
    """Give a Mininet host its addresses. With `userspace` it fills in its own checksums.

    The userspace datapath forwards frames as they are, so TCP hangs if they are left to the card.
    """
    host.configDefault()
    if userspace:
        for interface in host.intfNames():
            host.cmd("ethtool -K", interface, "tx off")
    if "ip6" in host.params:
        host.cmd("ip address add", host.params["ip6"], "dev", host.intf(), "nodad")
