"""What `/metrics` shows. No label names a chain, so a scrape does not grow with their number."""

from __future__ import annotations

import collections
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import generate_latest

from ncp_ryu.control.controller import Controller
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.model.units import ONE
from ncp_ryu.northbound.methods import Finished, Methods

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_BYTES = 1e6 / 8 / ONE
"""Bytes a second in one unit of the ledger's bandwidth. Prometheus has no bits."""
_SECONDS = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)
_COUNTS = {
    "repairs": "Chains that were mended after a fault.",
    "openflow_errors": "Error messages from switches.",
    "dropped_packet_ins": "Packet-ins dropped because their port sent too many.",
    "malformed_frames": "Frames sent to the controller that could not be read.",
    "refused_claims": "Claims to an address or a role that were not believed.",
}


class Metrics:
    def __init__(self, methods: Methods) -> None:
        self._office, self._loop = methods.office, methods.loop
        self._recorded = registry = CollectorRegistry()
        ProcessCollector("ncp", registry=registry)
        self._requests = Counter(
            "ncp_requests",
            "Calls over the socket and REST, by outcome: ok, or why they were refused.",
            ["method", "outcome"],
            registry=registry,
        )
        self._setup = Histogram(
            "ncp_setup_seconds",
            "Time from the request for a new chain until it is active.",
            buckets=_SECONDS,
            registry=registry,
        )
        self._decision = Histogram(
            "ncp_decision_seconds",
            "Time that an algorithm took to place or refuse a request.",
            ["algorithm"],
            buckets=_SECONDS,
            registry=registry,
        )
        for method in methods.table:
            self._requests.labels(method, "ok")
        methods.finished.listeners.append(self._finished)
        self._office.began.listeners.append(self._follow)
        if self._office.controller:
            self._follow(self._office.controller)

    async def scrape(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        for metric in self._recorded.collect():
            metric.samples = [s for s in metric.samples if not s.name.endswith("_created")]
            yield metric
        failures = CounterMetricFamily(
            "ncp_task_failures", "Failures of background tasks. Each is logged.", labels=["task"]
        )
        for task, count in sorted(self._loop.failures.items()):
            failures.add_metric([task], count)
        yield failures
        office = self._office
        if standing := office.standing:
            yield GaugeMetricFamily("ncp_leader", "1 on the leader, 0 on a standby.", office.leads)
            yield GaugeMetricFamily("ncp_quorum", "1 while etcd answers.", standing.quorum)
            yield CounterMetricFamily("ncp_terms", "Times that it became the leader.", office.terms)
        if office.controller and office.leads:
            yield from self._site(office.controller)

    def _follow(self, controller: Controller) -> None:
        controller.events.decided.listeners.append(
            lambda decided: self._decision.labels(decided[0]).observe(decided[1])
        )

    def _site(self, controller: Controller) -> Iterator[Metric]:
        for name, meaning in _COUNTS.items():
            yield CounterMetricFamily(f"ncp_{name}", meaning, controller.events.counts[name])
        states = collections.Counter(chain.state for chain in controller.chains.all())
        yield _gauge(
            "ncp_chains",
            "Chains, by state.",
            ["state"],
            {(state,): states[state] for state in ("active", "pending", "down")},
        )
        yield from self._network(controller.topology)

    def _finished(self, call: Finished) -> None:
        self._requests.labels(call.method, call.outcome).inc()
        if call.made_chain:
            self._setup.observe(call.seconds)

    def _network(self, topology: Topology) -> Iterator[Metric]:
        ledger = topology.ledger
        connected = sum(1 for switch in topology.switches.values() if switch.channel)
        yield GaugeMetricFamily("ncp_switches", "Connected switches.", connected)
        yield GaugeMetricFamily(
            "ncp_objective",
            "The sum over hosts of the squared capacity left.",
            ledger.objective / ONE**2,
        )
        hosts = ledger.hosts.values()
        yield _gauge(
            "ncp_host_capacity",
            "The cpu that a compute host offers.",
            ["host"],
            {(host.name,): host.capacity / ONE for host in hosts},
        )
        yield _gauge(
            "ncp_host_used",
            "The cpu reserved on a compute host.",
            ["host"],
            {(host.name,): (host.capacity - host.free) / ONE for host in hosts},
        )
        labels = ["source", "source_port", "target"]
        links = {
            (link.source, str(port.number), link.target): link
            for switch in topology.switches.values()
            for port in switch.ports.values()
            if port.peer and (link := ledger.links.get(port.out))
        }
        yield _gauge(
            "ncp_link_bandwidth_bytes_per_second",
            "The bandwidth of one direction of a link between switches.",
            labels,
            {key: link.bandwidth * _BYTES for key, link in links.items()},
        )
        yield _gauge(
            "ncp_link_reserved_bytes_per_second",
            "The bandwidth reserved on one direction of a link between switches.",
            labels,
            {key: (link.bandwidth - link.free) * _BYTES for key, link in links.items()},
        )


def _gauge(
    name: str, meaning: str, labels: list[str], values: dict[tuple[str, ...], float]
) -> Metric:
    gauge = GaugeMetricFamily(name, meaning, labels=labels)
    for key, value in values.items():
        gauge.add_metric(key, value)
    return gauge
