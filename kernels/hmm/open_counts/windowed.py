"""The forward and backward passes for one site, over a strided window of M in each period.

The exact posterior judges the windows: they grow while mass lies at an edge, on coarse grids, and then
shrink around the mass until the strides are short enough.
"""

import math

from mcmc_engine.kernels.compiler.jit import Matrix, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.compiler.simd import WIDTH, lane_sum, load, splat, store
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts.links import advance
from mcmc_engine.kernels.hmm.open_counts.pmf import (
    TINY,
    add_log_factorials,
    exponentiate,
    log_factorial,
    stirling,
)
from mcmc_engine.kernels.hmm.open_counts.windows import (
    AT,
    HIGH,
    LOG_FILTER,
    LOW,
    MEAN,
    MEANS,
    NODES,
    NOTHING,
    POSTERIOR,
    STATES,
    STRIDE,
    VARIANCE,
    WANTED,
    WEIGHTS,
    Work,
    lay_grids,
    set_wanted_strides,
    shrink,
    widen,
)
from mcmc_engine.kernels.numerics.elementary import digamma, log

_LARGEST = 1e12
_SCOUTING_NODES, _ROUNDS = 32, 60
# Strides this many times too long, on the finest grid, give a posterior that only misleads further passes.
_FAR_TOO_COARSE, _HOPELESS_PASSES = 2.0, 2


@inner_kernel
def fill_log_start(batches: c.Batches, rate: float, first: float, stride: float, logs: Vector) -> None:
    """The distribution of N_1 at first, first + stride and so on, without structural zeros."""
    rate, r = max(rate, TINY), batches.shape[0]
    if batches.initial == c.SCALE:
        for i in range(logs.size):
            logs[i] = -log(max(first + i * stride, 1.0))
        return
    dispersed = batches.initial == c.NEGATIVE_BINOMIAL
    slope = log(rate / (rate + r) if dispersed else rate)
    constant = -math.lgamma(r) - r * math.log1p(rate / r) if dispersed else -rate
    for i in range(logs.size):
        logs[i] = constant + (first + i * stride) * slope
    if dispersed and r + first > 100.0:
        for i in range(logs.size):
            logs[i] += stirling(r - 1.0 + first + i * stride)
    elif dispersed:
        for i in range(logs.size):
            logs[i] += math.lgamma(r + first + i * stride)
    add_log_factorials(batches.table, -1.0, first, stride, logs)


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


@inner_kernel
def _forward(batches: c.Batches, first: int, lane: int, rows: int, rate: float, work: Work) -> float:
    plan, lines, nodes = work.plan, work.lines, 0
    for t in range(rows):
        row, nodes, removed = first + t, int(plan[t, NODES]), batches.cells[c.REMOVED, first + t, lane]
        states, logs = lines[STATES, t, :nodes], lines[LOG_FILTER, t, :nodes]
        if t:
            advance(batches.table, c.step_into(batches.rates, batches.form, row, lane), removed, t, work)
        else:
            fill_log_start(batches, rate, states[0] + removed, plan[t, STRIDE], logs)
        add_emission(batches, row, lane, states, logs)
        log_stride = log(plan[t, STRIDE])
        for i in range(nodes):
            logs[i] += log_stride
            lines[POSTERIOR, t, i] = logs[i]
    last, total = lines[POSTERIOR, rows - 1, :nodes], 0.0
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
        nodes, at, mean, square = int(plan[t, NODES]), int(plan[t, AT]), splat(0.0), splat(0.0)
        for j in range(0, nodes, WIDTH):
            share, above = load(lines, (POSTERIOR, t, j)), load(lines, (STATES, t, j)) - plan[t, LOW]
            mean, square = mean + share * above, square + share * above * above
            store(lines, (WEIGHTS, t, j), load(lines, (WEIGHTS, t, j)) * share)
        plan[t, MEAN] = plan[t, LOW] + lane_sum(mean)
        plan[t, VARIANCE] = max(lane_sum(square) - lane_sum(mean) ** 2, 0.0)
        if t > 0:
            for i in range(int(plan[t - 1, NODES])):
                total = splat(0.0)
                for j in range(0, nodes, WIDTH):
                    total += load(work.links, (0, at + i * nodes + j)) * load(lines, (WEIGHTS, t, j))
                lines[POSTERIOR, t - 1, i] = lane_sum(total)


@scalar_kernel
def _reach_down(step: c.Transition, t: int, least_before: float, plan: Matrix) -> None:
    """Under crowding, either end of the window before may lead to few animals, or none.

    The smoother sees only the boom in between, and the window's edge would show no mass.
    """
    fewest = max(plan[t - 1, LOW], least_before)
    lowest = min(c.recruits_mean(step, fewest), c.recruits_mean(step, plan[t - 1, HIGH]))
    plan[t, LOW] = min(plan[t, LOW], lowest - math.sqrt(lowest))


@scalar_kernel
def _coarsest(rows: int, plan: Matrix) -> float:
    """The largest ratio of a stride to the one that is wanted."""
    ratio = 0.0
    for t in range(rows):
        ratio = max(ratio, plan[t, STRIDE] / plan[t, WANTED])
    return ratio


@inner_kernel
def sum_site(batches: c.Batches, first: int, lane: int, rows: int, rate: float, work: Work) -> float:
    """One site's log-likelihood without Σ y logit p, from the smoother's guess. rate is λ."""
    cells, plan, total = batches.cells, work.plan, -math.inf
    for t in range(rows):
        mean, variance = cells[c.MEAN, first + t, lane], cells[c.VARIANCE, first + t, lane]
        plan[t, MEAN], plan[t, VARIANCE] = mean, variance
        plan[t, LOW], plan[t, HIGH] = (
            mean - 5.7 * math.sqrt(variance),
            mean + 5.7 * math.sqrt(variance) + 7.0,
        )
        if t and batches.form > c.LINEAR:
            _reach_down(
                c.step_into(batches.rates, batches.form, first + t, lane),
                t,
                cells[c.LEAST, first + t - 1, lane],
                plan,
            )
    set_wanted_strides(batches, first, lane, rows, plan)
    budget, shrunk, hopeless = 4 * _SCOUTING_NODES, 0, 0
    for attempt in range(_ROUNDS):
        for t in range(rows):
            if not plan[t, HIGH] < _LARGEST:
                return -math.inf
        lay_grids(cells, first, lane, rows, budget, work)
        total = _forward(batches, first, lane, rows, rate, work)
        if not total > NOTHING / 2:
            return -math.inf
        _backward(rows, work)
        set_wanted_strides(batches, first, lane, rows, plan)
        hopeless += budget == c.MOST_NODES and _coarsest(rows, plan) > _FAR_TOO_COARSE
        if hopeless == _HOPELESS_PASSES:
            break
        if widen(cells, first, lane, rows, work):
            if attempt == 1 and not shrunk:
                budget = _SCOUTING_NODES
            continue
        coarse = False
        for t in range(rows):
            coarse |= plan[t, STRIDE] > 1.15 * plan[t, WANTED] + (0.9 if plan[t, WANTED] > 3.0 else 0.0)
        if not coarse:
            return total
        narrower = shrink(rows, work)
        if budget == c.MOST_NODES and (shrunk > 3 or (shrunk and not narrower)):
            break
        budget, shrunk = min(4 * budget, c.MOST_NODES), shrunk + 1
    work.doubts[0] += 1.0
    for t in range(rows):
        plan[t, LOW] = work.lines[STATES, t, 0]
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
        _blend(cells, c.EXPECTED, first + t, lane, plan[t, MEAN], share)
    if batches.initial == c.NEGATIVE_BINOMIAL:
        r, harmonic = batches.shape[0], -digamma(batches.shape[0])
        for i in range(int(plan[0, NODES])):
            harmonic += lines[POSTERIOR, 0, i] * digamma(
                r + lines[STATES, 0, i] + cells[c.REMOVED, first, lane]
            )
        cells[c.HARMONIC, first, lane] = harmonic
    for t in range(1, rows):
        row, nodes, at = first + t, int(plan[t, NODES]), int(plan[t, AT])
        step, removed = c.step_into(batches.rates, batches.form, row, lane), cells[c.REMOVED, row, lane]
        by_survival = plan[t, MEAN] + removed - step.survival * plan[t - 1, MEAN]
        by_inflow = by_per_head = by_crowding = 0.0
        all_born = step.survival == step.inflow == 0.0 and batches.form == c.LINEAR
        if all_born:
            by_survival, by_per_head = 0.0, by_survival - step.per_head * plan[t - 1, MEAN]
        if not all_born:
            for i in range(int(plan[t - 1, NODES])):
                total, mean = splat(0.0), lines[MEANS, t, i]
                for j in range(0, nodes, WIDTH):
                    recruits = load(lines, (STATES, t, j)) + removed
                    if step.survival > 0.0:
                        recruits -= load(links, (1, at + i * nodes + j))
                    total += load(links, (0, at + i * nodes + j)) * load(lines, (WEIGHTS, t, j)) * recruits
                by_log_mean = lane_sum(total) - lines[POSTERIOR, t - 1, i] * mean
                by_births = by_log_mean * (1.0 - step.inflow / mean)
                by_survival -= lane_sum(total)
                by_inflow += by_log_mean - by_births
                by_per_head += by_births
                if batches.form > c.LINEAR:
                    by_crowding -= by_births * c.density(batches.form, lines[STATES, t - 1, i])
        for plane, value in enumerate((by_survival, by_inflow, by_per_head, by_crowding)):
            _blend(scores, plane, row, lane, value, share)
