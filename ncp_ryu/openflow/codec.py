"""What switches say, from Ryu's OpenFlow 1.3 objects to our own values."""

from __future__ import annotations

import socket
from typing import Any

from ryu.ofproto import ofproto_v1_3 as ofp

from ncp_ryu.control.base.rules import (
    POP,
    PUSH,
    Counted,
    Fields,
    ForeignRule,
    Item,
    Meter,
    Metered,
    Rule,
    fields,
    to_ports,
)

COOKIE, COOKIE_MASK = 0x4E43 << 48, 0xFFFF << 48
"""The top 16 bits of the cookie of each of our rules. We touch no others."""
WHOLE_COOKIE = (1 << 64) - 1

_MACS = {"eth_src", "eth_dst", "arp_sha", "arp_tha"}
_FAMILIES = {
    **dict.fromkeys(("ipv4_src", "ipv4_dst", "arp_spa", "arp_tpa"), socket.AF_INET),
    **dict.fromkeys(("ipv6_src", "ipv6_dst", "ipv6_nd_target"), socket.AF_INET6),
}
METER_FLAGS = ofp.OFPMF_KBPS | ofp.OFPMF_BURST | ofp.OFPMF_STATS
_NOT_AS_WE_WROTE = -1
_TAGGING = {ofp.OFPAT_PUSH_VLAN: PUSH, ofp.OFPAT_POP_VLAN: POP}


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


def foreign(flow: Any) -> ForeignRule:
    """Another app's rule, and the words by which to find it with `ovs-ofctl dump-flows`."""
    found, words = {}, [f"table={flow.table_id}", f"priority={flow.priority}"]
    words += [f"cookie={flow.cookie:#x}"] if flow.cookie else []
    for name, value in flow.match.items():
        parts = value if isinstance(value, tuple) else (value,)
        words.append(f"{name}=" + "/".join(hex(p) if name == "eth_type" else str(p) for p in parts))
        readable = name in _MACS or name in _FAMILIES or isinstance(parts[0], int)
        found[name] = _from_ryu(name, value) if readable else (0, 0)
    return ForeignRule(flow.table_id, flow.priority, fields(**found), ",".join(words))


def meter(config: Any) -> Meter:
    bands = config.bands
    if config.flags & ofp.OFPMF_KBPS and [band.type for band in bands] == [ofp.OFPMBT_DROP]:
        return Meter(config.meter_id, bands[0].rate, bands[0].burst_size)
    return Meter(config.meter_id, _NOT_AS_WE_WROTE, 0)


def metered(statistics: list[Any]) -> Metered:
    bands = [band for each in statistics for band in each.band_stats]
    offered = sum(each.byte_in_count for each in statistics)
    return Metered(
        offered - sum(band.byte_band_count for band in bands),
        sum(band.packet_band_count for band in bands),
    )


def speed(port: Any) -> int | None:
    """A port's speed in bit/s, or None if it is down or leads to no machine."""
    down = port.config & ofp.OFPPC_PORT_DOWN or port.state & ofp.OFPPS_LINK_DOWN
    reserved = port.port_no > ofp.OFPP_MAX and port.port_no != ofp.OFPP_LOCAL
    return None if down or reserved else int(port.curr_speed) * 1000


def max_meters(features: list[Any]) -> int:
    """How many meters of the kind that we use a switch offers."""
    for offer in features:
        can_drop = offer.band_types & 1 << ofp.OFPMBT_DROP
        if can_drop and offer.capabilities & METER_FLAGS == METER_FLAGS:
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


def _with_instructions(rule: Rule, instructions: list[Any]) -> Rule:
    """Anything that we would not write makes the rule equal to none that we want."""
    goto = meter_id = None
    ports: tuple[int, ...] = ()
    rewrite: Fields = ()
    tag, vlan = rule.tag, 0
    for instruction in instructions:
        if instruction.type == ofp.OFPIT_GOTO_TABLE:
            goto = instruction.table_id
        elif instruction.type == ofp.OFPIT_METER:
            meter_id = instruction.meter_id
        elif instruction.type != ofp.OFPIT_APPLY_ACTIONS:
            tag = _NOT_AS_WE_WROTE
        else:
            for action in instruction.actions:
                if not ports and action.type == ofp.OFPAT_SET_FIELD:
                    rewrite += ((action.key, _from_ryu(action.key, action.value)),)
                elif action.type == ofp.OFPAT_OUTPUT:
                    ports += (action.port,)
                elif not (ports or rewrite or vlan) and action.type in _TAGGING:
                    vlan = _TAGGING[action.type]
                else:
                    tag = _NOT_AS_WE_WROTE
    return Rule(*rule[:3], to_ports(ports), goto, meter_id, rewrite, tag, vlan)


def _from_ryu(name: str, value: Any) -> Any:
    if isinstance(value, tuple):
        return _from_ryu(name, value[0]), _from_ryu(name, value[1])
    if name in _MACS:
        return int(value.replace(":", ""), 16)
    if name in _FAMILIES:
        return int.from_bytes(socket.inet_pton(_FAMILIES[name], value), "big")
    return value
