"""The process in which the controller runs slow algorithms and plug-ins, so that it never stalls.

It reads (job, deadline) from standard input, and answers each with what the job gives, or with its
`Refusal`. Each message is pickled, with its length before it.
"""

from __future__ import annotations

import os
import pickle
import signal
from contextlib import suppress
from functools import cache
from typing import IO, Any

from ncp_ryu.errors import Refusal
from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.placement import Demand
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


load = cache(algorithms.load)


def decide(algorithm: str, ledger: Ledger, demand: Demand) -> algorithms.Decision:
    return load(algorithm)(ledger, [demand], algorithms.Options())


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the controller ends us
    os.nice(5)
    # Whatever an algorithm prints or reads must not meet our messages.
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    with suppress(EOFError, ConnectionError), questions, answers:  # the controller has gone
        while True:
            job, deadline = receive(questions)
            signal.alarm(deadline)  # ends a runaway, also if the controller has died
            try:
                answers.write(pack(job()))
            except Refusal as refusal:
                answers.write(pack(refusal))
            signal.alarm(0)
            answers.flush()


if __name__ == "__main__":
    main()
