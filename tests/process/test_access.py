"""Who gets in. Nothing here listens beyond loopback."""

import json
import logging
import socket
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

from ncp_ryu import Client, NcpError, Refusal, settings
from ncp_ryu.northbound import server, sockets
from ncp_ryu.openflow import listening
from tests.process.conftest import free_port
from tests.process.test_socket import call, raw

AUTH = b'{"id": "auth", "method": "auth", "params": {"token": "secret"}}\n'


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1"])
def test_beyond_loopback_no_socket_is_opened_without_a_token(monkeypatch, host):
    monkeypatch.delenv("NCP_TOKEN", raising=False)
    monkeypatch.setattr(socket, "socket", opened := MagicMock())
    address = settings.socket_address(f"tcp:{host}:8681")
    with pytest.raises(NcpError, match="Set NCP_TOKEN"):
        sockets.listen(address, "NCP_SOCKET", ExitStack())
    assert not opened.called
    monkeypatch.setenv("NCP_TOKEN", "secret")
    assert sockets.listen(address, "NCP_SOCKET", ExitStack()).bind.called


@pytest.mark.parametrize(
    ("host", "key", "ca", "lack"),
    [
        ("", None, None, "TLS"),
        ("0.0.0.0", None, "ca", "TLS"),
        ("0.0.0.0", "key", None, "checking switches' certificates"),
        ("0.0.0.0", "key", "ca", None),
        ("::1", None, None, None),
    ],
)
def test_unauthenticated_switches_get_a_warning(monkeypatch, caplog, host, key, ca, lack):
    monkeypatch.setattr(socket, "socket", MagicMock())
    ports = {"ofp_tcp_listen_port": 6653, "ofp_ssl_listen_port": 6653}
    conf = SimpleNamespace(
        ofp_listen_host=host, ctl_privkey=key, ctl_cert=key, ca_certs=ca, **ports
    )
    with caplog.at_level(logging.WARNING, "ncp"):
        listening.reserve_openflow_ports(conf, ExitStack())
    assert f"without {lack}," in caplog.text if lack else not caplog.text


def test_the_token_is_asked_of_clients_and_agents(start, monkeypatch):
    monkeypatch.delenv("NCP_TOKEN", raising=False)
    manager = start(NCP_SOCKET=f"tcp:127.0.0.1:{free_port()}", NCP_TOKEN="secret").ready()
    hello = {"name": "e1", "capacity": 1, "types": []}
    for token in (None, "wrong"):
        for method, params in (("chain.list", None), ("agent.hello", hello)):
            with pytest.raises(Refusal) as caught, Client(manager.address, token) as client:
                client.call(method, params)
            assert caught.value.reason == "unauthorized"

    # Strangers push out each other, and never one who has given the token.
    with manager.client() as client, ExitStack() as held:
        strangers = [held.enter_context(raw(manager)) for _ in range(server.MAX_STRANGERS + 10)]
        with manager.client() as newcomer:
            assert newcomer.chains() == []
        strangers[0].settimeout(5)
        assert strangers[0].recv(1) == b""
        assert "key" in client.call("agent.hello", hello)
    assert "secret" not in manager.log


def certificate(folder, name):
    paths = folder / f"{name}.crt", folder / f"{name}.key"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1"
    command += " -subj /CN=ncp -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [*command.split(), "-out", paths[0], "-keyout", paths[1]], check=True, capture_output=True
    )
    return tuple(map(str, paths))


def test_tls(start, folder, monkeypatch):
    (ours, key), (other, _) = certificate(folder, "ours"), certificate(folder, "other")
    monkeypatch.setenv("NCP_TLS_CA", ours)
    place = "127.0.0.1", free_port()
    manager = start(
        NCP_SOCKET="tcp:{}:{}".format(*place),
        NCP_TOKEN="secret",
        NCP_TLS_CERT=ours,
        NCP_TLS_KEY=key,
    ).ready()

    with socket.create_connection(place, 20) as stalled, raw(manager) as sock:
        stalled.sendall(b"\x16\x03\x01\x02\x00\x01")  # the start of a handshake, and no more

        # Replies far larger than any buffer, to a client that reads them only afterwards.
        ids = [letter * 900_000 for letter in "ab"]
        lines = sock.makefile("rb")
        sock.sendall(AUTH)
        assert "result" in json.loads(lines.readline())
        for _ in range(3):
            sock.sendall(b"".join(map(call, ids)))
            assert [json.loads(lines.readline())["id"] for _ in ids] == ids

        monkeypatch.setenv("NCP_TLS_CA", other)
        with pytest.raises(NcpError, match="certificate verify failed"):
            manager.client()
        monkeypatch.delenv("NCP_TLS_CA")
        with pytest.raises(NcpError, match="no answer"):
            manager.client()

        with ExitStack() as held:
            for _ in range(server.MAX_STRANGERS + 10):
                held.enter_context(socket.create_connection(place, 20))
            assert stalled.recv(1) == b""
        sock.sendall(call(1))
        assert json.loads(lines.readline())["result"] == []
    assert "Traceback" not in manager.log


def test_a_certificate_that_cannot_be_loaded_is_an_error(start, folder):
    status, said = start(NCP_TLS_CERT=str(folder / "none.crt")).failure()
    assert status == 2
    assert "NCP_TLS_CERT: cannot load" in said
