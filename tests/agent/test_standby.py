"""An agent with several controllers: it follows the leader, and obeys no earlier one."""

import socket
import threading
from contextlib import closing, suppress
from queue import Queue

import pytest

from tests.agent.bench import KEY, PATIENCE, Controller, listing, lossless, spec, until

pytestmark = pytest.mark.lab


class Candidate:
    """A controller that answers `leader.get` with its `term`, and hands over each hello."""

    def __init__(self, path):
        self.address = f"unix:{path}"
        self.term, self.frozen, self.asked = None, False, 0
        self.hellos = Queue()
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(path))
        self._listener.listen()
        self._sessions = []
        threading.Thread(target=self._accept, daemon=True).start()

    def welcome(self):
        session, hello = self.hellos.get(timeout=PATIENCE)
        session.send(id=hello["id"], result={"key": KEY.hex(), **self.term})
        return session, hello["params"]["instances"]

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        for each in (self._listener, *self._sessions):
            each.close()

    def _accept(self):
        with suppress(OSError):
            while session := Controller(self._listener.accept()[0]):
                self._sessions.append(session)
                threading.Thread(target=self._serve, args=(session,), daemon=True).start()

    def _serve(self, session):
        with suppress(OSError):
            while (call := session.inbox.get())["method"] == "leader.get" and not self.frozen:
                if self.term:
                    session.send(id=call["id"], result=self.term)
                else:
                    error = {"message": "it does not lead", "data": {"reason": "standby"}}
                    session.send(id=call["id"], error=error)
                self.asked += 1
            if not self.frozen:
                self.hellos.put((session, call))


def term(generation):
    return {"generation": generation}


def obeys(bench, result, number):
    """Welcome the agent with this result, and a request right behind it."""
    controller = bench.accept()
    hello = controller.expect("agent.hello")
    controller.send(id=hello["id"], result={"key": KEY.hex(), **result})
    with suppress(OSError):
        answer = controller.ask("instance.start", spec(number))
        until(lambda: answer.done() or controller.ended.is_set())
    controller.close()
    return any(path.name == bench.namespace(number) for path in bench.leftovers())


def test_it_leaves_a_frozen_leader_for_the_next_and_keeps_its_instances(cold):
    with closing(Candidate(cold.folder / "a")) as old, closing(Candidate(cold.folder / "b")) as new:
        cold.launch("--socket", f"unix:{cold.folder}/dead,{new.address},{old.address}")
        until(lambda: "it does not lead" in cold.stderr())
        old.term = term(1)
        cold.controller, _ = old.welcome()
        [wanted] = cold.chain(("monitor", {}))
        with lossless(*cold.pair()):
            old.frozen, new.term = True, term(2)
            session, instances = new.welcome()
        assert instances == [listing(wanted)]
        assert cold.controller.ended.wait(PATIENCE)

        old.frozen, asked = False, old.asked
        new.term = None
        session.close()
        until(lambda: old.asked > asked + 1)
        assert old.hellos.empty()
    assert cold.stderr().count("started instance") == 1


def test_an_earlier_generation_is_not_obeyed_even_after_a_restart(cold):
    cold.launch()
    assert obeys(cold, term(5), 1)
    assert not obeys(cold, term(4), 2)
    until(lambda: "its generation, 4, is over" in cold.stderr())
    cold.agent.kill()
    cold.agent.wait()
    cold.forget_callers()
    cold.launch()
    assert not obeys(cold, term(4), 2)
    assert obeys(cold, term(5), 3)
    assert obeys(cold, {}, 4), "the site has moved to SQLite"
    assert not obeys(cold, term(4), 2)
    assert obeys(cold, term(6), 5)
