"""Carries out the controller's requests: many at once, but in order for each instance."""

from __future__ import annotations

import logging
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ncp_ryu.agent.host import Host
from ncp_ryu.agent.spec import Spec, waypoint
from ncp_ryu.errors import InputError, NcpError, Refusal, brief
from ncp_ryu.northbound.client import Json

log = logging.getLogger(__name__)

_UNKNOWN_METHOD, _BAD_PARAMS, _FAILED = -32601, -32602, -32000
Reply = Callable[[Json], None]


class Requests:
    """The work of one connection after another. Each `reply` is called from a worker thread."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._changes = ThreadPoolExecutor(16)
        self._questions = ThreadPoolExecutor(2)  # never stuck behind a slow start
        self._queues: dict[int, deque[tuple[Json, Reply]]] = {}
        self._lock = threading.Condition()

    def submit(self, request: Json, reply: Reply) -> None:
        params = request.get("params")
        number = params.get("id") if isinstance(params, dict) else None
        if request["method"] in ("instance.start", "instance.stop") and isinstance(number, int):
            with self._lock:
                if number not in self._queues:
                    self._queues[number] = deque()
                    self._changes.submit(self._work_off, number)
                self._queues[number].append((request, reply))
        else:
            self._questions.submit(self._answer, request, reply)

    def forget(self) -> None:
        """Drop the changes that have not begun."""
        with self._lock:
            for queue in self._queues.values():
                queue.clear()

    def unfinished(self, patience: float) -> set[int]:
        """The instances that are still being changed, after waiting a while for them."""
        with self._lock:
            self._lock.wait_for(lambda: not self._queues, patience)
            return set(self._queues)

    def close(self) -> None:
        """Wait for the requests that have begun."""
        self.forget()
        self._changes.shutdown()
        self._questions.shutdown(cancel_futures=True)

    def _work_off(self, number: int) -> None:
        while True:
            with self._lock:
                if not self._queues[number]:
                    del self._queues[number]
                    self._lock.notify_all()
                    return
                request, reply = self._queues[number].popleft()
            self._answer(request, reply)

    def _answer(self, request: Json, reply: Reply) -> None:
        try:
            answer = {"result": self._call(request["method"], request.get("params"))}
        except NotImplementedError:
            answer = _error(_UNKNOWN_METHOD, "invalid", f"no method {brief(request['method'])}")
        except InputError as error:
            answer = _error(_BAD_PARAMS, "invalid", str(error))
        except Refusal as error:
            answer = _error(_FAILED, error.reason, error.message)
        except Exception as error:
            foreseen = isinstance(error, (NcpError, OSError))
            log.warning("%s failed: %s", request["method"], error, exc_info=not foreseen)
            answer = _error(_FAILED, "function_error", str(error))
        if "id" in request:
            reply({"id": request["id"], **answer})

    def _call(self, method: str, params: object) -> Any:
        params = params if isinstance(params, dict) else {}
        if method == "instance.start":
            self._host.start(Spec.parse(params))
            return {}
        if method == "instance.stop":
            self._host.stop(waypoint(params.get("id")))
            return {}
        if method == "instance.stats":
            if not isinstance(params.get("ids"), list):
                raise InputError("ids must be a list of waypoint numbers")
            return [self._host.stats(waypoint(number)) for number in params["ids"]]
        if method == "instance.log":
            text = self._host.log(waypoint(params.get("id")))
            if text is None:
                raise Refusal("not_found", f"this host has no instance {params['id']}")
            return {"log": text}
        raise NotImplementedError


def _error(code: int, reason: str, message: str) -> Json:
    return {"error": {"code": code, "message": message, "data": {"reason": reason}}}
