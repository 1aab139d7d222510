"""Takes switches' messages from Ryu as they are read, and spares Ryu those that only we want.

Ryu reads each message with two system calls, parses all of it, and queues an event for every app.
That costs more than all that we then do with most messages.
"""

from __future__ import annotations

from typing import Any, Callable

import eventlet
from ryu.controller import ofp_event
from ryu.ofproto import ofproto_parser
from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

_AT_ONCE = 1 << 14
_FREQUENT = {
    ofp.OFPT_PACKET_IN: ofp_event.EventOFPPacketIn,
    ofp.OFPT_FLOW_REMOVED: ofp_event.EventOFPFlowRemoved,
}


def intercept(receive: Callable[[Any, bytes], bool]) -> None:
    """`receive` gets a datapath and each message, and says whether that answers a request of ours.

    Other apps get all the rest, as ever.
    """

    def parse(datapath: Any, version: int, kind: int, size: int, xid: int, data: bytes) -> Any:
        if receive(datapath, bytes(data)):
            return None
        if kind in _FREQUENT and not datapath.ofp_brick.observers.get(_FREQUENT[kind]):
            return None
        return parser.msg_parser(datapath, version, kind, size, xid, data)

    ofproto_parser.register_msg_parser(ofp.OFP_VERSION)(parse)


def read_ahead(datapath: Any) -> None:
    """Have Ryu read all that has come, but let other threads run if there is no end to it."""
    recv = datapath.socket.recv

    def recv_more(_: int) -> bytes:
        data: bytes = recv(_AT_ONCE)
        if len(data) == _AT_ONCE:
            eventlet.sleep(0)
        return data

    datapath.socket.recv = recv_more
