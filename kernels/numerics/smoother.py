"""The Kalman filter and the simulation smoother of Durbin and Koopman (2002), for

    x_t = T_t x_t−1 + shift_t + shock_t,   shock_t ~ N(0, diag(shock_sd_t²)),   x_−1 = 0,
    y_i = z_i · x_t(i) + error_i,          error_i ~ N(0, error_sd_i²).

So row 0 of shifts and shock_sd gives the first state's mean and sd. T and z are sparse, and
observations are taken one at a time, so a time costs what was observed in it. NaN is a missing y.
For correlated shocks, add their common part to the state.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector, inner_kernel, kernel
from mcmc_engine.kernels.compiler.simd import Address, at
from mcmc_engine.kernels.numerics.products import add_dots, add_rows, copy, fill, rescale

_TILE = 32


class Pattern(NamedTuple):
    """Where a sparse matrix has entries: row i has columns[first[i] : first[i + 1]]."""

    first: Integers
    columns: Integers


def pattern_of(rows: Integers, columns: Integers, size: int) -> Pattern:
    """From the places of the entries, sorted by row."""
    return Pattern(np.searchsorted(rows, np.arange(size + 1)), np.array(columns, np.int64))


class StateSpace(NamedTuple):
    """Any of the numbers may be changed in place between calls."""

    moves: Pattern
    transition: Matrix  # (times, entries); row 0 is not used
    shifts: Matrix  # (times, k)
    shock_sd: Matrix  # (times, k)
    first_observation: Integers  # (times + 1,)
    views: Pattern
    design: Vector  # (entries,)
    error_sd: Vector  # (n,)
    observations: Vector  # (n,)
    states: Matrix  # (times, k), the last draw
    shocks: Matrix  # (times, k), the shocks behind it
    # Scratch.
    covariance: Matrix  # (k, k)
    product: Matrix  # (k, k)
    gains: Matrix  # (n, k): P z / √F, where F is the innovation's variance
    scales: Vector  # (n,): 1 / √F, and 0 for a missing observation
    innovations: Vector  # (n,)
    work: Matrix  # (2, max(k, n))


def sparse_state_space(moves: Pattern, views: Pattern, time_of: Integers, times: int) -> StateSpace:
    """A model whose numbers are yet to be set. time_of gives each observation's time, in rising order."""
    size, count = moves.first.size - 1, time_of.size
    return StateSpace(
        moves=moves,
        transition=np.zeros((times, moves.columns.size)),
        shifts=np.zeros((times, size)),
        shock_sd=np.zeros((times, size)),
        first_observation=np.searchsorted(time_of, np.arange(times + 1)).astype(np.int64),
        views=views,
        design=np.ones(views.columns.size),
        error_sd=np.zeros(count),
        observations=np.zeros(count),
        states=np.zeros((times, size)),
        shocks=np.zeros((times, size)),
        covariance=np.zeros((size, size)),
        product=np.zeros((size, size)),
        gains=np.zeros((count, size)),
        scales=np.zeros(count),
        innovations=np.zeros(count),
        work=np.zeros((2, max(size, count))),
    )


def _pattern_in(matrix: Matrix) -> Pattern:
    rows, columns = np.nonzero(matrix)
    return pattern_of(rows, columns, len(matrix))


def state_space(transition: Any, design: Any, observations: Any) -> StateSpace:
    """From dense T, (k, k), and Z, (p, k), and the observations, (times, p). Then set the sds and shifts.

    Only the entries of T and Z that are not zero are kept, in row order.
    """
    transition, design = np.atleast_2d(transition), np.atleast_2d(design)
    observations = np.reshape(observations, (-1, len(design)))
    times = len(observations)
    designs = np.tile(design, (times, 1))
    moves, views = _pattern_in(transition), _pattern_in(designs)
    model = sparse_state_space(moves, views, np.repeat(np.arange(times), len(design)), times)
    model.transition[:] = transition[transition != 0]
    model.design[:] = designs[designs != 0]
    model.observations[:] = observations.ravel()
    return model


@inner_kernel
def _row_dot(pattern: Pattern, entries: Address, row: int, vector: Address) -> float:
    total = 0.0
    for e in range(pattern.first[row], pattern.first[row + 1]):
        total += entries[e] * vector[pattern.columns[e]]
    return total


@inner_kernel
def _advance(moves: Pattern, entries: Address, state: Address, out: Address) -> None:
    """out += T state."""
    for i in range(moves.first.size - 1):
        for e in range(moves.first[i], moves.first[i + 1]):
            out[i] += entries[e] * state[moves.columns[e]]


@inner_kernel
def _combine(pattern: Pattern, entries: Address, row: int, matrix: Matrix, out: Address) -> None:
    """out = one sparse row × matrix, taking each run of adjacent columns in one product."""
    size, e, stop = matrix.shape[1], pattern.first[row], pattern.first[row + 1]
    fill(out, size, 0.0)
    while e < stop:
        run = 1
        while e + run < stop and pattern.columns[e + run] == pattern.columns[e] + run:
            run += 1
        add_rows(out, size, 1.0, at(entries, e), 1, at(matrix, pattern.columns[e] * size), size, run)
        e += run


@inner_kernel
def _transpose(matrix: Matrix) -> None:
    size, cells = matrix.shape[0], at(matrix, 0)
    for top in range(0, size, _TILE):
        for left in range(0, top + 1, _TILE):
            for i in range(top, min(top + _TILE, size)):
                for j in range(left, min(left + _TILE, i)):
                    cells[i * size + j], cells[j * size + i] = cells[j * size + i], cells[i * size + j]


@inner_kernel
def filter_covariances(model: StateSpace) -> None:
    """The filter's gains. They depend on T, z, the sds and which observations are missing."""
    (times, size), covariance, design = model.shifts.shape, model.covariance, at(model.design, 0)
    fill(at(covariance, 0), covariance.size, 0.0)
    for t in range(times):
        first, stop = model.first_observation[t], model.first_observation[t + 1]
        if first == model.scales.size:
            break
        if t > 0:
            entries = at(model.transition, t * model.transition.shape[1])
            for i in range(size):
                _combine(model.moves, entries, i, covariance, at(model.product, i * size))
            _transpose(model.product)
            for i in range(size):
                _combine(model.moves, entries, i, model.product, at(covariance, i * size))
        for i in range(size):
            covariance[i, i] += model.shock_sd[t, i] * model.shock_sd[t, i]
        earlier, overlaps = at(model.gains, first * size), at(model.work, 0)
        for i in range(first, stop):
            gain = at(model.gains, i * size)
            _combine(model.views, design, i, covariance, gain)
            for j in range(i - first):
                overlaps[j] = _row_dot(model.views, design, i, at(earlier, j * size))
            add_rows(gain, size, -1.0, overlaps, 1, earlier, size, i - first)
            variance = _row_dot(model.views, design, i, gain) + model.error_sd[i] * model.error_sd[i]
            useless = math.isnan(model.observations[i]) or variance <= 0.0
            model.scales[i] = 0.0 if useless else 1.0 / math.sqrt(variance)
            rescale(gain, size, model.scales[i])
        for i in range(size):
            add_rows(at(covariance, i * size), size, -1.0, at(earlier, i), size, earlier, size, stop - first)


@inner_kernel
def _filter_means(model: StateSpace, shift_weight: float) -> None:
    """Replace the data in `innovations` by their standardised innovations."""
    times, size = model.shifts.shape
    mean, previous = at(model.work, 0), at(model.work, model.work.shape[1])
    for t in range(times):
        mean, previous = previous, mean
        copy(mean, size, shift_weight, at(model.shifts, t * size))
        if t > 0:
            _advance(model.moves, at(model.transition, t * model.transition.shape[1]), previous, mean)
        for i in range(model.first_observation[t], model.first_observation[t + 1]):
            miss = model.innovations[i] - _row_dot(model.views, at(model.design, 0), i, mean)
            model.innovations[i] = miss * model.scales[i] if model.scales[i] else 0.0
            add_rows(mean, size, 1.0, at(model.innovations, i), 1, at(model.gains, i * size), size, 1)


@kernel
def log_likelihood(model: StateSpace) -> float:
    """log p(y), with the states integrated out."""
    filter_covariances(model)
    copy(at(model.innovations, 0), model.innovations.size, 1.0, at(model.observations, 0))
    _filter_means(model, 1.0)
    total = 0.0
    for i in range(model.scales.size):
        if model.scales[i]:
            total += math.log(model.scales[i]) - 0.5 * (model.innovations[i] ** 2 + math.log(2 * math.pi))
    return total


@inner_kernel
def _set_states(model: StateSpace) -> None:
    times, size = model.shifts.shape
    for t in range(times):
        state = at(model.states, t * size)
        for i in range(size):
            state[i] = model.shifts[t, i] + model.shocks[t, i]
        if t > 0:
            _advance(
                model.moves, at(model.transition, t * model.transition.shape[1]), at(state, -size), state
            )


@inner_kernel
def _add_smoothed_shocks(model: StateSpace) -> None:
    (times, size), moves, views = model.shifts.shape, model.moves, model.views
    cumulant, later = at(model.work, 0), at(model.work, model.work.shape[1])
    fill(cumulant, size, 0.0)
    for t in range(times - 1, -1, -1):
        for i in range(model.first_observation[t + 1] - 1, model.first_observation[t] - 1, -1):
            add_dots(at(model.innovations, i), 1, -1.0, cumulant, size, at(model.gains, i * size), size)
            for e in range(views.first[i], views.first[i + 1]):
                cumulant[views.columns[e]] += model.design[e] * model.innovations[i] * model.scales[i]
        cumulant, later = later, cumulant
        fill(cumulant, size, 0.0)
        for i in range(size):
            model.shocks[t, i] += model.shock_sd[t, i] * model.shock_sd[t, i] * later[i]
            for e in range(moves.first[i], moves.first[i + 1]):
                cumulant[moves.columns[e]] += model.transition[t, e] * later[i]


@kernel
def draw_states(rng: Generator, model: StateSpace) -> None:
    """Draw all states given y into model.states: simulate afresh, and smooth what that misses of y."""
    times, size = model.shifts.shape
    filter_covariances(model)
    for t in range(times):
        for i in range(size):
            model.shocks[t, i] = model.shock_sd[t, i] * rng.standard_normal()
    _set_states(model)
    for t in range(times):
        for i in range(model.first_observation[t], model.first_observation[t + 1]):
            simulated = _row_dot(model.views, at(model.design, 0), i, at(model.states, t * size))
            model.innovations[i] = (
                model.observations[i] - simulated - model.error_sd[i] * rng.standard_normal()
            )
    _filter_means(model, 0.0)
    _add_smoothed_shocks(model)
    _set_states(model)
