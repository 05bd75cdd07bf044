"""The linear map A that makes a posterior look standard normal: x = A z.

A = diag(scale) (I + Uᵀ diag(stretch) U), where U's rows are orthonormal. With all rows A Aᵀ is a
dense covariance; with a few it is a low-rank correction that costs little in high dimension.
"""

from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel

DENSE_LIMIT = 160  # dimensions up to which A may have every direction
_LOW_RANK = 24  # the directions that it has beyond that
_DRAWS_FOR_TRUST = 5  # for each dimension, at which correlated draws count as much as the old metric
_RECENT_DRAWS = 100  # whose span a low-rank fit searches, at a cost of their square
# A ridge pulls a fit towards the old metric, as if by so many draws, or by such a share of them.
_DENSE_RIDGE, _LOW_RANK_RIDGE = 2.0, 0.05
# Slight stretches are mostly noise, and each costs time in every step. These are logs of the least kept.
_LEAST_STRETCH_PER_DIMENSION, _LEAST_LOW_RANK_STRETCH = 0.002, 0.5


class Metric(NamedTuple):
    scale: Vector  # (d,)
    directions: Matrix  # (capacity, d)
    stretch: Vector  # (capacity,)
    rank: Integers  # (1,), the rows in use


def unit_metric(dimension: int) -> Metric:
    capacity = dimension if dimension <= DENSE_LIMIT else _LOW_RANK
    return Metric(
        np.ones(dimension), np.zeros((capacity, dimension)), np.zeros(capacity), np.zeros(1, np.int64)
    )


@inner_kernel
def _add_stretch(metric: Metric, vector: Vector) -> None:
    # The directions are orthogonal, so each may be applied in place.
    for k in range(metric.rank[0]):
        along = 0.0
        for i in range(vector.size):
            along += metric.directions[k, i] * vector[i]
        along *= metric.stretch[k]
        for i in range(vector.size):
            vector[i] += along * metric.directions[k, i]


@inner_kernel
def unwhiten(metric: Metric, white: Vector, out: Vector) -> None:
    """out = A white."""
    for i in range(out.size):
        out[i] = white[i]
    _add_stretch(metric, out)
    for i in range(out.size):
        out[i] *= metric.scale[i]


@inner_kernel
def pull_back(metric: Metric, gradient: Vector, out: Vector) -> None:
    """out = Aᵀ gradient, the gradient with respect to z."""
    for i in range(out.size):
        out[i] = gradient[i] * metric.scale[i]
    _add_stretch(metric, out)


def unwhiten_rows(metric: Metric, white: Matrix) -> Matrix:
    directions, stretch = _in_use(metric)
    return (white + (white @ directions.T * stretch) @ directions) * metric.scale


def whiten_rows(metric: Metric, offsets: Matrix) -> Matrix:
    directions, stretch = _in_use(metric)
    scaled = offsets / metric.scale
    return scaled - (scaled @ directions.T * (stretch / (1 + stretch))) @ directions


def pull_back_rows(metric: Metric, gradients: Matrix) -> Matrix:
    directions, stretch = _in_use(metric)
    scaled = gradients * metric.scale
    return scaled + (scaled @ directions.T * stretch) @ directions


def _in_use(metric: Metric) -> tuple[Matrix, Vector]:
    return metric.directions[: metric.rank[0]], metric.stretch[: metric.rank[0]]


def set_covariance(metric: Metric, white_covariance: Matrix, negligible: float = 0.02) -> None:
    """Refit a dense metric to a covariance that is given in its own z coordinates."""
    factor = unwhiten_rows(metric, np.linalg.cholesky(white_covariance).T.astype(float))
    scale = np.sqrt((factor**2).sum(axis=0))
    # Singular values of the factor keep the digits that eigenvalues of its square would lose.
    _, spreads, directions = np.linalg.svd(factor / scale)
    _set(metric, scale, directions, spreads, negligible)


def _set(metric: Metric, scale: Vector, directions: Matrix, spreads: Vector, negligible: float) -> None:
    departure = np.abs(np.log(spreads))
    kept = np.argsort(-departure, kind="stable")[: min(metric.stretch.size, (departure > negligible).sum())]
    metric.scale[:] = scale
    metric.rank[0] = kept.size
    metric.directions[: kept.size] = directions[kept]
    metric.stretch[: kept.size] = spreads[kept] - 1


def fit_to_draws(metric: Metric, draws: Matrix) -> None:
    """Move the metric towards the covariance of correlated draws."""
    count, dimension = draws.shape
    white = whiten_rows(metric, draws - draws.mean(axis=0))
    trust = count / (count + _DRAWS_FOR_TRUST * dimension)
    if dimension <= DENSE_LIMIT:
        set_covariance(metric, trust * white.T @ white / count + (1 - trust) * np.eye(dimension))
    else:
        metric.scale[:] *= np.sqrt(0.5 + 0.5 * white.var(axis=0))


def fit_to_gradients(metric: Metric, draws: Matrix, gradients: Matrix) -> None:
    """Minimise the Fisher divergence from a standard normal: exact for a normal, from few draws."""
    dimension = draws.shape[1]
    draws, gradients = draws - draws.mean(axis=0), gradients - gradients.mean(axis=0)
    if dimension <= DENSE_LIMIT:
        white, pulled = whiten_rows(metric, draws), pull_back_rows(metric, gradients)
        set_covariance(
            metric, _balance(white, pulled, _DENSE_RIDGE), _LEAST_STRETCH_PER_DIMENSION * dimension
        )
        return
    spread, steepness = draws.std(axis=0), gradients.std(axis=0)
    moved = (spread > 0) & (steepness > 0)
    scale = np.where(moved, np.sqrt(spread / np.where(moved, steepness, 1)), metric.scale)
    draws, gradients = draws[-_RECENT_DRAWS:] / scale, gradients[-_RECENT_DRAWS:] * scale
    basis = np.linalg.qr(np.vstack([draws, gradients]).T)[0]
    variances, vectors = np.linalg.eigh(
        _balance(draws @ basis, gradients @ basis, _LOW_RANK_RIDGE * len(draws))
    )
    _set(metric, scale, (basis @ vectors).T, np.sqrt(variances), _LEAST_LOW_RANK_STRETCH)


def _balance(draws: Matrix, gradients: Matrix, ridge: float) -> Matrix:
    """The matrix geometric mean of Cov(draws) and Cov(gradients)⁻¹."""
    prior = ridge * np.eye(draws.shape[1])
    values, vectors = np.linalg.eigh(gradients.T @ gradients + prior)
    roots = np.sqrt(np.maximum(values, ridge))
    inner, turn = np.linalg.eigh((vectors * roots).T @ (draws.T @ draws + prior) @ (vectors * roots))
    factor = (vectors / roots) @ turn * np.maximum(inner, ridge**2) ** 0.25
    return factor @ factor.T


def log_determinant(metric: Metric) -> float:
    """log det A."""
    return float(np.log(metric.scale).sum() + np.log1p(_in_use(metric)[1]).sum())


def marginal_sds(metric: Metric) -> Vector:
    """The roots of the diagonal of A Aᵀ."""
    directions, stretch = _in_use(metric)
    return metric.scale * np.sqrt(np.maximum(1 + (stretch * (2 + stretch)) @ directions**2, 1e-12))
