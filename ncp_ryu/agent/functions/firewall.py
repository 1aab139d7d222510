"""A stateful firewall.

Replies to what it accepted pass, and so do ICMP errors about either. All else meets the rules.
"""

from __future__ import annotations

import ipaddress
import re
from typing import Any

from ncp_ryu.agent.ruleset import ACCEPT, DROP, ruleset
from ncp_ryu.agent.spec import whole
from ncp_ryu.agent.system import Command
from ncp_ryu.errors import InputError, brief

_PROTOCOLS = {"tcp": "6", "udp": "17", "sctp": "132", "icmp": "{ 1, 58 }", "icmpv6": "58"}
_WITH_PORTS = "{ 6, 17, 132 }"
_PORTS = {"source_port": "sport", "destination_port": "dport"}
_PREFIXES = {"source": "saddr", "destination": "daddr"}
_FIELDS = {"action", "protocol", "dscp", *_PORTS, *_PREFIXES}


def commands(params: dict[str, Any]) -> list[Command]:
    rules = params.get("rules") or []
    if not isinstance(rules, list):
        raise InputError(f"rules must be a list, not {brief(rules)}")
    lines = [f"ct direction reply {ACCEPT}", f"ct state related {ACCEPT}"]
    for number, rule in enumerate(rules, start=1):
        try:
            lines += _translate(rule)
        except InputError as error:
            raise InputError(f"rule {number}: {error}") from None
    return [ruleset([*lines, _verdict(params.get("default") or "accept")])]


def _translate(rule: object) -> list[str]:
    """One rule in nftables' words: a line for each IP version, where they need different ones."""
    if not isinstance(rule, dict) or not rule.keys() <= _FIELDS:
        raise InputError(f"must be an object with fields from {', '.join(sorted(_FIELDS))}")
    given = {field: value for field, value in rule.items() if value is not None}
    words = [
        f"th {word} {_ports(given[field])}" for field, word in _PORTS.items() if field in given
    ]
    if "protocol" in given:
        words.insert(0, f"meta l4proto {_protocol(given['protocol'])}")
    elif words:
        words.insert(0, f"meta l4proto {_WITH_PORTS}")
    words.append(_verdict(given.get("action")))

    prefixes = {word: _prefix(given[field]) for field, word in _PREFIXES.items() if field in given}
    header = [f"{word} {prefix}" for word, prefix in prefixes.items()]
    if "dscp" in given:
        header.append(f"dscp {whole(given['dscp'], 63, 'dscp')}")
    if not header:
        return [" ".join(words)]
    return [
        " ".join([f"{family} {test}" for test in header] + words)
        for version, family in ((4, "ip"), (6, "ip6"))
        if all(prefix.version == version for prefix in prefixes.values())
    ]


def _verdict(action: object) -> str:
    if action not in ("accept", "drop"):
        raise InputError(f"an action must be accept or drop, not {brief(action)}")
    return ACCEPT if action == "accept" else DROP


def _protocol(value: object) -> str:
    if isinstance(value, str) and value in _PROTOCOLS:
        return _PROTOCOLS[value]
    return str(whole(value, 255, "a protocol without a name"))


def _ports(value: object) -> str:
    ends = [value]
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,5}(-[0-9]{1,5})?", value):
        ends = [int(end) for end in value.split("-")]
    low, high = whole(ends[0], 65535, "a port"), whole(ends[-1], 65535, "a port")
    if low > high:
        raise InputError(f"the port range {brief(value)} runs backwards")
    return str(low) if low == high else f"{low}-{high}"


def _prefix(value: object) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    try:
        if isinstance(value, str) and "%" not in value:  # an IPv6 zone could carry any text
            return ipaddress.ip_network(value, strict=False)
    except ValueError:
        pass
    raise InputError(f"{brief(value)} is not an IP prefix")
