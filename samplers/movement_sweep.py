"""The sweep for the resource selection process, which interweaves its two forms.

Non-centred, everything takes one Hamiltonian move. Centred come the paper's steps: Langevin for Z, the
simulation smoother for μ and γ, a conjugate normal for α, and conjugate draws of the precisions and σ.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.conjugate import draw_normal
from mcmc_engine.kernels.handles import log_density, update
from mcmc_engine.kernels.jit import Generator, Integers, Matrix, Vector, kernel
from mcmc_engine.kernels.lanes import add_dots, add_rows, at, copy, fill, rescale
from mcmc_engine.kernels.prior_table import HIGH, LOW, update_precision, update_slope
from mcmc_engine.kernels.smoother import StateSpace, draw_states
from mcmc_engine.kernels.spatial_movement import (
    AUTOCORRELATION,
    DISPERSAL,
    NOISE,
    OBSERVATION,
    PARAMETERS,
    SPATIAL,
    TEMPORAL,
    Places,
    Process,
)
from mcmc_engine.kernels.spatial_survey import Sites
from mcmc_engine.samplers.langevin import move_noise
from mcmc_engine.samplers.rotation import rotation_move

SWEEPS, ROUNDS = range(2, 4)  # settings, after those of the rotation


class State(NamedTuple):
    places: Places
    sites: Sites
    process: Process
    parameters: Vector
    head: Vector
    x: Vector  # only its ε is state; the rest follows from the head and the process


class Smoothing(NamedTuple):
    """The smoother's state at time t is μ_t, and then γ_t+1."""

    state: State
    model: StateSpace
    half_squares: Vector  # d² / 2 for each entry of the transition


@kernel
def smooth_states(rng: Generator, tuning: int, data: Smoothing) -> None:
    state, model = data.state, data.model
    process, parameters, sites, moves = state.process, state.parameters, state.sites, model.moves
    (times, cells), noise = process.means.shape, at(state.x, state.places.noise)
    sd, shock_sd = 1.0 / math.sqrt(parameters[NOISE]), 1.0 / math.sqrt(parameters[TEMPORAL])
    for e in range(data.half_squares.size):
        entry = math.exp(-parameters[DISPERSAL] * data.half_squares[e])
        model.transition[0, e] = entry if entry > 1e-100 else 0.0
    for t in range(times):
        for b in range(cells if t else 0):
            last = moves.first[b + 1] - 1
            for e in range(moves.first[b], last):
                chosen = process.weights[t, b] * process.inverse_norms[t, moves.columns[e]]
                model.transition[t, e] = chosen * model.transition[0, e]
            model.transition[t, last] = 1.0
        model.transition[t, -1] = parameters[AUTOCORRELATION]
        fill(at(model.shock_sd, t * (cells + 1)), cells, sd)
        model.shock_sd[t, cells] = shock_sd
        for i in range(sites.first[t], sites.first[t + 1]):
            model.observations[i] = process.means[t, sites.cell[i]] + process.site_noise[i]
            model.error_sd[i] = 1.0 / math.sqrt(parameters[OBSERVATION])
    for s in range(cells):
        model.shifts[0, s] = process.means[0, s] - sd * noise[s]
    draw_states(rng, model)
    for t in range(times):
        copy(at(process.means, t * cells), cells, 1.0, at(model.states, t * (cells + 1)))
        copy(at(noise, t * cells), cells, 1.0 / sd, at(model.shocks, t * (cells + 1)))
        if t > 0:
            process.levels[t] = model.states[t - 1, cells]
            state.head[state.places.shocks + t - 1] = model.shocks[t - 1, cells] / shock_sd
        for i in range(sites.first[t], sites.first[t + 1]):
            process.site_noise[i] = model.observations[i] - process.means[t, sites.cell[i]]


class Sweep(NamedTuple):
    excess: int
    smooth: int
    smoothing_share: float
    state: State
    basis: Matrix
    overlaps: Matrix  # KᵀK
    table: Matrix
    slots: Integers
    values: Vector
    centre: Vector
    whiten: Matrix  # x = (head − centre) @ whiten
    target: Vector
    weight: Vector
    settings: Vector
    history: Matrix  # a ring of warm-up's x and gradient, as far as the dense head goes
    knot_work: Matrix  # (knots + 1, knots)
    work: Matrix


@kernel
def _draw_knots(rng: Generator, sweep: Sweep) -> None:
    """α given μ_1, which ε_1 makes up."""
    state, (knots, cells), basis = sweep.state, sweep.basis.shape, at(sweep.basis, 0)
    weights, noise = at(state.head, state.places.knots), at(state.x, state.places.noise)
    precision, linear = sweep.knot_work[:knots], sweep.knot_work[knots]
    ratio = math.sqrt(state.parameters[NOISE] / state.parameters[SPATIAL])
    add_rows(noise, cells, ratio, weights, 1, basis, cells, knots)
    copy(at(precision, 0), precision.size, ratio * ratio, at(sweep.overlaps, 0))
    for k in range(knots):
        precision[k, k] += 1.0
        linear[k] = 0.0
    add_dots(at(linear, 0), knots, ratio, noise, cells, basis, cells)
    draw_normal(rng, precision, linear)
    copy(weights, knots, 1.0, at(linear, 0))
    add_rows(noise, cells, -ratio, weights, 1, basis, cells, knots)


@kernel
def _draw_parameters(rng: Generator, state: State, table: Matrix) -> None:
    places, parameters, levels, head = state.places, state.parameters, state.process.levels, state.head
    lagged = crossed = 0.0
    for t in range(2, levels.size):
        lagged, crossed = lagged + levels[t - 1] ** 2, crossed + levels[t - 1] * levels[t]
    if lagged > 0.0:
        sd, row = 1.0 / math.sqrt(lagged * parameters[TEMPORAL]), np.int64(AUTOCORRELATION)
        parameters[row] = update_slope(rng, table, row, parameters[row], crossed / lagged, sd)
    for t in range(1, levels.size):
        shock = levels[t] - parameters[AUTOCORRELATION] * levels[t - 1]
        head[places.shocks + t - 1] = shock * math.sqrt(parameters[TEMPORAL])
    for j, residuals in (
        (NOISE, state.x[places.noise : places.sites]),
        (TEMPORAL, head[places.shocks : places.corrections]),
        (SPATIAL, head[places.knots : places.shocks]),
        (OBSERVATION, state.process.site_noise),
    ):
        squares, old = 0.0, parameters[j]
        for i in range(residuals.size):
            squares += residuals[i] * residuals[i]
        is_scaled = j != OBSERVATION
        parameters[j] = update_precision(
            rng, table, j, old, float(residuals.size), squares / old if is_scaled else squares
        )
        if is_scaled:
            rescale(at(residuals, 0), residuals.size, math.sqrt(parameters[j] / old))


@kernel
def _standardise(sweep: Sweep) -> None:
    """Set x from the head, the parameters and the process."""
    state, table, dense = sweep.state, sweep.table, sweep.centre.size
    places, head, x, sites, offsets = state.places, state.head, state.x, state.sites, sweep.work[0]
    for j in range(PARAMETERS):
        low, high, value = table[j, LOW], table[j, HIGH], state.parameters[j]
        if low < high:
            head[places.parameters + j] = math.log((value - low) / (high - value if high < math.inf else 1.0))
    for i in range(head.size):
        x[i] = 0.0 if i < dense else head[i]
    for i in range(dense):
        offsets[i] = head[i] - sweep.centre[i]
    add_rows(at(x, 0), dense, 1.0, at(offsets, 0), 1, at(sweep.whiten, 0), dense, dense)
    for t in range(sites.first.size - 1):
        for i in range(sites.first[t], sites.first[t + 1]):
            precision = state.parameters[OBSERVATION] + sweep.weight[i]
            pulled = sweep.weight[i] / precision * (sweep.target[i] - state.process.means[t, sites.cell[i]])
            x[places.sites + i] = (state.process.site_noise[i] - pulled) * math.sqrt(precision)


@kernel
def sweep_movement(rng: Generator, tuning: int, sweep: Sweep) -> None:
    state, settings, dense = sweep.state, sweep.settings, sweep.centre.size
    x, gradient, parameters = state.x, sweep.work[2], state.parameters
    _standardise(sweep)
    is_current = False
    for _ in range(int(settings[ROUNDS])):
        is_current = rotation_move(rng, tuning, sweep.excess, x, settings, sweep.work)[1]
    if not is_current:
        log_density(sweep.excess, x, gradient[: x.size if tuning >= 0 else 0])
    if tuning >= 0:
        row = sweep.history[int(settings[SWEEPS]) % sweep.history.shape[0]]
        for i in range(dense):
            row[i], row[dense + i] = x[i], gradient[i] - x[i]
        settings[SWEEPS] += 1.0
    sites, noise = state.sites, state.process.site_noise
    move_noise(rng, noise, parameters[OBSERVATION], sites.count, sites.expected, sweep.weight)
    if rng.random() < sweep.smoothing_share:
        update(sweep.smooth, rng, tuning)
    _draw_knots(rng, sweep)
    _draw_parameters(rng, state, sweep.table)
    for j in range(PARAMETERS):
        if sweep.slots[j] >= 0:
            sweep.values[sweep.slots[j]] = parameters[j]
