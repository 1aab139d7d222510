"""NCP_HTTP in the real process. Nothing here listens beyond loopback."""

import socket
import ssl
from contextlib import ExitStack

import pytest

from ncp_ryu import settings
from ncp_ryu.errors import InputError
from ncp_ryu.web.server import MAX_CONNECTIONS
from tests.process.test_access import certificate
from tests.web.conftest import JSON, fetch, serve  # noqa: F401

POST = b"POST /v1/chains HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"


def test_the_setting(monkeypatch):
    for text, address in [("", ("127.0.0.1", 8680)), ("[::1]:80", ("::1", 80)), (" OFF", None)]:
        monkeypatch.setenv("NCP_HTTP", text)
        assert settings.http_address() == address
    for text in ("8680", ":8680", "localhost:0", "localhost:65536", "http://localhost:80"):
        monkeypatch.setenv("NCP_HTTP", text)
        with pytest.raises(InputError, match="NCP_HTTP must be HOST:PORT or off"):
            settings.http_address()


def test_a_busy_port_stops_the_start(start):
    with socket.create_server(("127.0.0.1", 0)) as other:
        status, said = start(NCP_HTTP=f"127.0.0.1:{other.getsockname()[1]}").failure()
    assert status == 1
    assert "Address already in use. Change NCP_HTTP" in said


def test_bad_clients_are_refused_at_once_and_leave_no_mark(serve):  # noqa: F811
    manager, port = serve()
    assert fetch(port, "GET", "/healthz") == (200, {"status": "ok"})
    log = manager.log
    for sent, status in [
        (POST + b"Content-Length: 1048577\r\n\r\n", b"413"),
        (POST + b"Content-Length: 1048577\r\nExpect: 100-continue\r\n\r\n", b"413"),
        (CHUNKED + (b"10000\r\n" + b" " * 0x10000 + b"\r\n") * 17, b"413"),
        (CHUNKED + b"0" * (9 << 20), b"413"),
        (CHUNKED + b"nonsense\r\n", b"400"),
        (POST + b"Content-Length: -1\r\n\r\n", b"400"),
        (POST + b"Content-Length: x\r\n\r\n", b"400"),
        (b"GET /" + b"a" * 10_000, b"414"),
        (b"GET / and more HTTP/1.1\r\n\r\n", b"400"),
    ]:
        with socket.create_connection(("127.0.0.1", port), 10) as sock:
            sock.sendall(sent)
            assert sock.makefile("rb").readline().split()[1] == status, sent[:150]

    assert fetch(port, "POST", "/v1/chains", b" " * (20 << 20), JSON)[0] == 413
    for body in (b"{}".ljust(1 << 20), iter([b"{", b"}"])):
        _, answer = fetch(port, "POST", "/v1/chains", body, JSON)
        assert answer["error"]["message"] == "name: this field is required"

    with ExitStack() as held:
        idle = [
            held.enter_context(socket.create_connection(("127.0.0.1", port), 10))
            for _ in range(MAX_CONNECTIONS + 10)
        ]
        assert fetch(port, "GET", "/v1/chains") == (200, [])
        assert idle[0].recv(1) == b""
    assert manager.log == log


def test_tls_and_the_token(serve, folder):  # noqa: F811
    ours, key = certificate(folder, "ours")
    manager, port = serve(NCP_TOKEN="secret", NCP_TLS_CERT=ours, NCP_TLS_KEY=key)
    tls, token = ssl.create_default_context(cafile=ours), {"Authorization": "Bearer secret"}
    with socket.create_connection(("127.0.0.1", port), 10) as stalled:
        stalled.sendall(b"\x16\x03\x01\x02\x00\x01")  # the start of a handshake, and no more
        assert fetch(port, "GET", "/v1/chains", tls=tls)[0] == 401
        assert fetch(port, "GET", "/v1/chains", None, token, tls) == (200, [])
        assert "paths" in fetch(port, "GET", "/openapi.json", tls=tls)[1]
        assert fetch(port, "POST", "/v1/plan", b" " * (2 << 20), token, tls)[0] == 413
        with pytest.raises(ConnectionError):
            fetch(port, "GET", "/healthz")
    assert f"https://127.0.0.1:{port}" in manager.log
    assert "Traceback" not in manager.log
