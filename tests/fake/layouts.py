"""Networks to build, and requests to make of them."""

import random

import networkx as nx

from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link


def layout(links, hosts, endpoints, bandwidth=100):
    """`links` are pairs of switch numbers. Hosts e1, e2... are (switch, capacity), and endpoints
    h1, h2... are switch numbers."""
    numbers = {*(n for link in links for n in link), *(n for n, _ in hosts), *endpoints}
    return Layout(
        tuple(f"s{n}" for n in sorted(numbers)),
        tuple(Link(f"s{a}", f"s{b}", bandwidth, 1) for a, b in links),
        tuple(ComputeHost(f"e{at}", f"s{n}", cpu) for at, (n, cpu) in enumerate(hosts, 1)),
        tuple(Endpoint(at, f"s{n}") for at, n in enumerate(endpoints, 1)),
    )


def from_graph(graph, capacity=8, bandwidth=100):
    """A switch, an endpoint and (unless its `capacity` is 0) a host for each node."""
    graph = nx.convert_node_labels_to_integers(graph, 1)
    nodes = graph.nodes(data="capacity", default=capacity)
    links = tuple(
        Link(f"s{a}", f"s{b}", data.get("bandwidth", bandwidth), data.get("delay", 1))
        for a, b, data in graph.edges(data=True)
    )
    return layout([], [node for node in nodes if node[1]], list(graph))._replace(links=links)


def generated(seed, size=5):
    """A connected network with loops, parallel links, and any number of devices a switch."""
    rng = random.Random(seed)
    numbers = range(1, size + 1)
    pairs = [(rng.randrange(1, n), n) for n in numbers[1:]]
    pairs += [rng.choice(pairs), *(rng.sample(numbers, 2) for _ in range(size // 2))]
    hosts = [(rng.choice(numbers), rng.choice([2, 3, 4.5, 8])) for _ in numbers]
    links = tuple(
        Link(f"s{a}", f"s{b}", rng.choice([30, 100]), rng.choice([0, 1, 2.5])) for a, b in pairs
    )
    return layout(pairs, hosts, rng.choices(numbers, k=size))._replace(links=links)


def request(name="web", source=1, destination=2, cpus=(1,), version=4, **fields):
    """A chain of monitors between two endpoints, by number."""
    prefix = "10.0.0." if version == 4 else "fd00::"
    return {
        "name": name,
        "source": f"{prefix}{source}",
        "destination": f"{prefix}{destination}",
        "bandwidth": 10,
        "functions": [{"type": "monitor", "cpu": cpu} for cpu in cpus],
        **fields,
    }


def random_request(rng, number, endpoints):
    """Requests with different numbers, up to 99, never overlap."""
    version, port = rng.choice([4, 4, 6]), 1000 + 100 * number
    functions = [
        {
            "type": rng.choice(["monitor", "firewall"]),
            "cpu": rng.choice([0.1, 0.5, 1, 2]),
            "bandwidth": rng.choice([None, None, 0.064, 7]),
        }
        for _ in range(rng.randint(1, 4))
    ]
    if rng.random() < 0.2:
        address = f"10.0.1.{number + 1}" if version == 4 else f"fd00::1:{number + 1}"
        rng.choice(functions).update(type="nat", params={"address": address})
    ports = rng.choice([port, f"{port}-{port + rng.randint(1, 20)}"])
    return request(
        f"c{number}",
        *rng.sample(range(1, endpoints + 1), 2),
        version=version,
        functions=functions,
        bandwidth=rng.choice([1, 2.5, 10]),
        symmetric=rng.random() < 0.4,
        priority=rng.choice([0, 0, -3, 7]),
        match={
            "protocol": rng.choice(["tcp", "udp"]),
            "source_port": port,
            "destination_port": ports,
        },
    )
