import signal
import socket
import stat

import pytest

from tests.process.conftest import free_port


def test_it_starts_beside_other_apps_on_a_socket_of_its_owner_alone(start, folder):
    rest = ["ryu.app.ofctl_rest", "--wsapi-host", "127.0.0.1", "--wsapi-port", str(free_port())]
    manager = start("--observe-links", "--app-lists", *rest).ready()
    with manager.client() as client:
        assert client.network() == {
            "switches": [],
            "links": [],
            "hosts": [],
            "endpoints": [],
            "avoided": [],
            "drained": [],
            "names": {},
            "warnings": [],
            "objective": 0,
        }
    assert stat.S_IMODE((folder / "ncp.sock").stat().st_mode) == 0o600


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL])
def test_it_starts_again_however_it_was_stopped(start, how):
    first = start().ready()
    first.process.send_signal(how)
    assert first.failure()[0] == (-how if how == signal.SIGKILL else 0)
    with start(port=first.port).ready().client() as client:
        assert client.chains() == []


def test_a_second_controller_is_turned_away_and_the_first_goes_on(start, folder):
    first = start().ready()
    same_folder = start()
    same_port = start(state=folder / "b", port=first.port)
    same_socket = start(state=folder / "c", NCP_SOCKET=first.address)
    for second, words in (
        (same_folder, f"another controller is using the state folder {folder}"),
        (same_port, f"cannot listen for switches on 127.0.0.1:{first.port}"),
        (same_socket, "another controller or program is using it"),
    ):
        status, said = second.failure()
        assert status == 1
        assert words in said
    with first.client() as client:
        assert client.chains() == []


def test_a_port_that_another_program_holds_is_an_error(start, folder):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
        for manager in (
            start(port=port),
            start(state=folder / "b", NCP_SOCKET=f"tcp:127.0.0.1:{port}"),
        ):
            status, said = manager.failure()
            assert status == 1
            assert f"127.0.0.1:{port}" in said
            assert "Address already in use" in said


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("edges:\n  - {source: a, target: s2}\n", "edges[0].source: must be 's' and a datapath id"),
        ("algorithm: minni\n", "unknown algorithm 'minni'; the nearest known is 'mini'"),
        ("edges: [\n", "line 2"),
        (
            "appliances:\n  - name: a\n    type: ids\n    Capacity: many\n",
            "line 4: appliances[0].cap",
        ),
    ],
)
def test_a_wrong_config_names_the_file_and_the_place(start, folder, text, words):
    (folder / "net.yaml").write_text(text)
    status, said = start(NCP_CONFIG=str(folder / "net.yaml")).failure()
    assert status == 2
    assert "net.yaml" in said
    assert words in said
