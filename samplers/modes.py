"""Climb to the mode of a log density, and measure the curvature there.

The climb is by L-BFGS, a limited-memory quasi-Newton method: each direction is the gradient times an inverse
Hessian that is built from the last few steps, on top of a metric. Differences of the gradient then give the
Hessian H at the mode, and the metric becomes that of the normal approximation, A Aᵀ = (−H)⁻¹.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector
from mcmc_engine.samplers.metric import (
    DENSE_LIMIT,
    Metric,
    pull_back_rows,
    set_covariance,
    unit_metric,
    unwhiten_rows,
)

LogDensity = Callable[[Vector, Vector | None], float]

_ATTEMPTS = 30
_LONGEST_STEP = 2.0  # in any one coordinate: links are logs and logits, and far-off rates are slow
_SCATTER = 0.1  # how much further from the guess each attempt may start
_CLIMBS = 6
_MEMORY = 8  # the steps that L-BFGS remembers
# Armijo's rule: a step must gain this share of what its slope promises, or else shrinks by this factor.
_SUFFICIENT_GAIN, _SHRINKING, _MOST_SHRINKS = 1e-4, 0.3, 30
# Along a wall, or over a rough density, step after step shrinks to this share for so slight a gain.
_STUMBLE, _SLIGHT_GAIN, _MOST_STUMBLES = 0.01, 0.01, 8
_DIFFERENCE = 1e-5  # for central differences of the density
_PROBES = 64  # gradients spent on a diagonal
_WIDEST = 3.0  # the sd given to a direction without curvature


class NoStartError(Exception):
    """The density was zero wherever it was tried."""


class Mode(NamedTuple):
    position: Vector
    log_density: float
    metric: Metric  # of the normal approximation


def with_numerical_gradient(density: LogDensity) -> LogDensity:
    def differenced(position: Vector, gradient: Vector | None) -> float:
        if gradient is not None:
            for i in range(position.size):
                step = np.zeros(position.size)
                step[i] = _DIFFERENCE
                rise = density(position + step, None) - density(position - step, None)
                gradient[i] = rise / (2 * _DIFFERENCE)
        return density(position, None)

    return differenced


def find_mode(density: LogDensity, guess: Vector, rng: Generator, tolerance: float = 1e-4) -> Mode:
    """Climb from the guess, or from ever further around it while the density there is zero."""
    gradient, metric = np.zeros(guess.size), unit_metric(guess.size)
    for attempt in range(_ATTEMPTS):
        position = guess + _SCATTER * attempt * rng.uniform(-1, 1, guess.size)
        value = density(position, gradient)
        if np.isfinite(value) and np.isfinite(gradient).all():
            break
    else:
        raise NoStartError
    # A badly conditioned climb stalls; the curvature where it stopped conditions the next.
    for _ in range(_CLIMBS):
        position, value, gradient = climb(density, position, metric, tolerance)
        _measure_curvature(density, position, gradient, metric, rng)
        if metric.rank[0] == 0 or (pull_back_rows(metric, gradient) ** 2).sum() < 100 * tolerance:
            break
    return Mode(position, value, metric)


def as_mode(density: LogDensity, position: Vector, rng: Generator) -> Mode:
    """The density and its curvature here, without a climb."""
    gradient, metric = np.zeros(position.size), unit_metric(position.size)
    value = density(position, gradient)
    _measure_curvature(density, position, gradient, metric, rng)
    return Mode(position, value, metric)


@np.errstate(all="ignore")  # a far-off gradient may overflow, which ends the climb
def climb(
    density: LogDensity, position: Vector, metric: Metric | None, tolerance: float, most_steps: int = 300
) -> tuple[Vector, float, Vector]:
    """L-BFGS with backtracking, which steps back from a density of zero."""
    gradient = np.zeros(position.size)
    value = density(position, gradient)
    memory: deque[tuple[Vector, Vector, float]] = deque(maxlen=_MEMORY)
    stumbles = 0
    for _ in range(most_steps):
        direction = _ascent(gradient, memory, metric)
        promise = direction @ gradient
        if not (promise >= tolerance and np.isfinite(value)):
            break
        length, new_gradient = min(1.0, _LONGEST_STEP / np.abs(direction).max()), np.zeros(position.size)
        longest = length
        for _ in range(_MOST_SHRINKS):
            new_value = density(position + length * direction, new_gradient)
            if new_value >= value + _SUFFICIENT_GAIN * length * promise and np.isfinite(new_gradient).all():
                break
            length *= _SHRINKING
        else:
            break
        step, change = length * direction, gradient - new_gradient
        if step @ change > 1e-12:
            memory.append((step, change, 1 / float(step @ change)))
        stumbles += length < _STUMBLE * longest and new_value - value < _SLIGHT_GAIN
        position, value, gradient = position + step, new_value, new_gradient
        if stumbles == _MOST_STUMBLES:
            break
    return position, value, gradient


def _ascent(gradient: Vector, memory: deque[tuple[Vector, Vector, float]], metric: Metric | None) -> Vector:
    """The two-loop recursion. Each memory is a step, the fall in the gradient, and 1 / their product."""
    direction, shares = gradient.copy(), []
    for step, change, inverse in reversed(memory):
        shares.append(inverse * (step @ direction))
        direction -= shares[-1] * change
    if metric is not None:
        direction = unwhiten_rows(metric, pull_back_rows(metric, direction))
    if memory:
        _, change, inverse = memory[-1]
        white = change if metric is None else pull_back_rows(metric, change)
        direction /= inverse * (white @ white)
    for (step, change, inverse), share in zip(memory, reversed(shares)):
        direction += (share - inverse * (change @ direction)) * step
    return direction


def curvature_along(density: LogDensity, position: Vector, gradient: Vector, steps: Matrix) -> Matrix:
    """−Hessian × each row of steps, by forward differences; zero where a step leaves the support."""
    rows, length = np.zeros(steps.shape), 1e-4
    for row, step in zip(rows, steps):
        if not np.isfinite(density(position + length * step, row)):
            row[:] = gradient
    return np.nan_to_num((gradient - rows) / length, posinf=0, neginf=0)


def curvature_diagonal(density: LogDensity, position: Vector, gradient: Vector, rng: Generator) -> Vector:
    """The diagonal of −Hessian: exact up to _PROBES dimensions, and from random probes beyond."""
    diagonal, probes = np.zeros(position.size), min(position.size, _PROBES)
    for first in range(probes):
        signs = np.zeros(position.size)
        signs[first::probes] = rng.choice([-1.0, 1.0], signs[first::probes].size)
        diagonal += signs * curvature_along(density, position, gradient, signs[None])[0]
    return diagonal


def _measure_curvature(
    density: LogDensity, position: Vector, gradient: Vector, metric: Metric, rng: Generator
) -> None:
    if position.size > DENSE_LIMIT:
        diagonal = np.abs(curvature_diagonal(density, position, gradient, rng))
        metric.scale[:] = np.maximum(diagonal, 1.0) ** -0.5
        return
    steps = unwhiten_rows(metric, np.eye(position.size))
    hessian = curvature_along(density, position, gradient, steps) @ steps.T
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    lengths = ((vectors.T @ steps) ** 2).sum(axis=1)
    values = np.maximum(np.abs(values), np.maximum(lengths / _WIDEST**2, 1e-12 * np.abs(values).max()))
    set_covariance(metric, vectors / values @ vectors.T)
