"""Cutting a likelihood over many sites or animals into blocks, which spare cores can share.

The blocks depend on the data alone, and never on the machine, so neither do the draws.
"""

import weakref
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density, Recorder, handle_table
from mcmc_engine.kernels.compiler.jit import Integers, Vector
from mcmc_engine.kernels.compiler.simd import WIDTH, aligned
from mcmc_engine.kernels.threads import blocks as kernels
from mcmc_engine.kernels.threads.helpers import MOST_BLOCKS, SHARING, with_helpers

_COUNTS = (4, 6, 12, MOST_BLOCKS)  # of blocks; they divide evenly among a few threads
_LEAST_MICROSECONDS = 60.0  # for a block: about what it costs to wake a helper

_IN_USE: "weakref.WeakSet[Blocks]" = weakref.WeakSet()


def count_blocks(microseconds: float, most: int = MOST_BLOCKS) -> int:
    """For a likelihood that is reckoned to take this long. It is 1 where sharing would not repay."""
    limit = min(most, microseconds / _LEAST_MICROSECONDS)
    return max((count for count in _COUNTS if count <= limit), default=1)


def using_spare_cores(cores: int) -> AbstractContextManager[None]:
    """Meanwhile they help this thread with any blocks. Without blocks, nothing is started or compiled."""
    return with_helpers(min(cores, MOST_BLOCKS - 1)) if cores > 0 and _IN_USE else nullcontext()


class Blocks:
    """For each block, `slots` has the place in the whole's inputs of each of its own, or −1 for none."""

    def __init__(self, slots: Sequence[Integers]) -> None:
        self._copies = _copies(slots)
        _IN_USE.add(self)

    def bind(self, likelihood_of: Callable[[int, Vector], Density], zeroes_gradient: bool = False) -> Density:
        """The sum. likelihood_of is given each block's number, and the vector that it will be called with."""
        extents = self._copies.extents
        inputs, gradients = aligned(extents[-1, 1]), aligned(extents[-1, 1])
        rows = [[likelihood_of(k, inputs[start:stop]).handle] for k, (start, stop) in enumerate(extents)]
        work = kernels.BlockWork(
            self._copies, handle_table(rows, 1), inputs, gradients, np.zeros(len(rows)), np.zeros(1, np.int64)
        )
        task = Density(kernels.evaluate_block, work)
        return Density(
            kernels.sum_blocks, kernels.BlockSum(work, task.handle, SHARING, np.zeros(2), zeroes_gradient)
        )

    def bind_draws(
        self, total: Density, inputs: Vector, recorders: Sequence[Recorder], places: Sequence[Integers]
    ) -> Recorder:
        """For recorders that read the vectors of `total`'s blocks. They draw at the whole's `inputs`.

        places is to what they write as `slots` is to what they read.
        """
        handles, copies = handle_table([[recorder.handle] for recorder in recorders], 1), _copies(places)
        drawn = aligned(copies.extents[-1, 1])
        data = kernels.BlockDraws(self._copies, inputs, total.data.work.inputs, handles, copies, drawn)
        return Recorder(kernels.draw_blocks, data)


def _copies(slots: Sequence[Integers]) -> kernels.Copies:
    """Each block starts on a cache line of its own. Slots that follow each other form a run."""
    extents, runs, start = [], [], 0
    for own in slots:
        used = np.flatnonzero(own >= 0)
        breaks = (np.diff(used) != 1) | (np.diff(own[used]) != 1)
        first = np.flatnonzero(np.append(True, breaks)[: used.size])
        runs.append(
            np.column_stack([start + used[first], own[used[first]], np.diff(first, append=used.size)])
        )
        extents.append((start, start + own.size))
        start += -(-own.size // WIDTH) * WIDTH
    first_run = np.cumsum([0, *map(len, runs)], dtype=np.int64)
    return kernels.Copies(np.array(extents, np.int64), first_run, np.concatenate(runs).astype(np.int64))
