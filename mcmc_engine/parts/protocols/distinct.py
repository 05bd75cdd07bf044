"""Rows whose predictors must always be equal, and so are computed once."""

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Matrix
from mcmc_engine.parameters import Rate


def distinct_columns(columns: Matrix | Integers) -> tuple[Integers, Integers]:
    """The first of each set of equal columns, and each column's place among those."""
    place = np.zeros(columns.shape[1], np.int64)
    for row in columns:
        if (row != row[0]).any():
            levels, codes = np.unique(row, return_inverse=True)
            place = np.unique(place * levels.size + codes, return_inverse=True)[1]
    return np.unique(place, return_index=True)[1], place


def twin_slots(rate: Rate, values_size: int) -> Integers:
    """For each row of a rate, the slot of the first that has the same design, offset and effects.

    That twin may take the gradient of them all. Rows load alike on the terms if they agree at random effects.
    """
    random = np.random.default_rng(0).uniform(1, 2, values_size)
    rate.coefficients.of(random)[:] = 0
    first, place = distinct_columns(np.vstack([rate.design.matrix.T, rate.linear_predictor(random)]))
    return rate.predictor.start + first[place]
