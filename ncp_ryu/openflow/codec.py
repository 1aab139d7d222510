"""What switches say, from Ryu's OpenFlow 1.3 objects to our own values."""

from __future__ import annotations

from typing import Any

from ryu.ofproto import ofproto_parser
from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

from ncp_ryu.control.base.rules import (
    Group,
    Item,
    Meter,
    Metered,
    Rule,
)

COOKIE, COOKIE_MASK = 0x4E43 << 48, 0xFFFF << 48
"""The top 16 bits of the cookie of each of our rules. We touch no others."""
GROUPS = 0x4E43 << 16
"""The top 16 bits of the id of each of our groups. The others are its port."""
WHOLE_COOKIE = (1 << 64) - 1

OXM_HEADERS: dict[str, int] = {
    name[len("OXM_OF_") :].lower(): header
    for name, header in vars(ofp).items()
    if name.startswith("OXM_OF_") and not name.endswith("_W")
}
"""By field name. A header's last byte is the size of the value."""
WRITABLE_IN_PORT = 0x00000002
"""OpenFlow lets no action set `in_port`, but Open vSwitch does under this header of its own."""
METER_FLAGS = ofp.OFPMF_KBPS | ofp.OFPMF_BURST | ofp.OFPMF_STATS
NOT_AS_WE_WROTE = -1
"""Makes a rule or meter that was read equal to none that we want."""


def parse(datapath: Any, message: bytes) -> Any:
    return parser.msg_parser(datapath, *ofproto_parser.header(message), message)


def is_ours(cookie: int) -> bool:
    return cookie & COOKIE_MASK == COOKIE


def meter(config: Any) -> Meter:
    bands = config.bands
    if config.flags & ofp.OFPMF_KBPS and [band.type for band in bands] == [ofp.OFPMBT_DROP]:
        return Meter(config.meter_id, bands[0].rate, bands[0].burst_size)
    return Meter(config.meter_id, NOT_AS_WE_WROTE, 0)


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


def offers_failover(features: list[Any]) -> bool:
    return any(offer.types & 1 << ofp.OFPGT_FF for offer in features)


def complaint(error: Any, item: Item | None) -> str:
    """An OpenFlow error in words."""
    code = f"experimenter error {getattr(error, 'exp_type', '')}"
    if error.type != ofp.OFPET_EXPERIMENTER:
        code = ofp.ofp_error_code_to_str(error.type, error.code).partition("(")[0]
    if isinstance(item, Rule):
        return f"a rule for table {int(item.table)} with {code}"
    if isinstance(item, Group):
        return f"the group of port {item.port} with {code}"
    return f"meter {item.id} with {code}" if item else f"a request with {code}"
