"""Exact draws at the sites that were summed over windows.

A site is drawn backward from its filters, and each M then moves from the grid to the integers
between its nodes.
"""

import numpy as np

from mcmc_engine.kernels.compiler.jit import Array, Generator, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.compiler.simd import WIDTH
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts.pmf import (
    TINY,
    add_log_factorials,
    draw_survivors,
    exponentiate,
    log_transition,
    pick,
)
from mcmc_engine.kernels.hmm.open_counts.windowed import add_emission, fill_log_start
from mcmc_engine.kernels.hmm.open_counts.windows import LOW, NODES, STRIDE, Windows
from mcmc_engine.kernels.numerics.elementary import exp, log


@inner_kernel
def _add_onward(table: Vector, step: c.Transition, states: Vector, after: float, logs: Vector) -> None:
    """Add the log transition from each of the states to `after`, up to a constant."""
    if step.survival == 0.0:
        for i in range(states.size):
            mean = max(c.recruits_mean(step, states[i]), TINY)
            logs[i] += after * log(mean) - mean
    else:
        for i in range(states.size):
            logs[i] += log_transition(
                table, states[i], after, step.survival, c.recruits_mean(step, states[i])
            )[0]


@inner_kernel
def _draw_node(
    rng: Generator,
    batches: c.Batches,
    row: int,
    lane: int,
    after: float,
    grid: Array,
    log_filters: Array,
    lines: Matrix,
) -> float:
    """M on a row's grid, given the data so far and the next N, which is −1 if there is none."""
    nodes = int(grid[NODES, row, lane])
    states, logs = lines[0, :nodes], lines[1, :nodes]
    for i in range(nodes):
        states[i], logs[i] = grid[LOW, row, lane] + i * grid[STRIDE, row, lane], log_filters[row, i, lane]
    if after >= 0.0:
        step = c.step_into(batches.rates, batches.form, row + 1, lane)
        _add_onward(batches.table, step, states, after, logs)
    exponentiate(logs)
    return states[pick(rng, logs)]


@inner_kernel
def _set_conditional(
    batches: c.Batches, row: int, lane: int, before: float, after: float, states: Vector, logs: Vector
) -> None:
    """The log distribution of M given its neighbours, each −1 where there is none."""
    step, removed = c.step_into(batches.rates, batches.form, row, lane), batches.cells[c.REMOVED, row, lane]
    mean = max(c.recruits_mean(step, max(before, 0.0)), TINY)
    first, stride = states[0] + removed, states[min(1, states.size - 1)] - states[0]
    if before < 0.0:
        fill_log_start(batches, step.inflow, first, stride, logs)
    elif step.survival == 0.0:
        log_mean = log(mean)
        for i in range(states.size):
            logs[i] = (states[i] + removed) * log_mean
        add_log_factorials(batches.table, -1.0, first, stride, logs)
    else:
        for i in range(states.size):
            logs[i] = log_transition(batches.table, before, states[i] + removed, step.survival, mean)[0]
    add_emission(batches, row, lane, states, logs)
    if after >= 0.0:
        _add_onward(
            batches.table, c.step_into(batches.rates, batches.form, row + 1, lane), states, after, logs
        )


@inner_kernel
def _draw_between_nodes(
    rng: Generator,
    batches: c.Batches,
    row: int,
    lane: int,
    before: float,
    after: float,
    grid: Array,
    lines: Matrix,
) -> float:
    """M on all integers, by rejection under steps laid over its distribution."""
    nodes, low, stride = int(grid[NODES, row, lane]), grid[LOW, row, lane], grid[STRIDE, row, lane]
    states, heights, roofs = lines[0, :nodes], lines[1, :nodes], lines[2, : nodes - 1]
    for i in range(nodes):
        states[i] = low + i * stride
    _set_conditional(batches, row, lane, before, after, states, heights)
    top = exponentiate(heights)
    for i in range(nodes - 1):
        roofs[i] = max(heights[i], heights[i + 1])
    for i in range(1, nodes - 1):
        if heights[i] > max(heights[i - 1], 1e-9) and heights[i] >= heights[i + 1]:
            # A parabola would rise above its highest node by an eighth of the second difference at most.
            rise = min(1.02 * (heights[i] ** 2 / (heights[i - 1] * heights[i + 1])) ** 0.15, 10.0)
            roofs[i - 1] = roofs[i] = heights[i] * rise
    for _ in range(1000):
        i = pick(rng, roofs)
        states[0] = low + i * stride + np.floor(rng.random() * stride)
        _set_conditional(batches, row, lane, before, after, states[:1], heights[:1])
        if rng.random() * roofs[i] < exp(heights[0] - top):
            break
    return states[0]


@bound_kernel
def draw_windows(rng: Generator, flat: Vector, data: Windows) -> None:
    """Fill those sites' observed rows of both planes of a draw."""
    batches, batch, slot = data.batches, data.choices.cursor[c.BATCH], data.choices.cursor[c.SLOT]
    first, out, lines = (
        batches.first_row[batch],
        flat.reshape(2, batches.rates.shape[1], WIDTH),
        data.work.terms,
    )
    for lane in range(c.sites_of(batches, batch)):
        if data.choices.method[slot, batch, lane] != c.BY_WINDOWS:
            continue
        variant, after = int(rng.random() < data.structural[slot, batch, lane]), -1.0
        grid, filters = data.grids[slot, variant], data.log_filters[slot, variant]
        for row in range(first + batches.observed[batch, lane] - 1, first - 1, -1):
            animals = _draw_node(rng, batches, row, lane, after, grid, filters, lines)
            removed, before = batches.cells[c.REMOVED, row, lane], -1.0
            if grid[STRIDE, row, lane] > 1.0:
                # The node serves only to draw the M before it, whose distribution is the same on either grid.
                if row > first:
                    before = _draw_node(rng, batches, row - 1, lane, animals + removed, grid, filters, lines)
                animals = _draw_between_nodes(rng, batches, row, lane, before, after, grid, lines)
            if after >= 0.0:
                step = c.step_into(batches.rates, batches.form, row + 1, lane)
                mean = c.recruits_mean(step, animals)
                out[c.SURVIVORS, row + 1, lane] = draw_survivors(rng, animals, after, step.survival, mean)
            out[c.ANIMALS, row, lane] = after = animals + removed
