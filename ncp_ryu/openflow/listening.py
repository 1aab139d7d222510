"""Checks on where Ryu is about to listen, for it reports no clash and warns of no exposure."""

from __future__ import annotations

import logging
import socket
from contextlib import ExitStack
from functools import partial
from typing import Any

import eventlet

from ncp_ryu.errors import NcpError
from ncp_ryu.settings import is_loopback

log = logging.getLogger("ncp")


def let_all_switches_queue() -> None:
    """Ryu leaves room for 50 new connections. After a restart all switches call at once, and those
    that find no room wait longer each time, until we take them for lost."""
    eventlet.listen = partial(eventlet.listen, backlog=socket.SOMAXCONN)


def reserve_openflow_ports(conf: Any, held: ExitStack) -> None:
    """Fail if Ryu's ports are taken. Ryu would share one with another controller in silence."""
    host = conf.ofp_listen_host
    tls = conf.ctl_privkey and conf.ctl_cert
    ports = [conf.ofp_ssl_listen_port if tls else conf.ofp_tcp_listen_port or 0]
    if not conf.ofp_tcp_listen_port and not conf.ofp_ssl_listen_port:
        ports = [6653, 6633]
    if "/" in host:  # a Unix socket
        return
    for port in filter(None, ports):
        try:
            # Ryu binds only later. Until then this name keeps a twin that starts now away.
            held.enter_context(socket.socket(socket.AF_UNIX)).bind(f"\0ncp-ryu {host} {port}")
            with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as trial:
                trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                trial.bind((host, port))
        except (OSError, OverflowError) as error:
            raise NcpError(
                f"cannot listen for switches on {host or '*'}:{port}: {error}. If another "
                "controller or program has that port, stop it or pass --ofp-tcp-listen-port."
            ) from None
    # Ryu asks a switch for its certificate only with --ca-certs, and ignores that without TLS.
    if not (tls and conf.ca_certs) and not is_loopback(host):
        log.warning(
            "warning: OpenFlow listens on %s without %s, so any machine that reaches it can pose "
            "as a switch. Pass --ofp-listen-host 127.0.0.1, or all of --ctl-privkey, --ctl-cert "
            "and --ca-certs.",
            host or "all addresses",
            "checking switches' certificates" if tls else "TLS",
        )
