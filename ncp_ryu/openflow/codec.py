"""Rules and meters to Ryu's OpenFlow 1.3 messages, and the switches' answers back to them."""

from __future__ import annotations

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any

from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

from ncp_ryu.control.rules import Change, Counted, Fields, Item, Meter, Rule, Value, fields
from ncp_ryu.model.labels import mac_text

COOKIE, COOKIE_MASK = 0x4E43 << 48, 0xFFFF << 48
"""The top 16 bits of the cookie of each of our rules. We touch no others."""
WHOLE_COOKIE = (1 << 64) - 1

_MACS = {"eth_src", "eth_dst", "arp_sha", "arp_tha"}
_IPV4 = {"ipv4_src", "ipv4_dst", "arp_spa", "arp_tpa"}
_IPV6 = {"ipv6_src", "ipv6_dst", "ipv6_nd_target"}
_METER_FLAGS = ofp.OFPMF_KBPS | ofp.OFPMF_BURST | ofp.OFPMF_STATS
_NOT_AS_WE_WROTE = -1


def message(datapath: Any, change: Change) -> Any:
    """The flow-mod or meter-mod that makes a change."""
    item = change.new or change.old
    if isinstance(item, Meter):
        if change.new is None:
            return parser.OFPMeterMod(datapath, ofp.OFPMC_DELETE, meter_id=item.id)
        command = ofp.OFPMC_MODIFY if change.old else ofp.OFPMC_ADD
        band = parser.OFPMeterBandDrop(item.kbps, item.burst_kbits)
        return parser.OFPMeterMod(datapath, command, _METER_FLAGS, item.id, [band])
    assert item
    return parser.OFPFlowMod(
        datapath,
        cookie=COOKIE | max(item.tag, 0),
        cookie_mask=COOKIE_MASK,
        table_id=item.table,
        command=ofp.OFPFC_ADD if change.new else ofp.OFPFC_DELETE_STRICT,
        priority=item.priority,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
        flags=ofp.OFPFF_SEND_FLOW_REM,
        match=match(item),
        instructions=_instructions(item) if change.new else [],
    )


def match(rule: Rule) -> Any:
    return parser.OFPMatch(**{name: _to_ryu(name, value) for name, value in rule.match})


def packet_out(datapath: Any, frame: bytes, ports: Iterable[int], in_port: int) -> Any:
    actions = [parser.OFPActionOutput(port) for port in ports]
    return parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, in_port, actions, frame)


def is_ours(cookie: int) -> bool:
    return cookie & COOKIE_MASK == COOKIE


def counted(flow: Any) -> Counted:
    """Our rule, from flow statistics or, without its actions, from a flow-removed message."""
    found = fields(**{name: _from_ryu(name, value) for name, value in flow.match.items()})
    rule = Rule(flow.table_id, flow.priority, found, tag=flow.cookie & ~COOKIE_MASK)
    if hasattr(flow, "instructions"):
        rule = _with_instructions(rule, flow.instructions)
        if flow.idle_timeout or flow.hard_timeout:
            rule = rule._replace(tag=_NOT_AS_WE_WROTE)
    return Counted(rule, flow.packet_count, flow.byte_count)


def meter(config: Any) -> Meter:
    bands = config.bands
    if config.flags & ofp.OFPMF_KBPS and [band.type for band in bands] == [ofp.OFPMBT_DROP]:
        return Meter(config.meter_id, bands[0].rate, bands[0].burst_size)
    return Meter(config.meter_id, _NOT_AS_WE_WROTE, 0)


def speed(port: Any) -> int | None:
    """A port's speed in bit/s, or None if it is down or is no physical port."""
    down = port.config & ofp.OFPPC_PORT_DOWN or port.state & ofp.OFPPS_LINK_DOWN
    return None if down or port.port_no > ofp.OFPP_MAX else int(port.curr_speed) * 1000


def max_meters(features: list[Any]) -> int:
    """How many meters of the kind that we use a switch offers."""
    for offer in features:
        can_drop = offer.band_types & 1 << ofp.OFPMBT_DROP
        if can_drop and offer.capabilities & _METER_FLAGS == _METER_FLAGS:
            return int(min(offer.max_meter, ofp.OFPM_MAX))
    return 0


def complaint(error: Any, item: Item | None) -> str:
    """An OpenFlow error in words."""
    code = f"experimenter error {getattr(error, 'exp_type', '')}"
    if error.type != ofp.OFPET_EXPERIMENTER:
        code = ofp.ofp_error_code_to_str(error.type, error.code).partition("(")[0]
    if isinstance(item, Rule):
        return f"a rule for table {int(item.table)} with {code}"
    return f"meter {item.id} with {code}" if item else f"a request with {code}"


def _instructions(rule: Rule) -> list[Any]:
    actions = [parser.OFPActionSetField(**{n: _to_ryu(n, value)}) for n, value in rule.rewrite]
    if rule.output is not None:
        actions.append(parser.OFPActionOutput(rule.output, ofp.OFPCML_NO_BUFFER))
    instructions = [parser.OFPInstructionMeter(rule.meter)] if rule.meter else []
    if actions:
        instructions.append(parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions))
    if rule.goto is not None:
        instructions.append(parser.OFPInstructionGotoTable(rule.goto))
    return instructions


def _with_instructions(rule: Rule, instructions: list[Any]) -> Rule:
    """Anything that `_instructions` would not write makes the rule equal to none that we want."""
    output = goto = meter_id = None
    rewrite: Fields = ()
    tag = rule.tag
    for instruction in instructions:
        if instruction.type == ofp.OFPIT_GOTO_TABLE:
            goto = instruction.table_id
        elif instruction.type == ofp.OFPIT_METER:
            meter_id = instruction.meter_id
        elif instruction.type != ofp.OFPIT_APPLY_ACTIONS:
            tag = _NOT_AS_WE_WROTE
        else:
            for action in instruction.actions:
                if output is None and action.type == ofp.OFPAT_SET_FIELD:
                    rewrite += ((action.key, _from_ryu(action.key, action.value)),)
                elif output is None and action.type == ofp.OFPAT_OUTPUT:
                    output = action.port
                else:
                    tag = _NOT_AS_WE_WROTE
    return Rule(*rule[:3], output, goto, meter_id, rewrite, tag)


def _to_ryu(name: str, value: Value) -> object:
    if isinstance(value, tuple):
        return _to_ryu(name, value[0]), _to_ryu(name, value[1])
    if name in _MACS:
        return mac_text(value)
    if name in _IPV4:
        return str(IPv4Address(value))
    return str(IPv6Address(value)) if name in _IPV6 else value


def _from_ryu(name: str, value: Any) -> Any:
    if isinstance(value, tuple):
        return _from_ryu(name, value[0]), _from_ryu(name, value[1])
    if name in _MACS:
        return int(value.replace(":", ""), 16)
    return int(ip_address(value)) if name in _IPV4 or name in _IPV6 else value
