"""Small networks and demands, written out or drawn from a seed."""

from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.network import Site
from ncp_ryu.model.placement import Demand, Function
from ncp_ryu.model.units import amount


def network(links, hosts):
    """`links` holds (a, b, bandwidth[, delay]), and `hosts` maps a name to (switch, capacity)."""
    ledger = Ledger()
    for n, (a, b, *sizes) in enumerate(links):
        ledger.add_link((f"{a}{b}{n}", f"{b}{a}{n}"), a, b, *map(amount, sizes))
    for name, (switch, capacity) in hosts.items():
        ledger.add_host(name, Site(switch), amount(capacity))
    return ledger


def demand(cpus, source=None, destination=None, bandwidth=1, **more):
    return Demand(
        tuple(Function("f", amount(cpu)) for cpu in cpus),
        (amount(bandwidth),) * (len(cpus) + 1),
        source and Site(source),
        destination and Site(destination),
        **more,
    )


def random_network(rng, most=9):
    """Returns a ledger and the sites of its endpoints. Values are few, so that ties are common."""
    ledger = Ledger()
    switches = [f"s{n}" for n in rng.sample(range(1, 30), rng.randint(1, most))]
    for switch in switches:
        ledger.add_switch(switch)
    for n in range(rng.randint(0, 2 * len(switches)) + len(switches) if switches[1:] else 0):
        a, b = rng.sample(switches, 2)
        ledger.add_link((f"l{n}", f"r{n}"), a, b, rng.choice([2, 4, 8, 30]), rng.randint(0, 3))

    def site(device):
        switch = rng.choice(switches)
        if rng.random() < 0.5:
            return Site(switch)
        return ledger.add_access((f"{device}<", f"{device}>"), device, switch, rng.choice([4, 20]))

    for n in range(rng.randint(1, most)):
        types = rng.choice([None, None, frozenset("a"), frozenset("ab")])
        ledger.add_host(f"e{n}", site(f"e{n}"), rng.choice([0, 4, 4, 6, 12]), types)
    return ledger, [site(f"h{n}") for n in range(3)]


def random_demand(rng, sites, most=5):
    count = rng.randint(1, most)
    ends = [rng.choice(sites), rng.choice(sites)] if rng.random() < 0.8 else [None, None]
    return Demand(
        tuple(Function(rng.choice("aaab"), rng.randint(1, 4)) for _ in range(count)),
        tuple(rng.randint(1, 3) for _ in range(count + 1)),
        *ends,
        symmetric=rng.random() < 0.3,
        max_delay=rng.choice([None, None, None, 4]),
    )
