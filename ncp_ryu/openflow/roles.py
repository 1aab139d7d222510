"""OpenFlow roles, which fence an old leader: a switch takes changes only from its one master.

A switch remembers the highest generation that it has seen, and refuses a role to any lower one.
"""

from __future__ import annotations

import logging
from typing import Any, Callable

from eventlet.queue import LightQueue
from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

log = logging.getLogger("ncp")

ABOUT_ROLES = (ofp.OFPT_ROLE_REPLY, ofp.OFPT_ERROR)

_NONE_YET = (1 << 64) - 1
_STALE = (ofp.OFPET_ROLE_REQUEST_FAILED, ofp.OFPRRFC_STALE)
_IS_SLAVE = (ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_IS_SLAVE)


class Role:
    """Our role on one connection. Changing it blocks a green thread until the switch answers."""

    def __init__(self, datapath: Any) -> None:
        self._datapath = datapath
        self._xid: int | None = None
        self._answers = LightQueue()

    def receive(self, message: Any) -> None:
        if message.xid == self._xid:
            self._answers.put(message)

    def follow(self) -> None:
        """Become a slave, with the switch's own generation so as not to change it."""
        while _failure(self._ask(ofp.OFPCR_ROLE_SLAVE, self._generation())) == _STALE:
            pass

    def lead(self, generation: int, confirm: Callable[[], object]) -> None:
        """Become the master. `confirm` returns only if etcd says anew that we lead."""
        answer = self._ask(ofp.OFPCR_ROLE_MASTER, generation)
        while _failure(answer) == _STALE:
            # If we still lead after seeing its generation, that is not from a later term of this
            # site. By adding ours to it, a later term still outbids us.
            seen = self._generation()
            confirm()
            log.warning("s%d knew generation %d from elsewhere", self._datapath.id, seen)
            answer = self._ask(ofp.OFPCR_ROLE_MASTER, (seen + generation) % (1 << 64))
        if _failure(answer):
            log.warning("s%d has no roles, so it cannot refuse an old leader", self._datapath.id)

    def _generation(self) -> int:
        answer = self._ask(ofp.OFPCR_ROLE_NOCHANGE, 0)
        return 0 if _failure(answer) or answer.generation_id == _NONE_YET else answer.generation_id

    def _ask(self, role: int, generation: int) -> Any:
        request = parser.OFPRoleRequest(self._datapath, role, generation)
        self._xid, self._answers = self._datapath.set_xid(request), LightQueue()
        self._datapath.send_msg(request)
        return self._answers.get()


def is_deposed(message: Any) -> bool:
    """Whether a switch has refused something because it has another master."""
    return _failure(message) == _IS_SLAVE


def _failure(message: Any) -> tuple[int, int | None] | None:
    if message.msg_type != ofp.OFPT_ERROR:
        return None
    return message.type, getattr(message, "code", None)
