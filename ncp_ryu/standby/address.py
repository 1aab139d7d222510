"""Where a site is in etcd, and how to get in: NCP_STORE and the NCP_ETCD_* variables."""

from __future__ import annotations

import os
import re
import ssl
import sys
from dataclasses import dataclass, field
from importlib.util import find_spec

from ncp_ryu.errors import InputError, NcpError, brief

_SHAPE = "etcd://HOST:PORT[,HOST:PORT...]/NAME"


@dataclass(frozen=True)
class EtcdAddress:
    url: str
    members: tuple[tuple[str, int], ...]
    name: str
    ca: str | None
    cert: str | None
    key: str | None
    user: str | None
    password: str | None = field(repr=False)

    def __str__(self) -> str:
        return self.url


def from_environment() -> EtcdAddress | None:
    url = os.environ.get("NCP_STORE", "").strip()
    return parse(url, "NCP_STORE") if url else None


def parse(url: str, place: str) -> EtcdAddress:
    """`place` names the setting or argument in errors."""
    if "@" in url or "?" in url:  # so it is not repeated
        raise InputError(
            f"{place} must be {_SHAPE}. A user and a password go in NCP_ETCD_USER and "
            "NCP_ETCD_PASSWORD."
        )
    whole = re.fullmatch(r"(?i:etcd)://([^/]+)/([\w.-]{1,100})/?", url, re.ASCII)
    if not whole:
        raise InputError(
            f"{place} must be {_SHAPE}, with a NAME of letters, digits, '.', '_' and '-', "
            f"not {brief(url)}"
        )
    members = tuple(_member(text.strip(), place) for text in whole[1].split(","))
    ca, cert, key, user, password = (
        os.environ.get(f"NCP_ETCD_{name}") or None
        for name in ("CA", "CERT", "KEY", "USER", "PASSWORD")
    )
    if bool(user) != bool(password):
        raise InputError("set both NCP_ETCD_USER and NCP_ETCD_PASSWORD, or neither")
    _check_files(ca, cert, key)
    if not find_spec("etcd3gw"):
        raise NcpError(f"etcd needs an extra: {sys.executable} -m pip install 'ncp-ryu[etcd]'")
    return EtcdAddress(url, members, whole[2], ca, cert, key, user, password)


def _member(text: str, place: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    named = re.fullmatch(r"\[[0-9a-fA-F:.]+\]|([\w-]{1,63}\.)*[\w-]{1,63}\.?", host, re.ASCII)
    if not (named and re.fullmatch("[0-9]{1,5}", port) and 0 < int(port) < 65536):
        raise InputError(f"{place}: a member of etcd must be HOST:PORT, not {brief(text)}")
    return host.strip("[]"), int(port)


def _check_files(ca: str | None, cert: str | None, key: str | None) -> None:
    if key and not cert:
        raise InputError("NCP_ETCD_KEY is set, but NCP_ETCD_CERT is not")
    if cert and not ca:
        raise InputError("NCP_ETCD_CERT is set, but NCP_ETCD_CA, which turns TLS on, is not")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if ca:
            context.load_verify_locations(ca)
    except OSError as error:
        raise InputError(f"NCP_ETCD_CA: cannot load {ca}: {error}") from None
    try:
        if cert:
            context.load_cert_chain(cert, key, password="")  # or OpenSSL would ask for one
    except OSError as error:
        raise InputError(f"NCP_ETCD_CERT: cannot load {cert} and its key: {error}") from None
