"""Tile a posterior with t distributions, by incremental importance sampling (after Raftery and Bao 2010).

Each new component goes to the point whose importance weight is highest, which is where the mixture so far
falls shortest, and takes the shape of the curvature there. EM then fits them all to the weighted draws.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector
from mcmc_engine.samplers.independence import proposals_per_effective_draw
from mcmc_engine.samplers.metric import unwhiten_rows
from mcmc_engine.samplers.mixture import COMPONENTS, DEGREES, Mixture
from mcmc_engine.samplers.modes import LogDensity, Mode, curvature_along

Stack = NDArray[np.float64]  # (components, d, d)

_DRAWS_EACH = 50
_TRIAL_DRAWS = 500
_TILE = 0.4  # the widest that a component starts, as a share of the posterior's sd in each coordinate
# A long, thin tail has no high weight until a draw falls in it. So wide components go to the edges.
_SCOUT_EVERY, _SCOUT = 3, 3.0
_EM_ROUNDS = 6
_FIRST_SHAPE_WORTH = 6.0  # effective draws, so that a component with few of its own keeps its shape
_EVEN_SHARE = 0.15  # of the weight is spread evenly, since the components at the fringe hold little mass


def fit_mixture(
    density: LogDensity, mode: Mode, seeds: Sequence[Vector], rng: Generator
) -> tuple[Mixture, float]:
    """The mixture, and the proposals that it needs for an effective draw, judged on fresh ones.

    The first components after the mode's go to the seeds.
    """
    size = mode.position.size
    factor = unwhiten_rows(mode.metric, np.eye(size))
    centres, roots = np.zeros((COMPONENTS, size)), np.zeros((COMPONENTS, size, size))
    centres[0], roots[0] = mode.position, np.linalg.cholesky(factor.T @ factor)
    points, logs, log_sums = np.zeros((0, size)), np.zeros(0), np.zeros(0)
    variances = (factor**2).sum(axis=0)
    for k in range(COMPONENTS):
        if k:
            weights = _weights(logs - log_sums)
            variances = np.maximum(variances, weights @ (points - weights @ points) ** 2)
            if k <= len(seeds):
                centres[k], width = seeds[k - 1], _TILE
            elif k % _SCOUT_EVERY:
                centres[k], width = points[weights.argmax()], _TILE
            else:
                centres[k], width = _outermost(points, weights, k // _SCOUT_EVERY), _SCOUT
            roots[k] = _shape_at(density, centres[k], width * np.sqrt(variances))
            log_sums = np.logaddexp(log_sums, _log_ts(points, centres[k : k + 1], roots[k : k + 1])[0])
        new = _draws(centres, roots, np.full(_DRAWS_EACH, k), rng)
        points, logs = np.vstack([points, new]), np.append(logs, _log_densities(density, new))
        log_sums = np.append(log_sums, np.logaddexp.reduce(_log_ts(new, centres[: k + 1], roots[: k + 1])))
    shares, centres, roots = _refined(points, _weights(logs - log_sums), centres, roots)
    trial = _draws(centres, roots, rng.choice(COMPONENTS, _TRIAL_DRAWS, p=shares), rng)
    log_mixture = np.logaddexp.reduce(np.log(shares)[:, None] + _log_ts(trial, centres, roots))
    cost = proposals_per_effective_draw(_log_densities(density, trial) - log_mixture)
    return Mixture(shares, centres, roots.reshape(-1, size)), cost


def _log_densities(density: LogDensity, points: Matrix) -> Vector:
    logs = np.array([density(point, None) for point in points])
    return np.where(np.isfinite(logs), logs, -math.inf)


def _weights(logs: Vector) -> Vector:
    return np.exp(logs - np.logaddexp.reduce(logs))


def _outermost(points: Matrix, weights: Vector, turn: int) -> Vector:
    """Of the points with more than the mean weight, the furthest along each coordinate and back, by turns."""
    weighty, sign = points[weights >= weights.mean()], (-1) ** turn
    return weighty[(sign * weighty[:, turn // 2 % points.shape[1]]).argmax()]


def _shape_at(density: LogDensity, point: Vector, widest: Vector) -> Matrix:
    gradient, steps = np.zeros(point.size), np.diag(widest)
    density(point, gradient)
    hessian = curvature_along(density, point, gradient, steps) @ steps
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return widest[:, None] * np.linalg.cholesky(vectors / (1 + np.minimum(np.abs(values), 1e10)) @ vectors.T)


def _draws(centres: Matrix, roots: Stack, chosen: NDArray[np.int64], rng: Generator) -> Matrix:
    spreads = np.sqrt(DEGREES / rng.chisquare(DEGREES, (chosen.size, 1)))
    white = spreads * rng.standard_normal((chosen.size, centres.shape[1]))
    return centres[chosen] + np.einsum("nij,nj->ni", roots[chosen], white)


def _squared_radii(points: Matrix, centres: Matrix, roots: Stack) -> Matrix:
    return (((points - centres[:, None]) @ np.linalg.inv(roots).swapaxes(1, 2)) ** 2).sum(axis=2)


def _log_ts(points: Matrix, centres: Matrix, roots: Stack) -> Matrix:
    """(components, points), up to one constant."""
    volumes = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
    power = (DEGREES + points.shape[1]) / 2
    return -volumes - power * np.log1p(_squared_radii(points, centres, roots) / DEGREES)


def _refined(points: Matrix, weights: Vector, centres: Matrix, roots: Stack) -> tuple[Vector, Matrix, Stack]:
    """The components' weights, centres and roots after EM, which shrinks each towards where it began."""
    first_centres, first_scales = centres, roots @ roots.swapaxes(1, 2)
    shares, worth = np.full(COMPONENTS, 1 / COMPONENTS), _FIRST_SHAPE_WORTH * (weights @ weights)
    for _ in range(_EM_ROUNDS):
        terms = np.log(shares)[:, None] + _log_ts(points, centres, roots)
        belonging = np.exp(terms - terms.max(axis=0))
        belonging *= weights / belonging.sum(axis=0)
        masses = belonging.sum(axis=1)
        # A t gives its outlying points less say.
        says = belonging * (DEGREES + points.shape[1]) / (DEGREES + _squared_radii(points, centres, roots))
        centres = (says @ points + worth * first_centres) / (says.sum(axis=1, keepdims=True) + worth)
        offsets = points - centres[:, None]
        scatter = (offsets * says[:, :, None]).swapaxes(1, 2) @ offsets
        roots = np.linalg.cholesky((scatter + worth * first_scales) / (masses + worth)[:, None, None])
        shares = (1 - _EVEN_SHARE) * masses + _EVEN_SHARE / COMPONENTS
    return shares / shares.sum(), centres, roots
