"""Exact draws of N and of the survivors, from the messages that the likelihood left.

A batch that was summed by states is drawn forward in time, given P(later data | N).
"""

import math
from typing import NamedTuple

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
from mcmc_engine.kernels.compiler.simd import WIDTH, Lanes, if_less, lane_sum, load, max_of, splat, store
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts import passes
from mcmc_engine.kernels.hmm.open_counts.batched import recruit_band
from mcmc_engine.kernels.hmm.open_counts.cells import ANIMALS, MOST_ANIMALS, SURVIVORS
from mcmc_engine.kernels.hmm.open_counts.factors import fill_start
from mcmc_engine.kernels.late_linking import link_if_due
from mcmc_engine.kernels.numerics.elementary import exp


class Drawing(NamedTuple):
    likelihood: int  # the handle of the Density that fills `kept`
    inputs: Vector
    batches: c.Batches
    kept: tuple[c.Messages, c.Messages]
    in_use: Integers
    choices: c.Choices
    lineages: c.LineagePlan
    draw_windows: int  # a handle
    spare: Matrix  # (3, states, 8)
    inverses: Vector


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
def _draw_batch(
    rng: Generator,
    batches: c.Batches,
    first: int,
    rows: int,
    kept: c.Messages,
    spare: Matrix,
    inverses: Vector,
    out: Matrix,
) -> None:
    pool, weights, recruits, onward = kept.pool, spare[0], spare[1], spare[2]
    fill_start(batches, first, inverses, weights, kept.size[first])
    for n in range(kept.size[first]):
        store(weights, n, load(weights, n) * load(pool, kept.start[first] + n))
    store(out, (ANIMALS, first), _pick_lanes(rng, weights, kept.size[first]))
    for row in range(first + 1, first + rows):
        reach, ahead = kept.size[row], pool[kept.start[row] :]
        before = load(out, (ANIMALS, row - 1)) - load(batches.cells, (c.REMOVED, row - 1))
        survival = load(batches.rates, (c.SURVIVAL, row))
        size = min(int(max_of(before)) + 1, reach) if lane_sum(survival) > 0.0 else 1  # of the survivors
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
def _forecast(rng: Generator, batches: c.Batches, first: int, stop: int, lane: int, out: Matrix) -> None:
    for row in range(first, stop):
        step = c.step_into(batches.rates, batches.form, row, lane)
        before = out[ANIMALS, row - 1, lane] - batches.cells[c.REMOVED, row - 1, lane]
        survivors = rng.binomial(int(before), step.survival) if step.survival > 0.0 else 0
        mean = c.recruits_mean(step, before)
        animals = survivors + rng.poisson(mean) if mean < MOST_ANIMALS else MOST_ANIMALS
        out[SURVIVORS, row, lane], out[ANIMALS, row, lane] = survivors, min(animals, MOST_ANIMALS)


@scalar_kernel
def _uses(methods: Integers, sites: int, method: int) -> bool:
    found = False
    for lane in range(sites):
        found |= methods[lane] == method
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
    slot, cursor, out = data.in_use[0], data.choices.cursor, flat.reshape(2, batches.rates.shape[1], WIDTH)
    kept = data.kept[slot]
    for batch in range(batches.first_row.size - 1):
        first, rows, sites = batches.first_row[batch], c.rows_of(batches, batch), c.sites_of(batches, batch)
        cursor[c.BATCH], cursor[c.SLOT], methods = batch, slot, data.choices.method[slot, batch]
        if methods[0] == c.BY_STATES:
            _draw_batch(rng, batches, first, rows, kept, data.spare, data.inverses, out)
        else:
            for row in range(first, first + rows):  # a later sum may have changed these
                store(batches.cells, (c.LOG_MISSED, row), load(kept.log_missed, row))
        if _uses(methods, sites, c.BY_LINEAGES):
            link_if_due(data.lineages.draw_link)
            record(data.lineages.draw, rng, flat)
        if _uses(methods, sites, c.BY_WINDOWS):
            record(data.draw_windows, rng, flat)
        for lane in range(sites):
            done = batches.observed[batch, lane] if methods[lane] == c.BY_WINDOWS else rows
            if done < batches.length[batch, lane]:
                _forecast(rng, batches, first + done, first + batches.length[batch, lane], lane, out)
