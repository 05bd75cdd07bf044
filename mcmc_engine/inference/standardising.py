"""Fit the terms' coordinates to the data, so that z is about standard normal and independent of the rest.

Each round climbs to the effects' mode with θ held, and takes the likelihood's curvature there as Gaussian
pseudo-observations (kernels/posterior/pseudo_data.py). In those coordinates the joint mode is close to the
mode of θ's marginal posterior, which gives the next round its θ.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mcmc_engine.inputs.table import Mask
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.samplers import modes
from mcmc_engine.terms.base import Curvature

if TYPE_CHECKING:
    from mcmc_engine.inference.target import Target

_ROUNDS = 3
_SETTLED = 0.2  # a change of θ in the position, under which another round would change little
_NUDGE = 1e-4
_MOST_ITERATIONS, _RESIDUAL = 25, 0.02  # of conjugate gradients


def standardise_terms(target: "Target", density: modes.LogDensity, start: Vector, rng: Generator) -> Vector:
    """Return a position near the mode that lies uphill from the start."""
    for array in target.coordinate_state.values():
        array[...] = 0
    slots, position = target.layout.scalars.slots, start.copy()
    held = [slot for term in target.terms for each in term.hyperparameters for slot in range(*each.span)]
    moving = np.ones(position.size, bool)
    moving[: slots.size] = ~np.isin(slots, held)
    for turn in range(_ROUNDS):
        given = holding(density, position, moving)
        position[moving] = modes.find_mode(given, position[moving], rng, tolerance=1e-2).position
        _centre_on(target, density, position, rng)
        if turn == _ROUNDS - 1:
            break
        climbed = modes.find_mode(density, position, rng, tolerance=1e-2).position
        if np.abs(climbed - position)[~moving].max(initial=0) < _SETTLED:
            return climbed
        position = climbed
    return position


def standardise_at(target: "Target", typical: Vector, rng: Generator) -> modes.Mode:
    """Fit the coordinates again, where chains have shown the mass to lie. That serves as the mode."""
    position = typical.copy()
    _centre_on(target, target.differentiable, position, rng)
    return modes.as_mode(target.differentiable, position, rng)


def _centre_on(target: "Target", density: modes.LogDensity, position: Vector, rng: Generator) -> None:
    """Give the position's effects the coordinates z = 0, in place."""
    values = target.values_at(position).copy()
    curvature = likelihood_curvature(target, values)
    for each in target.coordinates:
        each.measure(values, curvature, rng)
        each.pseudo.base[:], each.pseudo.slopes[:] = each.weighted_mean_at(values), 0
    position[target.layout.scalars.slots.size :] = 0
    _follow_coefficients(target, density, position)


def holding(density: modes.LogDensity, position: Vector, moving: Mask) -> modes.LogDensity:
    """The density as a function of the moving entries, with the others as they now are in the position."""
    whole, gradient = position.copy(), np.zeros(position.size)

    def restricted(moved: Vector, moved_gradient: Vector | None) -> float:
        whole[moving] = moved
        value = density(whole, gradient)
        if moved_gradient is not None:
            moved_gradient[:] = gradient[moving]
        return value

    return restricted


def likelihood_curvature(target: "Target", values: Vector) -> Curvature:
    """By differences of the likelihood's gradient, around these values."""
    likelihood = target.kernels.likelihood
    assert likelihood is not None

    def log_likelihood(slots: Integers, at: Vector, gradient: Vector | None) -> float:
        target.values[:] = values
        target.values[slots] = at
        target.predict(target.values)
        if gradient is None:
            return likelihood(target.values)
        by_values = np.zeros(values.size)
        value = likelihood(target.values, by_values)
        target.predict(target.values, by_values)
        gradient[:] = by_values[slots]
        return value

    def curvature(slots: Integers, direction: Vector) -> Vector:
        density: modes.LogDensity = partial(log_likelihood, slots)
        if not target.model.has_gradient:
            density = modes.with_numerical_gradient(density)
        gradient = np.zeros(slots.size)
        density(values[slots], gradient)
        return modes.curvature_along(density, values[slots], gradient, direction[None])[0]

    return curvature


def _follow_coefficients(target: "Target", density: modes.LogDensity, position: Vector) -> None:
    """Make z = 0 follow the effects' mode as the coefficients move, to first order."""
    slots, sources = target.layout.scalars.slots, target.coefficient_slots
    followers = [each for each in target.coordinates if each.pseudo.sources.size]
    if not followers:
        return
    gradient = np.zeros(position.size)
    density(position, gradient)

    def hessian_times(step: Vector) -> Vector:
        return modes.curvature_along(density, position, gradient, step[None])[0, slots.size :]

    values = target.values_at(position).copy()
    changes, responses = [], []
    for k in np.flatnonzero(np.isin(slots, sources)):
        step = np.zeros(position.size)
        step[k] = 1
        step[slots.size :] = conjugate_gradients(
            lambda z: hessian_times(np.append(np.zeros(slots.size), z)), -hessian_times(step)
        )
        moved = target.values_at(position + _NUDGE * step).copy()
        changes.append((moved - values)[sources])
        responses.append([each.weighted_mean_at(moved) - each.pseudo.base for each in followers])
    for each, response in zip(followers, zip(*responses)):
        each.pseudo.slopes[:] = np.linalg.solve(np.array(changes), np.array(response))
        each.pseudo.base[:] -= values[sources] @ each.pseudo.slopes


def conjugate_gradients(product: Callable[[Vector], Vector], right: Vector) -> Vector:
    """Roughly solve A x = right for an A near the identity. It stops where A is not positive."""
    solution, residual, direction = np.zeros(right.size), right.copy(), right.copy()
    for _ in range(_MOST_ITERATIONS):
        square, length = residual @ residual, np.linalg.norm(direction)
        if not square > _RESIDUAL**2 * (right @ right):
            break
        image = product(direction / length) * length
        if not direction @ image > 0.01 * length**2:
            break
        share = square / (direction @ image)
        solution += share * direction
        residual -= share * image
        direction = residual + residual @ residual / square * direction
    return solution
