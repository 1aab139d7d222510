"""One OpenFlow connection, as the controller's core sees it: futures in place of messages.

Ryu's `send_msg` blocks when a switch stops reading, and would stall every other switch with it. So
messages wait here, and whoever owns the socket takes them as fast as the switch does.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, Callable, TypeVar

from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

from ncp_ryu.control.base.loop import Future, settle
from ncp_ryu.control.base.rules import (
    CONTROLLER,
    GUARD_TAG,
    TAP_TAG,
    Change,
    Counted,
    ForeignRule,
    Group,
    Item,
    Meter,
    Metered,
    Rule,
    port_meter_ids,
)
from ncp_ryu.control.controller import Controller
from ncp_ryu.errors import Refusal
from ncp_ryu.model import lldp
from ncp_ryu.openflow import codec, decoder, encoder

T = TypeVar("T")

IDLE = 5.0
"""A switch that has been asked nothing for this many seconds is asked for a barrier."""
PATIENCE = 5.0
"""A switch that owes an answer and gives none for this many seconds is disconnected."""
MAX_WAITING = 2000
"""Frames are dropped when this many sendings wait for a switch."""
_BARRIER_EVERY = 200
_DECODED = {ofp.OFPMP_FLOW: decoder.flow_stats, ofp.OFPMP_GROUP_DESC: decoder.groups}
_PROBES = [kind.to_bytes(2, "big") for kind in (lldp.ETHERTYPE, lldp.BRIDGED)]


class Channel:
    def __init__(
        self,
        controller: Controller,
        datapath: Any,
        wake: Callable[[], object],
        hang_up: Callable[[], object],
    ) -> None:
        """`wake` is called when there is something to `take`, and `hang_up` to disconnect."""
        self.ports: dict[int, int] = {}
        self.max_meters = 0
        self.offers_groups = False
        self.title = str(getattr(datapath, "address", ["an unknown address"])[0])
        self.closed = False
        self._loop = controller.loop
        self._listener = controller.switches
        self._counts = controller.events.counts
        self._datapath = datapath
        self._wake, self._hang_up = wake, hang_up
        self._outbox: deque[Iterator[bytes]] = deque()
        self._waiting: dict[Future[Any], None] = {}
        self._replies: dict[int, tuple[list[Any], Callable[[list[Any]], Any], Future[Any]]] = {}
        self._unconfirmed: dict[int, tuple[Item, dict[Hashable, str]]] = {}
        self._owed_since: float | None = None
        self._asked_at = self._loop.now
        self._loop.spawn(self._open())
        self._loop.supervise("keepalive", self._keep_alive)

    # For the core

    def apply(self, changes: Sequence[Change]) -> Future[dict[Hashable, str]]:
        done = self._expect()
        self._post(self._changes(changes, done))
        return done

    def barrier(self) -> Future[None]:
        done = self._expect()
        if not self.closed:
            self._post(iter([self._barrier(lambda _: None, done)]))
        return done

    def read_rules(self) -> Future[tuple[list[Rule], list[ForeignRule]]]:
        return self._ask(
            parser.OFPFlowStatsRequest(self._datapath),
            lambda flows: (
                [flow.rule for flow in flows if isinstance(flow, Counted)],
                [flow for flow in flows if isinstance(flow, ForeignRule)],
            ),
        )

    def read_counters(self, number: int) -> Future[list[Counted]]:
        request = parser.OFPFlowStatsRequest(
            self._datapath, cookie=codec.COOKIE | number, cookie_mask=codec.WHOLE_COOKIE ^ GUARD_TAG
        )
        return self._ask(request, _ours)

    def read_rule(self, rule: Rule) -> Future[Counted | None]:
        request = parser.OFPFlowStatsRequest(
            self._datapath,
            table_id=rule.table,
            cookie=codec.COOKIE,
            cookie_mask=codec.COOKIE_MASK,
            match=parser.OFPMatch.parser(encoder.match(rule.match), 0),
        )
        return self._ask(
            request,
            lambda flows: next((c for c in _ours(flows) if c.rule.key == rule.key), None),
        )

    def count_rules(self) -> Future[int]:
        anywhere = (ofp.OFPTT_ALL, ofp.OFPP_ANY, ofp.OFPG_ANY)
        request = parser.OFPAggregateStatsRequest(
            self._datapath, 0, *anywhere, 0, 0, parser.OFPMatch()
        )
        return self._ask(request, lambda body: int(body[0].flow_count))

    def read_meters(self) -> Future[list[Meter]]:
        if not self.max_meters:
            return self._nothing()
        first = port_meter_ids(self.max_meters).start
        request = parser.OFPMeterConfigStatsRequest(self._datapath)
        return self._ask(
            request, lambda body: [codec.meter(m) for m in body if m.meter_id >= first]
        )

    def read_groups(self) -> Future[list[Group]]:
        if not self.offers_groups:
            return self._nothing()
        return self._ask(parser.OFPGroupDescStatsRequest(self._datapath), list)

    def read_meter(self, meter_id: int) -> Future[Metered]:
        request = parser.OFPMeterStatsRequest(self._datapath, meter_id=meter_id)
        return self._ask(request, codec.metered)

    def send_frame(self, frame: bytes, ports: Iterable[int], in_port: int = CONTROLLER) -> None:
        if len(self._outbox) < MAX_WAITING:
            self._post(iter([encoder.packet_out(self._xid(), frame, ports, in_port)]))

    def close(self, why: str) -> None:
        if not self.closed:
            self.closed = True
            for held in (self._outbox, self._replies, self._unconfirmed):
                held.clear()
            self._listener.closed(self, why)
            for future in self._waiting:
                future.fail(self._gone(why))
            self._waiting.clear()
            self._hang_up()

    # For the owner of the socket

    def take(self, most: int = 256) -> bytes:
        """The next messages to send."""
        messages: list[bytes] = []
        while self._outbox and len(messages) < most:
            messages += islice(self._outbox[0], most - len(messages))
            if len(messages) < most:
                self._outbox.popleft()
        return b"".join(messages)

    def receive(self, message: bytes) -> bool:
        """Take in one message. True if it is the reply to a request of ours."""
        kind, xid = decoder.header(message)
        if self.closed:
            pass
        elif kind in (ofp.OFPT_BARRIER_REPLY, ofp.OFPT_MULTIPART_REPLY) and xid in self._replies:
            self._reply(kind, xid, message)
            return True
        elif kind == ofp.OFPT_PACKET_IN:
            cookie, port, frame = decoder.packet_in(message)
            if cookie == codec.COOKIE | TAP_TAG:
                self._listener.tapped(self, port, frame)
            elif codec.is_ours(cookie) or cookie == codec.WHOLE_COOKIE or frame[12:14] in _PROBES:
                self._listener.packet_in(self, port, frame)
        elif kind == ofp.OFPT_PORT_STATUS:
            status = codec.parse(self._datapath, message)
            self._note_ports([status.desc], gone=status.reason == ofp.OFPPR_DELETE)
            self._listener.port_changed(self, status.desc.port_no)
        elif kind == ofp.OFPT_FLOW_REMOVED:
            if counted := decoder.flow_removed(message):
                self._listener.rule_removed(self, counted)
        elif kind == ofp.OFPT_ERROR:
            self._error(codec.parse(self._datapath, message))
        return False

    async def _open(self) -> None:
        meters = self._ask(parser.OFPMeterFeaturesStatsRequest(self._datapath), codec.max_meters)
        groups = self._ask(
            parser.OFPGroupFeaturesStatsRequest(self._datapath), codec.offers_failover
        )
        ports = self._ask(parser.OFPPortDescStatsRequest(self._datapath), self._note_ports)
        self.max_meters = 0 if await settle([meters]) else meters.result()
        self.offers_groups = not await settle([groups]) and groups.result()
        try:
            await ports
            if not self.closed:
                await self._listener.opened(self._datapath.id, self)
        except Exception as error:  # the switch will connect again
            if not self.closed:
                self._loop.report("handshake", error)
                self.close(str(error))

    def _note_ports(self, ports: list[Any], *, gone: bool = False) -> None:
        for port in ports:
            if port.port_no == ofp.OFPP_LOCAL and " at " not in self.title:
                self.title = f"{port.name.decode(errors='replace')!r} at {self.title}"
            speed = None if gone else codec.speed(port)
            if speed is None:
                self.ports.pop(port.port_no, None)
            else:
                self.ports[port.port_no] = speed

    def _changes(self, changes: Sequence[Change], done: Future[Any]) -> Iterator[bytes]:
        complaints: dict[Hashable, str] = {}
        xids = []
        last_kind = None
        for count, change in enumerate(changes, 1):
            item = change.new or change.old
            assert item
            # A switch may reorder messages between barriers, but a rule needs its meter and group.
            # Frequent barriers also show that a switch is working through a long batch.
            kind = (
                last_kind if change.old and change.new and isinstance(item, Meter) else type(item)
            )
            if last_kind not in (None, kind) or count % _BARRIER_EVERY == 0:
                yield self._barrier(len, self._expect())
            last_kind = kind
            xids.append(self._xid())
            self._unconfirmed[xids[-1]] = (item, complaints)
            yield encoder.change(xids[-1], change)

        def confirmed(_: object) -> dict[Hashable, str]:
            for xid in xids:
                del self._unconfirmed[xid]
            return complaints

        yield self._barrier(confirmed, done)

    def _ask(self, message: Any, read: Callable[[list[Any]], T]) -> Future[T]:
        answer = self._expect()
        if not self.closed:
            self._replies[self._datapath.set_xid(message)] = ([], read, answer)
            message.serialize()
            self._post(iter([bytes(message.buf)]))
        return answer

    def _nothing(self) -> Future[list[Any]]:
        nothing: Future[list[Any]] = Future(self._loop)
        nothing.resolve([])
        return nothing

    def _expect(self) -> Future[Any]:
        future: Future[Any] = Future(self._loop)
        if self.closed:
            future.fail(self._gone("its connection is closed"))
        else:
            self._waiting[future], self._asked_at = None, self._loop.now
            if self._owed_since is None:
                self._owed_since = self._loop.now
        return future

    def _barrier(self, read: Callable[[list[Any]], Any], done: Future[Any]) -> bytes:
        xid = self._xid()
        self._replies[xid] = ([], read, done)
        return encoder.barrier(xid)

    def _xid(self) -> int:
        """From Ryu's own counter, which other apps share."""
        xid: int = (self._datapath.xid + 1) & ofp.MAX_XID
        self._datapath.xid = xid
        return xid

    def _post(self, messages: Iterator[bytes]) -> None:
        if not self.closed:
            self._outbox.append(messages)
            self._wake()

    def _reply(self, kind: int, xid: int, message: bytes) -> None:
        body, read, answer = self._replies[xid]
        self._owed_since = self._loop.now
        if kind == ofp.OFPT_MULTIPART_REPLY:
            topic, more = decoder.multipart(message)
            if topic in _DECODED:
                body += _DECODED[topic](message)
            else:
                parsed = codec.parse(self._datapath, message).body
                body += parsed if isinstance(parsed, list) else [parsed]
            if more:
                return
        answer.resolve(read(body))
        self._answered(xid)

    def _error(self, error: Any) -> None:
        self._counts["openflow_errors"] += 1
        if error.xid in self._unconfirmed:
            item, complaints = self._unconfirmed[error.xid]
            complaints[item.key] = codec.complaint(error, item)
        elif error.xid in self._replies:
            text = f"switch s{self._datapath.id} rejected {codec.complaint(error, None)}"
            self._replies[error.xid][2].fail(Refusal("switch_error", text))
            self._answered(error.xid)

    def _answered(self, xid: int) -> None:
        del self._waiting[self._replies.pop(xid)[2]]
        if not self._waiting:
            self._owed_since = None

    async def _keep_alive(self) -> None:
        while not self.closed:
            if self._owed_since is not None and self._loop.now - self._owed_since > PATIENCE:
                self.close(f"it has not answered for {PATIENCE:g} s")
            elif not self._waiting and self._loop.now - self._asked_at >= IDLE:
                self.barrier()
            await self._loop.sleep(1)

    def _gone(self, why: str) -> Refusal:
        return Refusal("switch_error", f"switch s{self._datapath.id} disconnected: {why}")


def _ours(flows: list[Counted | ForeignRule]) -> list[Counted]:
    return [flow for flow in flows if isinstance(flow, Counted)]
