"""Rows that are alike, and so are computed once."""

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers
from mcmc_engine.parameters import Rate


def distinct_rows(matrix: np.ndarray) -> tuple[Integers, Integers]:
    """One row's index for each distinct row, in sorted order, and each row's place among those."""
    order = np.lexsort(matrix.T[::-1])
    new = np.append(True, (matrix[order[1:]] != matrix[order[:-1]]).any(axis=1))
    codes = np.empty(order.size, np.int64)
    codes[order] = np.cumsum(new) - 1
    return order[new], codes


def twin_slots(rate: Rate, values_size: int) -> Integers:
    """For each row of a rate, the slot of the first that has the same design, offset and effects.

    That twin may take the gradient of them all. Rows load alike on the terms if they agree at random effects.
    """
    random = np.random.default_rng(0).uniform(1, 2, values_size)
    rate.coefficients.of(random)[:] = 0
    first, place = distinct_rows(np.column_stack([rate.design.matrix, rate.linear_predictor(random)]))
    return rate.predictor.start + first[place]
