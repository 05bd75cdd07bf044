"""The Kalman approximation to the counts' likelihood (Besbeas et al. 2002), and its adjoint.

Each step becomes a normal one with the same mean, and with its variance taken at the filtered mean n:

    m′ = A m + c        P′ = A P Aᵀ + diag(A n + c) − M diag(n) Mᵀ

A holds the rates of the moves and births, M those of the moves alone, and c the arrivals. Both passes
walk the list of flows, so a year costs flows × stages.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Array, Matrix, Vector, bound_kernel, scalar_kernel
from mcmc_engine.kernels.hmm.count_errors import POISSON
from mcmc_engine.kernels.hmm.stages.arithmetic import Program, pull_back_program, run_program
from mcmc_engine.kernels.hmm.stages.structure import CountData, Flows, sd_of
from mcmc_engine.kernels.hmm.stages.updates import (
    BY_MEAN,
    BY_SD,
    BY_VARIANCE,
    LEAST,
    LOG_DENSITY,
    SHIFT,
    SHRINK,
    VALUE,
    gamma_update,
    normal_update,
)

_MOST_UNROLLED = 4  # stages; short loops cost mostly their set-up, unless their length is compiled in


class Filter(NamedTuple):
    unrolled: tuple[int, ...]  # as long as there are stages, so that the compiler knows; or empty
    flows: Flows
    counts: CountData
    program: Program
    is_skewed: bool  # whether Poisson counts take the gamma update
    # Scratch that the forward pass leaves.
    mean: Matrix  # (years, stages), after the year's counts
    covariance: Array  # (years, stages, stages)
    half: Array  # A P, of the step that leaves each year
    cross: Matrix  # (counts, stages): the state's covariance with the counted sum
    predicted: Matrix  # (counts, 2): that sum's mean and variance
    updates: Array  # (counts, 3, 4)
    # Scratch of the backward pass, for odd and even years.
    by_mean: Matrix  # (2, stages)
    by_covariance: Array  # (2, stages, stages)
    by_half: Matrix
    by_cross: Vector


def new_filter(flows: Flows, counts: CountData, program: Program, is_skewed: bool) -> Filter:
    years, size, made = counts.first_of_year.size - 1, counts.members.shape[1], counts.value.size
    shapes: list[tuple[int, ...]] = [
        (years, size),
        (years, size, size),
        (years, size, size),
        (made, size),
        (made, 2),
        (made, 3, 4),
    ]
    shapes += [(2, size), (2, size, size), (size, size)]
    shapes += [(size,)]
    unrolled = (0,) * size if size <= _MOST_UNROLLED else ()
    return Filter(unrolled, flows, counts, program, is_skewed, *map(np.zeros, shapes))


@scalar_kernel
def _observe(kalman: Filter, size: int, t: int, k: int, values: Vector) -> float:
    counts, mean, covariance, cross = kalman.counts, kalman.mean, kalman.covariance, kalman.cross
    series, total, variance = counts.series[k], 0.0, 0.0
    for i in range(size):
        with_sum = 0.0
        for j in range(size):
            with_sum += covariance[t, i, j] * counts.members[series, j]
        cross[k, i] = with_sum
        total += counts.members[series, i] * mean[t, i]
        variance += counts.members[series, i] * with_sum
    kalman.predicted[k, 0], kalman.predicted[k, 1] = total, variance
    share, update = kalman.program.results[counts.share[series], t], kalman.updates[k]
    total, variance, family = share * total, share * share * variance, counts.family[series]
    if family == POISSON and kalman.is_skewed:
        gamma_update(counts.value[k], counts.log_factorial[k], total, variance, update)
    else:
        normal_update(family, counts.value[k], total, variance, sd_of(counts, k, values), update)
    shift, shrink = share * update[SHIFT, VALUE], share * share * update[SHRINK, VALUE]
    for i in range(size):
        mean[t, i] += cross[k, i] * shift
        for j in range(size):
            covariance[t, i, j] -= cross[k, i] * cross[k, j] * shrink
    return update[LOG_DENSITY, VALUE]


@scalar_kernel
def _pull_back_count(kalman: Filter, size: int, t: int, k: int, gradient: Vector) -> None:
    counts, cross, by_cross, update = kalman.counts, kalman.cross, kalman.by_cross, kalman.updates[k]
    series, by_mean, by_covariance = counts.series[k], kalman.by_mean[t & 1], kalman.by_covariance[t & 1]
    share = kalman.program.results[counts.share[series], t]
    shift, shrink = share * update[SHIFT, VALUE], share * share * update[SHRINK, VALUE]
    by_shift = by_shrink = 0.0
    for i in range(size):
        along = 0.0
        for j in range(size):
            along += by_covariance[i, j] * cross[k, j]
        by_shift += by_mean[i] * cross[k, i]
        by_shrink -= along * cross[k, i]
        by_cross[i] = by_mean[i] * shift - 2.0 * shrink * along
    by_share = by_shift * update[SHIFT, VALUE] + 2.0 * share * by_shrink * update[SHRINK, VALUE]
    by_shift, by_shrink = share * by_shift, share * share * by_shrink
    by_total = _chained(update, BY_MEAN, by_shift, by_shrink)
    by_variance = _chained(update, BY_VARIANCE, by_shift, by_shrink)
    if counts.sd_slot[series] >= 0:
        gradient[counts.sd_slot[series]] += _chained(update, BY_SD, by_shift, by_shrink)
    by_share += by_total * kalman.predicted[k, 0] + 2.0 * share * by_variance * kalman.predicted[k, 1]
    kalman.program.by_results[counts.share[series], t] += by_share
    members = counts.members[series]
    for i in range(size):
        by_mean[i] += share * by_total * members[i]
        by_cross[i] += share * share * by_variance * members[i]
    for i in range(size):
        for j in range(size):
            by_covariance[i, j] += 0.5 * (by_cross[i] * members[j] + by_cross[j] * members[i])


@scalar_kernel
def _chained(update: Matrix, by: int, by_shift: float, by_shrink: float) -> float:
    return update[LOG_DENSITY, by] + by_shift * update[SHIFT, by] + by_shrink * update[SHRINK, by]


@scalar_kernel
def _step(kalman: Filter, size: int, t: int) -> None:
    """From year t to the next."""
    flows, rates, half = kalman.flows, kalman.program.results, kalman.half[t]
    mean, covariance = kalman.mean[t], kalman.covariance[t]
    next_mean, next_covariance = kalman.mean[t + 1], kalman.covariance[t + 1]
    for i in range(size):
        next_mean[i] = 0.0
        for j in range(size):
            half[i, j] = next_covariance[i, j] = 0.0
    for f in range(flows.with_source):
        source, target, rate = flows.source[f], flows.target[f], rates[flows.rate[f], t]
        next_mean[target] += rate * mean[source]
        for j in range(size):
            half[target, j] += rate * covariance[source, j]
    for f in range(flows.with_source):
        source, target, rate = flows.source[f], flows.target[f], rates[flows.rate[f], t]
        expected = rate * max(mean[source], LEAST)
        for j in range(size):
            next_covariance[target, j] += rate * half[j, source]
        next_covariance[target, target] += expected
        if f < flows.moves:
            for other in range(flows.first_move[source], flows.first_move[source + 1]):
                next_covariance[target, flows.target[other]] -= expected * rates[flows.rate[other], t]
    for f in range(flows.with_source, flows.rate.size):
        next_mean[flows.target[f]] += rates[flows.rate[f], t]
        next_covariance[flows.target[f], flows.target[f]] += rates[flows.rate[f], t]


@scalar_kernel
def _pull_back_step(kalman: Filter, size: int, t: int) -> None:
    flows, rates, by_rates = kalman.flows, kalman.program.results, kalman.program.by_results
    mean, half, by_half = kalman.mean[t], kalman.half[t], kalman.by_half
    by_mean, by_covariance = kalman.by_mean[t & 1], kalman.by_covariance[t & 1]
    by_next_mean, by_next = kalman.by_mean[(t + 1) & 1], kalman.by_covariance[(t + 1) & 1]
    for i in range(size):
        by_mean[i] = 0.0
        for j in range(size):
            by_half[i, j] = by_covariance[i, j] = 0.0
    for f in range(flows.with_source):
        source, target, rate = flows.source[f], flows.target[f], rates[flows.rate[f], t]
        through = shared = 0.0
        for j in range(size):
            through += by_next[target, j] * half[j, source]
            by_half[source, j] += rate * by_next[target, j]
        if f < flows.moves:
            for other in range(flows.first_move[source], flows.first_move[source + 1]):
                shared += by_next[target, flows.target[other]] * rates[flows.rate[other], t]
        by_noise = max(mean[source], LEAST) * (by_next[target, target] - 2.0 * shared)
        by_rates[flows.rate[f], t] += 2.0 * through + by_next_mean[target] * mean[source] + by_noise
        by_size = by_next[target, target] - shared if mean[source] > LEAST else 0.0
        by_mean[source] += rate * (by_next_mean[target] + by_size)
    for f in range(flows.with_source):
        source, target, rate = flows.source[f], flows.target[f], rates[flows.rate[f], t]
        for j in range(size):
            by_covariance[source, j] += rate * by_half[j, target]
    for f in range(flows.with_source, flows.rate.size):
        target = flows.target[f]
        by_rates[flows.rate[f], t] += by_next_mean[target] + by_next[target, target]


@bound_kernel
def kalman_likelihood(values: Vector, gradient: Vector, kalman: Filter) -> float:
    """A Density that adds to the gradient."""
    size = len(kalman.unrolled) if len(kalman.unrolled) else kalman.mean.shape[1]
    years, first_of_year, initial = len(kalman.mean), kalman.counts.first_of_year, kalman.flows.first_initial
    run_program(kalman.program, values)
    for i in range(size):
        for j in range(size):
            kalman.covariance[0, i, j] = 0.0
        kalman.mean[0, i] = kalman.covariance[0, i, i] = values[initial + i]
    total = 0.0
    for t in range(years):
        for k in range(first_of_year[t], first_of_year[t + 1]):
            total += _observe(kalman, size, t, k, values)
        if t < years - 1:
            _step(kalman, size, t)
    if not math.isfinite(total):
        return -math.inf
    if gradient.size:
        kalman.program.by_results.fill(0.0)
        kalman.by_mean.fill(0.0)
        kalman.by_covariance.fill(0.0)
        for t in range(years - 1, -1, -1):
            if t < years - 1:
                _pull_back_step(kalman, size, t)
            for k in range(np.int64(first_of_year[t + 1]) - 1, np.int64(first_of_year[t]) - 1, -1):
                _pull_back_count(kalman, size, t, k, gradient)
        for i in range(size):
            gradient[initial + i] += kalman.by_mean[0, i] + kalman.by_covariance[0, i, i]
        pull_back_program(kalman.program, gradient)
    return total
