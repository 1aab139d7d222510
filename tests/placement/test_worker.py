import select
import socket
import subprocess
import sys

import pytest

from ncp_ryu.placement import worker


@pytest.mark.parametrize("answered", [False, True])
def test_it_ends_quietly_if_the_controller_dies_before_reading_an_answer(answered):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        command = [sys.executable, "-m", worker.__name__]
        process = subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=subprocess.PIPE)
        ours.sendall(worker.pack((int, 30)))
        if answered:
            assert select.select([ours], [], [], 60)[0]
    assert process.communicate(timeout=60) == (None, b"")
    assert process.returncode == 0
