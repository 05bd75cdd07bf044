"""Where the window of M lies in each period, and how long its stride may be."""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Array, Matrix, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.compiler.simd import WIDTH
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts.pmf import TINY, holds_tail, stride_for

# Columns of Work.plan.
LOW, STRIDE, NODES, HIGH, MEAN, VARIANCE, WANTED, AT = range(8)
# Planes of Work.lines: M, the log filter, the posterior, what turns that into weights, and μ(M).
STATES, LOG_FILTER, POSTERIOR, WEIGHTS, MEANS = range(5)
PLAN_COLUMNS, LINES, MOST_TERMS = 8, 5, 2048

NOTHING = -1e200


class Work(NamedTuple):
    plan: Matrix  # (rows of the longest batch, PLAN_COLUMNS)
    lines: Matrix  # (LINES, rows, MOST_NODES)
    links: Matrix  # (2, k): each step's matrix, and the survivors expected in each of its entries
    terms: Matrix  # (3, MOST_TERMS): scratch for one row of a link
    doubts: Vector  # one number: how many sums were cut short


class Windows(NamedTuple):
    """A variant is 1 for the sum that starts a site empty, under zero inflation, and else 0."""

    batches: c.Batches
    choices: c.Choices
    work: Work
    moment_work: Array
    # What a sum leaves behind for a draw.
    grids: Array  # (slots, variants, 3, rows, 8): LOW, STRIDE and NODES
    log_filters: Array  # (slots, variants, rows, MOST_NODES, 8)
    structural: Array  # (slots, batches, 8)


@scalar_kernel
def _tilted(mean: float, variance: float, reached: float) -> float:
    """A lower bound on a step's variance, once the data have pulled its outcome away from the mean."""
    return max(variance - abs(reached - mean), 0.25 * variance * min(reached / (mean + TINY), 1.0)) + 1e-9


@inner_kernel
def set_wanted_strides(batches: c.Batches, first: int, lane: int, rows: int, plan: Matrix) -> None:
    """From the variance of M given both its neighbours, taken low in its range, where that is least."""
    cells = batches.cells
    for t in range(rows):
        row, mean = first + t, plan[t, MEAN]
        low = mean - 2.0 * math.sqrt(plan[t, VARIANCE])
        room = low - cells[c.LEAST, row, lane]
        if not room > 8.0:
            plan[t, WANTED] = 1.0
            continue
        precision = 0.0 if t else 1.0 / mean
        for u in range(max(t, 1), min(t + 2, rows)):
            step = c.step_into(batches.rates, batches.form, first + u, lane)
            centre, variance, slope = c.moments(step, plan[u - 1, MEAN])
            if batches.form > c.LINEAR:
                slope = max(abs(slope), abs(c.moments(step, low)[2]), 0.15 * step.per_head)
            reached = plan[u, MEAN] + cells[c.REMOVED, first + u, lane]
            precision += (1.0 if u == t else slope * slope) / _tilted(centre, variance, reached)
        precision *= mean / low
        for k in range(batches.first_count[row], batches.first_count[row + 1]):
            precision += batches.counts[k, lane] / (low * (low - batches.counts[k, lane]))
        stride = stride_for(min(1.0 / precision, room * room / 16.0))
        if t and batches.rates[c.SURVIVAL, row, lane] > 0.0:
            # The survivors' stride must divide this one, so it gets many divisors.
            power = 1.0
            while 4.0 * power <= stride:
                power *= 2.0
            stride = np.floor(stride / power) * power
        plan[t, WANTED] = stride


@inner_kernel
def lay_grids(cells: Matrix, first: int, lane: int, rows: int, budget: int, work: Work) -> None:
    plan, at = work.plan, 0.0
    for t in range(rows):
        least = cells[c.LEAST, first + t, lane]
        low = max(np.floor(plan[t, LOW]), least)
        width = max(np.ceil(plan[t, HIGH]) - low, 1.0)
        stride = max(plan[t, WANTED], np.ceil(width / (budget - 1)))
        needed = int(np.ceil(width / stride)) + 1
        nodes = (needed + WIDTH - 1) // WIDTH * WIDTH
        low = max(low - (nodes - needed) // 2 * stride, least)
        plan[t, LOW], plan[t, STRIDE], plan[t, NODES], plan[t, AT] = low, stride, nodes, at
        plan[t, HIGH] = low + stride * (nodes - 1)
        at += plan[t - 1, NODES] * nodes if t else 0.0
        for i in range(nodes):
            work.lines[STATES, t, i] = low + stride * i


@inner_kernel
def widen(cells: Matrix, first: int, lane: int, rows: int, work: Work) -> bool:
    """Extend each window whose edge holds mass, further if it holds much. False if there is none."""
    plan, widened = work.plan, False
    for t in range(rows):
        share, last, width = work.lines[POSTERIOR, t], int(plan[t, NODES]) - 1, plan[t, HIGH] - plan[t, LOW]
        if plan[t, LOW] > cells[c.LEAST, first + t, lane] and not holds_tail(share[0], share[1]):
            plan[t, LOW], widened = plan[t, LOW] - width * (2.0 if share[0] > 0.01 else 0.3), True
        if not holds_tail(share[last], share[last - 1]):
            plan[t, HIGH], widened = plan[t, HIGH] + width * (2.0 if share[last] > 0.01 else 0.3), True
    return widened


@inner_kernel
def shrink(rows: int, work: Work) -> bool:
    """Close each window around its mass. False if that leaves every one nearly as wide."""
    plan, lines, narrower = work.plan, work.lines, False
    for t in range(rows):
        low, high = 0, int(plan[t, NODES]) - 1
        while low < high and lines[POSTERIOR, t, low] < 1e-10:
            low += 1
        while low < high and lines[POSTERIOR, t, high] < 1e-10:
            high -= 1
        plan[t, LOW] = lines[STATES, t, low] - 2.0 * plan[t, STRIDE]
        plan[t, HIGH] = lines[STATES, t, high] + 2.0 * plan[t, STRIDE]
        narrower |= high - low + 4 < 0.7 * plan[t, NODES]
    return narrower
