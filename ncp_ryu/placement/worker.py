"""The process in which the controller runs slow algorithms and plug-ins, so that it never stalls.

It reads (name, ledger, demand, deadline) from standard input, and answers each with a `Decision` or
a `Refusal`. Each message is pickled, with its length before it.
"""

from __future__ import annotations

import os
import pickle
import signal
import sys
from functools import cache
from typing import IO, Any

from ncp_ryu.errors import Refusal
from ncp_ryu.placement import algorithms


def pack(message: object) -> bytes:
    data = pickle.dumps(message)
    return len(data).to_bytes(8, "big") + data


def receive(stream: IO[bytes]) -> Any:
    """Raises EOFError when the other side has gone."""
    size = int.from_bytes(stream.read(8), "big")
    data = stream.read(size)
    if not size or len(data) < size:
        raise EOFError
    return pickle.loads(data)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the controller ends us
    os.nice(5)
    # Whatever an algorithm prints or reads must not meet our messages.
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    load = cache(algorithms.load)
    while True:
        try:
            name, ledger, demand, deadline = receive(questions)
            signal.alarm(deadline)  # ends a runaway, also if the controller has died
            try:
                answers.write(pack(load(name)(ledger, [demand], algorithms.Options())))
            except Refusal as refusal:
                answers.write(pack(refusal))
            signal.alarm(0)
            answers.flush()
        except (EOFError, BrokenPipeError):
            sys.exit(0)


if __name__ == "__main__":
    main()
