"""What an operator sees of a chain's life: metrics and the log."""

import logging
import os
import shutil
import subprocess
import sys

import pytest
from prometheus_client.parser import text_string_to_metric_families

from ncp_ryu.runtime.term import Standing, Term
from tests.fake.layouts import request


def scrape(rest):
    families = text_string_to_metric_families(rest("GET", "/metrics").text)
    return {
        " ".join([sample.name, *(value for _, value in sorted(sample.labels.items()))]): (
            sample.value
        )
        for family in families
        for sample in family.samples
    }


def cut_under(net, chain):
    path = next(leg["path"] for leg in chain["legs"] if len(leg["path"]) > 1)
    net.cut(net.between(*path[:2])[0])
    net.run(2)


def test_metrics_follow_the_controller(net, rest):
    chain = rest("POST", "/v1/chains", request(cpus=[1.5])).json
    net.call("chain.create", request(cpus=[1.5]))
    rest("POST", "/v1/chains", request("big", priority=1, cpus=[99]))
    network, seen = net.call("network.get"), scrape(rest)
    assert all(name.startswith("ncp_") for name in seen)
    assert seen["ncp_requests_total chain.create ok"] == 2
    assert seen["ncp_requests_total chain.create no_capacity"] == 1
    assert seen["ncp_decision_seconds_count mini"] == 2
    assert seen["ncp_setup_seconds_count"] == 1
    assert [seen[f"ncp_chains {state}"] for state in ("active", "pending", "down")] == [1, 0, 0]
    assert (seen["ncp_switches"], seen["ncp_objective"]) == (4, network["objective"])
    for host in network["hosts"]:
        assert seen[f"ncp_host_capacity {host['name']}"] == host["capacity"]
        assert seen[f"ncp_host_used {host['name']}"] == host["used"]
    for link in network["links"]:
        labels = "{source} {source_port} {target}".format(**link)
        for figure in ("bandwidth", "reserved"):
            assert seen[f"ncp_link_{figure}_bytes_per_second {labels}"] == link[figure] * 125_000

    assert seen["ncp_repairs_total"] == 0
    cut_under(net, chain)
    assert scrape(rest)["ncp_repairs_total"] == 1
    for name in net.agents:
        net.kill_agent(name)
    net.run(10)
    assert [scrape(rest)[f"ncp_chains {state}"] for state in ("active", "down")] == [0, 1]


def test_what_users_send_adds_no_series(rest):
    def use(number):
        rest("POST", "/v1/chains", request(f"c{number}", priority=number, cpus=[0.1]))
        rest("POST", "/v1/plan", request(algorithm=f"a{number}"))
        rest("GET", f"/v1/chains/none{number}")
        rest("GET", f"/path{number}")
        return set(scrape(rest))

    assert use(1) == use(2)


def test_promtool_has_no_complaint(rest):
    promtool = shutil.which("promtool", path=os.path.dirname(sys.executable))
    if not (promtool := promtool or shutil.which("promtool")):
        give_up = pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip
        give_up("promtool is missing; run scripts/setup --tests")
    rest("POST", "/v1/chains", request())
    text = rest("GET", "/metrics").text
    done = subprocess.run(
        [promtool, "check", "metrics"], input=text, text=True, capture_output=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_only_with_etcd_do_metrics_tell_the_leader_from_a_standby(net, rest):
    office, names = net.methods.office, ("ncp_leader", "ncp_quorum", "ncp_switches")
    assert [scrape(rest).get(name) for name in names] == [None, None, 4]
    office.stand_by(Standing("the leader is another"))
    with office.lead(net.controller, Term(7, lambda: True)):
        assert [scrape(rest).get(name) for name in names] == [1, 1, 4]
    assert [scrape(rest).get(name) for name in names] == [0, 1, None]
    with office.lead(net.controller, Term(8, lambda: False)):
        assert [scrape(rest).get(name) for name in names] == [0, 0, None]


def test_the_log_has_one_line_for_each_change_of_state(net, rest, caplog):
    events = []
    net.controller.events.listeners.append(events.append)
    with caplog.at_level(logging.INFO, "ncp"):
        cut_under(net, rest("POST", "/v1/chains", request()).json)
        rest("GET", "/v1/chains")
        rest("DELETE", "/v1/chains/web")
        net.run(10)
    changes = ["chain.active", "link.down", "chain.pending", "chain.active", "chain.deleted"]
    assert [event["type"] for event in events] == changes
    assert [line.split()[0] for line in "\n".join(caplog.messages).splitlines()] == changes
