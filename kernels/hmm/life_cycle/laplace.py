"""The Laplace approximation: a normal approximation to the breeders' path, given all the counts.

It only says where the exact sums should look, and proposes paths. By the saddle-point method, a step
from b to b' has log probability about b log(1 − S + Su) + λ(u − 1) − b' log u, where the tilt u makes
b' the mean. The sum over years is concave in the path, and its Hessian is banded, so Newton's method
finds the mode in a few passes, however badly the counts and the rates agree.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Matrix, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.hmm.count_errors import NORMAL, POISSON
from mcmc_engine.kernels.hmm.life_cycle.cycle import (
    IMMIGRATION,
    NOISE,
    PRODUCTIVITY,
    SURVIVAL,
    Cycle,
    brood_score,
    count_scores,
    elasticity,
    local_recruits,
    log_emission,
    rate_at,
    set_vital,
    visible_share,
)

_MOST_PASSES = 60
_CLOSE_ENOUGH = 1.0  # the squared length of a last Newton step, in standard deviations
_TINY = 1e-9


class Laplace(NamedTuple):
    """One entry or row for each year. Tilts and variances describe the step out of that year."""

    path: Vector
    vital: Matrix
    tilt: Vector
    survivor_variance: Vector
    arrival_variance: Vector
    curvature: Vector  # the diagonal of the path's precision
    factor: Matrix  # the precision is L D L'; [t, 0] is D[t], and [t, j] is L[t, t − j]
    ascent: Vector
    slopes: Matrix  # of the logs of vital, with respect to the breeders
    row: Vector


def new_laplace(years: int, order: int) -> Laplace:
    path, tilt, survivors, arrivals, curvature, ascent = np.zeros((6, years))
    vital, slopes = np.zeros((2, years, order + 2))
    factor, row = np.zeros((years, order + 1)), np.zeros(order + 1)
    return Laplace(path, vital, tilt, survivors, arrivals, curvature, factor, ascent, slopes, row)


@scalar_kernel
def _set_slopes(cycle: Cycle, t: int, n: float, slopes: Matrix) -> None:
    """For adult survival it is the slope of the logit."""
    k, last, unit = cycle.order, cycle.plan.shape[0] - 1, 1.0 / cycle.reference
    for age in range(k):
        slope = cycle.plan[last, SURVIVAL + age]
        slopes[t, age] = slope * unit * elasticity(cycle, t, SURVIVAL + age, n) if slope else 0.0
    slope = cycle.plan[last, PRODUCTIVITY]
    slopes[t, 0] += 1.0 / n + (slope * unit * elasticity(cycle, t, PRODUCTIVITY, n) if slope else 0.0)
    slopes[t, k] = cycle.plan[last, SURVIVAL + k] * unit
    slopes[t, k + 1] = cycle.plan[last, IMMIGRATION] * unit + (1.0 / n if cycle.per_capita else 0.0)


@scalar_kernel
def _data_slope(cycle: Cycle, t: int, n: float) -> tuple[float, float]:
    """The slope and the curvature of a year's own data, and of a barrier that keeps n above zero."""
    by_log, sd = count_scores(cycle, t, n)[0], cycle.plan[t, NOISE]
    barrier = 0.5 / (n * (n + 1.0))
    slope, curvature = by_log / n + barrier, barrier * (1.0 / n + 1.0 / (n + 1.0))
    if not math.isnan(cycle.counts[t]):
        if cycle.family == POISSON:
            curvature += cycle.counts[t] / (n * n)
        elif cycle.family == NORMAL:
            curvature += (visible_share(cycle, t) / sd) ** 2
        else:
            curvature += max(1.0 / (sd * sd) + by_log, 0.5 / (sd * sd)) / (n * n)
    if cycle.nests[t] > 0.0:
        strength = cycle.plan[cycle.plan.shape[0] - 1, PRODUCTIVITY] / cycle.reference
        slope += strength * brood_score(cycle, t, n)
        curvature += strength * strength * cycle.nests[t] * rate_at(cycle, t, PRODUCTIVITY, n)
    return slope, curvature


@scalar_kernel
def _solve_tilt(before: float, survival: float, arrivals: float, after: float) -> float:
    dying = 1.0 - survival
    middle = (before - after) * survival + arrivals * dying
    root = math.sqrt(middle * middle + 4.0 * arrivals * survival * after * dying)
    return (
        2.0 * after * dying / (middle + root)
        if middle > 0.0
        else (root - middle) / (2.0 * arrivals * survival)
    )


@inner_kernel
def _linearise(cycle: Cycle, laplace: Laplace, rough: bool) -> float:
    """Fill the gradient and the precision at the path, and return its log density.

    A rough pass takes every step as normal, which is safer from a noisy path, and returns no density.
    """
    k, path, vital, slopes, band = cycle.order, laplace.path, laplace.vital, laplace.slopes, laplace.factor
    row, total = laplace.row, 0.0
    for t in range(path.size):
        set_vital(cycle, t, path[t], vital, t)
        for j in range(k + 1):
            band[t, j] = 0.0
        if t < k:
            band[t, 0], laplace.ascent[t] = 1.0, 0.0
            continue
        _set_slopes(cycle, t, path[t], slopes)
        laplace.ascent[t], band[t, 0] = _data_slope(cycle, t, path[t])
        before, survival = path[t - 1], min(max(vital[t - 1, k], _TINY), 1.0 - _TINY)
        local, immigrants = local_recruits(vital, t - 1, k), vital[t - 1, k + 1]
        arrivals = local + immigrants + _TINY
        tilt = 1.0 if rough else _solve_tilt(before, survival, arrivals, path[t])
        scale = 1.0 - survival + survival * tilt
        tilted = survival * tilt / scale
        survivor_variance = before * tilted * (1.0 - tilted)
        laplace.tilt[t - 1] = tilt
        laplace.survivor_variance[t - 1], laplace.arrival_variance[t - 1] = survivor_variance, arrivals * tilt
        precision = 1.0 / (survivor_variance + arrivals * tilt)
        # row is the derivative of (breeders − their tilted mean) by the breeders of 0 … k years ago.
        row[0] = 1.0
        for age in range(k):
            row[k - age] = -tilt * local * slopes[t - k + age, age]
        row[1] -= tilt * immigrants * slopes[t - 1, k + 1]
        if not rough:
            log_tilt, log_scale = math.log(tilt), math.log(scale)
            total += before * log_scale + arrivals * (tilt - 1.0) - path[t] * log_tilt
            total += log_emission(cycle, t, path[t]) + 0.5 * math.log(path[t] / (path[t] + 1.0))
            laplace.ascent[t] -= log_tilt
            laplace.ascent[t - 1] += log_scale + before * (tilted - survival) * slopes[t - 1, k]
            for j in range(1, k + 1):
                laplace.ascent[t - j] -= row[j] * (1.0 - 1.0 / tilt)
        row[1] -= tilted + survivor_variance * slopes[t - 1, k]
        excess = (path[t] - before * survival - arrivals) * precision if rough else 0.0
        for i in range(min(k, t - k) + 1):
            laplace.ascent[t - i] -= excess * row[i]
            for j in range(i, min(k, t - k) + 1):
                band[t - i, j - i] += precision * row[i] * row[j]
    return total


@scalar_kernel
def solve_upper(factor: Matrix, vector: Vector) -> None:
    """Replace the vector by the solution of L' x = vector."""
    k = factor.shape[1] - 1
    for t in range(vector.size - 2, k - 1, -1):
        for j in range(1, min(k, vector.size - 1 - t) + 1):
            vector[t] -= factor[t + j, j] * vector[t + j]


@inner_kernel
def _newton_step(laplace: Laplace) -> float:
    """Factorise the precision, turn the gradient into the step, and return its squared length."""
    band, step, length = laplace.factor, laplace.ascent, 0.0
    k = band.shape[1] - 1
    for t in range(k, step.size):
        laplace.curvature[t], near = band[t, 0], min(k, t - k)
        for j in range(near, 0, -1):
            entry = band[t, j]
            for i in range(j + 1, near + 1):
                entry -= band[t, i] * band[t - i, 0] * band[t - j, i - j]
            band[t, j] = entry / band[t - j, 0]
            band[t, 0] -= entry * band[t, j]
            step[t] -= band[t, j] * step[t - j]
    for t in range(k, step.size):
        length += step[t] * step[t] / band[t, 0]
    for t in range(k, step.size):
        step[t] /= band[t, 0]
    solve_upper(band, step)
    return length


@inner_kernel
def fit_laplace(cycle: Cycle, laplace: Laplace) -> bool:
    """Return False if the rates are beyond all reason."""
    k, path, step = cycle.order, laplace.path, laplace.ascent
    for t in range(path.size):
        path[t] = cycle.start[t]
    last, best = path.copy(), -math.inf
    for attempt in range(_MOST_PASSES):
        value = _linearise(cycle, laplace, attempt == 0)
        if attempt > 1 and not value >= best and attempt < _MOST_PASSES - 1:
            for t in range(k, path.size):
                path[t] = 0.7 * last[t] + 0.3 * path[t]
            continue
        length, best = _newton_step(laplace), value
        if not math.isfinite(length):
            return False
        smooth = True
        for t in range(k, path.size):
            last[t] = path[t]
            path[t] = max(path[t] + step[t], 0.2 * path[t])
            smooth = smooth and abs(step[t]) < 0.25 * last[t]
        if attempt > 0 and smooth and length < _CLOSE_ENOUGH:
            break
    return True


@inner_kernel
def path_variances(laplace: Laplace) -> Vector:
    """The diagonal of the precision's inverse, by Takahashi's recursion."""
    factor = laplace.factor
    years, k = factor.shape[0], factor.shape[1] - 1
    covariance, variances = np.zeros((years, k + 1)), np.zeros(years)  # [t, j] is of years t and t + j
    for t in range(years - 1, k - 1, -1):
        near = min(k, years - 1 - t)
        covariance[t, 0] = 1.0 / factor[t, 0]
        for j in range(near, -1, -1):
            for i in range(1, near + 1):
                covariance[t, j] -= factor[t + i, i] * covariance[t + min(i, j), abs(i - j)]
        variances[t] = covariance[t, 0]
    return variances
