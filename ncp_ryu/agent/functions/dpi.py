"""Drops packets whose payload holds a pattern, all in the kernel.

Only iptables can search for a string, and only from a fixed offset. So nftables first marks each
packet with the length of its transport header. For each length there is an iptables chain that
searches from there on, and marks the packet CLEAN if it finds nothing. Only such packets pass.
"""

from __future__ import annotations

from typing import Any

from ncp_ryu.agent.ruleset import ACCEPT, DROP, ruleset
from ncp_ryu.agent.system import HAS_IPV6, Command
from ncp_ryu.errors import InputError, brief

_LONGEST = 128
_CLEAN = 0x100
_TCP_HEADERS = range(20, 64, 4)
_HEADERS = (0, 8, 12, *_TCP_HEADERS)


def commands(params: dict[str, Any]) -> list[Command]:
    given = params.get("patterns")
    if not isinstance(given, list):
        raise InputError(f"patterns must be a list, not {brief(given)}")
    patterns = [_encode(pattern) for pattern in given]
    tcp = ", ".join(f"{size // 4} : {size}" for size in _TCP_HEADERS)
    measure = f"""
        chain measure {{
            type filter hook prerouting priority -300
            meta mark set 0 notrack
            meta l4proto {{ 1, 17, 58, 136 }} meta mark set 8
            meta l4proto 132 meta mark set 12
            meta mark set tcp doff map {{ {tcp} }}
        }}
    """
    # Nothing is tracked, but a mention of `ct` makes the kernel reassemble fragments.
    rules = [f"ct state untracked meta mark & {_CLEAN} != 0 {ACCEPT}", DROP]
    searches = [_search("iptables-restore", 20, patterns)]
    if HAS_IPV6:
        searches.append(_search("ip6tables-restore", 40, patterns))
    return [ruleset(rules, measure), *searches]


def _search(tool: str, ip_header: int, patterns: list[bytes]) -> Command:
    lines = ["*mangle", *(f":after{size} -" for size in _HEADERS)]
    for size in _HEADERS:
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
