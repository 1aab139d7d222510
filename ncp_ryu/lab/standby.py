"""A lab's controllers, when there are several: their etcd, their addresses, and who leads."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from ncp_ryu import settings
from ncp_ryu.errors import NcpError, Refusal
from ncp_ryu.lab.etcd import Etcd
from ncp_ryu.lab.partitions import Partitions
from ncp_ryu.lab.process import Daemon
from ncp_ryu.lab.relay import HTTP_PORT
from ncp_ryu.northbound.connection import Connection, LostError
from ncp_ryu.northbound.search import Search
from ncp_ryu.settings import Address

MOST_STANDBYS = 8


def sockets(folder: Path | str, count: int) -> str:
    """The value of NCP_SOCKET for so many controllers."""
    return ",".join(f"unix:{folder}/c{number + 1}.sock" for number in range(count))


class Standby:
    """Controllers c1, c2 and so on, one for each OpenFlow port, and three members of etcd.

    Nothing is started. `command` is `ncp controller`, with any further apps.
    """

    def __init__(self, folder: Path, command: Sequence[str], ports: Sequence[int]) -> None:
        self.etcd = Etcd(folder)
        self._addresses: dict[Daemon, Address] = {}
        for number, address in enumerate(settings.socket_addresses(sockets(folder, len(ports)))):
            name = f"c{number + 1}"
            own = [f"NCP_STORE={self.etcd.store()}", f"NCP_HTTP=127.0.0.1:{HTTP_PORT + number}"]
            own += [f"NCP_SOCKET={address}", f"NCP_STATE_DIR={folder / name}"]
            daemon = Daemon(name, ["env", *own, *command, "--port", str(ports[number])], folder)
            self._addresses[daemon] = address
        self.controllers = list(self._addresses)
        self.partitions = Partitions([*self.controllers, *self.etcd.members])

    def leader(self, timeout: float = 30, but: Daemon | None = None) -> Daemon:
        """The controller that leads, once there is one other than `but`."""
        daemons = {address: each for each, address in self._addresses.items() if each is not but}
        with closing(Search(list(daemons), settings.token(), lambda _: True)) as search:
            if not (leader := search.take(timeout)):
                raise search.failure()
        leader.connection.close()
        return daemons[leader.connection.address]

    def role(self, controller: Daemon) -> str | None:
        """`leader` or `standby`, as it says itself; None if it does not answer within a second."""
        try:
            with closing(Connection(self._addresses[controller], 1)) as connection:
                if token := settings.token():
                    connection.call("auth", {"token": token})
                connection.call("leader.get")
        except Refusal:
            return "standby"
        except (OSError, LostError):
            return None
        return "leader"

    def http_port(self) -> int:
        """The leader's. If none is elected in time, that of a standby, which can say why."""
        try:
            chosen = self.leader(4)
        except NcpError:
            chosen = next(filter(self.role, self.controllers), self.controllers[0])
        return HTTP_PORT + self.controllers.index(chosen)
