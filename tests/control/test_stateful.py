"""Requests, faults and restarts in any order, also on top of each other.

For a long run: scripts/fuzz.
"""

import random
import tempfile
from pathlib import Path

import hypothesis
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from tests.control.test_discovery import assert_picture_is_true
from tests.fake import invariants
from tests.fake.layouts import generated, random_request
from tests.fake.network import Network
from tests.fuzz.mutate import cases

SIZE = 4
QUIET = "quiet"
numbers, picks = st.integers(0, 3), st.integers(0, 999)
afterwards = st.one_of(st.integers(0, 200), st.sampled_from([0.02, 0.3, 1.5, QUIET, QUIET]))
"""After each rule the network runs for some steps, for some seconds, or until it is quiet."""


class Life(RuleBasedStateMachine):
    net = None

    @initialize(seed=picks, default_forwarding=st.sampled_from([True, True, False]))
    def build(self, seed, default_forwarding):
        self.folder = tempfile.TemporaryDirectory()
        config = {"default_forwarding": default_forwarding}
        self.net = Network(generated(seed, SIZE), Path(self.folder.name), seed=seed, config=config)
        self.calls = {}
        # For each name, the requests that may be in force. None stands for no chain.
        self.possible = {f"c{number}": [None] for number in range(4)}
        self.net.start()
        self.net.run(0.5)
        for number in range(3):
            self.create(number, seed + number, 0.4)

    def teardown(self):
        if self.net:
            self.net.close()
            self.folder.cleanup()

    # Requests

    @rule(number=numbers, seed=picks, then=afterwards)
    def create(self, number, seed, then):
        self.ask("chain.create", random_request(random.Random(seed), number, SIZE), then)

    @rule(number=numbers, seed=picks, same_packets=st.booleans(), then=afterwards)
    def update(self, number, seed, same_packets, then):
        request = random_request(random.Random(seed), number, SIZE)
        old = self.possible[request["name"]][-1]
        if old and same_packets:
            functions = [f for f in request["functions"] if f["type"] != "nat"]
            request.update(zip(("source", "destination", "match"), _packets(old)))
            request["functions"] = functions + old["functions"][-1:]
        self.ask("chain.update", request, then)

    @rule(number=numbers, then=afterwards)
    def delete(self, number, then):
        self.ask("chain.delete", {"name": f"c{number}"}, then)

    @rule(number=numbers, then=afterwards)
    def read_stats(self, number, then):
        self.net.client.begin("chain.stats", {"name": f"c{number}"})
        self.go_on(then)

    # Faults

    @rule(pick=picks, silently=st.booleans(), then=afterwards)
    def break_wire(self, pick, silently, then):
        wire = _pick(self.net.wires.values(), pick)
        if silently and not self.net.endpoints.keys() & dict(wire.ends):
            wire.silent = True
        else:
            self.net.cut(wire)
        self.go_on(then)

    @rule(pick=picks, then=afterwards)
    def disconnect(self, pick, then):
        self.net.disconnect(_pick(self.net.connections, pick))
        self.go_on(then)

    @rule(pick=picks, wiped=st.booleans(), then=afterwards)
    def reconnect_switch(self, pick, wiped, then):
        switch = _pick(self.net.switches.values(), pick)
        if wiped:
            switch.wipe()
        self.net.connect(switch.name)
        self.go_on(then)

    @rule(pick=picks, then=afterwards)
    def stall_switch(self, pick, then):
        self.net.connections[_pick(self.net.switches, pick)].reading = False
        self.go_on(then)

    @rule(pick=picks, which=picks, then=afterwards)
    def delete_steering_by_hand(self, pick, which, then):
        switch = _pick(self.net.switches.values(), pick)
        if flows := [f for f in switch.flows() if f.table in (1, 2) and f.actions]:
            flow = _pick(flows, which)
            switch.delete_meter(flow.meter) if flow.meter else switch.delete(flow)
        self.go_on(then)

    @rule(pick=picks, how=st.sampled_from(["kill", "reboot", "stop"]), then=afterwards)
    def restart_agent(self, pick, how, then):
        agent = _pick(self.net.agents.values(), pick)
        if how == "stop":
            agent.say_goodbye()
            self.go_on(0.0)
        self.net.kill_agent(agent.name, reboot=how != "kill")
        self.net.connect(agent.name)
        self.go_on(then)

    @rule(pick=picks, then=afterwards)
    def hang_agent(self, pick, then):
        _pick(self.net.agents.values(), pick).hang()
        self.go_on(then)

    @rule(pick=picks, then=afterwards)
    def fail_function(self, pick, then):
        if running := [(a, number) for a in self.net.agents.values() for number in a.instances]:
            agent, number = _pick(running, pick)
            agent.report(number, "failed", "it crashed")
        self.go_on(then)

    @rule(pick=picks, to=picks, then=afterwards)
    def move(self, pick, to, then):
        net = self.net
        net.move(_pick([*net.endpoints, *net.agents], pick), _pick(net.switches, to))
        self.go_on(then)

    @rule(late=st.sets(picks, max_size=2), then=afterwards)
    def restart(self, late, then):
        self.net.kill()
        self.calls.clear()
        self.net.start(without=[_pick(self.net.connections, pick) for pick in late])
        self.go_on(then)

    @rule(then=afterwards)
    def mend_everything(self, then):
        net = self.net
        for wire in dict.fromkeys(net.wires.values()):
            if wire.silent or not wire.up:
                net.restore(wire)
        for name, connection in net.connections.items():
            connection.resume() if connection.open else net.connect(name)
        self.go_on(then)

    # Running and checking

    def ask(self, method, params, then):
        outcome = None if method == "chain.delete" else params
        self.calls[self.net.client.begin(method, params)] = params["name"], outcome
        self.possible[params["name"]].append(outcome)
        self.go_on(then)

    def go_on(self, then):
        if then == QUIET:
            self.settle()
            return
        net, seen = self.net, None
        steps = (net.step() for _ in range(then)) if isinstance(then, int) else net.steps(then)
        for _ in steps:
            if seen != (seen := (net.changes, len(net.client.answers))):
                self.check_step()

    def check_step(self):
        net = self.net
        for call in [call for call in self.calls if call in net.client.answers]:
            name, outcome = self.calls.pop(call)
            if "result" in net.client.answers[call]:
                self.possible[name] = [outcome, *(o for n, o in self.calls.values() if n == name)]
            else:
                assert net.client.answers[call]["error"]["code"] != -32603, net.errors[0]
                self.possible[name].remove(outcome)
        ledger = net.controller.topology.ledger
        assert all(part.free >= 0 for part in (*ledger.hosts.values(), *ledger.links.values()))
        for requests in self.possible.values():
            if all(r and _packets(r) == _packets(requests[0]) for r in requests):
                invariants.check_no_slip(net, *requests)

    def settle(self):
        net = self.net
        for agent in net.agents.values():
            agent.resume()
        for connection in net.connections.values():
            connection.resume()
        self.go_on(2.5)
        for _ in range(40):
            states = {chain.state for chain in net.controller.chains.all()}
            if net.controller.flows.sweeping and not self.calls and "pending" not in states:
                break
            self.go_on(0.5)
        self.go_on(0.5)
        chains = {chain["name"]: chain for chain in invariants.check(net)}
        assert not self.calls
        assert [c for c in chains.values() if c["state"] == "pending"] == []
        for name, requests in self.possible.items():
            shown = chains.get(name, {}).get("request")
            self.possible[name] = [r for r in requests if _gist(r) == _gist(shown)][:1]
            assert self.possible[name], f"{name} is {shown}, and should be one of {requests}"

    @rule()
    def recover_fully(self):
        """Once all is mended, no chain is down that could be placed."""
        self.mend_everything(11.0)
        self.settle()
        assert_picture_is_true(self.net)
        for chain in self.net.call("chain.list"):
            if chain["state"] == "down":
                twin = {**chain["request"], "name": "twin", "priority": 99}
                twin["functions"] = [
                    {**f, "type": "monitor", "params": {}} for f in twin["functions"]
                ]
                assert "error" in self.net.client.wait(self.net.client.begin("chain.plan", twin))


def _pick(items, number):
    items = list(items)
    return items[number % len(items)]


def _packets(request):
    return request["source"], request["destination"], request["match"]


def _gist(request):
    if request:
        functions = [(f["type"], f["cpu"]) for f in request["functions"]]
        return request["source"], request["destination"], request["bandwidth"], functions
    return None


def test_any_history_keeps_the_promises():
    quick = settings(
        max_examples=10, stateful_step_count=20, suppress_health_check=list(HealthCheck)
    )
    for rng in cases(1):
        run_state_machine_as_test(
            hypothesis.seed(rng.getrandbits(32))(lambda: Life()), settings=quick
        )
