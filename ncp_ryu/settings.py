"""The NCP_* environment variables, read the same way by controller, agent and client."""

from __future__ import annotations

import os
import re
from ipaddress import ip_address
from typing import NamedTuple

from ncp_ryu.errors import InputError, brief

MAX_MESSAGE = 1 << 20
"""Bytes in one line sent to the northbound socket, or in the body of an HTTP request."""


class Address(NamedTuple):
    """A Unix socket's path (`port` is None), or a TCP host and port."""

    host: str
    port: int | None = None

    def __str__(self) -> str:
        if self.port is None:
            return f"unix:{self.host}"
        return (
            f"tcp:[{self.host}]:{self.port}" if ":" in self.host else f"tcp:{self.host}:{self.port}"
        )


def state_dir() -> str:
    default = os.environ.get("XDG_STATE_HOME") or "~/.local/state"
    return os.path.expanduser(os.environ.get("NCP_STATE_DIR") or os.path.join(default, "ncp-ryu"))


def socket_addresses(text: str | None = None) -> list[Address]:
    """Parse `text`, or NCP_SOCKET, or fall back on the socket in the state folder."""
    text = text or os.environ.get("NCP_SOCKET")
    if not text:
        return [Address(os.path.join(state_dir(), "ncp.sock"))]
    parts = re.split(r"(?i),\s*(?=unix:|tcp:)", text)  # any other comma is part of a path
    return list(dict.fromkeys(map(_socket_address, parts)))


def socket_address(text: str | None = None) -> Address:
    """The same for a controller, which listens on one."""
    address, *others = socket_addresses(text)
    if others:
        raise InputError(
            f"NCP_SOCKET names {len(others) + 1} addresses, and a controller listens on one; "
            "give it its own with --socket"
        )
    return address


def _socket_address(text: str) -> Address:
    scheme, _, rest = text.partition(":")
    if scheme.lower() == "unix" and rest:
        return Address(os.path.expanduser(rest))
    if scheme.lower() == "tcp" and (address := host_and_port(rest)):
        return address
    raise InputError(f"NCP_SOCKET must be unix:PATH or tcp:HOST:PORT, not {brief(text)}")


def http_address() -> Address | None:
    """Parse NCP_HTTP. None stands for `off`."""
    text = os.environ.get("NCP_HTTP", "").strip() or "127.0.0.1:8680"
    if text.lower() == "off":
        return None
    if address := host_and_port(text):
        return address
    raise InputError(f"NCP_HTTP must be HOST:PORT or off, not {brief(text)}")


def host_and_port(text: str) -> Address | None:
    host, _, port = text.rpartition(":")
    is_port = port.isdecimal() and len(port) < 6 and 0 < int(port) < 65536
    if host and is_port and not {"/", ","} & set(host):
        return Address(host.strip("[]"), int(port))
    return None


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def token() -> str | None:
    return os.environ.get("NCP_TOKEN") or None
