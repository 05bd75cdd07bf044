"""An unbiased estimate of the counts' likelihood, from paths that the Laplace approximation proposes.

Metropolis–Hastings on an unbiased estimate is exact, and the accepted path is then a draw from the
posterior (Andrieu and Roberts 2009). The random numbers are a hash of the plan, so the estimate is an
ordinary function, and the path that goes with a plan can be found again.

A path is drawn on the reals and rounded. The target is constant over each unit cell, so the weight is
the exact probability of the integers over the normal density of the reals.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import (
    Integers,
    Matrix,
    Vector,
    bound_kernel,
    inner_kernel,
    scalar_kernel,
)
from mcmc_engine.kernels.hmm.count_errors import LOG_ROOT_TWO_PI, log_factorial
from mcmc_engine.kernels.hmm.life_cycle.cycle import Cycle, local_recruits, log_emission, set_plan, set_vital
from mcmc_engine.kernels.hmm.life_cycle.laplace import Laplace, fit_laplace, path_variances, solve_upper
from mcmc_engine.kernels.numerics.elementary import log

_ROUGHNESS_PER_PATH = 1.0
_MOST_PATHS = 12


class Estimator(NamedTuple):
    cycle: Cycle
    laplace: Laplace
    stream: Any  # (2,) uint64: the generator's state, and the hash of the plan whose path the cycle holds
    # Scratch.
    normals: Vector  # (2 × years,)
    radii: Vector
    vital: Matrix
    breeders: Integers
    arrivals: Integers


def new_estimator(cycle: Cycle, laplace: Laplace) -> Estimator:
    years = laplace.path.size
    normals, radii, vital = np.zeros(2 * years), np.zeros(years), np.zeros(laplace.vital.shape)
    breeders, arrivals = np.zeros((2, years), np.int64)
    return Estimator(cycle, laplace, np.zeros(2, np.uint64), normals, radii, vital, breeders, arrivals)


@scalar_kernel
def _scramble(x: Any) -> Any:
    """The output function of SplitMix64."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@scalar_kernel
def _uniform(stream: Any) -> float:
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    return (np.int64(_scramble(stream[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


@inner_kernel
def plan_hash(plan: Vector) -> Any:
    """The last bits are left out: two evaluations of one linear predictor may round differently."""
    bits, total = plan.view(np.uint64), np.uint64(0)
    for i in range(bits.size):
        total += _scramble((bits[i] >> np.uint64(26)) + (np.uint64(i) << np.uint64(40)))
    return total


@inner_kernel
def _fill_normals(estimator: Estimator) -> None:
    """Marsaglia's polar method, with the logarithms in a loop of their own."""
    radii, at = estimator.radii, 0
    first, second = estimator.normals[: radii.size], estimator.normals[radii.size :]
    while at < radii.size:
        first[at], second[at] = 2.0 * _uniform(estimator.stream) - 1.0, 2.0 * _uniform(estimator.stream) - 1.0
        radii[at] = first[at] * first[at] + second[at] * second[at]
        at += radii[at] < 1.0
    for i in range(radii.size):
        scale = math.sqrt(-2.0 * log(radii[i]) / radii[i])
        first[i] *= scale
        second[i] *= scale


@inner_kernel
def _propose(estimator: Estimator) -> float:
    """Draw a path, and return its log weight. An impossible path is mended, and weighs nothing."""
    cycle, laplace, vital, breeders = estimator.cycle, estimator.laplace, estimator.vital, estimator.breeders
    k, years, table, total = cycle.order, laplace.path.size, cycle.log_factorials, 0.0
    _fill_normals(estimator)
    deviation, splitting, spread = estimator.normals[:years], estimator.normals[years:], 1.0
    for t in range(k, years):
        total += 0.5 * deviation[t] ** 2 + LOG_ROOT_TWO_PI
    for t in range(k, years):
        deviation[t] /= math.sqrt(laplace.factor[t, 0])
    solve_upper(laplace.factor, deviation)
    for t in range(years):
        if t < k:
            set_vital(cycle, t, 0.0, vital, t)
            continue
        drawn = math.floor(laplace.path[t] + deviation[t] + 0.5)
        before, after = breeders[t - 1], max(drawn, 0)
        survival, expected = vital[t - 1, k], local_recruits(vital, t - 1, k) + vital[t - 1, k + 1]
        arrivals = after
        spread /= laplace.factor[t, 0]
        if before > 0:
            tilt = laplace.tilt[t - 1]
            tilted = survival * tilt / (1.0 - survival + survival * tilt)
            mean, survivors = expected * tilt, before * tilted
            share = mean / (mean + survivors * (1.0 - tilted) + 1e-300)
            variance = max(mean * (1.0 - share), 0.1)
            mean += share * (after - survivors - mean)
            arrivals = math.floor(mean + math.sqrt(variance) * splitting[t] + 0.5)
            total += 0.5 * splitting[t] ** 2 + LOG_ROOT_TWO_PI
            spread *= variance
        possible = min(max(arrivals, after - before, 0), after)
        if possible != arrivals or drawn < 0:
            total = -math.inf
        breeders[t], estimator.arrivals[t], lived = after, possible, after - possible
        total += (
            (possible * math.log(expected) if possible else 0.0) - expected - log_factorial(table, possible)
        )
        total += (
            log_factorial(table, before) - log_factorial(table, lived) - log_factorial(table, before - lived)
        )
        total += lived * math.log(survival) + (before - lived) * math.log(1.0 - survival)
        total += log_emission(cycle, t, float(after))
        set_vital(cycle, t, float(after), vital, t)
        if not 1e-200 < spread < 1e200:
            total, spread = total + 0.5 * math.log(spread), 1.0
    return total + 0.5 * math.log(spread)


@inner_kernel
def _keep_path(estimator: Estimator) -> None:
    for t in range(estimator.breeders.size):
        estimator.cycle.breeders[t], estimator.cycle.arrivals[t] = (
            estimator.breeders[t],
            estimator.arrivals[t],
        )


@inner_kernel
def _roughness(laplace: Laplace, order: int) -> float:
    """Some times the variance of a log weight: small numbers and wide posteriors are far from normal."""
    variances, total = path_variances(laplace), 0.0
    for t in range(order, variances.size):
        total += (
            4.0 * variances[t] / laplace.path[t] ** 2
            + laplace.curvature[t]
            + 1.0 / laplace.arrival_variance[t - 1]
        )
        total += 1.0 / laplace.survivor_variance[t - 1] if t > order else 0.0
    return total


@bound_kernel
def estimate_likelihood(plan: Vector, gradient: Vector, estimator: Estimator) -> float:
    """The log of the estimate, with its path left in the cycle. NaN where it would be too noisy."""
    cycle, laplace = estimator.cycle, estimator.laplace
    set_plan(plan, cycle)
    if not fit_laplace(cycle, laplace):
        return -math.inf
    roughness = _roughness(laplace, cycle.order) / _ROUGHNESS_PER_PATH
    if not roughness < _MOST_PATHS:
        return math.nan
    estimator.stream[0] = estimator.stream[1] = plan_hash(plan)
    paths, total = int(roughness) + 1, -math.inf
    for _ in range(paths):
        weight = _propose(estimator)
        if weight > -math.inf:
            total = max(total, weight) + math.log1p(math.exp(-abs(total - weight)))
            if _uniform(estimator.stream) < math.exp(weight - total):
                _keep_path(estimator)
    return total - math.log(paths)
