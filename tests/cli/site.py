"""Mock controllers of one site. Each leads, stands by or is frozen, as the test says."""

import json
import socket
import threading
from contextlib import suppress

from ncp_ryu import Refusal

DIE, FREEZE = object(), object()
"""As the answer to a call: the controller takes it, and does this in place of answering."""


class Mock:
    def __init__(self, path):
        self.address = f"unix:{path}"
        self.term = self.token = None
        self.frozen = False
        self.answers, self.calls, self.subscribers = {}, [], []
        self.probes = 0
        self._sessions = []
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(path))
        self._listener.listen(128)
        threading.Thread(target=self._accept, daemon=True).start()

    def lead(self, generation):
        waiting, self._sessions = self._sessions, []
        self.term = {"generation": generation}
        self._hang_up(waiting)

    def announce(self, event):
        for session in self.subscribers:
            self._send(session, method="event", params=event)

    def die(self):
        self._hang_up([self._listener, *self._sessions])
        self._listener.close()

    def _hang_up(self, sockets):
        for each in sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while session := self._listener.accept()[0]:
                self._sessions.append(session)
                threading.Thread(target=self._serve, args=(session,), daemon=True).start()

    def _serve(self, session):
        with suppress(OSError), session, session.makefile("rb") as lines:
            while lines.peek(1) and not self.frozen:
                call = json.loads(lines.readline())
                answer = self._answer(call["method"], call.get("params"))
                if answer is DIE:
                    self.die()
                elif answer is FREEZE:
                    self.frozen = True
                elif isinstance(answer, Refusal):
                    error = {
                        "message": str(answer),
                        "data": {"reason": answer.reason},
                    }
                    self._send(session, id=call["id"], error=error)
                else:
                    self._send(session, id=call["id"], result=answer)
                    if call["method"] == "events.subscribe":
                        self.subscribers.append(session)
            if self.frozen:
                self._sessions.append(session.dup())  # so it stays open

    def _answer(self, method, params):
        if method == "auth":
            return {} if params["token"] == self.token else Refusal("unauthorized", "wrong token")
        self.probes += method == "leader.get"
        if self.term is None:
            return Refusal("standby", "etcd has no quorum")
        if method == "leader.get":
            return self.term
        self.calls.append(method)
        return self.answers[method]

    def _send(self, session, **message):
        session.sendall(json.dumps(message).encode() + b"\n")
