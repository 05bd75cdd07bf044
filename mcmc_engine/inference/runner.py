"""Runs chains by turns on a pool of threads, while the calling thread writes what they yield."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from numpy.typing import NDArray

from mcmc_engine.inference.chains import ModelChain
from mcmc_engine.inference.checkpoints import as_stored, take_checkpoint
from mcmc_engine.parts.blocks import using_spare_cores
from mcmc_engine.progress import Sampling
from mcmc_engine.storage.checkpoint import Checkpoint
from mcmc_engine.storage.writer import RunWriter

_FIRST_TURN = 8  # sweeps
_TURN_SECONDS = 0.2
_TURN_BYTES = 1 << 21
_MOST_GROWTH = 100  # from one turn's sweeps to the next, since a short one is timed roughly
_COMMIT_SECONDS = 0.5
_WORTH_SAVING = 0.1  # as a share of that: the least work for which a checkpoint is taken

# Asked after each turn, for a run on a thread that no signal reaches, such as a cluster worker's.
is_cancelled: ContextVar[Callable[[], bool]] = ContextVar("is_cancelled", default=lambda: False)


class Turn(NamedTuple):
    """What a chain did between two visits to the writer."""

    iterations: int
    seconds: float
    draws: tuple[int, dict[str, NDArray[Any]]] | None  # the first one's number, and the draws by name
    checkpoint: Checkpoint | None


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _advance(chain: ModelChain, size: int, total: int, unsaved: float) -> Turn:
    """unsaved is the seconds of work since its last checkpoint."""
    began, draws = time.perf_counter(), None
    if chain.warmed < chain.warmup:
        iterations = chain.warm_up(size)
    else:
        # A draw may cost far more than a warm-up iteration, so their first turn is small again.
        iterations = min(
            size if chain.drawn else max(1, _FIRST_TURN // chain.thin),
            total - chain.drawn,
            max(1, _TURN_BYTES // (8 * chain.width)),
        )
        draws = (chain.drawn, chain.take_draws(iterations))
    seconds = time.perf_counter() - began
    is_due = unsaved + seconds > _WORTH_SAVING * _COMMIT_SECONDS or chain.drawn == total
    return Turn(iterations, seconds, draws, take_checkpoint(chain) if is_due and chain.resumable else None)


def _advance_with_help(chain: ModelChain, size: int, total: int, unsaved: float, cores: int) -> Turn:
    with using_spare_cores(cores - 1):
        return _advance(chain, size, total, unsaved)


def _next_size(turn: Turn) -> int:
    return max(
        1, min(_MOST_GROWTH * turn.iterations, int(turn.iterations * _TURN_SECONDS / max(turn.seconds, 1e-6)))
    )


@contextmanager
def _stop_on_signal() -> Iterator[threading.Event]:
    """The first Ctrl-C or SIGTERM asks for a clean stop; a second acts as it normally would."""
    stop = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if is_main}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def request_stop(*_: object) -> None:
        stop.set()
        restore()

    for number in previous:
        signal.signal(number, request_stop)
    try:
        yield stop
    finally:
        restore()


def run_chains(chains: list[ModelChain], draws: int, writer: RunWriter, threads: int) -> None:
    """Bring every chain to `draws`. On a signal, commit and raise KeyboardInterrupt."""
    done, total = sum(c.warmed + c.drawn for c in chains), sum(c.warmup + draws for c in chains)
    # Chains take turns, so that a stopped run has about as many draws of each.
    waiting = deque(
        (index, max(1, _FIRST_TURN // chain.thin))
        for index, chain in enumerate(chains)
        if chain.drawn < draws
    )
    running: dict[Future[Turn], int] = {}
    cores_of: dict[int, int] = {}  # by running chain
    pending: dict[int, Checkpoint] = {}
    unsaved = [0.0] * len(chains)  # seconds
    committed_at = time.monotonic()
    with _stop_on_signal() as stop, Sampling(done, total) as progress, ThreadPoolExecutor(threads) as pool:

        def fill_pool() -> None:
            while waiting and len(running) <= threads and not stop.is_set():
                # Free cores are spread over the waiting chains, so those of a finished chain pass on.
                cores = max(1, (threads - sum(cores_of.values())) // len(waiting))
                index, size = waiting.popleft()
                cores_of[index] = cores
                turn = pool.submit(_advance_with_help, chains[index], size, draws, unsaved[index], cores)
                running[turn] = index

        try:
            fill_pool()
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    index, turn = running.pop(future), future.result()
                    del cores_of[index]
                    unsaved[index] = 0.0 if turn.checkpoint else unsaved[index] + turn.seconds
                    if chains[index].drawn < draws:
                        waiting.append((index, _next_size(turn)))
                    fill_pool()
                    if turn.draws:
                        first, drawn = turn.draws
                        writer.write_draws(index, first, as_stored(drawn, first, turn.iterations, writer.run))
                    if turn.checkpoint:
                        pending[index] = writer.seal(index, turn.checkpoint)
                    progress.add(turn.iterations, warming=turn.draws is None)
                if is_cancelled.get()():
                    stop.set()
                if pending and time.monotonic() - committed_at > _COMMIT_SECONDS:
                    writer.commit(pending)
                    pending, committed_at = {}, time.monotonic()
            for index, chain in enumerate(chains):
                if unsaved[index] and chain.resumable:
                    pending[index] = writer.seal(index, take_checkpoint(chain))
        finally:
            writer.commit(pending)
    if stop.is_set():
        raise KeyboardInterrupt
