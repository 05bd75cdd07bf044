"""A step that averages an array over each window of warm-up, for another step to retune from."""

from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.handles import Update
from mcmc_engine.kernels.jit import Generator, Vector, kernel
from mcmc_engine.samplers.sweep import Step


class _Tally(NamedTuple):
    source: Vector
    sums: Vector  # with the count last


@kernel
def _add(rng: Generator, tuning: int, tally: _Tally) -> None:
    if tuning >= 0:
        for i in range(tally.source.size):
            tally.sums[i] += tally.source[i]
        tally.sums[-1] += 1.0


class Average(Step):
    def __init__(self, source: Vector) -> None:
        self._shape, self._sums = source.shape, np.zeros(source.size + 1)
        super().__init__(Update(_add, _Tally(source.reshape(-1), self._sums)), {"sums": self._sums})

    @property
    def count(self) -> int:
        return int(self._sums[-1])

    def take(self) -> Vector:
        """The average so far, after which it starts again."""
        average = (self._sums[:-1] / max(self.count, 1)).reshape(self._shape)
        self._sums[:] = 0
        return average
