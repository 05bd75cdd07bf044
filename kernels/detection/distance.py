"""The stage of distance. Its predictors are log σ by row and then, for the hazard rate, log b by row.

Exact distances have one band, from 0 to w, and each adds log g(r) to the likelihood.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Vector, bound_kernel
from mcmc_engine.kernels.detection.key_functions import HAZARD_RATE, integrate_bands, log_detection


class Distances(NamedTuple):
    key: int
    dimensions: int  # LINE or POINT
    breaks: Vector  # as shares of w
    log_truncation: float
    # The exact distances, as shares of w, each with its row and its number of animals.
    exact: Vector
    row_of: Integers
    animals: Vector
    # Scratch.
    log_scale: Vector  # (rows,): log(σ / w)
    by_scale: Vector  # (bands, rows)
    by_shape: Vector
    by_exact: Vector  # (2, rows): the gradient of Σ log g


@bound_kernel
def distance_chances(predictors: Vector, chances: Vector, data: Distances) -> float:
    log_scale, rows = data.log_scale, data.log_scale.size
    log_shape = predictors[predictors.size - rows :]
    for i in range(rows):
        log_scale[i] = predictors[i] - data.log_truncation
    if not integrate_bands(
        data.key, data.dimensions, data.breaks, log_scale, log_shape, chances, data.by_scale, data.by_shape
    ):
        return -math.inf
    total = 0.0
    for i in range(data.by_exact.size):
        data.by_exact[i] = 0.0
    for j in range(data.exact.size):
        row, animals = data.row_of[j], data.animals[j]
        log_g, by_scale, by_shape = log_detection(data.key, data.exact[j], log_scale[row], log_shape[row])
        total += animals * log_g
        data.by_exact[row] += animals * by_scale
        data.by_exact[rows + row] += animals * by_shape
    return total


@bound_kernel
def pull_back_distance(
    predictors: Vector, chances: Vector, by_chances: Vector, by_predictors: Vector, data: Distances
) -> None:
    rows = data.log_scale.size
    for i in range(by_predictors.size):
        by_predictors[i] = data.by_exact[i]
    for first in range(0, chances.size, rows):
        by_band, by_scale, by_shape = by_chances[first:], data.by_scale[first:], data.by_shape[first:]
        for i in range(rows):
            by_predictors[i] += by_band[i] * by_scale[i]
        if data.key == HAZARD_RATE:
            by_log_shape = by_predictors[rows:]
            for i in range(rows):
                by_log_shape[i] += by_band[i] * by_shape[i]
