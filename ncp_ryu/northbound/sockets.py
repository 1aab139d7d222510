"""Opens the sockets that the controller listens on, under the rules of who may get in."""

from __future__ import annotations

import errno
import os
import socket
import ssl
import stat
from contextlib import ExitStack, suppress

from ncp_ryu import settings
from ncp_ryu.errors import InputError, NcpError, brief
from ncp_ryu.settings import Address, is_loopback


def listen(address: Address, setting: str, held: ExitStack) -> socket.socket:
    """A listening socket, which `held` will close. `setting` names the address in errors."""
    try:
        if address.port is None:
            return _listen_unix(address.host, held)
        # By position, because eventlet 0.30 has other names for the arguments.
        family, _, _, _, place = socket.getaddrinfo(
            address.host, address.port, 0, socket.SOCK_STREAM
        )[0]
        if not is_loopback(str(place[0])) and not settings.token():
            raise InputError(
                f"{setting} is {address}, which other machines can reach. Set NCP_TOKEN to a "
                "shared secret, or listen on 127.0.0.1."
            )
        sock = held.enter_context(socket.socket(family))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(place)
        sock.listen(1024)
    except UnicodeError:
        raise InputError(f"{setting}: {brief(address.host)} is no host name") from None
    except OSError as error:
        raise NcpError(
            f"cannot listen on {address}: {error.strerror or error}. Change {setting}."
        ) from None
    return sock


def tls_context() -> ssl.SSLContext | None:
    """For TCP, if NCP_TLS_CERT is set. The key is in NCP_TLS_KEY, or else in the same file."""
    certificate, key = os.environ.get("NCP_TLS_CERT"), os.environ.get("NCP_TLS_KEY") or None
    if not certificate:
        if key:
            raise InputError("NCP_TLS_KEY is set, but NCP_TLS_CERT is not")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key)
    except OSError as error:
        raise InputError(f"NCP_TLS_CERT: cannot load {certificate} and its key: {error}") from None
    return context


def shut(sock: socket.socket) -> None:
    """Wake whoever is blocked on a socket, without the exchange that ends TLS."""
    with suppress(OSError), socket.fromfd(sock.fileno(), sock.family, socket.SOCK_STREAM) as raw:
        raw.shutdown(socket.SHUT_RDWR)


def _listen_unix(path: str, held: ExitStack) -> socket.socket:
    if os.path.lexists(path):
        if not stat.S_ISSOCK(os.lstat(path).st_mode):
            raise OSError(errno.EEXIST, "a file that is no socket is in the way")
        with socket.socket(socket.AF_UNIX) as trial, suppress(ConnectionRefusedError):
            trial.settimeout(2)
            trial.connect(path)
            raise OSError(errno.EADDRINUSE, "another controller or program is using it")
        os.unlink(path)  # left by a crash
    sock = held.enter_context(socket.socket(socket.AF_UNIX))
    umask = os.umask(0o177)
    try:
        sock.bind(path)
    finally:
        os.umask(umask)
    held.callback(_unlink, path)
    sock.listen(1024)
    return sock


def _unlink(path: str) -> None:
    with suppress(FileNotFoundError):
        os.unlink(path)
