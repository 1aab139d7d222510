"""What an HTTP request must pass before it reaches the controller."""

from __future__ import annotations

import re
from typing import Any

from ncp_ryu.errors import Refusal, brief
from ncp_ryu.northbound.decoding import decode
from ncp_ryu.northbound.session import is_token
from ncp_ryu.settings import MAX_MESSAGE, is_loopback

Environ = dict[str, Any]


class Rejection(Refusal):
    """A refusal for which HTTP has a better status than that of its reason."""

    def __init__(self, status: int, reason: str, message: str, **headers: str) -> None:
        super().__init__(reason, message)
        self.status = status
        self.headers = headers


class Guard:
    def __init__(self, token: str | None, own_name: str) -> None:
        self._token = token
        self._own_name = own_name.lower()

    def check_site(self, environ: Environ) -> None:
        """Keep out the pages of other sites, which a user's browser would let reach loopback."""
        host = environ.get("HTTP_HOST", "localhost").lower()
        name = re.sub(r":[0-9]*$", "", host).strip("[]")
        # A site can point its own name at us (DNS rebinding), but it cannot know the token.
        if not (self._token or is_loopback(name) or name == self._own_name):
            message = f"the Host {brief(host)} is not this machine; use localhost, or set NCP_TOKEN"
            raise Rejection(403, "unauthorized", message)
        origin = environ.get("HTTP_ORIGIN")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            raise Rejection(403, "unauthorized", f"a page from {brief(origin)} may not call here")

    def check_caller(self, environ: Environ) -> None:
        """For all but the public pages, to which another site may link."""
        if environ.get("HTTP_SEC_FETCH_SITE") in ("cross-site", "same-site"):
            raise Rejection(403, "unauthorized", "a page from another site may not call here")
        if self._token is None:
            return
        scheme, _, offered = environ.get("HTTP_AUTHORIZATION", "").partition(" ")
        offered = offered.encode("latin-1").decode(errors="surrogateescape").strip(" ")
        if scheme.lower() != "bearer":
            raise Refusal("unauthorized", "send NCP_TOKEN as 'Authorization: Bearer TOKEN'")
        if not is_token(offered, self._token):
            raise Refusal("unauthorized", "the token is wrong; use the controller's NCP_TOKEN")


def too_large() -> Refusal:
    return Refusal("too_large", "a request's body may be at most 1 MiB")


def read_json(environ: Environ) -> object:
    """The body; an empty one counts as an empty object."""
    if int(environ.get("CONTENT_LENGTH") or 0) > MAX_MESSAGE:
        raise too_large()
    body = b""
    try:
        if environ.get("CONTENT_LENGTH") or environ.get("HTTP_TRANSFER_ENCODING"):
            body = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or MAX_MESSAGE + 1))
    except (OSError, ValueError) as error:
        raise Refusal("invalid", f"cannot read the body: {error}") from None
    if len(body) > MAX_MESSAGE:
        raise too_large()
    if not body:
        return {}
    if environ.get("CONTENT_TYPE", "").partition(";")[0].strip().lower() != "application/json":
        message = "the body must be JSON and say so; with curl, add "
        raise Rejection(415, "invalid", message + "-H 'Content-Type: application/json'")
    return decode(body)
