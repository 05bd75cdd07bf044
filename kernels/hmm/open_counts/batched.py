"""The scaled forward and backward passes over all states from 0, for a batch of eight sites.

The gradient is the posterior mean of the complete data's score, which the backward pass gives.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.compiler.simd import (
    WIDTH,
    flattened,
    if_less,
    lane_sum,
    larger,
    load,
    max_of,
    root,
    splat,
    store,
)
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts import passes
from mcmc_engine.kernels.hmm.open_counts.pmf import TAIL, holds_tail
from mcmc_engine.kernels.numerics.elementary import exp, log

# Planes of Work.planes. With steady recruitment, _MEANS holds the survivors' distribution,
# and _AT_ZERO the recruits'.
_FILTERED, _EMISSION, _MEANS, _AT_ZERO = range(4)
WORK_PLANES, SPARE_PLANES = 4, 3
DEPTH = c.MOST_STATES + 3
_LAST_TRY = c.MOST_STATES - 40  # leaves room for the animals removed
_CROWDED_MARGIN = 1.2  # measured: the smoother is too sure of itself under density dependence
_USUAL_NODES = 24.0
_BRANCHING_COST = 2.0  # measured: a pair of states when recruits depend on M, against one when they do not
_ENTRY_COST = 80.0  # measured: an entry of a link with survivors, in pairs of a batch's states


class Work(NamedTuple):
    planes: Matrix  # (WORK_PLANES, rows of the longest batch, DEPTH, 8)
    spare: Matrix  # (SPARE_PLANES, DEPTH, 8)
    scales: Matrix  # (rows, 8)
    sizes: Integers  # (rows,): the states of M in each row; even
    lacking: Integers  # (rows,): how many more the last sum asked for
    inverses: Vector  # 1 / (n + 1)
    most_states: int  # up to MOST_STATES


@scalar_kernel
def _reach(cells: Matrix, row: int, size: int) -> int:
    """The states of N that `size` states of M need."""
    return size + int(max_of(load(cells, (c.REMOVED, row))))


@scalar_kernel
def recruit_band(mean: float, reach: int) -> int:
    return reach + reach % 2 if mean > 0.0 else 2


@inner_kernel
def fill_start(batches: c.Batches, row: int, inverses: Vector, out: Matrix, reach: int) -> None:
    rate, shape = load(batches.rates, (c.INFLOW, row)), batches.shape[0]
    if batches.initial == c.SCALE:
        store(out, 0, 1.0)
        for n in range(1, reach):
            # An empty lane has a rate of 0, and holds no animals.
            store(out, n, if_less(0.0, rate, inverses[n - 1], 0.0))
        return
    dispersed = batches.initial == c.NEGATIVE_BINOMIAL
    for lane in range(WIDTH):
        mean = batches.rates[c.INFLOW, row, lane]
        out[0, lane] = exp(-shape * math.log1p(mean / shape) if dispersed else -mean)
    zero = shape if batches.initial == c.ZERO_INFLATED else 0.0
    term, ratio = load(out, 0) * (1.0 - zero), rate / (rate + shape) if dispersed else rate
    for n in range(reach):
        store(out, n, term)
        term *= ratio * (inverses[n] * (shape + n if dispersed else 1.0))
    store(out, 0, load(out, 0) + zero)


@inner_kernel
def _set_means(rates: Matrix, form: int, row: int, means: Matrix, at_zero: Matrix, size: int) -> None:
    inflow, per_head = load(rates, (c.INFLOW, row)), load(rates, (c.PER_HEAD, row))
    flat_means, flat = flattened(means), flattened(at_zero)
    if form > c.LINEAR:
        for m in range(size):
            store(means, m, load(rates, (c.CROWDING, row)) * c.density(form, float(m)))
        for i in range(size * WIDTH):
            flat[i] = exp(-flat_means[i])
        for m in range(size):
            store(means, m, inflow + per_head * load(at_zero, m) * m)
    else:
        for m in range(size):
            store(means, m, inflow + per_head * m)
    for i in range(size * WIDTH):
        flat[i] = exp(-flat_means[i])


@inner_kernel
def _set_emission(batches: c.Batches, row: int, out: Matrix, size: int) -> None:
    """Π C(M, y) qᴹ, relative to its value at the largest count."""
    for lane in range(WIDTH):
        out[0, lane] = exp(batches.cells[c.LOG_MISSED, row, lane])
    missed, least, term = load(out, 0), load(batches.cells, (c.LEAST, row)), splat(0.0)
    first, stop = batches.first_count[row], batches.first_count[row + 1]
    for m in range(size):
        above, below, animals = missed, splat(1.0), splat(m)
        for k in range(first, stop):
            above *= animals
            below *= animals - load(batches.counts, k)
        term = if_less(least, animals, term * (above / below), if_less(animals, least, 0.0, 1.0))
        store(out, m, term)


@inner_kernel
def _forward(batches: c.Batches, first: int, rows: int, work: Work) -> bool:
    """False if some site's numbers left the range of a float."""
    rates, planes, inverses = batches.rates, work.planes, work.inverses
    for t in range(rows):
        row, size, mass = first + t, work.sizes[t], planes[_FILTERED, t]
        reach = _reach(batches.cells, row, size)
        if t == 0:
            fill_start(batches, row, inverses, mass, reach)
        else:
            earlier, before = planes[_FILTERED, t - 1], work.sizes[t - 1]
            means, at_zero, survival = planes[_MEANS, t], planes[_AT_ZERO, t], load(rates, (c.SURVIVAL, row))
            if batches.form == c.STEADY:
                for lane in range(WIDTH):
                    at_zero[0, lane] = exp(-rates[c.INFLOW, row, lane])
                inflow = load(rates, (c.INFLOW, row))
                band = recruit_band(max_of(inflow), reach)
                passes.fill_poisson(inflow, load(at_zero, 0), inverses, at_zero, band)
                passes.thin(earlier, before, survival, means)
                passes.add_recruits(means, before, at_zero, band, mass, reach)
            else:
                _set_means(rates, batches.form, row, means, at_zero, before)
                passes.branch(earlier, before, survival, means, at_zero, inverses, mass, reach)
        if reach > size:
            passes.shift(mass, reach, batches.cells[c.REMOVED, row], -1.0)
        emission, total = planes[_EMISSION, t], splat(0.0)
        _set_emission(batches, row, emission, size)
        for m in range(size):
            total += load(mass, m) * load(emission, m)
        if lane_sum(if_less(1e-200, total, if_less(total, 1e200, 0.0, 1.0), 1.0)) > 0.0:
            return False
        store(work.scales, t, total)
        inverse = 1.0 / total
        for m in range(size):
            store(emission, m, load(emission, m) * inverse)
            store(mass, m, load(mass, m) * load(emission, m))
    return True


@inner_kernel
def _score_branching(
    batches: c.Batches, row: int, mass: Matrix, means: Matrix, spare: Matrix, size: int, scores: Matrix
) -> None:
    """spare holds E ahead[N | m], then the same with one more recruit. Leaves −E[G] as survival's score."""
    inflow = load(batches.rates, (c.INFLOW, row))
    recruits = by_inflow = by_per_head = by_crowding = splat(0.0)
    for m in range(size):
        by_mean = load(mass, m) * (load(spare, (1, m)) - load(spare, (0, m)))
        recruits += load(mass, m) * load(spare, (1, m)) * load(means, m)
        by_births = by_mean * (load(means, m) - inflow)
        by_inflow += by_mean * inflow
        by_per_head += by_births
        by_crowding -= by_births * c.density(batches.form, float(m))
    store(scores, (c.SURVIVAL, row), 0.0 - recruits)
    store(scores, (c.INFLOW, row), by_inflow)
    store(scores, (c.PER_HEAD, row), by_per_head)
    store(scores, (c.CROWDING, row), by_crowding)


@inner_kernel
def _states_lacking(edge: float, inner: float, size: int) -> int:
    """How far the tail reaches if it goes on falling as it does, but at most as far again."""
    if not edge < 0.9 * inner:
        return size
    return min(max(int(math.log(0.1 * TAIL / edge) / math.log(edge / inner)), 0) + 2, size)


@inner_kernel
def _widen(rows: int, work: Work) -> None:
    """A wider range lets more mass into the periods beside it, so those grow too."""
    for t in range(rows):
        beside = max(work.lacking[max(t - 1, 0)], work.lacking[min(t + 1, rows - 1)])
        wider = work.sizes[t] + (max(work.lacking[t], beside // 2) + 1) // 2 * 2
        work.sizes[t] = min(wider, _LAST_TRY) if work.sizes[t] < _LAST_TRY else wider


@inner_kernel
def _backward(
    batches: c.Batches, first: int, rows: int, work: Work, kept: c.Messages, scores: Matrix
) -> bool:
    """Keep P(data from t on | N_t) for the draws. Note the ranges that are too narrow; True if none is."""
    cells, rates, planes, spare = batches.cells, batches.rates, work.planes, work.spare
    later, raised, ahead, wide_enough = spare[0], spare[1], spare[2], True
    for m in range(work.sizes[rows - 1]):
        store(later, m, 1.0)
    for t in range(rows - 1, -1, -1):
        row, size, mass = first + t, work.sizes[t], planes[_FILTERED, t]
        reach, expected = kept.size[row], splat(0.0)
        for m in range(size):
            expected += load(mass, m) * load(later, m) * m
            store(ahead, m, load(planes, (_EMISSION, t, m)) * load(later, m))
        store(cells, (c.EXPECTED, row), expected)
        work.lacking[t] = 0
        for lane in range(WIDTH):
            edge = mass[size - 1, lane] * later[size - 1, lane]
            inner = mass[size - 2, lane] * later[size - 2, lane]
            if not holds_tail(edge, inner):
                work.lacking[t], wide_enough = max(work.lacking[t], _states_lacking(edge, inner, size)), False
        for n in range(size, reach + 2):
            store(ahead, n, 0.0)
        if reach > size:
            passes.shift(ahead, reach, cells[c.REMOVED, row], 1.0)
        for n in range(reach + 1):
            store(kept.pool, kept.start[row] + n, load(ahead, n))
        if t == 0:
            break
        before, survival = work.sizes[t - 1], load(rates, (c.SURVIVAL, row))
        means, at_zero = planes[_MEANS, t], planes[_AT_ZERO, t]
        if batches.form == c.STEADY:
            inflow = load(rates, (c.INFLOW, row))
            passes.pull_recruits(ahead, reach, at_zero, recruit_band(max_of(inflow), reach), raised, before)
            recruits = expected + load(cells, (c.REMOVED, row))
            if scores.size:
                for s in range(before):
                    recruits -= load(means, s) * load(raised, s) * s
            passes.pull_thinning(raised, before, survival, later)
            if scores.size:
                store(scores, (c.SURVIVAL, row), 0.0 - recruits)
                store(scores, (c.INFLOW, row), recruits - inflow)
        else:
            passes.pull_branching(
                ahead, reach, survival, means, at_zero, work.inverses, later, raised, before
            )
            if scores.size:
                _score_branching(batches, row, planes[_FILTERED, t - 1], means, spare, before, scores)
    return wide_enough


@inner_kernel
def _finish(batches: c.Batches, first: int, rows: int, work: Work, scores: Matrix) -> None:
    cells, term, scales = batches.cells, splat(0.0), flattened(work.scales)
    for i in range(rows * WIDTH):
        scales[i] = log(scales[i])
    for row in range(first, first + rows):
        at_least = load(cells, (c.WAYS, row)) + load(cells, (c.LEAST, row)) * load(cells, (c.LOG_MISSED, row))
        term += load(work.scales, row - first) + at_least
        if scores.size and row > first:
            arrived = load(cells, (c.EXPECTED, row)) + load(cells, (c.REMOVED, row))
            due = load(batches.rates, (c.SURVIVAL, row)) * load(cells, (c.EXPECTED, row - 1))
            store(scores, (c.SURVIVAL, row), load(scores, (c.SURVIVAL, row)) + arrived - due)
    store(cells, (c.TERM, first), term)
    shape, ahead, family = batches.shape[0], work.spare[2], work.spare[0]
    if batches.initial == c.ZERO_INFLATED:
        store(cells, (c.STRUCTURAL, first), shape * load(ahead, 0))
    if batches.initial == c.NEGATIVE_BINOMIAL and scores.size:
        reach, harmonic, total = _reach(cells, first, work.sizes[0]), 0.0, splat(0.0)
        fill_start(batches, first, work.inverses, family, reach)
        for n in range(reach):
            total += load(family, n) * load(ahead, n) * harmonic
            harmonic += 1.0 / (shape + n)
        store(cells, (c.HARMONIC, first), total)


@inner_kernel
def _guess_sizes(batches: c.Batches, first: int, rows: int, sizes: Integers) -> tuple[float, float]:
    """Fill the sizes. Return the sum of their squares, and about how many entries windows would link."""
    cells, squares, entries = batches.cells, 0.0, 0.0
    for t in range(rows):
        mean, variance = load(cells, (c.MEAN, first + t)), load(cells, (c.VARIANCE, first + t))
        # A variance above the mean goes with a longer tail than the Poisson's.
        top = mean + 5.5 * root(variance) + 5.0 * larger(variance / (mean + 0.5), 1.0)
        if batches.form > c.LINEAR:
            top = _CROWDED_MARGIN * top + 2.0
        if t == 0 and batches.initial == c.SCALE:
            top = 1.2 * top + 8.0  # no prior shortens this tail
        if lane_sum(if_less(top, c.MOST_STATES, 0.0, 1.0)) > 0.0:
            return math.inf, 0.0
        sizes[t] = int(max_of(top)) // 2 * 2 + 2
        # A window cannot stride while it has mass against the largest count.
        least = load(cells, (c.LEAST, first + t))
        nodes = if_less(mean - 2.0 * root(variance), least + 8.0, top - least, _USUAL_NODES)
        squares, entries = squares + sizes[t] * sizes[t], entries + lane_sum(nodes * nodes)
    return squares, entries


@inner_kernel
def sum_batch(
    batches: c.Batches,
    first: int,
    rows: int,
    sites: int,
    rival: float,
    work: Work,
    kept: c.Messages,
    scores: Matrix,
) -> int:
    """Sum N out, from the smoother's guess. Return the pool's next free place, or −1 to leave the batch.

    The messages go into the pool from kept.start[first] on. rival is the cost of lineages.
    """
    cells, limit = batches.cells, work.most_states
    squares, entries = _guess_sizes(batches, first, rows, work.sizes)
    if not squares <= _ENTRY_COST * entries:
        return -1
    # A window costs far less for each pair of states when there are no survivors to sum over.
    if batches.form != c.STEADY and (
        rows == 1 or max_of(load(batches.rates, (c.SURVIVAL, first + 1))) == 0.0
    ):
        limit = min(40 + 8 * sites, limit)
    pair_cost = 1.0 if batches.form == c.STEADY else _BRANCHING_COST
    while True:
        at = kept.start[first]
        for t in range(rows):
            kept.start[first + t], kept.size[first + t] = at, _reach(cells, first + t, work.sizes[t])
            at += kept.size[first + t] + 1
            if kept.size[first + t] > limit:
                return -1
            rival -= pair_cost * work.sizes[t] * work.sizes[t]
        # Attempts that were too narrow count as well, so the waste is at most the rival's own cost.
        if rival < 0.0 or not _forward(batches, first, rows, work):
            return -1
        if _backward(batches, first, rows, work, kept, scores):
            _finish(batches, first, rows, work, scores)
            return at
        _widen(rows, work)
