"""Source NAT. Connections open from the source's side only; nothing leaves untranslated."""

from __future__ import annotations

import ipaddress
from typing import Any

from ncp_ryu.agent.ruleset import ACCEPT, DROP, ruleset
from ncp_ryu.agent.system import Command
from ncp_ryu.errors import InputError, brief


def commands(params: dict[str, Any]) -> list[Command]:
    address = _address(params.get("address"))
    family = "ip" if address.version == 4 else "ip6"
    rules = [
        f"meta nfproto != ipv{address.version} {DROP}",
        f'iifname "in*" ct direction original {ACCEPT}',
        f'iifname "out*" ct direction reply {ACCEPT}',
        DROP,
    ]
    translate = f"""
        chain translate {{
            type nat hook postrouting priority 100
            oifname "out*" snat {family} to {address}
        }}
    """
    return [ruleset(rules, translate)]


def _address(value: object) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    try:
        if isinstance(value, str) and "%" not in value:  # an IPv6 zone could carry any text
            return ipaddress.ip_address(value)
    except ValueError:
        pass
    raise InputError(f"address must be an IP address, not {brief(value)}")
