"""A step that averages an array over each window of warm-up, for another step to retune from."""

from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import Update
from mcmc_engine.kernels.compiler.jit import Generator, Vector, bound_kernel
from mcmc_engine.samplers.sweep import State, Step


class _Sums(NamedTuple):
    source: Vector
    sums: Vector  # with the count last


@bound_kernel
def _add(rng: Generator, iteration: int, totals: _Sums) -> None:
    if iteration >= 0:
        for i in range(totals.source.size):
            totals.sums[i] += totals.source[i]
        totals.sums[-1] += 1.0


class Average(Step):
    name = "average"

    def __init__(self, source: Vector) -> None:
        self._shape, self._sums = source.shape, np.zeros(source.size + 1)
        super().__init__(Update(_add, _Sums(source.reshape(-1), self._sums)), {"sums": self._sums})

    def export(self) -> State:
        return {}

    @property
    def count(self) -> int:
        return int(self._sums[-1])

    def take(self) -> Vector:
        """The average so far, after which it starts again."""
        average = (self._sums[:-1] / max(self.count, 1)).reshape(self._shape)
        self._sums[:] = 0
        return average
