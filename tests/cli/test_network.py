import json

LINK = {"source": "s1", "source_port": 2, "target": "s2", "target_port": 1}
HOST = {"name": "e\n1", "switch": "s2", "port": 3, "types": ["firewall", "monitor"]}
NETWORK = {
    "switches": [{"name": "s1", "dpid": 1}, {"name": "s2", "dpid": 2}],
    "links": [{**LINK, "bandwidth": 100, "reserved": 0.000064, "delay": 2}],
    "hosts": [{**HOST, "capacity": 8, "used": 3, "bandwidth": None}],
    "endpoints": [],
    "objective": 25.0,
}


def test_network(ncp, controller):
    controller.answers["network.get"] = NETWORK
    assert ncp("network").stdout.splitlines() == [
        "Switches: s1 s2",
        "",
        "LINK         Mb/s  RESERVED  DELAY ms",
        "s1:2 > s2:1   100  0.000064         2",
        "",
        "HOST  AT    CAPACITY  USED  Mb/s  FUNCTIONS",
        "e\\n1  s2:3         8     3  -     firewall, monitor",
        "",
        "No endpoints.",
        "",
        "Objective: 25",
    ]
    assert json.loads(ncp("network --json").stdout) == NETWORK


def test_events(ncp, controller):
    controller.answers["events.subscribe"] = True
    controller.events = [{"type": "chain.active", "name": "web"}, {"type": "link.down", **LINK}]
    assert ncp("events --count 1").stdout.split()[1:] == ["chain.active", "name=web"]
    lines = ncp("events --count 2 --json").stdout.splitlines()
    assert [json.loads(line) for line in lines] == controller.events
