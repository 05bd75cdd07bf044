"""Detection enters the chains through sums over each cell's visits."""

from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Array, Integers, Vector, inner_kernel
from mcmc_engine.kernels.compiler.simd import flattened
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.numerics.elementary import exp, log1p, softplus

_HIGHEST_LOGIT = 690.0  # p is 1 to the last digit long before, and the odds stay finite
_HIGHEST_ODDS = 1e299
_SURE_ODDS = 5e8  # the smoother needs no more to take a count for the whole population


class Visits(NamedTuple):
    cell: Integers
    counts: Vector
    odds: Vector  # scratch: p / (1 − p)


@inner_kernel
def sum_visits(logits: Vector, visits: Visits, cells: Array) -> float:
    """Fill LOG_MISSED, ODDS and RAISED, and return Σ y logit p.

    LOG_MISSED first gathers the odds of being seen on some visit, which takes no logarithm for each.
    """
    odds, counts, total = visits.odds, visits.counts, 0.0
    for j in range(logits.size):
        odds[j] = exp(min(logits[j], _HIGHEST_LOGIT))
    for j in range(logits.size):
        total += counts[j] * logits[j]
    sums, size = flattened(cells[c.LOG_MISSED : c.RAISED + 1]), np.uint64(cells[0].size)
    for i in range(sums.size):
        sums[i] = 0.0
    for j in range(logits.size):
        cell, bounded = np.uint64(visits.cell[j]), min(odds[j], _SURE_ODDS)
        sums[cell] = sums[cell] * (1.0 + odds[j]) + odds[j]
        sums[cell + size] += bounded
        sums[cell + size + size] += counts[j] * (1.0 + bounded)
    log_missed, overflows = flattened(cells[c.LOG_MISSED]), 0
    for i in range(log_missed.size):
        overflows += log_missed[i] > _HIGHEST_ODDS
    for i in range(log_missed.size):
        log_missed[i] = 0.0 if overflows else -log1p(log_missed[i])
    if overflows:
        for j in range(logits.size):
            log_missed[visits.cell[j]] -= softplus(logits[j])
    return total


@inner_kernel
def score_visits(visits: Visits, cells: Array, by_logit: Vector) -> None:
    """y − p E[M], at the logits of the last sum."""
    odds, counts, expected = visits.odds, visits.counts, flattened(cells[c.EXPECTED])
    for j in range(odds.size):
        by_logit[j] = expected[np.uint64(visits.cell[j])]
    for j in range(odds.size):
        by_logit[j] = counts[j] - by_logit[j] * odds[j] / (1.0 + odds[j])
