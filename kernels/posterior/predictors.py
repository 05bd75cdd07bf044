"""Each rate's linear predictor: offset + design × coefficients + loadings × effects.

Where many rows are alike, as are the visits of a community, the distinct ones are computed at the head of the
predictor, in the order in which they first occur, and then copied to their rows.
"""

from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Vector, bound_kernel, inner_kernel


class Predictors(NamedTuple):
    rates: Integers  # (k, 5): first slot, rows, first coefficient's slot, coefficients, start in columns
    columns: Vector  # for each rate its offset, then each column of its design
    loadings: Integers  # (k, 4): the predictor's slot, rows, the first effect's slot, start in levels
    levels: Integers  # unsigned, which spares each look-up a test for a negative index
    multipliers: Vector
    repeats: (
        Integers  # (k, 3): the predictor's slot, all its rows, start in levels of each one's distinct row
    )


@inner_kernel
def set_predictors(predictors: Predictors, values: Vector) -> None:
    for k in range(predictors.rates.shape[0]):
        first, rows, at = predictors.rates[k, 0], predictors.rates[k, 1], predictors.rates[k, 4]
        predictor, offset = values[first : first + rows], predictors.columns[at:]
        for i in range(rows):
            predictor[i] = offset[i]
        for j in range(predictors.rates[k, 3]):
            coefficient, column = (
                values[predictors.rates[k, 2] + j],
                predictors.columns[at + (j + 1) * rows :],
            )
            for i in range(rows):
                predictor[i] += coefficient * column[i]
    for k in range(predictors.loadings.shape[0]):
        predictor, effects = values[predictors.loadings[k, 0] :], values[predictors.loadings[k, 2] :]
        levels, multipliers = (
            predictors.levels[predictors.loadings[k, 3] :],
            predictors.multipliers[predictors.loadings[k, 3] :],
        )
        for i in range(predictors.loadings[k, 1]):
            predictor[i] += multipliers[i] * effects[levels[i]]
    for k in range(predictors.repeats.shape[0]):
        predictor, distinct = (
            values[predictors.repeats[k, 0] :],
            predictors.levels[predictors.repeats[k, 2] :],
        )
        for i in range(predictors.repeats[k, 1] - 1, -1, -1):
            predictor[np.uint64(i)] = predictor[distinct[np.uint64(i)]]


@inner_kernel
def pull_back_predictors(predictors: Predictors, gradient: Vector) -> None:
    """Add what the predictors' gradient implies to that of the coefficients and effects, and spoil it."""
    for k in range(predictors.repeats.shape[0]):
        predictor = gradient[predictors.repeats[k, 0] :]
        distinct = predictors.levels[predictors.repeats[k, 2] :]
        for i in range(predictors.repeats[k, 1]):
            by_row, predictor[i] = predictor[i], 0.0
            predictor[distinct[i]] += by_row
    for k in range(predictors.rates.shape[0]):
        first, rows, at = predictors.rates[k, 0], predictors.rates[k, 1], predictors.rates[k, 4]
        predictor = gradient[first : first + rows]
        for j in range(predictors.rates[k, 3]):
            total, column = 0.0, predictors.columns[at + (j + 1) * rows :]
            for i in range(rows):
                total += predictor[i] * column[i]
            gradient[predictors.rates[k, 2] + j] += total
    for k in range(predictors.loadings.shape[0]):
        predictor, effects = gradient[predictors.loadings[k, 0] :], gradient[predictors.loadings[k, 2] :]
        levels, multipliers = (
            predictors.levels[predictors.loadings[k, 3] :],
            predictors.multipliers[predictors.loadings[k, 3] :],
        )
        for i in range(predictors.loadings[k, 1]):
            effects[levels[i]] += multipliers[i] * predictor[i]


@bound_kernel
def predict(values: Vector, gradient: Vector, predictors: Predictors) -> float:
    """For Python: pull back the gradient, or set the predictors in the values if there is none."""
    if gradient.size:
        pull_back_predictors(predictors, gradient)
    else:
        set_predictors(predictors, values)
    return 0.0
