"""The log-likelihood of all sites, as a Density over one vector of inputs.

The inputs are the planes of rates, then each visit's logit p, then the shape of N_1's distribution. The
gradient has the same places, and holds the scores that `cells` lists.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import log_density
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.compiler.simd import WIDTH, flattened, lane_sum, load, store
from mcmc_engine.kernels.hmm.open_counts import batched, windowed, windows
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts.moments import guess
from mcmc_engine.kernels.numerics.elementary import exp, expit, softplus


class Visits(NamedTuple):
    cell: Integers
    counts: Vector
    scratch: Matrix  # (2, visits)


class Summing(NamedTuple):
    batches: c.Batches  # its rates and shape are views of the inputs
    visits: Visits
    moment_work: Matrix
    small: batched.Work
    large: windows.Work
    lineages: c.LineagePlan
    kept: tuple[c.Messages, c.Messages]
    in_use: Integers  # one number: which of those the last draw read; the other is written


@inner_kernel
def _sum_visits(logits: Vector, visits: Visits, cells: Matrix) -> float:
    log_missed, odds, total = visits.scratch[0], visits.scratch[1], 0.0
    for j in range(logits.size):
        log_missed[j] = -softplus(logits[j])
    for j in range(logits.size):
        odds[j] = exp(min(logits[j], 20.0))
    for j in range(logits.size):
        total += visits.counts[j] * logits[j]
    sums, size = flattened(cells[c.LOG_MISSED : c.RAISED + 1]), np.uint64(cells[0].size)
    for i in range(sums.size):
        sums[i] = 0.0
    for j in range(logits.size):
        cell = np.uint64(visits.cell[j])
        sums[cell] += log_missed[j]
        sums[cell + size] += odds[j]
        sums[cell + size + size] += visits.counts[j] * (1.0 + odds[j])
    return total


@inner_kernel
def _keep_windows(
    first: int, lane: int, rows: int, variant: int, work: windows.Work, kept: c.Messages
) -> None:
    for t in range(rows):
        for column in (windows.LOW, windows.STRIDE, windows.NODES):
            kept.grids[variant, column, first + t, lane] = work.plan[t, column]
        at = kept.start[first + t] + variant * c.MOST_NODES
        for i in range(int(work.plan[t, windows.NODES])):
            kept.pool[at + i, lane] = work.lines[windows.LOG_FILTER, t, i]


@inner_kernel
def _clear(batch: int, lane: int, batches: c.Batches, scores: Matrix) -> None:
    for row in range(batches.first_row[batch], batches.first_row[batch + 1]):
        for plane in (c.EXPECTED, c.TERM, c.STRUCTURAL, c.HARMONIC):
            batches.cells[plane, row, lane] = 0.0
        for plane in range(scores.shape[0]):
            scores[plane, row, lane] = 0.0


@inner_kernel
def _sum_by_windows(
    batch: int, rows: int, sites: int, data: Summing, kept: c.Messages, scores: Matrix
) -> int:
    """The sites that are left to windows. Return the pool's next free place, or −1 if one is impossible.

    Under zero inflation a second sum, the variant, starts the site empty.
    """
    batches, cells, shape = data.batches, data.batches.cells, data.batches.shape[0]
    first = batches.first_row[batch]
    at, variants = kept.start[first], 2 if batches.initial == c.ZERO_INFLATED and shape > 0.0 else 1
    for t in range(rows):
        kept.start[first + t] = at + t * variants * c.MOST_NODES
    for lane in range(WIDTH):
        if kept.method[batch, lane] == c.BY_WINDOWS:
            _clear(batch, lane, batches, scores)
    for variant in range(variants):
        if variant:
            guess(batches, first, rows, 0.0, data.moment_work)
        for lane in range(sites):
            starts_occupied = cells[c.LEAST, first, lane] + cells[c.REMOVED, first, lane] > 0.0
            if kept.method[batch, lane] != c.BY_WINDOWS or (variant and starts_occupied):
                continue
            own, rate = (
                batches.observed[batch, lane],
                0.0 if variant else batches.rates[c.INFLOW, first, lane],
            )
            term, share = windowed.sum_site(batches, first, lane, own, rate, data.large), 1.0
            if term == -math.inf:
                if variant:
                    continue
                return -1
            if variant:
                log_odds = term + math.log(shape) - cells[c.TERM, first, lane]
                cells[c.STRUCTURAL, first, lane] = share = expit(log_odds)
                cells[c.TERM, first, lane] += softplus(log_odds)
            else:
                cells[c.TERM, first, lane] = term + (math.log1p(-shape) if variants > 1 else 0.0)
            _keep_windows(first, lane, own, variant, data.large, kept)
            if scores.size:
                windowed.score_site(batches, first, lane, own, share, data.large, scores)
    store(kept.structural, batch, load(cells, (c.STRUCTURAL, first)))
    return at + rows * variants * c.MOST_NODES


@inner_kernel
def _try_lineages(batch: int, plan: c.LineagePlan, gradient: Vector, method: Integers) -> bool:
    """Set each site's method. Return whether any is left to windows."""
    plan.batch[0] = batch
    is_done = plan.costs[batch] < math.inf and log_density(plan.sum, gradient, gradient) == 0.0
    is_left = False
    for lane in range(WIDTH):
        method[batch, lane] = c.BY_LINEAGES if is_done and plan.takes[batch, lane] else c.BY_WINDOWS
        is_left |= method[batch, lane] == c.BY_WINDOWS
    return is_left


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


@bound_kernel
def log_likelihood(inputs: Vector, gradient: Vector, data: Summing) -> float:
    """inputs must be the vector that the batches view. Scores of rows past all data are left as they are."""
    batches, kept = data.batches, data.kept[1 - data.in_use[0]]
    cells, rates = batches.cells, batches.rates
    logits, planes = inputs[rates.size : inputs.size - 1], c.RATES if gradient.size else 0
    scores = gradient[: planes * rates[0].size].reshape(planes, rates.shape[1], WIDTH)
    total, by_shape, at = _sum_visits(logits, data.visits, cells), 0.0, 0
    kept.inputs[0] = math.nan
    for batch in range(batches.first_row.size - 1):
        first, rows, sites = batches.first_row[batch], c.rows_of(batches, batch), 0
        for lane in range(WIDTH):
            sites += batches.length[batch, lane] > 0
        guess(batches, first, rows, 1.0, data.moment_work)
        kept.start[first] = at
        rival = data.lineages.costs[batch]
        end = batched.sum_batch(batches, first, rows, sites, rival, data.small, kept, scores)
        if end >= 0:
            for lane in range(WIDTH):
                kept.method[batch, lane] = c.BY_STATES
        else:
            end = kept.start[first] = at
            for row in range(first, first + rows):
                store(kept.log_missed, row, load(cells, (c.LOG_MISSED, row)))
            if _try_lineages(batch, data.lineages, gradient, kept.method):
                end = _sum_by_windows(batch, rows, sites, data, kept, scores)
            if end < 0:
                return -math.inf
        total, at = total + lane_sum(load(cells, (c.TERM, first))), end
        if planes:
            by_shape += _score_start(batches, first, scores)
    if planes:
        by_logit, expected = gradient[rates.size :], flattened(cells[c.EXPECTED])
        for j in range(logits.size):
            by_logit[j] = expit(logits[j])
        for j in range(logits.size):
            by_logit[j] = data.visits.counts[j] - by_logit[j] * expected[np.uint64(data.visits.cell[j])]
        gradient[gradient.size - 1] = by_shape
    remembered = kept.inputs
    for i in range(inputs.size):
        remembered[i] = inputs[i]
    return total
