"""What must hold whenever no change is under way. Judged from the outside: by what the northbound
interface says, and by what switches and agents hold."""

from collections import Counter
from decimal import Decimal
from ipaddress import ip_address, ip_network
from itertools import product

from tests.fake import packets

OUR_COOKIE = 0x4E43
STEER, CLASSIFY = 1, 2
_PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "icmpv6": 58, "sctp": 132}


def check(net):
    """Check everything, and give the chains."""
    chains, view = net.call("chain.list"), net.call("network.get")
    check_ledger(chains, view)
    for chain in chains:
        if chain["state"] == "active":
            check_steering(net, chain, chains)
            assert not chain["on_detour"], chain
        if chain["state"] == "active" and chain["protected"]:
            check_protection(net, chain)
    check_orphans(net, chains, view)
    assert not net.errors, net.errors[0]
    return chains


def check_ledger(chains, view):
    cpu, links, reserved, at_hosts = Counter(), Counter(), Counter(), Counter()
    for chain in chains:
        hosts = [None, *(function["host"] for function in chain["functions"]), None]
        for function in chain["functions"]:
            cpu[function["host"]] += _exact(function["cpu"])
        for at, leg in _wired_legs(chain):
            for way in (1, -1) if chain["request"]["symmetric"] else (1,):
                path, (start, end) = leg["path"][::way], hosts[at : at + 2][::way]
                for link in zip(path, path[1:]):
                    links[link] += _exact(leg["bandwidth"])
                for side in ((start, "out"), (end, "in")):
                    at_hosts[side] += _exact(leg["bandwidth"])
    for host in view["hosts"]:
        assert _exact(host["used"]) == cpu[host["name"]] <= _exact(host["capacity"]), host
        assert max(at_hosts[host["name"], s] for s in ("in", "out")) <= _exact(host["bandwidth"])
    for link in view["links"]:
        assert 0 <= link["reserved"] <= link["bandwidth"], link
        reserved[link["source"], link["target"]] += _exact(link["reserved"])
    assert dict(reserved) == {link: links[link] for link in reserved}
    left = (_exact(host["capacity"]) - _exact(host["used"]) for host in view["hosts"])
    assert view["objective"] == float(sum(free**2 for free in left))


def check_steering(net, chain, chains=()):
    """Packets at the corners of a chain's match cross just what it reports, and arrive whole."""
    request = chain["request"]
    source, destination = (endpoint_at(net, request[end]) for end in ("source", "destination"))
    above = [c["request"] for c in chains if c["request"]["priority"] > request["priority"]]
    assert port_of(net, request["source"]) != port_of(net, request["destination"]), chain
    nats = _nats(request)
    hops = expected_hops(chain)
    functions = [(f["host"], chain["name"], f["type"]) for f in chain["functions"]]
    for fields in corners(request):
        if any(_takes(net, other, request["source"], fields) for other in above):
            continue
        frame = source.packet(destination, **fields)
        there = net.trace(source, frame)
        assert there.hops == [*hops, destination.name], (chain, there)
        assert [(h, spec["chain"], spec["type"]) for h, spec in there.functions] == functions
        assert len({spec["id"] for _, spec in there.functions}) == len(functions)
        for stranger in net.endpoints.values():  # from elsewhere they are dropped, or in a chain
            if "source" not in request.get("match", {}) and stranger is not destination:
                borrowed = net.trace(stranger, stranger.packet(destination, **fields))
                assert borrowed.functions or borrowed.endpoint is not destination, (chain, borrowed)
        seen = {**fields, "source": nats[-1]} if nats else fields
        sender = packets.read(there.frame)["eth_src"] if nats else source.mac
        assert there.frame == source.packet(destination, from_mac=sender, **seen)
        reply = _reversed(seen)
        if request["symmetric"] and not any(
            _takes(net, r, request["destination"], reply) for r in above
        ):
            back = net.trace(destination, destination.packet(source, to_mac=sender, **reply))
            assert back.hops == [*hops[::-1], source.name], (chain, back)
            assert back.functions == there.functions[::-1]
            assert back.frame == destination.packet(source, **_reversed(fields))


def check_protection(net, chain):
    """Whichever of its links is cut, the switches alone deliver its packets as before."""
    request = chain["request"]
    source, destination = (endpoint_at(net, request[end]) for end in ("source", "destination"))
    fields = next(corners(request))
    frames = {source: source.packet(destination, **fields)}
    if request["symmetric"] and not _nats(request):
        frames[destination] = destination.packet(source, **_reversed(fields))
    pairs = {pair for leg in chain["legs"] for pair in zip(leg["path"], leg["path"][1:])}
    for sender, frame in frames.items():
        whole = net.trace(sender, frame)
        if {spec.get("chain") for _, spec in whole.functions} <= {chain["name"], None}:
            for wire in [wire for pair in pairs for wire in net.between(*pair) if wire.up]:
                with net.unnoticed_cuts(wire):
                    seen = net.trace(sender, frame)
                assert (seen.functions, seen.frame) == (whole.functions, whole.frame), (wire, seen)


def detour_rules(net):
    """Each with its switch."""
    found = ((switch, flow) for switch in net.switches.values() for flow in switch.flows(STEER))
    return [(switch, flow) for switch, flow in found if flow.match.keys() == {"in_port", "eth_src"}]


def check_groups(net):
    """Once chains have left the lost links, groups and detours are only on those that remain."""
    view = net.call("network.get")
    for shown in view["switches"]:
        switch = net.switches[shown["name"]]
        linked = {link["source_port"] for link in view["links"] if link["source"] == switch.name}
        ours = {number & 0xFFFF for number in switch.groups if number >> 16 == OUR_COOKIE}
        assert ours <= {0, 1, *linked}, (switch.name, ours)
        for flow in (flow for on, flow in detour_rules(net) if on is switch):
            assert flow.match["in_port"][0] in linked, (switch.name, flow)


def check_orphans(net, chains, view):
    steering, instances, pairs = Counter(), Counter(), set()
    for chain in chains:
        request = chain["request"]
        path = [switch for _, leg in _wired_legs(chain) for switch in leg["path"]]
        steering.update(path[1:] + (path[:-1] if request["symmetric"] else []))
        instances.update((f["host"], chain["name"], f["type"]) for f in chain["functions"])
        a, b = (int(prefix[0]) for prefix in _prefixes(request))
        pairs |= {(a, b), (b, a), *((b, int(ip_address(nat))) for nat in _nats(request))}
        for nat in _nats(request):  # ICMP errors, from anyone
            pairs |= {(0, int(ip_address(nat))), (0, b)}
    tags = set()
    for switch in (net.switches[shown["name"]] for shown in view["switches"]):
        ours = [flow for flow in switch.flows() if flow.cookie >> 48 == OUR_COOKIE]
        labelled = [flow for flow in ours if flow.table == STEER and "eth_dst" in flow.match]
        assert len(labelled) == steering[switch.name], (switch.name, labelled)
        for flow in ours:
            if flow.table == CLASSIFY and flow.priority > 2:
                ip = "ipv4" if flow.match["eth_type"][0] == packets.IPV4 else "ipv6"
                pair = tuple(flow.match.get(f"{ip}_{side}", [0])[0] for side in ("src", "dst"))
                assert pair in pairs, (switch.name, flow)
                tags |= {flow.cookie} if flow.actions else set()
        for meter in switch.meters.values():
            port = meter.id - switch.max_meters // 2 - 1
            is_for_a_port = port in switch.ports and switch.ports[port][0]
            assert port <= 0 or is_for_a_port or meter.users, (switch.name, meter)
    assert len(tags) <= sum(bool(chain["legs"]) for chain in chains)
    for name in (host["name"] for host in view["hosts"]):
        specs = (instance.spec for instance in net.agents[name].instances.values())
        running = Counter((name, spec["chain"], spec["type"]) for spec in specs)
        assert running == Counter({key: n for key, n in instances.items() if key[0] == name})


def check_no_slip(net, *requests):
    """Holds at every step: a packet of a chain is lost, or crosses all functions of a version.

    The requests are the versions that may be in force, and must match the same packets.
    """
    request = requests[0]
    source, destination = (endpoint_at(net, request[end]) for end in ("source", "destination"))
    versions = [[(r["name"], f["type"]) for f in r["functions"]] for r in requests]
    fields = next(corners(request))
    traces = [(net.trace(source, source.packet(destination, **fields)), 1)]
    if all(r.get("symmetric") and not _nats(r) for r in requests):
        traces.append((net.trace(destination, destination.packet(source, **_reversed(fields))), -1))
    for trace, way in traces:
        if trace.outcome == "delivered" and not trace.diverted:
            crossed = [(spec["chain"], spec["type"]) for _, spec in trace.functions]
            assert crossed[::way] in versions, f"{request['name']} is passed by: {trace.hops}"
    return traces[0][0]


def expected_hops(chain):
    """The switches and hosts that a chain says that its packets visit."""
    hops = []
    for at, leg in _wired_legs(chain):
        hops += [*leg["path"], *(f["host"] for f in chain["functions"][at : at + 1])]
    return hops


def corners(request):
    """The fields of the lowest and the highest packets of a request's match."""
    match = request.get("match", {})
    ranges = {
        name: _range(match.get(name, "1-65535")) for name in ("source_port", "destination_port")
    }
    for end, protocol in product((0, -1), _protocols(request) or (packets.TCP, packets.UDP)):
        source, destination = (str(prefix[end]) for prefix in _prefixes(request))
        yield {
            "source": source,
            "destination": destination,
            "protocol": protocol,
            "dscp": match.get("dscp", 0),
            "size": 1500,
            **{name: max(ports[end], 1) for name, ports in ranges.items()},
        }


def endpoint_at(net, address):
    return next(e for e in net.endpoints.values() if address in (e.ip, e.ip6))


def port_of(net, address):
    """Endpoints on one hub have the same."""
    name = endpoint_at(net, address).name
    return net.hubs.get(name, name)


def _takes(net, request, entry, fields):
    """Whether a packet that enters from an endpoint is a request's, one way or the other."""
    match = request.get("match", {})
    if request["symmetric"] and entry == request["destination"]:
        fields, entry = _reversed({**fields, "dscp": match.get("dscp", 0)}), request["source"]
        if nats := _nats(request):
            if fields["source"] != nats[-1]:
                return False
            fields = {**fields, "source": _prefixes(request)[0][0]}
    return (
        port_of(net, entry) == port_of(net, request["source"])
        and all(
            ip_address(fields[n]) in p
            for n, p in zip(("source", "destination"), _prefixes(request))
        )
        and fields["protocol"] in (_protocols(request) or [fields["protocol"]])
        and fields["dscp"] == match.get("dscp", fields["dscp"])
        and all(fields[n] in _range(match[n]) for n in match if n.endswith("_port"))
    )


def _wired_legs(chain):
    """The legs that leave a host, with their positions."""
    hosts = ["source", *(function["host"] for function in chain["functions"]), "destination"]
    return [(at, leg) for at, leg in enumerate(chain["legs"]) if hosts[at] != hosts[at + 1]]


def _reversed(fields):
    swapped = dict(fields)
    for a, b in (("source", "destination"), ("source_port", "destination_port")):
        swapped[a], swapped[b] = fields[b], fields[a]
    return swapped


def _protocols(request):
    protocol = request.get("match", {}).get("protocol")
    if protocol == "icmp" and ":" in request["source"]:
        protocol = "icmpv6"
    return [] if protocol is None else [_PROTOCOLS.get(protocol, protocol)]


def _prefixes(request):
    match = request.get("match", {})
    return [ip_network(match.get(end, request[end])) for end in ("source", "destination")]


def _nats(request):
    return [f["params"]["address"] for f in request["functions"] if f["type"] == "nat"]


def _range(ports):
    low, _, high = str(ports).partition("-")
    return range(int(low), int(high or low) + 1)


def _exact(number):
    return Decimal(str(number))
