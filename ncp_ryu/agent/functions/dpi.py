"""Drops packets whose payload holds a pattern, all in the kernel.

Only iptables can search for a string, and only from a fixed offset. So nftables first marks each
packet with the length of its transport header. For each length there is an iptables chain that
searches from there on, and marks the packet CLEAN if it finds nothing. Only such packets pass.

The headers that an ICMP error quotes count as its own, so that it passes if that packet did.
"""

from __future__ import annotations

from typing import Any

from ncp_ryu.agent.ruleset import ACCEPT, DROP, ruleset
from ncp_ryu.agent.system import HAS_IPV6, Command
from ncp_ryu.errors import InputError, brief

_LONGEST = 128
_CLEAN = 0x100
_TCP_HEADERS = range(20, 64, 4)


def commands(params: dict[str, Any]) -> list[Command]:
    given = params.get("patterns")
    if not isinstance(given, list):
        raise InputError(f"patterns must be a list, not {brief(given)}")
    patterns = [_encode(pattern) for pattern in given]
    # One rule a size, for nftables 1.0.2 aborts on a map from `tcp doff`.
    tcp = "\n".join(f"tcp doff {size // 4} meta mark set {size}" for size in _TCP_HEADERS)
    measure = f"""
        chain measure {{
            type filter hook prerouting priority -300
            meta mark set 0 notrack
            meta l4proto {{ 1, 17, 58, 136 }} meta mark set 8
            meta l4proto 132 meta mark set 12
            icmp type {{ 3, 11, 12 }} goto error4
            icmpv6 type 1-4 goto error6
            {tcp}
        }}
        chain error4 {{ {_measure_error(20, protocol_at=9)} }}
        chain error6 {{ {_measure_error(40, protocol_at=6)} }}
    """
    # Nothing is tracked, but a mention of `ct` makes the kernel reassemble fragments.
    rules = [f"ct state untracked meta mark & {_CLEAN} != 0 {ACCEPT}", DROP]
    searches = [_search("iptables-restore", 20, patterns)]
    if HAS_IPV6:
        searches.append(_search("ip6tables-restore", 40, patterns))
    return [ruleset(rules, measure), *searches]


def _measure_error(ip_header: int, protocol_at: int) -> str:
    """Rules for an ICMP error. What it quotes has a TCP header, or is taken to have one of 8."""
    quoted = 8 + ip_header
    is_tcp = f"@th,{8 * (8 + protocol_at)},8 6"
    return f"meta mark set {quoted + 8};" + "".join(
        f" {is_tcp} @th,{8 * (quoted + 12)},4 {size // 4} meta mark set {quoted + size};"
        for size in _TCP_HEADERS
    )


def _search(tool: str, ip_header: int, patterns: list[bytes]) -> Command:
    errors = (8 + ip_header + size for size in (8, *_TCP_HEADERS))
    sizes = sorted({0, 8, 12, *_TCP_HEADERS, *errors})
    lines = ["*mangle", *(f":after{size} -" for size in sizes)]
    for size in sizes:
        lines.append(f"-A PREROUTING -m mark --mark {size} -j after{size}")
        lines += [f"-A after{size} {_match(each, ip_header + size)} -j RETURN" for each in patterns]
        lines.append(f"-A after{size} -j MARK --set-mark {_CLEAN}")
    return Command((tool, "--wait"), "\n".join([*lines, "COMMIT", ""]))


def _match(pattern: bytes, start: int) -> str:
    if len(pattern) == _LONGEST:  # one byte more than iptables reads as hex
        return f"{_match(pattern[:-1], start)} {_match(pattern[1:], start + 1)}"
    # Not the faster bm, which misses a pattern that lies across two of a packet's buffers.
    return f"-m string --algo kmp --from {start} --hex-string |{pattern.hex()}|"


def _encode(pattern: object) -> bytes:
    try:
        if isinstance(pattern, str) and 0 < len(pattern.encode()) <= _LONGEST:
            return pattern.encode()
    except UnicodeError:
        pass
    raise InputError(f"a pattern must be 1 to {_LONGEST} bytes of UTF-8, not {brief(pattern)}")
