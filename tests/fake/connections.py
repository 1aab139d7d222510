"""Stands in for the sockets between the controller and its switches, agents and clients."""

import itertools
import json
import struct
from collections import deque

import ncp_ryu.openflow  # noqa: F401  (makes Ryu importable)

# isort: split
from ryu.ofproto import ofproto_v1_3, ofproto_v1_3_parser

from ncp_ryu.errors import Refusal
from ncp_ryu.northbound.session import Session
from ncp_ryu.openflow.channel import Channel


class Datapath:
    """What Channel and Ryu's messages need of Ryu's Datapath."""

    ofproto, ofproto_parser = ofproto_v1_3, ofproto_v1_3_parser

    def __init__(self, dpid):
        self.id = dpid
        self.xid = 0

    def set_xid(self, message):
        self.xid += 1
        message.set_xid(self.xid)
        return message.xid

    def parse(self, data):
        version, kind, size, xid = struct.unpack_from("!BBHI", data)
        return ofproto_v1_3_parser.msg_parser(self, version, kind, size, xid, data)

    def serialize(self, message):
        self.set_xid(message)
        message.serialize()
        return bytes(message.buf)


class Connection:
    """Carries one message a step, in order. While not `reading`, the peer takes nothing.

    What the peer sends is read by the controller `lag` seconds later.
    """

    def __init__(self, network, peer):
        self.open = self.reading = True
        self.lag = 0
        self._network, self._peer = network, peer
        self._upward = deque()
        self._awake = False

    def resume(self):
        self.reading = True
        self._wake()

    def send(self, data):
        self._upward.append(data)
        if self.lag:
            self._network.later(self.lag, self._carry_up)
        else:
            self._network.soon(self._carry_up)

    def sever(self):
        """End it without telling the controller."""
        if self.open:
            self.open = False
            self._peer.disconnect()

    def _wake(self):
        if self.open and not self._awake:
            self._awake = True
            self._network.soon(self._carry_down)

    def _carry_up(self):
        if self.open:
            self._deliver(self._upward.popleft())

    def _carry_down(self):
        self._awake = False
        if self.open and self.reading:
            if data := self._take():
                self._peer.feed(data)
                self._wake()
            elif self._ended():
                self.sever()


class OpenFlow(Connection):
    def __init__(self, network, switch):
        super().__init__(network, switch)
        self._datapath = Datapath(switch.dpid)
        self._channel = Channel(network.controller, self._datapath, self._wake, self.sever)
        switch.connect(self.send)

    def close(self):
        self._channel.close("it closed the connection")

    def _deliver(self, data):
        self._channel.receive(data)

    def _take(self):
        return self._channel.take(1)

    def _ended(self):
        return False


class Northbound(Connection):
    def __init__(self, network, peer, token=None):
        super().__init__(network, peer)
        self.session = Session(network.methods, token, self._changed)
        peer.connect(self.send)

    def close(self):
        self.session.close(cut=True)

    def _changed(self, cut):
        self.sever() if cut else self._wake()

    def _deliver(self, data):
        self.session.feed(data)

    def _take(self):
        return self.session.take()

    def _ended(self):
        return self.session.closed


class Client:
    """Keeps all that it is sent in `messages`, and also by kind in `answers` and `events`."""

    def __init__(self, network, token=None):
        self.messages, self.answers, self.events = [], {}, []
        self._network = network
        self._ids = itertools.count(1)
        self._buffer = b""
        self.connection = Northbound(network, self, token)

    def connect(self, send):
        self.write = send

    def disconnect(self):
        pass

    def feed(self, data):
        *lines, self._buffer = (self._buffer + data).split(b"\n")
        for message in map(json.loads, lines):
            self.messages.append(message)
            if isinstance(message, dict) and message.get("method") == "event":
                self.events.append(message["params"])
            elif isinstance(message, dict):
                self.answers[message["id"]] = message

    def begin(self, method, params=None):
        """Send a call, and give its id. Nothing happens until the network is stepped."""
        call = {"jsonrpc": "2.0", "id": next(self._ids), "method": method, "params": params}
        self.write(json.dumps(call).encode() + b"\n")
        return call["id"]

    def wait(self, call_id, within=60):
        """The whole answer, stopping at the very step in which it comes."""
        self._network.until(lambda: call_id in self.answers, within)
        return self.answers[call_id]

    def call(self, method, params=None):
        answer = self.wait(self.begin(method, params))
        if error := answer.get("error"):
            raise Refusal(error["data"]["reason"], error["message"], error["data"])
        return answer["result"]
