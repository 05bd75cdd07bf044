"""The resource selection process as a state-space model: μ and γ drawn whole, given Z."""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector, bound_kernel
from mcmc_engine.kernels.compiler.simd import at
from mcmc_engine.kernels.numerics.products import copy, fill
from mcmc_engine.kernels.numerics.smoother import StateSpace, draw_states, pattern_of, sparse_state_space
from mcmc_engine.kernels.spatiotemporal.redistribution import (
    AUTOCORRELATION,
    DISPERSAL,
    NOISE,
    OBSERVATION,
    TEMPORAL,
    Process,
)
from mcmc_engine.kernels.spatiotemporal.stencil import NEGLIGIBLE
from mcmc_engine.kernels.spatiotemporal.survey import Sites


class Smoothing(NamedTuple):
    """The smoother's state at time t is μ_t, and then γ_t+1."""

    process: Process
    sites: Sites
    site_noise: Vector
    noise: Vector  # ε, in units of its sd
    model: StateSpace
    half_squares: Vector  # d² / 2 for each entry of the transition


def new_smoothing(
    process: Process,
    sites: Sites,
    site_noise: Vector,
    noise: Vector,
    pairs: tuple[Integers, Integers, Vector],
) -> Smoothing:
    """pairs are the neighbours, with their d² / 2. Each row of the transition ends with the entry for γ."""
    (times, cells), count = process.means.shape, sites.cell.size
    rows, columns = np.append(pairs[0], np.arange(cells + 1)), np.append(pairs[1], np.full(cells + 1, cells))
    order = np.lexsort((columns, rows))
    moves = pattern_of(rows[order], columns[order], cells + 1)
    views = pattern_of(np.arange(count), sites.cell, count)
    model = sparse_state_space(moves, views, np.repeat(np.arange(times), np.diff(sites.first)), times)
    return Smoothing(
        process, sites, site_noise, noise, model, np.append(pairs[2], np.zeros(cells + 1))[order]
    )


@bound_kernel
def smooth_states(rng: Generator, iteration: int, data: Smoothing) -> None:
    process, sites, model, noise = data.process, data.sites, data.model, at(data.noise, 0)
    (times, cells), parameters, moves = process.means.shape, process.parameters, model.moves
    sd, is_still = 1.0 / math.sqrt(parameters[NOISE]), parameters[DISPERSAL] * process.nearest >= NEGLIGIBLE
    for e in range(data.half_squares.size):
        exponent = parameters[DISPERSAL] * data.half_squares[e]
        model.transition[0, e] = math.exp(-exponent) if exponent < NEGLIGIBLE else 0.0
    for t in range(times):
        if t > 0:
            for b in range(cells):
                last = moves.first[b + 1] - 1
                for e in range(moves.first[b], last):
                    chosen = process.weights[t, b] * process.inverse_norms[t, moves.columns[e]]
                    model.transition[t, e] = model.transition[0, e] * (1.0 if is_still else chosen)
                model.transition[t, last] = 1.0
        model.transition[t, -1] = parameters[AUTOCORRELATION]
        fill(at(model.shock_sd, t * (cells + 1)), cells, sd)
        model.shock_sd[t, cells] = 1.0 / math.sqrt(parameters[TEMPORAL])
        for i in range(sites.first[t], sites.first[t + 1]):
            model.observations[i] = process.means[t, sites.cell[i]] + data.site_noise[i]
            model.error_sd[i] = 1.0 / math.sqrt(parameters[OBSERVATION])
    for s in range(cells):
        model.shifts[0, s] = process.means[0, s] - sd * noise[s]
    draw_states(rng, model)
    for t in range(times):
        copy(at(process.means, t * cells), cells, 1.0, at(model.states, t * (cells + 1)))
        copy(at(noise, t * cells), cells, 1.0 / sd, at(model.shocks, t * (cells + 1)))
        if t > 0:
            process.head[process.places.levels + t - 1] = model.states[t - 1, cells]
        for i in range(sites.first[t], sites.first[t + 1]):
            data.site_noise[i] = model.observations[i] - process.means[t, sites.cell[i]]
