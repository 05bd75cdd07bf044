"""The scaled forward and backward passes over all states from 0, for a batch of eight sites.

The gradient is the posterior mean of the complete data's score, which the backward pass gives.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.compiler.simd import (
    WIDTH,
    Lanes,
    flattened,
    if_less,
    lane_sum,
    load,
    max_of,
    splat,
    store,
)
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts import factors, passes, poisson_steps, ranges
from mcmc_engine.kernels.numerics.elementary import log

# Planes of Work.planes. With steady recruitment, _MEANS holds the survivors' distribution,
# and _AT_ZERO the recruits'.
_FILTERED, _EMISSION, _MEANS, _AT_ZERO = range(4)
WORK_PLANES, SPARE_PLANES = 4, 4
DEPTH = c.MOST_STATES + poisson_steps.BLOCK + 2
_LEAST_SCALE = 1e-200  # of a row's filter, which leaves a hundred orders of magnitude for its tails

# Measured, in pairs of a batch's states under steady recruitment.
_BRANCHING_COST = 3.0  # a pair when recruits depend on M
_POISSON_COST = 0.6  # a pair when nothing survives
_ENTRY_COST = 80.0  # an entry of a window's link with survivors
_POISSON_ENTRY_COST = 1.8  # one without
_WINDOW_COST = 500.0  # the rest of a window's work without survivors


class Work(NamedTuple):
    planes: Matrix  # (WORK_PLANES, rows of the longest batch, DEPTH, 8)
    spare: Matrix  # (SPARE_PLANES, DEPTH, 8)
    scales: Matrix  # (rows, 8)
    no_recruits: Matrix  # (rows, 8): the chance of that, under steady recruitment
    sizes: Integers  # (rows,): the states of M in each row; even
    lacking: Integers  # (rows,): how many more the last sum asked for
    source: Integers  # (rows,): the row whose planes hold each one's means; rows of equal rates share them
    inverses: Vector  # 1 / (n + 1)
    densities: Vector  # f(m)
    coefficients: Vector  # of poisson_steps
    most_states: int  # up to MOST_STATES


@scalar_kernel
def _reach(cells: Matrix, row: int, size: int) -> int:
    """The states of N that `size` states of M need."""
    removed = load(cells, (c.REMOVED, row))
    return size + int(max_of(removed)) if lane_sum(removed) > 0.0 else size


@scalar_kernel
def recruit_band(mean: float, reach: int) -> int:
    """How many numbers of recruits to sum over; even."""
    return reach + reach % 2 if mean > 0.0 else 2


@scalar_kernel
def _is_poisson(survival: Lanes, reach: int) -> bool:
    return lane_sum(survival) == 0.0 and reach <= poisson_steps.MOST_STATES


@scalar_kernel
def _assert_width(work: Work) -> None:
    """Once LLVM knows it, the loops over states need no multiplications for their addresses."""
    assert work.planes.shape[3] == WIDTH and work.spare.shape[2] == WIDTH


@inner_kernel
def _forward(batches: c.Batches, first: int, rows: int, work: Work) -> bool:
    """False if some site's numbers left the range of a float."""
    _assert_width(work)
    rates, planes, inverses, source, filled = batches.rates, work.planes, work.inverses, 0, 0
    # Until a row's turn comes, its scale holds its chance of missing an animal.
    factors.exponentiate_rows(batches.cells[c.LOG_MISSED, first:], 1.0, work.scales, rows)
    if batches.form == c.STEADY:
        factors.exponentiate_rows(rates[c.INFLOW, first:], -1.0, work.no_recruits, rows)
    for t in range(rows):
        row, size, mass = first + t, work.sizes[t], planes[_FILTERED, t]
        reach, survival = _reach(batches.cells, row, size), load(rates, (c.SURVIVAL, row))
        earlier, before = planes[_FILTERED, max(t - 1, 0)], work.sizes[max(t - 1, 0)]
        if t == 0:
            factors.fill_start(batches, row, inverses, mass, reach)
        elif batches.form == c.STEADY:
            survivors, recruits, inflow = planes[_MEANS, t], planes[_AT_ZERO, t], load(rates, (c.INFLOW, row))
            band = recruit_band(lane_sum(inflow), reach)
            passes.fill_poisson(inflow, load(work.no_recruits, t), inverses, recruits, band)
            passes.thin(earlier, before, survival, survivors)
            passes.add_recruits(survivors, before, recruits, band, mass, reach)
        else:
            if t == 1 or not factors.repeats_rates(rates, row):
                source, filled = t, 0
            work.source[t], means, at_zero = source, planes[_MEANS, source], planes[_AT_ZERO, source]
            if filled < before:
                factors.set_means(rates, batches.form, row, work.densities, means, at_zero, filled, before)
                filled = before
            if _is_poisson(survival, reach):
                poisson_steps.mix(earlier, before, means, at_zero, work.coefficients, work.spare, mass, reach)
            else:
                passes.branch(earlier, before, survival, means, at_zero, inverses, mass, reach)
        if reach > size:
            passes.shift(mass, reach, batches.cells[c.REMOVED, row], -1.0)
        emission = planes[_EMISSION, t]
        total = factors.weigh_by_counts(batches, row, load(work.scales, t), mass, emission, size)
        if lane_sum(if_less(_LEAST_SCALE, total, if_less(total, 1.0 / _LEAST_SCALE, 0.0, 1.0), 1.0)) > 0.0:
            return False
        store(work.scales, t, total)
        inverse = 1.0 / total
        for m in range(size):
            store(emission, m, load(emission, m) * inverse)
            store(mass, m, load(mass, m) * load(emission, m))
    return True


@inner_kernel
def _score_branching(
    inflow: Lanes,
    row: int,
    mass: Matrix,
    means: Matrix,
    densities: Vector,
    spare: Matrix,
    size: int,
    scores: Matrix,
) -> None:
    """spare holds E ahead[N | m], then the same with one more recruit. Leaves −E[G] as survival's score."""
    recruits = by_inflow = by_per_head = by_crowding = splat(0.0)
    for m in range(size):
        by_mean = load(mass, m) * (load(spare, (1, m)) - load(spare, (0, m)))
        recruits += load(mass, m) * load(spare, (1, m)) * load(means, m)
        by_births = by_mean * (load(means, m) - inflow)
        by_inflow += by_mean * inflow
        by_per_head += by_births
        by_crowding -= by_births * densities[m]
    store(scores, (c.SURVIVAL, row), 0.0 - recruits)
    store(scores, (c.INFLOW, row), by_inflow)
    store(scores, (c.PER_HEAD, row), by_per_head)
    store(scores, (c.CROWDING, row), by_crowding)


@inner_kernel
def _backward(
    batches: c.Batches, first: int, rows: int, work: Work, kept: c.Messages, scores: Matrix
) -> bool:
    """Keep P(data from t on | N_t) for the draws. Note the ranges that are too narrow; True if none is."""
    _assert_width(work)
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
        work.lacking[t] = ranges.states_lacking(mass, later, size)
        wide_enough &= work.lacking[t] == 0
        for n in range(size, reach + poisson_steps.BLOCK + 1):
            store(ahead, n, 0.0)
        if reach > size:
            passes.shift(ahead, reach, cells[c.REMOVED, row], 1.0)
        for n in range(reach + 1):
            store(kept.pool, kept.start[row] + n, load(ahead, n))
        if t == 0:
            break
        before, survival = work.sizes[t - 1], load(rates, (c.SURVIVAL, row))
        source = t if batches.form == c.STEADY else work.source[t]
        means, at_zero = planes[_MEANS, source], planes[_AT_ZERO, source]
        inflow = load(rates, (c.INFLOW, row))
        if batches.form == c.STEADY:
            passes.pull_recruits(ahead, reach, at_zero, recruit_band(lane_sum(inflow), reach), raised, before)
            recruits = expected + load(cells, (c.REMOVED, row))
            if scores.size:
                for s in range(before):
                    recruits -= load(means, s) * load(raised, s) * s
            passes.pull_thinning(raised, before, survival, later)
            if scores.size:
                store(scores, (c.SURVIVAL, row), 0.0 - recruits)
                store(scores, (c.INFLOW, row), recruits - inflow)
        else:
            if _is_poisson(survival, reach):
                table = work.coefficients
                poisson_steps.pull(ahead, reach, means, at_zero, table, spare[3], later, before)
                if scores.size:
                    poisson_steps.pull(ahead[1:], reach, means, at_zero, table, spare[3], raised, before)
            else:
                passes.pull_branching(
                    ahead, reach, survival, means, at_zero, work.inverses, later, raised, before
                )
            if scores.size:
                _score_branching(
                    inflow, row, planes[_FILTERED, t - 1], means, work.densities, spare, before, scores
                )
    return wide_enough


@inner_kernel
def _finish(batches: c.Batches, first: int, rows: int, work: Work, scores: Matrix) -> None:
    """Fill the planes of each site's first cell, and complete survival's score."""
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
        factors.fill_start(batches, first, work.inverses, family, reach)
        for n in range(reach):
            total += load(family, n) * load(ahead, n) * harmonic
            harmonic += 1.0 / (shape + n)
        store(cells, (c.HARMONIC, first), total)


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
    cells, sizes = batches.cells, work.sizes
    squares, entries = ranges.guess_sizes(batches, first, rows, sizes)
    pair_cost, by_windows = 1.0 if batches.form == c.STEADY else _BRANCHING_COST, _ENTRY_COST * entries
    limit = work.most_states
    if batches.form != c.STEADY and (
        rows == 1 or lane_sum(load(batches.rates, (c.SURVIVAL, first + 1))) == 0.0
    ):
        pair_cost, limit = _POISSON_COST, min(limit, poisson_steps.MOST_STATES)
        by_windows = _POISSON_ENTRY_COST * entries + _WINDOW_COST * sites * rows
    if not pair_cost * squares <= by_windows:
        return -1
    while True:
        at = kept.start[first]
        for t in range(rows):
            kept.start[first + t], kept.size[first + t] = at, _reach(cells, first + t, sizes[t])
            at += kept.size[first + t] + 1
            if kept.size[first + t] > limit:
                return -1
            rival -= pair_cost * sizes[t] * sizes[t]
        # Attempts that were too narrow count as well, so the waste is at most the rival's own cost.
        if rival < 0.0 or not _forward(batches, first, rows, work):
            return -1
        is_wide_enough = _backward(batches, first, rows, work, kept, scores)
        if not math.isfinite(lane_sum(load(cells, (c.EXPECTED, first)))):  # the backward pass overflowed
            return -1
        if is_wide_enough:
            _finish(batches, first, rows, work, scores)
            return at
        ranges.widen(rows, work.lacking, sizes)
