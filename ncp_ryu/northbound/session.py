"""One connection to the northbound socket: JSON-RPC 2.0, a message a line. Bytes in, bytes out."""

from __future__ import annotations

import hmac
import json
import logging
import re
from typing import Any, Callable

from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Timer
from ncp_ryu.errors import Refusal, brief, nearest
from ncp_ryu.model.schema import parse
from ncp_ryu.northbound.agents import AgentLink
from ncp_ryu.northbound.decoding import decode
from ncp_ryu.northbound.methods import Methods, NoParams
from ncp_ryu.northbound.office import InDoubt
from ncp_ryu.settings import MAX_MESSAGE

log = logging.getLogger("ncp")
Json = dict[str, Any]

MAX_CALLS = 256
"""Calls under way on one connection. At this many, we read no more from it until one ends."""
MAX_UNREAD = 64 << 20
MAX_UNREAD_EVENTS = 4 << 20
"""Bytes that may wait for a client, and for a subscriber, before it is disconnected."""
AUTH_WITHIN, LINE_WITHIN = 10.0, 30.0

_PARSE_ERROR, _BAD_REQUEST, _NO_METHOD, _BAD_PARAMS, _INTERNAL = (
    -32700,
    -32600,
    -32601,
    -32602,
    -32603,
)
_REFUSED = -32000
_HTTP = re.compile(rb"[A-Z]+ \S+ HTTP/")


class Session:
    def __init__(
        self, methods: Methods, token: str | None, changed: Callable[[bool], object]
    ) -> None:
        """`changed` is called when there is more to `take`, room to `feed`, or the session ends.

        Its argument says whether to cut the connection without sending the rest.
        """
        self.closed = False
        self.trusted = token is None
        self.turned_away = False
        """Whether it has made a call while the controller did not lead."""
        self._methods = methods
        self._office = methods.office
        self._loop = methods.loop
        self._token = token
        self._changed = changed
        self._received = bytearray()
        self._skipping = self._at_end = False
        self._subscribed: Events | None = None
        self._unsent = bytearray()
        self._under_way = 0
        self._agent: AgentLink | None = None
        self._deadline = Timer()
        if not self.trusted:
            self._deadline = self._loop.later(AUTH_WITHIN, self._too_slow)
        self._own: dict[str, Callable[[Any], object]] = {
            "auth": self._auth,
            "leader.get": lambda _: self._office.credentials(),
            "events.subscribe": self._subscribe,
            "agent.hello": self._hello,
            "agent.mtu": lambda params: self._as_agent().set_mtu(params),
            "agent.instance": lambda params: self._as_agent().report(params),
            "agent.bye": lambda _: self._as_agent().leave(for_good=True),
        }

    @property
    def full(self) -> bool:
        """Whether to stop reading for now. An agent's answers are always read."""
        busy = self._under_way >= MAX_CALLS or len(self._unsent) > MAX_MESSAGE
        return busy and not self._agent and not self.closed

    def feed(self, data: bytes) -> None:
        """Take in some bytes; none at all means that the client has finished sending."""
        *lines, rest = data.split(b"\n") if data else (b"", b"")
        for line in lines:
            self._collect(line)
            line, self._received, self._skipping = bytes(self._received), bytearray(), False
            if self.trusted:
                self._deadline.cancel()
            if line.strip() and not self.closed:
                self._line(line)
        self._collect(rest)
        if (self._received or self._skipping) and not self._deadline.callback:
            self._deadline = self._loop.later(LINE_WITHIN, self._too_slow)
        if not data:
            self.finish()

    def finish(self) -> None:
        """Close as soon as the calls that are under way have been answered."""
        self._at_end = True
        self._end_if_done()

    def take(self) -> bytes:
        data = bytes(self._unsent[: 1 << 16])
        del self._unsent[: 1 << 16]
        return data

    def close(self, why: str = "", *, cut: bool = False) -> None:
        if not self.closed:
            self.closed = True
            self._deadline.cancel()
            if self._subscribed:
                self._subscribed.listeners.remove(self._event)
            if self._agent:
                self._agent.leave(for_good=False)
            if why:
                log.warning("closed a northbound connection: %s", why)
        if cut:
            self._unsent.clear()
        self._changed(cut)

    def _collect(self, part: bytes) -> None:
        if not self._skipping:
            self._received += part
        if len(self._received) > MAX_MESSAGE:
            self._received, self._skipping = bytearray(), True
            self._send(_error(None, Refusal("too_large", "a message may be at most 1 MiB")))

    def _too_slow(self) -> None:
        if self.trusted:
            refusal = Refusal("invalid", f"a line was not finished within {LINE_WITHIN:g} s")
        else:
            refusal = Refusal("unauthorized", f"call auth within {AUTH_WITHIN:g} s of connecting")
        self._send(_error(None, refusal))
        self.close()

    def _line(self, line: bytes) -> None:
        try:
            message = decode(line)
        except Refusal as garbled:
            self._send(_error(None, garbled, _PARSE_ERROR))
            # Were we to read on after an HTTP header, a web page could post calls to us.
            if _HTTP.match(line) or not self.trusted:
                self.close()
            return
        if not isinstance(message, list):
            self._message(message, self._send)
        elif not self.trusted:
            self._send(_error(None, Refusal("unauthorized", "call auth by itself, not in a batch")))
        elif not 0 < len(message) <= MAX_CALLS:
            refusal = Refusal("invalid", f"a batch must hold 1 to {MAX_CALLS} calls")
            self._send(_error(None, refusal, _BAD_REQUEST))
        else:
            replies: list[Json | None] = []

            def gather(reply: Json | None) -> None:
                replies.append(reply)
                if len(replies) == len(message):
                    self._send([reply for reply in replies if reply] or None)

            for part in message:
                self._message(part, gather)
        if not self.trusted:
            self.close()

    def _message(self, message: object, reply: Callable[[Json | None], None]) -> None:
        if self._agent and isinstance(message, dict) and "method" not in message:
            self._agent.answered(message)
            return reply(None)
        call_id = message.get("id") if isinstance(message, dict) else None
        if type(call_id) not in (str, int, float, type(None)):
            call_id = message = None
        if (
            not isinstance(message, dict)
            or not isinstance(message.get("method"), str)
            or message.get("jsonrpc", "2.0") != "2.0"
        ):
            shape = '{"jsonrpc": "2.0", "id": 1, "method": "chain.list", "params": {}}'
            refusal = Refusal("invalid", f"a call must look like {shape}")
            return reply(_error(call_id, refusal, _BAD_REQUEST))

        def answer(response: Json) -> None:
            reply(response if "id" in message else None)

        method, params = message["method"], message.get("params")
        try:
            if not self.trusted and method != "auth":
                raise Refusal("unauthorized", "call auth with the token first (set NCP_TOKEN)")
            if method != "auth" and not self._office.leads:
                self.turned_away = True
            if method in self._own:
                return answer(_result(call_id, self._own[method](params)))
        except Refusal as refused:
            return answer(_error(call_id, refused))
        if method not in self._methods.table:
            hint = nearest(method, [*self._methods.table, "auth", "events.subscribe", "leader.get"])
            refusal = Refusal("invalid", f"unknown method {brief(method)}{hint}")
            return answer(_error(call_id, refusal, _NO_METHOD))
        self._under_way += 1
        self._loop.spawn(self._call(call_id, method, params, answer))
        return None

    async def _call(
        self, call_id: object, method: str, params: object, answer: Callable[[Json], None]
    ) -> None:
        try:
            answer(_result(call_id, await self._methods.call(method, params)))
        except InDoubt:
            pass  # an error would say that nothing changed. The session is about to close
        except Refusal as refusal:
            answer(_error(call_id, refusal))
        except Exception:
            failure = Refusal("busy", "the controller met an internal error; see its log")
            answer(_error(call_id, failure, _INTERNAL))
            raise
        finally:
            self._under_way -= 1
            self._changed(False)
            self._end_if_done()

    def _auth(self, params: object) -> Json:
        offered = params.get("token") if isinstance(params, dict) else None
        if self._token is not None and not is_token(offered, self._token):
            raise Refusal("unauthorized", "the token is wrong; use the controller's NCP_TOKEN")
        self.trusted = True
        self._deadline.cancel()
        return {}

    def _subscribe(self, params: object) -> Json:
        parse(NoParams, params or {})
        if not self._subscribed:
            self._subscribed = self._office.require().events
            self._subscribed.listeners.append(self._event)
        return {}

    def _event(self, event: Json) -> None:
        self._send({"method": "event", "params": event}, MAX_UNREAD_EVENTS)

    def _hello(self, params: object) -> Json:
        if self._agent:
            raise Refusal("invalid", "this connection has said agent.hello already")
        credentials = self._office.credentials()
        self._agent = AgentLink(self._office.require(), params, self._send, self._cut)
        return {"key": self._agent.key.hex(), **credentials}

    def _as_agent(self) -> AgentLink:
        if self._agent is None:
            self._office.require()
            raise Refusal("invalid", "call agent.hello first")
        return self._agent

    def _send(self, message: Json | list[Json] | None, limit: int = MAX_UNREAD) -> None:
        if message is None or self.closed:
            return
        if len(self._unsent) > limit:
            # Not now: we may be in the middle of the very change that is being announced.
            self._loop.soon(lambda: self._cut(f"it has left over {limit >> 20} MiB unread"))
            return
        if isinstance(message, dict):
            message = {"jsonrpc": "2.0", **message}
        self._unsent += json.dumps(message, separators=(",", ":")).encode() + b"\n"
        self._changed(False)

    def _cut(self, why: str) -> None:
        self.close(why, cut=True)

    def _end_if_done(self) -> None:
        if self._at_end and not self._under_way:
            self.close()


def is_token(offered: object, token: str) -> bool:
    return isinstance(offered, str) and hmac.compare_digest(
        offered.encode(errors="surrogatepass"), token.encode(errors="surrogatepass")
    )


def _result(call_id: object, result: object) -> Json:
    return {"jsonrpc": "2.0", "id": call_id, "result": result}


def _error(call_id: object, refusal: Refusal, code: int | None = None) -> Json:
    code = code or (_BAD_PARAMS if refusal.reason == "invalid" else _REFUSED)
    data = {"reason": refusal.reason, **refusal.data}
    return {
        "jsonrpc": "2.0",
        "id": call_id,
        "error": {"code": code, "message": refusal.message, "data": data},
    }
