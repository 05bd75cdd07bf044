"""The log-likelihood of all sites, as a Density over one vector of inputs.

The inputs are the planes of rates, then each visit's logit p, then the shape of N_1's distribution. The
gradient has the same places, and holds the scores that `cells` lists.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import log_density
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.compiler.simd import WIDTH, lane_sum, load, store
from mcmc_engine.kernels.hmm.open_counts import batched
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts.moments import guess
from mcmc_engine.kernels.hmm.open_counts.visits import Visits, score_visits, sum_visits
from mcmc_engine.kernels.late_linking import link_if_due


class Summing(NamedTuple):
    batches: c.Batches  # its rates and shape are views of the inputs
    visits: Visits
    moment_work: Matrix
    work: batched.Work
    choices: c.Choices
    lineages: c.LineagePlan
    windows: c.WindowPlan
    kept: tuple[c.Messages, c.Messages]
    in_use: Integers  # one number: the slot that the last draw read; the other is written


@inner_kernel
def _score_start(batches: c.Batches, first: int, scores: Matrix) -> float:
    """Fill λ's score, and return the shape's."""
    cells, shape, by_shape = batches.cells, batches.shape[0], 0.0
    for lane in range(WIDTH):
        rate, structural = batches.rates[c.INFLOW, first, lane], cells[c.STRUCTURAL, first, lane]
        by_rate = cells[c.EXPECTED, first, lane] + cells[c.REMOVED, first, lane] - rate * (1.0 - structural)
        if batches.initial == c.NEGATIVE_BINOMIAL and rate > 0.0:
            by_rate *= shape / (shape + rate)
            by_shape += cells[c.HARMONIC, first, lane] - math.log1p(rate / shape) - by_rate / shape
        if batches.initial == c.ZERO_INFLATED and rate > 0.0 and shape > 0.0:
            by_shape += structural / shape - (1.0 - structural) / (1.0 - shape)
        scores[c.INFLOW, first, lane] = by_rate
    return by_shape


@inner_kernel
def _sum_by_windows(plan: c.WindowPlan, gradient: Vector, method: Integers, sites: int) -> bool:
    """Those of a batch's sites that are left to windows. False if one is impossible."""
    for lane in range(sites):
        if method[lane] == c.BY_WINDOWS:
            link_if_due(plan.link)
            return log_density(plan.sum, gradient, gradient) == 0.0
    return True


@bound_kernel
def log_likelihood(inputs: Vector, gradient: Vector, data: Summing) -> float:
    """inputs must be the vector that the batches view. Scores of rows past all data are left as they are."""
    batches, lineages, cursor, slot = data.batches, data.lineages, data.choices.cursor, 1 - data.in_use[0]
    cells, kept, scores = batches.cells, data.kept[slot], c.score_planes(gradient, batches.rates)
    logits = inputs[batches.rates.size : inputs.size - 1]
    total, by_shape, free = sum_visits(logits, data.visits, cells), 0.0, 0
    kept.inputs[0], cursor[c.SLOT] = math.nan, slot
    for batch in range(batches.first_row.size - 1):
        first, rows, sites = batches.first_row[batch], c.rows_of(batches, batch), c.sites_of(batches, batch)
        guess(batches, first, rows, 1.0, data.moment_work)
        cursor[c.BATCH], kept.start[first], rival = batch, free, lineages.costs[batch]
        end = batched.sum_batch(batches, first, rows, sites, rival, data.work, kept, scores)
        has_lineages = end < 0 and rival < math.inf and log_density(lineages.sum, gradient, gradient) == 0.0
        method = data.choices.method[slot, batch]
        for lane in range(WIDTH):
            other = c.BY_LINEAGES if has_lineages and lineages.takes[batch, lane] else c.BY_WINDOWS
            method[lane] = c.BY_STATES if end >= 0 else other
        if end >= 0:
            free = end
        else:
            for row in range(first, first + rows):
                store(kept.log_missed, row, load(cells, (c.LOG_MISSED, row)))
            if not _sum_by_windows(data.windows, gradient, method, sites):
                return -math.inf
        total += lane_sum(load(cells, (c.TERM, first)))
        if gradient.size:
            by_shape += _score_start(batches, first, scores)
    if gradient.size:
        score_visits(data.visits, cells, gradient[batches.rates.size :])
        gradient[gradient.size - 1] = by_shape
    remembered = kept.inputs
    for i in range(inputs.size):
        remembered[i] = inputs[i]
    return total
