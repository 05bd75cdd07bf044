"""The Kalman approximation to the counts' likelihood (Besbeas et al. 2002).

The state is the classes aged 1 … k. Each Poisson or binomial step becomes a normal one with the same
mean, and with its variance taken at the filtered mean. A Poisson count has the variance of its
prediction, and a lognormal count is linearised about it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.kernels.compiler.jit import Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.hmm.life_cycle.cycle import (
    BREEDING,
    LOG_ROOT_TWO_PI,
    LOGNORMAL,
    NOISE,
    POISSON,
    Cycle,
    credit_vital,
    set_plan,
    set_vital,
    visible_share,
)

_LEAST = 1e-6  # of a mean that stands for a variance
_STEP = 1e-30


@inner_kernel
def _filter(cycle: Cycle, inputs: NDArray[np.complex128]) -> complex:
    """inputs, complex, holds set_vital's numbers for one breeder, the visible share and the noise."""
    k, total = cycle.order, 0j
    mean, covariance = np.zeros(k, np.complex128), np.zeros((k, k), np.complex128)
    step, half = np.zeros((k, k), np.complex128), np.zeros((k, k), np.complex128)
    noise, gain = np.zeros(k, np.complex128), np.zeros(k, np.complex128)
    for age in range(k):
        mean[age] = covariance[age, age] = inputs[k - 1 - age, 0]
    for t in range(k, cycle.counts.size):
        count, visible = cycle.counts[t], inputs[t, k + 2]
        if not math.isnan(count):
            expected = visible * (mean[k - 1] if mean[k - 1].real > _LEAST else _LEAST + 0j)
            error, variance = (
                count - visible * mean[k - 1],
                expected if cycle.family == POISSON else inputs[t, k + 3] ** 2,
            )
            if cycle.family == LOGNORMAL:
                error, visible = np.log(count / expected), visible / expected
                total -= math.log(count)
            variance += visible * visible * covariance[k - 1, k - 1]
            total -= 0.5 * (error * error / variance + np.log(variance)) + LOG_ROOT_TWO_PI
            for i in range(k):
                gain[i] = covariance[i, k - 1] * visible / variance
                mean[i] += gain[i] * error
            for i in range(k):
                for j in range(k):
                    covariance[i, j] -= gain[i] * gain[j] * variance
        step.fill(0j)
        noise.fill(0j)
        for age in range(k):
            size, survival = mean[age] if mean[age].real > _LEAST else _LEAST + 0j, inputs[t, age + 1]
            step[min(age + 1, k - 1), age] += survival
            noise[min(age + 1, k - 1)] += size * survival * (1.0 - survival)
        step[0, k - 1] += inputs[t, 0]
        noise[0] += size * inputs[t, 0]
        step[k - 1, k - 1] += inputs[t, k + 1] if cycle.per_capita else 0j
        noise[k - 1] += inputs[t, k + 1] * (size if cycle.per_capita else 1.0 + 0j)
        for i in range(k):
            gain[i] = 0j
            for j in range(k):
                gain[i] += step[i, j] * mean[j]
                half[i, j] = 0j
                for m in range(k):
                    half[i, j] += step[i, m] * covariance[m, j]
        for i in range(k):
            mean[i] = gain[i]
            for j in range(k):
                covariance[i, j] = noise[i] if i == j else 0j
                for m in range(k):
                    covariance[i, j] += half[i, m] * step[j, m]
        mean[k - 1] += 0j if cycle.per_capita else inputs[t, k + 1]
    return total


@bound_kernel
def kalman_likelihood(plan: Vector, gradient: Vector, cycle: Cycle) -> float:
    """A Density over the flattened plan. Its gradient is by complex steps, which lose no digits."""
    set_plan(plan, cycle)
    k, years = cycle.order, cycle.counts.size
    vital, inputs = np.zeros((years, k + 4)), np.zeros((years, k + 4), np.complex128)
    for t in range(years):
        set_vital(cycle, t, 1.0, vital, t)
        vital[t, k + 2], vital[t, k + 3] = visible_share(cycle, t), cycle.plan[t, NOISE]
        for column in range(k + 4):
            inputs[t, column] = vital[t, column]
    if gradient.size:
        by_plan, scores = gradient.reshape(cycle.plan.shape), np.zeros(vital.shape)
        for t in range(years):
            for column in range(k + 4 if t >= k else 1):
                value, scores[t, column] = vital[t, column], 0.0
                if value > 0.0 and (column != k + 2 or cycle.counts_pairs):
                    inputs[t, column] = complex(value, value * _STEP)
                    scores[t, column] = _filter(cycle, inputs).imag / _STEP
                    inputs[t, column] = value
            scores[t, k] *= 1.0 - vital[t, k] if t >= k else 0.0
            credit_vital(cycle, t, 1.0, scores, t, by_plan)
            if t >= k:
                by_plan[t, BREEDING] += scores[t, k + 2] * (1.0 - vital[t, k + 2])
                by_plan[t, NOISE] += scores[t, k + 3] / max(vital[t, k + 3], 1e-300)
    return _filter(cycle, inputs).real
