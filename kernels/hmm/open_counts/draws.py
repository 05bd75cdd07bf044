"""Exact draws of N and of the survivors, from the messages that the likelihood left.

A batch is drawn forward in time, given P(later data | N). A windowed site is drawn backward from its
filters, and each M then moves from the grid to the integers between its nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import log_density, record
from mcmc_engine.kernels.compiler.jit import (
    Generator,
    Integers,
    Matrix,
    Vector,
    bound_kernel,
    inner_kernel,
    scalar_kernel,
)
from mcmc_engine.kernels.compiler.simd import WIDTH, Lanes, if_less, load, max_of, splat, store
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts import passes
from mcmc_engine.kernels.hmm.open_counts.batched import fill_start, recruit_band
from mcmc_engine.kernels.hmm.open_counts.cells import ANIMALS, MOST_ANIMALS, SURVIVORS
from mcmc_engine.kernels.hmm.open_counts.pmf import (
    TINY,
    add_log_factorials,
    draw_survivors,
    exponentiate,
    log_transition,
    pick,
)
from mcmc_engine.kernels.hmm.open_counts.windowed import add_emission, fill_log_start
from mcmc_engine.kernels.hmm.open_counts.windows import LOW, NODES, STRIDE
from mcmc_engine.kernels.numerics.elementary import exp, log


class Drawing(NamedTuple):
    likelihood: int  # the handle of the Density that fills `kept`
    inputs: Vector
    batches: c.Batches
    kept: tuple[c.Messages, c.Messages]
    in_use: Integers
    lineages: c.LineagePlan
    spare: Matrix  # (3, states, 8)
    inverses: Vector
    lines: Matrix  # (3, MOST_NODES)


@inner_kernel
def _pick_lanes(rng: Generator, weights: Matrix, size: int) -> Lanes:
    """An index for each lane. The weights become their running sums."""
    total, index = splat(0.0), splat(0.0)
    for n in range(size):
        total += load(weights, n)
        store(weights, n, total)
    for lane in range(WIDTH):
        weights[size, lane] = 1.0 - rng.random()
    target = total * load(weights, size)
    for n in range(size - 1):
        index += if_less(load(weights, n), target, 1.0, 0.0)
    return index


@inner_kernel
def _draw_batch(rng: Generator, first: int, rows: int, kept: c.Messages, data: Drawing, out: Matrix) -> None:
    batches, inverses, pool = data.batches, data.inverses, kept.pool
    weights, recruits, onward = data.spare[0], data.spare[1], data.spare[2]
    fill_start(batches, first, inverses, weights, kept.size[first])
    for n in range(kept.size[first]):
        store(weights, n, load(weights, n) * load(pool, kept.start[first] + n))
    store(out, (ANIMALS, first), _pick_lanes(rng, weights, kept.size[first]))
    for row in range(first + 1, first + rows):
        reach, ahead = kept.size[row], pool[kept.start[row] :]
        before = load(out, (ANIMALS, row - 1)) - load(batches.cells, (c.REMOVED, row - 1))
        size, survival = min(int(max_of(before)) + 1, reach), load(batches.rates, (c.SURVIVAL, row))
        store(onward, 0, before)
        for lane in range(WIDTH):
            step = c.step_into(batches.rates, batches.form, row, lane)
            onward[0, lane] = c.recruits_mean(step, onward[0, lane])
            onward[1, lane] = exp(-onward[0, lane])
        mean = load(onward, 0)
        band = recruit_band(max_of(mean), reach)
        passes.fill_poisson(mean, load(onward, 1), inverses, recruits, band)
        passes.pull_recruits(ahead, reach, recruits, band, onward, size)
        term = splat(1e-140)  # it may grow by 2 to the power of M
        for s in range(size):
            store(weights, s, term * load(onward, s))
            term *= survival * (before - s) * inverses[s]
        deaths = splat(1.0)
        for s in range(size - 1, -1, -1):
            deaths *= if_less(s, before, 1.0 - survival, 1.0)
            store(weights, s, load(weights, s) * deaths)
        store(out, (SURVIVORS, row), _pick_lanes(rng, weights, size))
        for lane in range(WIDTH):
            s = int(out[SURVIVORS, row, lane])
            rest, animals = rng.random() * onward[s, lane], s
            for r in range(min(band, reach - s)):
                weight = recruits[r, lane] * ahead[s + r, lane]
                rest, animals = rest - weight, s + r if weight > 0.0 else animals
                if rest < 0.0:
                    break
            out[ANIMALS, row, lane] = animals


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
    rng: Generator, row: int, lane: int, variant: int, after: float, kept: c.Messages, data: Drawing
) -> float:
    """M on a row's grid, given the data so far and the next N, which is −1 if there is none."""
    grid, at = kept.grids[variant], kept.start[row] + variant * c.MOST_NODES
    nodes = int(grid[NODES, row, lane])
    states, logs = data.lines[0, :nodes], data.lines[1, :nodes]
    for i in range(nodes):
        states[i], logs[i] = grid[LOW, row, lane] + i * grid[STRIDE, row, lane], kept.pool[at + i, lane]
    if after >= 0.0:
        step = c.step_into(data.batches.rates, data.batches.form, row + 1, lane)
        _add_onward(data.batches.table, step, states, after, logs)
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
    rng: Generator, row: int, lane: int, before: float, after: float, grid: Matrix, data: Drawing
) -> float:
    """M on all integers, by rejection under steps laid over its distribution."""
    nodes, low, stride = int(grid[NODES, row, lane]), grid[LOW, row, lane], grid[STRIDE, row, lane]
    states, heights, roofs = data.lines[0, :nodes], data.lines[1, :nodes], data.lines[2, : nodes - 1]
    for i in range(nodes):
        states[i] = low + i * stride
    _set_conditional(data.batches, row, lane, before, after, states, heights)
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
        _set_conditional(data.batches, row, lane, before, after, states[:1], heights[:1])
        if rng.random() * roofs[i] < exp(heights[0] - top):
            break
    return states[0]


@inner_kernel
def _draw_site(rng: Generator, batch: int, lane: int, kept: c.Messages, data: Drawing, out: Matrix) -> None:
    batches, after = data.batches, -1.0
    first, variant = batches.first_row[batch], int(rng.random() < kept.structural[batch, lane])
    for row in range(first + batches.observed[batch, lane] - 1, first - 1, -1):
        animals = _draw_node(rng, row, lane, variant, after, kept, data)
        removed = batches.cells[c.REMOVED, row, lane]
        if kept.grids[variant, STRIDE, row, lane] > 1.0:
            # The node serves only to draw the M before it, whose distribution is the same on either grid.
            before = (
                _draw_node(rng, row - 1, lane, variant, animals + removed, kept, data)
                if row > first
                else -1.0
            )
            animals = _draw_between_nodes(rng, row, lane, before, after, kept.grids[variant], data)
        if after >= 0.0:
            step = c.step_into(batches.rates, batches.form, row + 1, lane)
            mean = c.recruits_mean(step, animals)
            out[SURVIVORS, row + 1, lane] = draw_survivors(rng, animals, after, step.survival, mean)
        out[ANIMALS, row, lane] = after = animals + removed


@inner_kernel
def _forecast(rng: Generator, batches: c.Batches, first: int, stop: int, lane: int, out: Matrix) -> None:
    for row in range(first, stop):
        step = c.step_into(batches.rates, batches.form, row, lane)
        before = out[ANIMALS, row - 1, lane] - batches.cells[c.REMOVED, row - 1, lane]
        survivors = rng.binomial(int(before), step.survival) if step.survival > 0.0 else 0
        mean = c.recruits_mean(step, before)
        animals = survivors + rng.poisson(mean) if mean < MOST_ANIMALS else MOST_ANIMALS
        out[SURVIVORS, row, lane], out[ANIMALS, row, lane] = survivors, min(animals, MOST_ANIMALS)


@scalar_kernel
def _restore_detection(first: int, rows: int, kept: c.Messages, cells: Matrix) -> None:
    """A later sum may have changed it."""
    for row in range(first, first + rows):
        store(cells, (c.LOG_MISSED, row), load(kept.log_missed, row))


@scalar_kernel
def _has_lineages(method: Integers, batch: int) -> bool:
    found = False
    for lane in range(WIDTH):
        found |= method[batch, lane] == c.BY_LINEAGES
    return found


@scalar_kernel
def _same(left: Vector, right: Vector) -> bool:
    differences = 0
    for i in range(left.size):
        differences += left[i] != right[i]
    return differences == 0


@bound_kernel
def draw_states(rng: Generator, flat: Vector, data: Drawing) -> None:
    """Fill the planes ANIMALS and SURVIVORS, (2, rows, 8), at the current inputs."""
    batches, inputs = data.batches, data.inputs
    if not _same(inputs, data.kept[data.in_use[0]].inputs):
        known = _same(inputs, data.kept[1 - data.in_use[0]].inputs)
        if not (known or math.isfinite(log_density(data.likelihood, inputs, inputs[:0]))):
            raise ValueError("the counts are impossible at these rates")
        data.in_use[0] = 1 - data.in_use[0]
    kept, out = data.kept[data.in_use[0]], flat.reshape(2, batches.rates.shape[1], WIDTH)
    for batch in range(batches.first_row.size - 1):
        first, rows = batches.first_row[batch], c.rows_of(batches, batch)
        if kept.method[batch, 0] == c.BY_STATES:
            _draw_batch(rng, first, rows, kept, data, out)
        else:
            _restore_detection(first, rows, kept, batches.cells)
        if _has_lineages(kept.method, batch):
            data.lineages.batch[0] = batch
            record(data.lineages.draw, rng, flat)
        for lane in range(WIDTH):
            done = rows
            if kept.method[batch, lane] == c.BY_WINDOWS and batches.length[batch, lane]:
                _draw_site(rng, batch, lane, kept, data, out)
                done = batches.observed[batch, lane]
            if done < batches.length[batch, lane]:
                _forecast(rng, batches, first + done, first + batches.length[batch, lane], lane, out)
