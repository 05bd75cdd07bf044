"""Helper threads, which take blocks off the hands of the one thread that they serve.

That thread never waits for a helper to start: it works through the blocks itself, and waits only for those
that a helper has begun. So a helper that gets no core costs next to nothing.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.bits import bits_of
from mcmc_engine.kernels.compiler.handles import Density, log_density
from mcmc_engine.kernels.compiler.jit import Integers, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.threads import locks
from mcmc_engine.kernels.threads.locks import acquire, release, try_to_acquire

MOST_BLOCKS = 24
# In a thread that has helpers, this holds the handle of its `_share_out`.
SHARING = locks.new_local()


class Crew(NamedTuple):
    # Locks, which are held while there is nothing to say.
    called: Integers  # (helpers,): released to wake one
    offered: Integers  # (MOST_BLOCKS,): whoever acquires it has the block
    finished: Integers  # (MOST_BLOCKS,): released by the helper that had it
    task: Integers  # one number: a Density's handle, which takes a block's number; 0 sends the helpers home
    numbers: Vector  # 0, 1, 2, …
    is_taken: Integers  # (MOST_BLOCKS,), by a helper


@inner_kernel
def _attempt(block: int, crew: Crew) -> None:
    """A block that fails is left undone. Its owner then does it again, and meets the error itself."""
    try:
        log_density(crew.task[0], crew.numbers[block : block + 1], crew.numbers[:0])
    except Exception:
        pass


@inner_kernel
def _call_helpers(crew: Crew) -> None:
    for lock in crew.called:
        try_to_acquire(lock)  # the last call may be unanswered, and only a held lock may be released
        release(lock)


@bound_kernel
def _share_out(job: Vector, _: Vector, crew: Crew) -> float:
    """job holds the bits of a task's handle, and its number of blocks. Each has been attempted on return."""
    crew.task[0], blocks = bits_of(job[0]), int(job[1])
    for block in range(blocks):
        release(crew.offered[block])
    _call_helpers(crew)
    for block in range(blocks):
        crew.is_taken[block] = not try_to_acquire(crew.offered[block])
        if not crew.is_taken[block]:
            _attempt(block, crew)
    for block in range(blocks):
        if crew.is_taken[block]:
            acquire(crew.finished[block])
    return 0.0


@bound_kernel
def _serve(helper: Vector, _: Vector, crew: Crew) -> float:
    """Helpers start from the last block, so that a block tends to stay in one core's cache."""
    while crew.task[0]:
        acquire(crew.called[int(helper[0])])
        for block in range(MOST_BLOCKS - 1, -1, -1):
            if try_to_acquire(crew.offered[block]):
                _attempt(block, crew)
                release(crew.finished[block])
    return 0.0


@contextmanager
def with_helpers(count: int) -> Iterator[None]:
    """Meanwhile, sums of blocks that this thread evaluates are shared with `count` more threads."""
    called, offered, finished = map(locks.held_locks, (count, MOST_BLOCKS, MOST_BLOCKS))
    numbers = np.arange(float(MOST_BLOCKS))
    crew = Crew(called, offered, finished, np.full(1, -1, np.int64), numbers, np.zeros(MOST_BLOCKS, np.int64))
    share_out, serve = Density(_share_out, crew), Density(_serve, crew)
    started = []
    try:
        for number in range(count):
            helper = threading.Thread(target=serve, args=(numbers[number:],), daemon=True)
            helper.start()
            started.append(helper)
        locks.write_local(SHARING, share_out.handle)
        yield
    finally:
        locks.write_local(SHARING, 0)
        share_out(np.zeros(2))
        for helper in started:
            helper.join()
        locks.free_locks(np.concatenate([called, offered, finished]))
