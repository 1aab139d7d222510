"""Calls to etcd's JSON gateway, through etcd3gw: finding a member that answers, and logging in.

They block, so the controller leaves them to its candidate process.
"""

from __future__ import annotations

import json
import threading
import time
from typing import Any

from etcd3gw.client import Etcd3Client
from etcd3gw.exceptions import Etcd3Exception

from ncp_ryu.errors import NcpError
from ncp_ryu.standby.address import EtcdAddress

Json = dict[str, Any]

_PASSING = {1, 2, 4, 10, 13, 14}
"""The gRPC codes after which a call may or may not have been carried out."""
_LOG_IN_AGAIN = ("invalid auth token", "revision of auth store is old", "user name is empty")
_LOGIN, _LOGIN_TIMEOUT = "auth/authenticate", 3.0
_HINTS = {
    "authentication failed": "check NCP_ETCD_USER and NCP_ETCD_PASSWORD",
    "user name is empty": "set NCP_ETCD_USER and NCP_ETCD_PASSWORD",
    "permission denied": "the user needs readwrite on the prefix /ncp/NAME/",
    "CommonName": "with a password, NCP_ETCD_CERT must have no common name",
    "space exceeded": "run etcdctl compact, defrag and alarm disarm",
}


class Unanswered(NcpError):
    """etcd gave no verdict. A write may have been made, or may yet be."""


class Rejected(NcpError):
    """etcd said no."""


class Etcd:
    """Threads share what it knows of members and its token, and have their own connections."""

    def __init__(self, address: EtcdAddress, timeout: float) -> None:
        self.address = address
        self._timeout = timeout
        self._token: str | None = None
        self._current = 0
        self._own = threading.local()

    def call(self, path: str, request: Json, timeout: float = 0) -> Json:
        """Ask one member. If it gives no verdict, the next call goes to the next member."""
        try:
            return self._post(path, request, timeout or self._timeout)
        except Rejected as error:
            if not (self.address.user and any(text in str(error) for text in _LOG_IN_AGAIN)):
                raise
        login = {"name": self.address.user, "password": self.address.password}
        self._token = self._post(_LOGIN, login, _LOGIN_TIMEOUT)["token"]
        return self._post(path, request, timeout or self._timeout)

    def insist(self, path: str, request: Json, patience: float, timeout: float = 0) -> Json:
        """Call until there is a verdict, for `patience` seconds. Slow answers get ever longer."""
        deadline, timeout = time.monotonic() + patience, timeout or self._timeout
        while True:
            try:
                return self.call(path, request, timeout)
            except Unanswered:
                if time.monotonic() > deadline:
                    raise
            timeout = min(1.5 * timeout, 10)
            time.sleep(0.05)

    def _post(self, path: str, request: Json, timeout: float) -> Json:
        if not hasattr(self._own, "members"):
            self._own.members = [_client(self.address, *each) for each in self.address.members]
        current = self._current
        member = self._own.members[current]
        member.timeout = timeout
        # A member that has no quorum then says so at once.
        headers = {"Grpc-Metadata-hasleader": "true"}
        if self._token and path != _LOGIN:
            headers["Authorization"] = self._token
        try:
            answer = member.post(member.get_url(path), json=request, headers=headers)
            answer = answer.get("result", answer)  # a stream's one message
            if "header" in answer or "error" not in answer:
                return dict(answer, header=answer["header"])
            code, text = _verdict(json.dumps(answer))
        except Etcd3Exception as error:
            code, text = _verdict(error.detail_text or "")
        except (OSError, ValueError, LookupError, AttributeError) as error:
            code, text = _verdict(str(error))
        if code not in _PASSING:
            hint = "".join(f"; {hint}" for sign, hint in _HINTS.items() if sign in text)
            raise Rejected(f"etcd says: {text}{hint}")
        self._current = (current + 1) % len(self.address.members)
        raise Unanswered(
            f"etcd has no quorum, or cannot be reached ({member.host}:{member.port}: {text})"
        )


def _client(address: EtcdAddress, host: str, port: int) -> Any:
    protocol = "https" if address.ca else "http"
    client = Etcd3Client(
        host, port, protocol, address.ca, address.key or address.cert, address.cert, api_path="/v3/"
    )
    client.session.trust_env = False  # no proxy, and no other authority than NCP_ETCD_CA
    return client


def _verdict(text: str) -> tuple[int, str]:
    """The gRPC code and the words of a failure, whether etcd or the network reported it."""
    try:
        error = json.loads(text)
        error = error["error"] if isinstance(error["error"], dict) else error
        code = error.get("grpc_code") or error["code"]
        return code, error["message"].removeprefix("etcdserver: ")[:200]
    except (ValueError, LookupError, TypeError, AttributeError):
        pass
    if "CommonName" in text:
        return 3, text.strip()[:200]
    for sign, meaning in {
        "timed out": "no answer in time",
        "refused": "connection refused",
        "CERTIFICATE_VERIFY_FAILED": "its certificate fails the check against NCP_ETCD_CA",
        "CertificateError": "its certificate is for another name",
        "WRONG_VERSION": "it does not use TLS, but NCP_ETCD_CA is set",
        "SSL": "it ended the TLS connection; check NCP_ETCD_CERT",
        "NameResolution": "no such host",
        "unreachable": "no route to it",
        "No route": "no route to it",
        "aborted": "it closed the connection; if it uses TLS, set NCP_ETCD_CA and NCP_ETCD_CERT",
        "an HTTPS server": "it uses TLS; set NCP_ETCD_CA",
    }.items():
        if sign in text:
            return 14, meaning
    return 14, "its answer is not that of etcd 3.4 or later"
