"""What the controller does with the frames that switches send it.

Probes go to discovery. A labelled frame is a function's ICMP error. Any other frame teaches where
its source MAC is. Then ARP and neighbour discovery are passed on only if their sender is who it
says, and all else is given back to its switch once that has the rules for it.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from ncp_ryu.control.base import frames
from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.frames import Ethernet, Neighbour
from ncp_ryu.control.base.loop import Loop, settle
from ncp_ryu.control.base.version import Address
from ncp_ryu.control.chains.matches import Matches
from ncp_ryu.control.ingress.allowances import Allowances
from ncp_ryu.control.ingress.delivery import Delivery, send
from ncp_ryu.control.network.discovery import SETTLE, Discovery
from ncp_ryu.control.network.endpoints import Endpoints
from ncp_ryu.control.network.parts import Port
from ncp_ryu.control.network.stations import Mac, Stations
from ncp_ryu.model import labels, lldp


class _Heard(NamedTuple):
    port: Port
    frame: bytes
    header: Ethernet
    said: Neighbour | None

    @property
    def claimed(self) -> Address | None:
        claimed = self.said and self.said.claimed
        return Address(str(claimed), self.header.vlan) if claimed else None

    @property
    def wanted(self) -> Address | None:
        wanted = self.said and self.said.wanted
        return Address(str(wanted), self.header.vlan) if wanted else None

    @property
    def claimed_mac(self) -> int:
        return frames.claimed_mac(frames.untagged(self.frame))


class PacketIns:
    def __init__(
        self,
        loop: Loop,
        events: Events,
        allowances: Allowances,
        discovery: Discovery,
        stations: Stations,
        endpoints: Endpoints,
        matches: Matches,
        delivery: Delivery,
    ) -> None:
        self._loop = loop
        self._counts = events.counts
        self._allowances = allowances
        self._discovery = discovery
        self._stations = stations
        self._endpoints = endpoints
        self._matches = matches
        self._delivery = delivery
        self._moving: set[tuple[Mac, Port]] = set()

    def receive(self, port: Port, frame: bytes) -> None:
        try:
            header, inner = frames.ethernet(frame), frames.untagged(frame)
            if header.type in (lldp.ETHERTYPE, lldp.BRIDGED):
                if self._allowances.probe(port):
                    self._discovery.receive(port, inner)
            elif not self._allowances.frame(port):
                pass
            elif label := labels.read(header.destination):
                if label[1] and self._allowances.work(port):
                    self._delivery.error(port, inner, label[0])
            elif _is_a_machines(header.source):
                heard = _Heard(port, frame, header, frames.neighbour(inner))
                if self._is_answer(heard) or self._allowances.work(port):
                    self._when_settled(heard)
        except ValueError:
            self._counts["malformed_frames"] += 1

    def _is_answer(self, heard: _Heard) -> bool:
        """Whether a known endpoint is only answering a question, which anyone may have asked."""
        answers = not heard.wanted and not frames.is_group(heard.header.destination)
        return answers and heard.claimed in heard.port.endpoints

    def _when_settled(self, heard: _Heard) -> None:
        port, claimed = heard.port, heard.claimed
        if not port.up or not port.switch.channel or port.blocked:
            return
        if port.trunk:
            if heard.wanted and self._matches.nat_number(heard.wanted):
                self._relay(heard)
            elif claimed and port.bridged and not claimed.is_link_local:
                if claimed not in self._endpoints.by_address:
                    self._discovery.segments.heard_inside(port, claimed)
            elif not heard.said and not frames.is_group(heard.header.destination):
                self._pass_on(heard)
        elif wait := self._discovery.unsettled_for(port):
            self._loop.later(wait, partial(self._when_settled, heard))
        else:
            source = Mac(heard.header.source, heard.header.vlan)
            known = self._stations.by_mac.get(source)
            if known and known.port is not port:
                if (source, port) not in self._moving:
                    self._moving.add((source, port))
                    self._loop.spawn(self._move(source, heard))
            elif self._learn(source, port):
                self._pass_on(heard)

    def _learn(self, mac: Mac, port: Port) -> bool:
        learned = self._stations.learn(mac, port, self._endpoints.by_mac.__contains__)
        self._counts["refused_claims"] += not learned
        return learned

    async def _move(self, mac: Mac, heard: _Heard) -> None:
        """A known MAC is on another port. It has moved, is being stolen, or came by a loop."""
        port, holders = heard.port, self._endpoints.by_mac
        try:
            self._discovery.probe(port)
            checks = [self._endpoints.check(each.address) for each in holders.get(mac, ())]
            await settle([self._loop.sleep(SETTLE), *checks])
        finally:
            self._moving.remove((mac, port))
        if not port.is_edge or any(each.port is not port for each in holders.get(mac, ())):
            self._counts["refused_claims"] += port.is_edge
        elif self._learn(mac, port) and heard.claimed:  # any other frame might only circle again
            self._pass_on(heard)

    def _pass_on(self, heard: _Heard) -> None:
        claimed, wanted = heard.claimed, heard.wanted
        if not heard.said:
            if heard.header.destination & labels.PREFIX_MASK != labels.OURS:
                self._loop.spawn(self._delivery.by_the_rules(heard.port, heard.frame, heard.header))
        elif not claimed:
            if wanted:
                self._endpoints.asking.heard_probe(wanted)
            self._relay(heard)
        elif not _is_a_machines(heard.claimed_mac) or self._matches.nat_number(claimed):
            self._counts["refused_claims"] += 1
        elif self._endpoints.claim(claimed, heard.claimed_mac, heard.port) or (
            self._endpoints.is_elsewhere(claimed, heard.port)
        ):
            self._relay(heard)
        else:
            self._loop.spawn(self._contest(heard, claimed))

    async def _contest(self, heard: _Heard, claimed: Address) -> None:
        if await self._endpoints.contest(claimed, heard.claimed_mac, heard.port):
            self._relay(heard)
        elif heard.wanted and heard.wanted != claimed and heard.header.type == frames.ARP:
            self._answer_without_the_claim(heard, heard.wanted)

    def _relay(self, heard: _Heard) -> None:
        if heard.wanted and (number := self._matches.nat_number(heard.wanted)):
            self._answer(heard, labels.nat_mac(number))
        else:
            self._delivery.directly(heard.port, heard.frame)

    def _answer_without_the_claim(self, heard: _Heard, wanted: Address) -> None:
        """A machine with several cards asks from each in the name of any of its addresses."""
        assert heard.said and heard.said.wanted
        known = self._endpoints.by_address.get(wanted)
        if number := self._matches.nat_number(wanted):
            self._answer(heard, labels.nat_mac(number))
        elif (
            known
            and known.port is not heard.port
            and not self._endpoints.is_elsewhere(wanted, heard.port)
        ):
            self._answer(heard, known.mac)
        else:
            question = frames.question(heard.header.source, heard.said.wanted)
            self._delivery.directly(heard.port, frames.tagged(question, wanted.vlan))

    def _answer(self, heard: _Heard, mac: int) -> None:
        assert heard.said and heard.said.wanted
        answer = frames.answer(mac, heard.said.wanted, heard.header.source, heard.said.claimed)
        send(heard.port, frames.tagged(answer, heard.header.vlan))


def _is_a_machines(mac: int) -> bool:
    ours = mac & labels.PREFIX_MASK in (labels.LABELS, labels.OURS)
    ours |= mac & labels.MARKS_MASK == labels.MARKS
    return bool(mac) and not ours and not frames.is_group(mac)
