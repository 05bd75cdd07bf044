"""The step from one window to the next.

A link is a matrix from each M of one window to each of the next. Its columns are left in proportion to
P(M_t−1 | M_t, data so far), so nothing overflows, and the backward pass is a few matrix products.
"""

import math

import numpy as np

from mcmc_engine.kernels.compiler.jit import Matrix, Vector, inner_kernel
from mcmc_engine.kernels.compiler.simd import (
    WIDTH,
    geometric,
    if_less,
    lane_sum,
    larger,
    load,
    max_of,
    splat,
    store,
)
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts.pmf import (
    TINY,
    add_log_factorials,
    as_float,
    exponentiate,
    likeliest_survivors,
    log_factorial,
    log_transition,
    stride_for,
)
from mcmc_engine.kernels.hmm.open_counts.windows import (
    AT,
    LOG_FILTER,
    LOW,
    MEAN,
    MEANS,
    NODES,
    NOTHING,
    POSTERIOR,
    STATES,
    STRIDE,
    WEIGHTS,
    Work,
)
from mcmc_engine.kernels.numerics.elementary import exp, log

_STEEPEST = 300.0  # the log of the most that a row of a link may rise
_LEAST_COLUMN = 1e-150  # far above what a row that began by underflowing can then rise to


@inner_kernel
def _gentle_stretch(low: float, stride: float, nodes: int, least: float, most: float) -> tuple[int, float]:
    """How many nodes from `low` on can share one scale, and the log of the mean to scale them by.

    least and most bound the log means.
    """
    while True:
        span = stride * nodes
        log_middle = min(max(log(low + 0.5 * span), least), most)
        is_gentle = (most - log_middle) * span < _STEEPEST and span * span < 4.0 * _STEEPEST * (
            low + 0.5 * span
        )
        if is_gentle or nodes == WIDTH:
            return nodes, log_middle
        nodes = (nodes + WIDTH) // (2 * WIDTH) * WIDTH


@inner_kernel
def _link_by_powers(before: int, nodes: int, t: int, removed: float, work: Work) -> bool:
    """Without survivors, each row of the link is a geometric series. False if it leaves a float's range.

    Like `_sum_link`, it leaves the link as weights, but the filter lacks −log N!.
    """
    lines, links, at, stride = work.lines, work.links, int(work.plan[t, AT]), work.plan[t, STRIDE]
    means, earlier, logs = lines[MEANS, t], lines[LOG_FILTER, t - 1], lines[LOG_FILTER, t]
    log_means, starts, ratios = work.terms[0], work.terms[1], work.terms[2]
    for i in range(before):
        log_means[i] = log(means[i])
    least, most, first = splat(-math.inf), splat(-math.inf), 0
    for i in range(0, before, WIDTH):
        least, most = larger(least, 0.0 - load(log_means, i)), larger(most, load(log_means, i))
    while first < nodes:
        low, top = work.plan[t, LOW] + removed + stride * first, splat(-math.inf)
        count, log_middle = _gentle_stretch(low, stride, nodes - first, -max_of(least), max_of(most))
        if not (max_of(most) - log_middle) * stride * count < _STEEPEST:
            return False
        for i in range(0, before, WIDTH):
            tilt = load(log_means, i) - log_middle
            store(ratios, i, tilt * stride)
            store(starts, i, load(earlier, i) - load(means, i) + low * tilt)
            top = larger(top, load(starts, i))
        highest = max_of(top)
        for i in range(before):
            starts[i], ratios[i] = exp(starts[i] - highest), exp(ratios[i])
        totals, weights = logs[first : first + count], lines[WEIGHTS, t, first:]
        for j in range(0, count, WIDTH):
            store(totals, j, 0.0)
        for i in range(before):
            terms, leap = geometric(starts[i], ratios[i])
            for j in range(0, count, WIDTH):
                store(links, (0, at + i * nodes + first + j), terms)
                store(totals, j, load(totals, j) + terms)
                terms *= leap
        for j in range(0, count, WIDTH):
            if lane_sum(if_less(_LEAST_COLUMN, load(totals, j), 0.0, 1.0)) > 0.0:
                return False
        for j in range(count):
            weights[j] = 1.0 / totals[j]
            totals[j] = log(totals[j]) + (highest + (low + stride * as_float(j)) * log_middle)
        first += count
    return True


@inner_kernel
def _convolve_row(
    table: Vector,
    sizes: tuple[float, float, float, float],
    survival: float,
    mean: float,
    logs: Vector,
    survivors: Vector,
    terms: Matrix,
) -> bool:
    """`log_transition` to a whole grid of N, from one strided distribution of survivors and one of recruits.

    sizes are M, the first N, the stride, and the N that matters most: both distributions are tilted to peak
    at its split, which keeps their products in range. False if that would take too many terms.
    """
    before, after, stride, likeliest = sizes
    if logs.size < 4 or not (survival < 1.0 and mean > 1e-100):
        return False
    odds = min(mean * (1.0 - survival) / survival, 1e100)
    low, low_variance = likeliest_survivors(before, after, odds)
    high, high_variance = likeliest_survivors(before, after + stride * (logs.size - 1), odds)
    margin = 6.0 * math.sqrt(max(low_variance, high_variance)) + 7.0
    low, high = max(np.floor(low - margin), 0.0), min(np.ceil(high + margin), before)
    parts = int(np.ceil(stride / stride_for(min(low_variance, high_variance))))
    while parts < 64 and int(stride) % parts:
        parts += 1
    pace = stride / parts
    count = int((high - low) / pace) + 1
    padded = (count + WIDTH - 1) // WIDTH * WIDTH
    reach = (padded + parts * (logs.size - 1) + WIDTH - 1) // WIDTH * WIDTH
    if parts >= 64 or reach > terms.shape[1]:
        return False
    # Survivors run down from `high`, so that recruits run up.
    barren = min(int(max(np.ceil((high - after) / pace), 0.0)), reach)
    fewest = after - high + barren * pace
    typical = likeliest - likeliest_survivors(before, likeliest, odds)[0] + 0.5
    tilt, log_typical = log(typical / mean), log(typical)
    slope = log_typical - log(odds)
    staying, joining, weighted = terms[0, :count], terms[1, barren:reach], terms[2]
    for i in range(count):
        staying[i] = (high - as_float(i) * pace) * slope
    add_log_factorials(table, -1.0, high, -pace, staying)
    add_log_factorials(table, -1.0, before - high, pace, staying)
    for i in range(joining.size):
        joining[i] = (fewest + as_float(i) * pace) * log_typical
    add_log_factorials(table, -1.0, fewest, pace, joining)
    common = exponentiate(staying) + exponentiate(joining) + log(pace) - mean
    common += log_factorial(table, before) + before * log(1.0 - survival)
    for i in range(count, padded):
        terms[0, i] = 0.0
    for i in range(barren):
        terms[1, i] = 0.0
    for i in range(padded):
        weighted[i] = terms[0, i] * as_float(i)
    for j in range(logs.size):
        total = moment = splat(0.0)
        for i in range(max(barren - j * parts, 0) // WIDTH * WIDTH, padded, WIDTH):
            recruits = load(terms, (1, j * parts + i))
            total, moment = total + load(terms, (0, i)) * recruits, moment + load(weighted, i) * recruits
        logs[j], survivors[j] = lane_sum(total), lane_sum(moment)
    for j in range(logs.size):
        survivors[j] = high - pace * survivors[j] / max(logs[j], TINY)
    for j in range(logs.size):
        logs[j] = max(log(logs[j]) + common - tilt * (after + as_float(j) * stride), NOTHING)
    return True


@inner_kernel
def _fill_link(table: Vector, step: c.Transition, removed: float, t: int, work: Work) -> None:
    """Each entry becomes the log filter of the M before, plus the log transition."""
    plan, lines, links = work.plan, work.lines, work.links
    before, nodes, at = int(plan[t - 1, NODES]), int(plan[t, NODES]), int(plan[t, AT])
    earlier, means = lines[STATES, t - 1], lines[MEANS, t]
    if step.survival == 0.0:
        for i in range(before):
            log_mean, base = log(means[i]), lines[LOG_FILTER, t - 1, i] - means[i]
            for j in range(0, nodes, WIDTH):
                store(
                    links, (0, at + i * nodes + j), base + log_mean * (load(lines, (STATES, t, j)) + removed)
                )
        return
    # Only steps near their own mean, or near where the data pull them, can matter.
    centre, _, slope = c.moments(step, plan[t - 1, MEAN])
    low, stride = plan[t, LOW] + removed, plan[t, STRIDE]
    shift, slack = plan[t, MEAN] + removed - centre, 15.0 + 2.0 * (stride + abs(slope) * plan[t - 1, STRIDE])
    for i in range(before):
        centre, variance, _ = c.moments(step, earlier[i])
        band = slack + 9.0 * math.sqrt(variance + abs(shift))
        first = int(min(max((centre + min(shift, 0.0) - band - low) / stride, 0.0), nodes))
        stop = int(min(max((centre + max(shift, 0.0) + band - low) / stride + 1.0, first), nodes))
        row = at + i * nodes
        for j in range(0, nodes, WIDTH):
            store(links, (0, row + j), NOTHING)
            store(links, (1, row + j), 0.0)
        logs, survivors = links[0, row + first : row + stop], links[1, row + first : row + stop]
        after = low + first * stride
        likeliest = min(max(np.floor(centre + shift), after), low + (stop - 1) * stride)
        sizes = earlier[i], after, stride, likeliest
        if not _convolve_row(table, sizes, step.survival, means[i], logs, survivors, work.terms):
            for j in range(logs.size):
                logs[j], survivors[j] = log_transition(
                    table, earlier[i], after + j * stride, step.survival, means[i]
                )
        for j in range(logs.size):
            logs[j] += lines[LOG_FILTER, t - 1, i]


@inner_kernel
def _sum_link(link: Vector, nodes: int, logs: Vector, weights: Vector, totals: Vector) -> None:
    """Put each column's log-sum-exp in logs. The link becomes shares, in columns that sum to 1 / weights."""
    for j in range(0, nodes, WIDTH):
        top = splat(-math.inf)
        for at in range(j, link.size, nodes):
            top = larger(top, load(link, at))
        for at in range(j, link.size, nodes):
            store(link, at, load(link, at) - top)
        store(logs, j, top)
    for at in range(link.size):
        link[at] = exp(link[at])
    for j in range(0, nodes, WIDTH):
        total = splat(0.0)
        for at in range(j, link.size, nodes):
            total += load(link, at)
        store(totals, j, total)
        store(weights, j, 1.0 / total)
    for j in range(nodes):
        logs[j] += log(totals[j])


@inner_kernel
def advance(table: Vector, step: c.Transition, removed: float, t: int, work: Work) -> None:
    """Make the link into period t, and the log filter there before its counts."""
    plan, lines = work.plan, work.lines
    before, nodes, at = int(plan[t - 1, NODES]), int(plan[t, NODES]), int(plan[t, AT])
    earlier, means, logs = lines[STATES, t - 1], lines[MEANS, t], lines[LOG_FILTER, t, :nodes]
    for i in range(before):
        means[i] = max(c.recruits_mean(step, earlier[i]), TINY)
    if step.survival > 0.0 or not _link_by_powers(before, nodes, t, removed, work):
        _fill_link(table, step, removed, t, work)
        _sum_link(
            work.links[0, at : at + before * nodes], nodes, logs, lines[WEIGHTS, t], lines[POSTERIOR, t]
        )
    if step.survival == 0.0:
        add_log_factorials(table, -1.0, plan[t, LOW] + removed, plan[t, STRIDE], logs)
