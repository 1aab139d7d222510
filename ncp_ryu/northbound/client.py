"""A small blocking client for the northbound socket. It needs only the standard library."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ncp_ryu import settings
from ncp_ryu.errors import NcpError
from ncp_ryu.northbound.connection import Connection, Json, connect

if TYPE_CHECKING:
    from ncp_ryu.northbound.failover import Failover

__all__ = ["Client", "Json", "connect"]


class Client:
    """One connection to a controller. Address and token default to NCP_SOCKET and NCP_TOKEN.

    Given several addresses, it follows their leader. A refused call raises `Refusal`; a controller
    that cannot be reached raises `NcpError`.
    """

    def __init__(
        self, address: str | None = None, token: str | None = None, timeout: float | None = 120
    ) -> None:
        self._link: Connection | Failover
        addresses, token = settings.socket_addresses(address), token or settings.token()
        if len(addresses) > 1:
            from ncp_ryu.northbound import failover  # with threads, which one address does not need

            self._link = failover.Failover(addresses, token, timeout)
            return
        try:
            self._link = Connection(addresses[0], timeout)
        except OSError as error:
            raise NcpError(
                f"cannot reach a controller at {addresses[0]}: {error.strerror or error}. "
                "Start one with `ncp controller`, or set NCP_SOCKET."
            ) from None
        if token:
            try:
                self.call("auth", {"token": token})
            except NcpError:
                self.close()
                raise

    def call(self, method: str, params: object = None) -> Any:
        """Call any method of the protocol and return its result."""
        return self._link.call(method, params)

    def create(self, request: Json) -> Json:
        return dict(self.call("chain.create", request))

    def plan(self, request: Json) -> Json:
        return dict(self.call("chain.plan", request))

    def update(self, request: Json) -> Json:
        return dict(self.call("chain.update", request))

    def get(self, name: str) -> Json:
        return dict(self.call("chain.get", {"name": name}))

    def delete(self, name: str) -> Json:
        return dict(self.call("chain.delete", {"name": name}))

    def stats(self, name: str) -> Json:
        return dict(self.call("chain.stats", {"name": name}))

    def trace(self, name: str, match: Json | None = None) -> Json:
        return dict(self.call("chain.trace", {"name": name, "match": match}))

    def chains(self) -> list[Json]:
        return list(self.call("chain.list"))

    def network(self) -> Json:
        return dict(self.call("network.get"))

    def events(self) -> Iterator[Json]:
        """Subscribe now, and yield each event. `timeout` bounds the wait for the next one."""
        self.call("events.subscribe")
        return iter(self._link.next_event, None)

    def close(self) -> None:
        self._link.close()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
