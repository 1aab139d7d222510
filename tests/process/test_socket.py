import json
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from ncp_ryu import Refusal, settings
from ncp_ryu.northbound.client import connect
from tests.process.conftest import free_port


@pytest.fixture(params=["unix", "tcp"])
def manager(request, start):
    tcp = {"NCP_SOCKET": f"tcp:127.0.0.1:{free_port()}"}
    return start(**(tcp if request.param == "tcp" else {})).ready()


def raw(manager):
    return connect(settings.socket_address(manager.address), 20)


def call(number, method="chain.list"):
    return json.dumps({"jsonrpc": "2.0", "id": number, "method": method}).encode() + b"\n"


def test_clients_of_all_manners_are_served(manager):
    # One that sends many calls at once, with no last newline, and then hangs up its side.
    with raw(manager) as sock:
        sock.sendall(b"".join(map(call, range(1000))).rstrip())
        sock.shutdown(socket.SHUT_WR)
        assert [json.loads(line)["id"] for line in sock.makefile("rb")] == list(range(1000))

    # One whose line passes the limit is told before the line ends, and may carry on.
    with raw(manager) as sock:
        lines = sock.makefile("rb")
        sock.sendall(b" " * (settings.MAX_MESSAGE + 1))
        assert json.loads(lines.readline())["error"]["data"] == {"reason": "too_large"}
        sock.sendall(b"the rest of it\n" + call(7))
        assert json.loads(lines.readline()) == {"jsonrpc": "2.0", "id": 7, "result": []}

    def ask(_):
        with manager.client() as client, pytest.raises(Refusal) as caught:
            client.get("web")
        return caught.value.reason

    with ThreadPoolExecutor(20) as pool:
        assert set(pool.map(ask, range(100))) == {"not_found"}
    assert "Traceback" not in manager.log
