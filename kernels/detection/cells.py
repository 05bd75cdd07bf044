"""A stage that sorts the animals it records into cells, such as bands of distance.

Its own Transform goes from predictors, (predictors, rows), to each cell's chance π, (cells, rows), both
flattened. The kernels here do the rest: they gather the predictors, sum the cells and add Σ y log π.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import log_density, pull_back
from mcmc_engine.kernels.compiler.jit import Integers, Vector, bound_kernel, scalar_kernel
from mcmc_engine.kernels.detection.stages import LEAST_CHANCE
from mcmc_engine.kernels.numerics.elementary import exp, log

_SERIES_BELOW = 0.01  # here six terms are exact, and 1 − exp(−x) has lost only two digits


class Cells(NamedTuple):
    forward: int  # the handles of the stage's own Transform
    adjoint: int
    slots: Integers  # of the predictors, in the values
    counts: Vector  # y
    searched: Vector  # 1, or 0 for a cell that was not, such as a pass that was not made
    # Scratch.
    predictors: Vector
    by_predictors: Vector
    chances: Vector
    by_chances: Vector


@scalar_kernel
def chance_of_event(hazard: float) -> float:
    """1 − exp(−hazard), which keeps its digits when the hazard is small."""
    x = hazard
    series = x * (1.0 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720))))))
    direct = 1.0 - exp(-x)
    return series if x < _SERIES_BELOW else direct


@bound_kernel
def sum_cells(values: Vector, recorded: Vector, data: Cells) -> float:
    chances, counts = data.chances, data.counts
    for i in range(data.slots.size):
        data.predictors[i] = values[np.uint64(data.slots[i])]
    total = log_density(data.forward, data.predictors, chances)
    for i in range(recorded.size):
        recorded[i] = 0.0
    for first in range(0, chances.size, recorded.size):
        cell, searched = chances[first:], data.searched[first:]
        for i in range(recorded.size):
            recorded[i] += searched[i] * cell[i]
    is_possible = True
    for i in range(chances.size):
        is_possible &= (counts[i] == 0.0) | (chances[i] >= LEAST_CHANCE)
    for i in range(chances.size):
        total += counts[i] * log(max(chances[i], LEAST_CHANCE))
    return total if is_possible else -math.inf


@bound_kernel
def pull_back_cells(
    values: Vector, recorded: Vector, by_recorded: Vector, by_values: Vector, data: Cells
) -> None:
    for i in range(data.chances.size):
        data.by_chances[i] = data.counts[i] / max(data.chances[i], LEAST_CHANCE)
    for first in range(0, data.chances.size, recorded.size):
        by_cell, searched = data.by_chances[first:], data.searched[first:]
        for i in range(recorded.size):
            by_cell[i] += searched[i] * by_recorded[i]
    for i in range(data.slots.size):
        data.by_predictors[i] = 0.0
    pull_back(data.adjoint, data.predictors, data.chances, data.by_chances, data.by_predictors)
    for i in range(data.slots.size):
        by_values[np.uint64(data.slots[i])] += data.by_predictors[i]
