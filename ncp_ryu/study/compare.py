"""Sweeps: each algorithm on the same traces, in local processes or on a Dask cluster."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable, NamedTuple

from ncp_ryu.errors import NcpError
from ncp_ryu.model.ledger import Ledger
from ncp_ryu.placement import algorithms, plugins
from ncp_ryu.placement.algorithms import Options
from ncp_ryu.study import workloads
from ncp_ryu.study.extras import require
from ncp_ryu.study.luggage import Luggage
from ncp_ryu.study.networks import Graph
from ncp_ryu.study.requests import Arrival, Trace
from ncp_ryu.study.simulator import simulate

PATIENCE = 20
"""Seconds to wait for a scheduler, and then for its first worker."""


class Trial(NamedTuple):
    """All that one run depends on, so that it gives the same result wherever it runs."""

    graph: Graph
    algorithm: str
    kind: str
    requests: int
    load: float
    options: Options
    warm_up: int = 0
    """Microseconds. A generated trace is longer by that, so `requests` are left after it."""
    trace: tuple[str, list[Arrival]] | None = None
    """The user's own, with its name. `kind`, `requests` and `load` then play no part."""
    luggage: Luggage | None = None

    def run(self) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as folder:
            algorithm = self.luggage.unpack(folder) if self.luggage else self.algorithm
            if self.luggage:
                os.chdir(folder)
            ledger = self.graph.ledger()
            arrivals = self.trace[1] if self.trace else self._generate(ledger)
            warm_up = self.warm_up
            if not self.trace:  # the longest trace may be too short for all of the warm-up
                warm_up = min(warm_up, arrivals[-self.requests].time - arrivals[0].time)
            result = simulate(ledger, arrivals, algorithm, self.options, warm_up=warm_up)
        if fault := result.fault():
            raise NcpError(f"{self.algorithm}: {fault.replace(folder + os.sep, '')}")
        what = {"trace": self.trace[0]} if self.trace else {"kind": self.kind, "load": self.load}
        row = {"algorithm": self.algorithm, **what, "seed": self.options.seed}
        row.update(result.figures(), algorithm=self.algorithm)
        row["decisions"] = [
            (each.request.name, each.placement is not None, each.seconds)
            for each in result.counted()
        ]
        return row

    def _generate(self, ledger: Ledger) -> list[Arrival]:
        trace, counted = Trace(ledger.outgoing), 0
        most = workloads.MAX_REQUESTS if self.warm_up else self.requests
        for request in workloads.generate(ledger, self.kind, most, self.load, self.options.seed):
            trace.add(request)
            counted += trace.arrivals[-1].time >= trace.arrivals[0].time + self.warm_up
            if counted == self.requests:
                break
        return trace.arrivals

    def run_apart(self) -> dict[str, Any]:
        """Run in a new process. A Dask worker's own threads draw the global random numbers too."""
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "trial")
            file.write_bytes(pickle.dumps(self))
            code = f"import sys, {__name__} as sweeps; sweeps._run_file(sys.argv[1])"
            done = subprocess.run([sys.executable, "-c", code, file], stderr=subprocess.PIPE)
            if done.returncode:
                cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
                raise RuntimeError(cause or f"{self.algorithm} ended its process")
            answer: dict[str, Any] | NcpError = pickle.loads(file.read_bytes())
        if isinstance(answer, NcpError):
            raise answer
        return answer


def _run_file(path: str) -> None:
    """Replace the trial in a file by its answer."""
    try:
        answer = pickle.loads(Path(path).read_bytes()).run()
    except NcpError as error:
        answer = error
    Path(path).write_bytes(pickle.dumps(answer))


def plugin_file(algorithm: str) -> str | None:
    """Check that an algorithm loads. If it lives in a file of the user's, give that."""
    algorithms.load(algorithm)
    if algorithm.endswith(".py"):
        return algorithm
    return None if algorithms.is_built_in(algorithm) else plugins.files().get(algorithm)


def sweep(
    trials: Sequence[Trial],
    *,
    scheduler: str | None = None,
    jobs: int | None = None,
    progress: Callable[[], object] = lambda: None,
) -> list[dict[str, Any]]:
    """A row of figures for each trial, in the order given."""
    with _cluster(scheduler) if scheduler else _processes(jobs) as executor:
        run = Trial.run_apart if scheduler else Trial.run
        futures = [executor.submit(run, trial) for trial in trials]
        try:
            for future in as_completed(futures):
                future.result()
                progress()
        except NcpError:
            raise
        except Exception as error:  # a worker died, or lacks this package
            raise NcpError(f"a worker failed: {type(error).__name__}: {error}") from None
        finally:
            for future in futures:
                future.cancel()
        return [future.result() for future in futures]


def _processes(jobs: int | None) -> Executor:
    return ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    distributed = require("distributed")
    try:
        client = distributed.Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise NcpError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=PATIENCE)
        except (TimeoutError, distributed.TimeoutError):
            raise NcpError(f"the scheduler at {address} has no workers") from None
        yield client.get_executor(pure=False)
