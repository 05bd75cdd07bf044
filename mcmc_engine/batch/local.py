"""Fits on this machine's cores. Each worker is a process with one fit in hand, so a crash costs only that."""

import contextlib
import multiprocessing
import signal
import sys
import tempfile
from collections import Counter, deque
from collections.abc import Generator, Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import filelock

from mcmc_engine.batch.fits import Outcome, perform, rehearse
from mcmc_engine.batch.planning import Fit, Plan
from mcmc_engine.kernels.compiler.events import around_compiler_lock

# A forked worker inherits compiled code and imports. Elsewhere forking is unsafe, or absent.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
_ATTEMPTS = 2
_SECONDS_TO_SAVE = 5
_MOST_WORKERS_ON_WINDOWS = 60  # it can wait on no more pipes at once


def on_cores(plan: Plan, fits: list[Fit], cores: int) -> Generator[tuple[Fit, Outcome], None, None]:
    """Each fit's outcome, as it comes. Cores beyond one for each fit go to the chains."""
    size = min(cores, len(fits))
    if sys.platform == "win32":
        size = min(size, _MOST_WORKERS_ON_WINDOWS)
    if size == 1:
        yield from ((fit, perform(plan, fit, cores)) for fit in fits)
        return
    rehearse(plan, fits)
    with tempfile.TemporaryDirectory() as scratch:
        pool = _Pool(plan, cores // size, Path(scratch) / "compiling")
        try:
            yield from pool.outcomes(fits, size)
        finally:
            pool.stop()


class _Pool:
    def __init__(self, plan: Plan, threads: int, compile_lock: Path) -> None:
        self._arguments = plan, threads, compile_lock
        self._processes: dict[Connection, Any] = {}

    def _start_worker(self) -> Connection:
        context: Any = multiprocessing.get_context(START_METHOD)
        ours, theirs = context.Pipe()
        inherited = [ours, *self._processes] if START_METHOD == "fork" else []
        process = context.Process(target=_serve, args=(theirs, inherited, *self._arguments), daemon=True)
        process.start()
        theirs.close()
        self._processes[ours] = process
        return ours

    def outcomes(self, fits: list[Fit], size: int) -> Iterator[tuple[Fit, Outcome]]:
        waiting, deaths = deque(fits), Counter[Fit]()
        in_hand: dict[Any, Fit] = {}
        while waiting or in_hand:
            while waiting and len(in_hand) < size:
                worker = (
                    next((idle for idle in self._processes if idle not in in_hand), None)
                    or self._start_worker()
                )
                in_hand[worker] = waiting.popleft()
                with contextlib.suppress(OSError):  # a dead worker is noticed below
                    worker.send(in_hand[worker])
            ready: list[Any] = wait(in_hand)
            for worker in ready:
                fit = in_hand.pop(worker)
                try:
                    outcome = worker.recv()
                except (EOFError, OSError):
                    code = self._end_worker(worker)
                    deaths[fit] += 1
                    if deaths[fit] < _ATTEMPTS:
                        waiting.appendleft(fit)
                        continue
                    outcome = Outcome.of_death(f"exit code {code}")
                yield fit, outcome

    def _end_worker(self, worker: Connection) -> int:
        process = self._processes.pop(worker)
        worker.close()
        process.join(_SECONDS_TO_SAVE)
        process.kill()
        process.join()
        return process.exitcode

    def stop(self) -> None:
        for process in self._processes.values():
            process.terminate()
        for worker in list(self._processes):
            self._end_worker(worker)


def _serve(line: Connection, inherited: list[Connection], plan: Plan, threads: int, lock: Path) -> None:
    # With no copy of the parent's ends left open, a worker sees when the parent dies.
    for end in inherited:
        end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # Numba looks in the cache under its compiler lock. With that shared, one compiles and the rest load.
    shared = filelock.FileLock(lock)
    around_compiler_lock(shared.acquire, shared.release)
    with contextlib.suppress(EOFError, ConnectionError, KeyboardInterrupt):
        while True:
            line.send(perform(plan, line.recv(), threads))
