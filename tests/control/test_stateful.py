"""Requests, faults and restarts in any order, also on top of each other.

For a long run: scripts/fuzz.
"""

import os
import random
import tempfile
from pathlib import Path

import hypothesis
from hypothesis import HealthCheck, Phase, settings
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
    unaudited_until = 0

    @initialize(seed=picks, default_forwarding=st.sampled_from([True, True, False]))
    def build(self, seed, default_forwarding):
        self.folder = tempfile.TemporaryDirectory()
        config = {"default_forwarding": default_forwarding}
        switches = {"s2": {"groups": seed % 4 > 0}}
        self.net = Network(
            generated(seed, SIZE),
            Path(self.folder.name),
            seed=seed,
            config=config,
            switches=switches,
        )
        self.calls, self.moving, self.foreign, self.asked = {}, set(), [], []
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
        self.ask("chain.create", _request(seed, number), then)

    @rule(number=numbers, seed=picks, same_packets=st.booleans(), then=afterwards)
    def update(self, number, seed, same_packets, then):
        request = _request(seed, number)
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

    @rule(then=afterwards)
    def repack(self, then):
        self.move_chains("network.repack", {}, then)

    @rule(pick=picks, force=st.booleans(), then=afterwards)
    def drain(self, pick, force, then):
        self.move_chains("host.drain", {"name": _pick(self.net.agents, pick), "force": force}, then)

    @rule(pick=picks, then=afterwards)
    def resume(self, pick, then):
        self.move_chains("host.resume", {"name": _pick(self.net.agents, pick)}, then)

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

    @rule(pick=picks, which=picks, then=afterwards)
    def delete_group_by_hand(self, pick, which, then):
        switch = _pick(self.net.switches.values(), pick)
        if switch.groups:
            switch.delete_group(_pick(switch.groups, which))
            self.unaudited_until = self.net.now + 8  # one that no rule uses goes unreported
        self.go_on(then)

    @rule(pick=picks, then=afterwards)
    def refuse_groups(self, pick, then):
        _pick(self.net.switches.values(), pick).rejects = lambda item: hasattr(item, "buckets")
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

    @rule(pick=picks, beside=picks, then=afterwards)
    def share_a_port(self, pick, beside, then):
        net = self.net
        name, neighbour = _pick(net.endpoints, pick), _pick(net.endpoints, beside)
        if name != neighbour and not net.hubs:
            net.plug_in_beside(name, neighbour)
        self.go_on(then)

    @rule(pick=picks, then=afterwards)
    def make_host_sick(self, pick, then):
        _pick(self.net.agents.values(), pick).refuses = lambda spec: True
        self.go_on(then)

    @rule(pick=picks, then=afterwards)
    def fill_steering_table(self, pick, then):
        switch = _pick(self.net.switches.values(), pick)
        switch.rejects = lambda item: getattr(item, "table", 0) == 1 and "in_port" in item.match
        self.go_on(then)

    @rule(pick=picks, port=picks, overriding=st.booleans(), then=afterwards)
    def add_foreign_rule(self, pick, port, overriding, then):
        """An ordinary one sends packets straight to an endpoint. One that wins can only drop."""
        net, match = self.net, {"eth_type": _pick([0x800, 0x86DD], port), "ip_proto": 6}
        if overriding:
            switch = _pick(net.switches.values(), pick)
            added = switch.add_foreign(_pick([0, 1], pick // SIZE), 65535, **match)
        else:
            name = net.hubs.get(name := _pick(net.endpoints, pick), name)
            at, number = net.wires[name, 0].ends[1]
            switch = net.switches[at]
            added = switch.add_foreign(0, 1000 + len(self.foreign), number, **match)
        self.foreign.append((switch, added))
        self.go_on(then)

    @rule(pick=picks, kind=st.sampled_from([1, 2, 7, 10]), then=afterwards)
    def fail_a_reading(self, pick, kind, then):
        _pick(self.net.switches.values(), pick).failing_reads[:] = [kind]
        self.go_on(then)

    @rule(late=st.sets(picks, max_size=2), cuts=st.sets(picks, max_size=2), then=afterwards)
    def restart(self, late, cuts, then):
        self.net.kill()
        for pick in cuts:
            self.net.cut(_pick(self.net.wires.values(), pick))
        self.calls.clear()
        self.moving.clear()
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
        for agent in net.agents.values():
            agent.refuses = lambda spec: False
        for switch in net.switches.values():
            switch.rejects = lambda item: False
        for switch, flow in self.foreign:
            if flow in switch.flows():
                switch.delete(flow)
        self.foreign.clear()
        self.go_on(then)

    # Running and checking

    def ask(self, method, params, then):
        outcome = None if method == "chain.delete" else params
        self.calls[self.net.client.begin(method, params)] = params["name"], outcome
        self.possible[params["name"]].append(outcome)
        self.asked += filter(None, [outcome])
        self.go_on(then)

    def move_chains(self, method, params, then):
        self.moving.add(self.net.client.begin(method, params))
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
            same = all(r and _packets(r) == _packets(requests[0]) for r in requests)
            if same and not self.shares_packets(requests[0]):
                invariants.check_no_slip(net, *requests)

    def shares_packets(self, request):
        """Packets that two chains match at one port may cross either."""
        return any(
            other["name"] != request["name"]
            and other["match"] == request["match"]
            and invariants.port_of(self.net, other["source"])
            == invariants.port_of(self.net, request["source"])
            for other in self.asked
        )

    def settle(self):
        net = self.net
        for agent in net.agents.values():
            agent.resume()
        for connection in net.connections.values():
            connection.resume()
        self.go_on(max(2.0, self.unaudited_until - net.now))
        for switch in net.switches.values():
            switch.failing_reads.clear()
        self.go_on(0.5)
        for _ in range(40):
            waiting = any(_is_unsettled(c.state, c.reason) for c in net.controller.chains.all())
            waiting |= not self.moving <= net.client.answers.keys()
            if net.controller.flows.sweeping and not self.calls and not waiting:
                break
            self.go_on(0.5)
        self.go_on(0.5)
        chains = {chain["name"]: chain for chain in invariants.check(net)}
        in_doubt = any(not switch.channel for switch in net.controller.topology.switches.values())
        if not in_doubt and all(chain["state"] != "pending" for chain in chains.values()):
            invariants.check_groups(net)
        assert not self.calls
        assert self.moving <= net.client.answers.keys()
        assert [c for c in chains.values() if _is_unsettled(c["state"], c.get("reason"))] == []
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
                twin = {**chain["request"], "name": "twin", "priority": 99, "make_room": False}
                twin["functions"] = [
                    {**f, "type": "monitor", "params": {}} for f in twin["functions"]
                ]
                assert "error" in self.net.client.wait(self.net.client.begin("chain.plan", twin))


def _pick(items, number):
    items = list(items)
    return items[number % len(items)]


def _request(seed, number):
    """Some come from behind a gateway, all from the same address and with the same ports."""
    rng = random.Random(seed)
    request = random_request(rng, number, SIZE)
    request.update(make_room=seed % 2 == 0, movable=seed % 5 < 3)
    if seed % 3 == 0 and ":" not in request["source"]:
        request["match"] = {"protocol": "tcp", "source": "192.168.1.5/32"}
        request["symmetric"] = False
        request["functions"] = [f for f in request["functions"] if f["type"] != "nat"] or [
            {"type": "monitor", "cpu": 1}
        ]
    return request


def _is_unsettled(state, reason):
    return state == "pending" and "a foreign rule" not in reason


def _packets(request):
    return request["source"], request["destination"], request["match"]


def _gist(request):
    if request:
        functions = [(f["type"], f["cpu"]) for f in request["functions"]]
        return request["source"], request["destination"], request["bandwidth"], functions
    return None


def test_any_history_keeps_the_promises():
    # To shrink a failure takes minutes, so only a long run does that.
    phases = list(Phase) if "NCP_FUZZ_SECONDS" in os.environ else [Phase.generate]
    quick = settings(
        max_examples=10,
        stateful_step_count=20,
        suppress_health_check=list(HealthCheck),
        phases=phases,
    )
    for rng in cases(1):
        run_state_machine_as_test(
            hypothesis.seed(rng.getrandbits(32))(lambda: Life()), settings=quick
        )
