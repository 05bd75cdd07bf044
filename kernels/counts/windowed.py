"""The forward and backward passes for one site, over a strided window of M in each period.

The forward pass works in logarithms and keeps P(M_t−1 | M_t, data so far), so nothing overflows and the
backward pass is a few matrix products. The exact posterior then judges the windows: they grow while mass
lies at an edge, on coarse grids, and then shrink around the mass until the strides are short enough.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.counts import cells as c
from mcmc_engine.kernels.counts.jit import inner_kernel
from mcmc_engine.kernels.counts.pmf import (
    TINY,
    add_log_factorials,
    exponentiate,
    holds_tail,
    log_factorial,
    log_transition,
    stride_for,
)
from mcmc_engine.kernels.counts.simd import WIDTH, geometric, larger, load, max_of, spread, store, sum_of
from mcmc_engine.kernels.elementary import digamma, exp, log
from mcmc_engine.kernels.jit import Matrix, Vector, scalar_kernel

# Columns of Work.plan.
LOW, STRIDE, NODES, _HIGH, _MEAN, _VARIANCE, _WANTED, _AT = range(8)
# Planes of Work.lines: M, the log filter, the posterior, what turns that into weights, and μ(M).
_STATES, LOG_FILTER, _POSTERIOR, _WEIGHTS, _MEANS = range(5)
PLAN_COLUMNS, LINES = 8, 5

_NOTHING = -1e200
_LARGEST = 1e12
_STEEPEST = 300.0  # the log of the most that a row of a link may rise or fall
_SCOUTING_NODES, _ROUNDS = 32, 60


class Work(NamedTuple):
    plan: Matrix  # (rows of the longest batch, PLAN_COLUMNS)
    lines: Matrix  # (LINES, rows, MOST_NODES)
    links: Matrix  # (2, k): each step's matrix, and the survivors expected in each of its entries
    doubts: Vector  # one number: how many sums were cut short


@inner_kernel
def log_start(batches: c.Batches, rate: float, animals: float) -> float:
    """The law of N_1, without structural zeros."""
    rate, r = max(rate, TINY), batches.shape[0]
    if batches.initial == c.SCALE:
        return -log(max(animals, 1.0))
    if batches.initial == c.NEGATIVE_BINOMIAL:
        rising = math.lgamma(r + animals) - math.lgamma(r) - log_factorial(batches.table, animals)
        return rising - r * math.log1p(rate / r) + animals * (log(rate) - log(rate + r))
    return animals * log(rate) - rate - log_factorial(batches.table, animals)


@inner_kernel
def add_emission(batches: c.Batches, row: int, lane: int, states: Vector, logs: Vector) -> None:
    """Add log Π C(M, y) qᴹ for each M of the states, which are evenly spaced."""
    stride = states[min(1, states.size - 1)] - states[0]
    table, log_missed, counted, constant = batches.table, batches.cells[c.LOG_MISSED, row, lane], 0.0, 0.0
    for k in range(batches.first_count[row], batches.first_count[row + 1]):
        count = batches.counts[k, lane]
        if count > 0.0:
            counted, constant = counted + 1.0, constant + log_factorial(table, count)
            add_log_factorials(table, -1.0, states[0] - count, stride, logs)
    add_log_factorials(table, counted, states[0], stride, logs)
    for i in range(states.size):
        logs[i] += states[i] * log_missed - constant


@scalar_kernel
def _tilted(mean: float, variance: float, reached: float) -> float:
    """A lower bound on a step's variance, once the data have pulled its outcome away from the mean."""
    return max(variance - abs(reached - mean), 0.25 * variance * min(reached / (mean + TINY), 1.0)) + 1e-9


@inner_kernel
def _set_wanted_strides(batches: c.Batches, first: int, lane: int, rows: int, plan: Matrix) -> None:
    """From the variance of M given both its neighbours, taken low in its range, where that is least."""
    cells = batches.cells
    for t in range(rows):
        row, mean = first + t, plan[t, _MEAN]
        low = mean - 2.0 * math.sqrt(plan[t, _VARIANCE])
        room = low - cells[c.LEAST, row, lane]
        if not room > 8.0:
            plan[t, _WANTED] = 1.0
            continue
        precision = 0.0 if t else 1.0 / mean
        for u in range(max(t, 1), min(t + 2, rows)):
            step = c.step_into(batches.rates, batches.form, first + u, lane)
            centre, variance, slope = c.moments(step, plan[u - 1, _MEAN])
            if batches.form > c.LINEAR:
                slope = max(abs(slope), abs(c.moments(step, low)[2]), 0.15 * step.per_head)
            reached = plan[u, _MEAN] + cells[c.REMOVED, first + u, lane]
            precision += (1.0 if u == t else slope * slope) / _tilted(centre, variance, reached)
        precision *= mean / low
        for k in range(batches.first_count[row], batches.first_count[row + 1]):
            precision += batches.counts[k, lane] / (low * (low - batches.counts[k, lane]))
        plan[t, _WANTED] = stride_for(min(1.0 / precision, room * room / 16.0))


@inner_kernel
def _lay_grids(cells: Matrix, first: int, lane: int, rows: int, budget: int, work: Work) -> None:
    plan, at = work.plan, 0.0
    for t in range(rows):
        least = cells[c.LEAST, first + t, lane]
        low = max(np.floor(plan[t, LOW]), least)
        width = max(np.ceil(plan[t, _HIGH]) - low, 1.0)
        stride = max(plan[t, _WANTED], np.ceil(width / (budget - 1)))
        needed = int(np.ceil(width / stride)) + 1
        nodes = (needed + WIDTH - 1) // WIDTH * WIDTH
        low = max(low - (nodes - needed) // 2 * stride, least)
        plan[t, LOW], plan[t, STRIDE], plan[t, NODES], plan[t, _AT] = low, stride, nodes, at
        plan[t, _HIGH] = low + stride * (nodes - 1)
        at += plan[t - 1, NODES] * nodes if t else 0.0
        for i in range(nodes):
            work.lines[_STATES, t, i] = low + stride * i


@inner_kernel
def _link_by_powers(before: int, nodes: int, t: int, removed: float, work: Work) -> bool:
    """Without survivors, each row of the link is a geometric series. False if it could overflow.

    Like `_sum_link`, it leaves the link as weights, but the filter lacks −log N!.
    """
    lines, links, at = work.lines, work.links, int(work.plan[t, _AT])
    low, stride, means = work.plan[t, LOW] + removed, work.plan[t, STRIDE], lines[_MEANS, t]
    starts, ratios, earlier = lines[_WEIGHTS, t], lines[_POSTERIOR, t], lines[LOG_FILTER, t - 1]
    log_middle, top, steepest = log(means[before // 2]), spread(-math.inf), spread(0.0)
    for i in range(before):
        ratios[i] = log(means[i]) - log_middle
    for i in range(0, before, WIDTH):
        tilt = load(ratios, i)
        store(starts, i, load(earlier, i) - load(means, i) + low * tilt)
        top, steepest = larger(top, load(starts, i)), larger(steepest, tilt * tilt)
    if not max_of(steepest) * (stride * nodes) ** 2 < _STEEPEST**2:
        return False
    highest = max_of(top)
    for i in range(before):
        starts[i], ratios[i] = exp(starts[i] - highest), exp(ratios[i] * stride)
    for j in range(0, nodes, WIDTH):
        store(lines, (LOG_FILTER, t, j), 0.0)
    for i in range(before):
        terms, leap = geometric(starts[i], ratios[i])
        for j in range(0, nodes, WIDTH):
            store(links, (0, at + i * nodes + j), terms)
            store(lines, (LOG_FILTER, t, j), load(lines, (LOG_FILTER, t, j)) + terms)
            terms *= leap
    logs = lines[LOG_FILTER, t]
    for j in range(nodes):
        starts[j], logs[j] = 1.0 / logs[j], log(logs[j]) + (highest + (low + stride * j) * log_middle)
    return True


@inner_kernel
def _fill_link(table: Vector, step: c.Step, removed: float, t: int, work: Work) -> None:
    """Each entry becomes the log filter of the M before, plus the log transition."""
    plan, lines, links = work.plan, work.lines, work.links
    before, nodes, at = int(plan[t - 1, NODES]), int(plan[t, NODES]), int(plan[t, _AT])
    earlier, means = lines[_STATES, t - 1], lines[_MEANS, t]
    if step.survival == 0.0:
        for i in range(before):
            log_mean, base = log(means[i]), lines[LOG_FILTER, t - 1, i] - means[i]
            for j in range(0, nodes, WIDTH):
                store(
                    links, (0, at + i * nodes + j), base + log_mean * (load(lines, (_STATES, t, j)) + removed)
                )
        return
    # Only steps near their own mean, or near where the data pull them, can matter.
    centre, _, slope = c.moments(step, plan[t - 1, _MEAN])
    pull = plan[t, _MEAN] + removed - centre
    slack = 15.0 + 2.0 * (plan[t, STRIDE] + abs(slope) * plan[t - 1, STRIDE])
    for i in range(before):
        centre, variance, _ = c.moments(step, earlier[i])
        band = slack + 9.0 * math.sqrt(variance + abs(pull))
        for j in range(nodes):
            after, entry, survivors = lines[_STATES, t, j] + removed, _NOTHING, 0.0
            if min(pull, 0.0) - band < after - centre < max(pull, 0.0) + band:
                entry, survivors = log_transition(table, earlier[i], after, step.survival, means[i])
            links[0, at + i * nodes + j] = lines[LOG_FILTER, t - 1, i] + entry
            links[1, at + i * nodes + j] = survivors


@inner_kernel
def _sum_link(link: Vector, nodes: int, logs: Vector, weights: Vector, totals: Vector) -> None:
    """Put each column's log-sum-exp in logs. The link becomes shares, in columns that sum to 1 / weights."""
    for j in range(0, nodes, WIDTH):
        top = spread(-math.inf)
        for at in range(j, link.size, nodes):
            top = larger(top, load(link, at))
        for at in range(j, link.size, nodes):
            store(link, at, load(link, at) - top)
        store(logs, j, top)
    for at in range(link.size):
        link[at] = exp(link[at])
    for j in range(0, nodes, WIDTH):
        total = spread(0.0)
        for at in range(j, link.size, nodes):
            total += load(link, at)
        store(totals, j, total)
        store(weights, j, 1.0 / total)
    for j in range(nodes):
        logs[j] += log(totals[j])


@inner_kernel
def _forward(batches: c.Batches, first: int, lane: int, rows: int, rate: float, work: Work) -> float:
    plan, lines, nodes = work.plan, work.lines, 0
    for t in range(rows):
        row, nodes, removed = first + t, int(plan[t, NODES]), batches.cells[c.REMOVED, first + t, lane]
        states, logs = lines[_STATES, t, :nodes], lines[LOG_FILTER, t, :nodes]
        if t:
            step, before = c.step_into(batches.rates, batches.form, row, lane), int(plan[t - 1, NODES])
            earlier, means = lines[_STATES, t - 1], lines[_MEANS, t]
            for i in range(before):
                means[i] = max(c.recruits_mean(step, earlier[i]), TINY)
            if step.survival > 0.0 or not _link_by_powers(before, nodes, t, removed, work):
                _fill_link(batches.table, step, removed, t, work)
                link = work.links[0, int(plan[t, _AT]) : int(plan[t, _AT]) + before * nodes]
                _sum_link(link, nodes, logs, lines[_WEIGHTS, t], lines[_POSTERIOR, t])
            if step.survival == 0.0:
                add_log_factorials(batches.table, -1.0, states[0] + removed, plan[t, STRIDE], logs)
        else:
            for i in range(nodes):
                logs[i] = log_start(batches, rate, states[i] + removed)
        add_emission(batches, row, lane, states, logs)
        log_stride = log(plan[t, STRIDE])
        for i in range(nodes):
            logs[i] += log_stride
            lines[_POSTERIOR, t, i] = logs[i]
    last, total = lines[_POSTERIOR, rows - 1, :nodes], 0.0
    top = exponentiate(last)
    for i in range(nodes):
        total += last[i]
    for i in range(nodes):
        last[i] /= total
    return top + log(total)


@inner_kernel
def _backward(rows: int, work: Work) -> None:
    plan, lines = work.plan, work.lines
    for t in range(rows - 1, -1, -1):
        nodes, at, mean, square = int(plan[t, NODES]), int(plan[t, _AT]), spread(0.0), spread(0.0)
        for j in range(0, nodes, WIDTH):
            share, above = load(lines, (_POSTERIOR, t, j)), load(lines, (_STATES, t, j)) - plan[t, LOW]
            mean, square = mean + share * above, square + share * above * above
            store(lines, (_WEIGHTS, t, j), load(lines, (_WEIGHTS, t, j)) * share)
        plan[t, _MEAN] = plan[t, LOW] + sum_of(mean)
        plan[t, _VARIANCE] = max(sum_of(square) - sum_of(mean) ** 2, 0.0)
        for i in range(int(plan[t - 1, NODES]) if t else 0):
            total = spread(0.0)
            for j in range(0, nodes, WIDTH):
                total += load(work.links, (0, at + i * nodes + j)) * load(lines, (_WEIGHTS, t, j))
            lines[_POSTERIOR, t - 1, i] = sum_of(total)


@inner_kernel
def _widen(cells: Matrix, first: int, lane: int, rows: int, work: Work) -> bool:
    """Extend each window whose edge holds mass, further if it holds much. False if there is none."""
    plan, widened = work.plan, False
    for t in range(rows):
        share, last, width = work.lines[_POSTERIOR, t], int(plan[t, NODES]) - 1, plan[t, _HIGH] - plan[t, LOW]
        if plan[t, LOW] > cells[c.LEAST, first + t, lane] and not holds_tail(share[0], share[1]):
            plan[t, LOW], widened = plan[t, LOW] - width * (2.0 if share[0] > 0.01 else 0.3), True
        if not holds_tail(share[last], share[last - 1]):
            plan[t, _HIGH], widened = plan[t, _HIGH] + width * (2.0 if share[last] > 0.01 else 0.3), True
    return widened


@inner_kernel
def _shrink(rows: int, work: Work) -> None:
    plan, lines = work.plan, work.lines
    for t in range(rows):
        low, high = 0, int(plan[t, NODES]) - 1
        while low < high and lines[_POSTERIOR, t, low] < 1e-10:
            low += 1
        while low < high and lines[_POSTERIOR, t, high] < 1e-10:
            high -= 1
        plan[t, LOW] = lines[_STATES, t, low] - 2.0 * plan[t, STRIDE]
        plan[t, _HIGH] = lines[_STATES, t, high] + 2.0 * plan[t, STRIDE]


@inner_kernel
def sum_site(batches: c.Batches, first: int, lane: int, rows: int, rate: float, work: Work) -> float:
    """One site's log-likelihood without Σ y logit p, from the guide's guess. rate is λ."""
    cells, plan, total = batches.cells, work.plan, -math.inf
    for t in range(rows):
        mean, variance = cells[c.MEAN, first + t, lane], cells[c.VARIANCE, first + t, lane]
        plan[t, _MEAN], plan[t, _VARIANCE] = mean, variance
        plan[t, LOW], plan[t, _HIGH] = (
            mean - 5.7 * math.sqrt(variance),
            mean + 5.7 * math.sqrt(variance) + 7.0,
        )
    _set_wanted_strides(batches, first, lane, rows, plan)
    budget, shrunk = 4 * _SCOUTING_NODES, 0
    for attempt in range(_ROUNDS):
        for t in range(rows):
            if not plan[t, _HIGH] < _LARGEST:
                return -math.inf
        _lay_grids(cells, first, lane, rows, budget, work)
        total = _forward(batches, first, lane, rows, rate, work)
        if not total > _NOTHING / 2:
            return -math.inf
        _backward(rows, work)
        _set_wanted_strides(batches, first, lane, rows, plan)
        if _widen(cells, first, lane, rows, work):
            if attempt == 1 and not shrunk:
                budget = _SCOUTING_NODES
            continue
        coarse = False
        for t in range(rows):
            coarse |= plan[t, STRIDE] > 1.15 * plan[t, _WANTED] + (0.9 if plan[t, _WANTED] > 3.0 else 0.0)
        if not coarse:
            return total
        if budget == c.MOST_NODES and shrunk > 3:
            break
        _shrink(rows, work)
        budget, shrunk = min(4 * budget, c.MOST_NODES), shrunk + 1
    work.doubts[0] += 1.0
    for t in range(rows):
        plan[t, LOW] = work.lines[_STATES, t, 0]
    return total


@scalar_kernel
def _blend(planes: Matrix, plane: int, row: int, lane: int, value: float, share: float) -> None:
    planes[plane, row, lane] = (
        value if share == 1.0 else (1 - share) * planes[plane, row, lane] + share * value
    )


@inner_kernel
def score_site(
    batches: c.Batches, first: int, lane: int, rows: int, share: float, work: Work, scores: Matrix
) -> None:
    """Mix the scores and means of the last sum, at this share, into those already there."""
    cells, plan, lines, links = batches.cells, work.plan, work.lines, work.links
    for t in range(rows):
        _blend(cells, c.EXPECTED, first + t, lane, plan[t, _MEAN], share)
    if batches.initial == c.NEGATIVE_BINOMIAL:
        r, harmonic = batches.shape[0], -digamma(batches.shape[0])
        for i in range(int(plan[0, NODES])):
            harmonic += lines[_POSTERIOR, 0, i] * digamma(
                r + lines[_STATES, 0, i] + cells[c.REMOVED, first, lane]
            )
        cells[c.HARMONIC, first, lane] = harmonic
    for t in range(1, rows):
        row, nodes, at = first + t, int(plan[t, NODES]), int(plan[t, _AT])
        step, removed = c.step_into(batches.rates, batches.form, row, lane), cells[c.REMOVED, row, lane]
        by_survival = plan[t, _MEAN] + removed - step.survival * plan[t - 1, _MEAN]
        by_inflow = by_per_head = by_crowding = 0.0
        for i in range(int(plan[t - 1, NODES])):
            total, mean = spread(0.0), lines[_MEANS, t, i]
            for j in range(0, nodes, WIDTH):
                recruits = load(lines, (_STATES, t, j)) + removed
                if step.survival > 0.0:
                    recruits -= load(links, (1, at + i * nodes + j))
                total += load(links, (0, at + i * nodes + j)) * load(lines, (_WEIGHTS, t, j)) * recruits
            by_log_mean = sum_of(total) - lines[_POSTERIOR, t - 1, i] * mean
            by_births = by_log_mean * (1.0 - step.inflow / mean)
            by_survival -= sum_of(total)
            by_inflow += by_log_mean - by_births
            by_per_head += by_births
            if batches.form > c.LINEAR:
                by_crowding -= by_births * c.density(batches.form, lines[_STATES, t - 1, i])
        for plane, value in enumerate((by_survival, by_inflow, by_per_head, by_crowding)):
            _blend(scores, plane, row, lane, value, share)
