"""Rates as probabilities: each distinct row is transformed once, however many animals read it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.kernels.compiler.jit import Array, Integers, Vector, inner_kernel
from mcmc_engine.kernels.numerics.elementary import exp
from mcmc_engine.kernels.posterior.spans import Span

Indices = NDArray[np.uint32]  # unsigned, so that reading through them needs no test of the sign


class Chances(NamedTuple):
    """A rate on the logit scale. After its rows comes one more, whose chance is 0."""

    logits: Span
    rows: Indices  # (profiles, times, states)
    durations: Vector  # by row, for a rate per unit of time; empty if all are 1
    success: Vector  # scratch from here on
    failure: Vector  # 1 − success, without its rounding
    by_success: Vector


class Transitions(NamedTuple):
    """Matrices whose rows are multinomial logits, with staying as the baseline."""

    matrix_of: Indices  # (profiles, intervals)
    slots: Integers  # (matrices, states, states): of the logits in the values; −1 for staying, or no move
    matrices: Array  # scratch from here on
    by_matrices: Array


def chances_of(logits: Span, rows: Indices, durations: Vector) -> Chances:
    """With fresh scratch."""
    size = logits.stop - logits.start + 1
    return Chances(logits, rows, durations, np.zeros(size), np.ones(size), np.zeros(size))


@inner_kernel
def set_chances(values: Vector, chances: Chances) -> None:
    logits, success, failure = (
        values[chances.logits.start : chances.logits.stop],
        chances.success,
        chances.failure,
    )
    for row in range(logits.size):
        odds = exp(-abs(logits[row]))
        larger = 1.0 / (1.0 + odds)
        success[row] = larger if logits[row] > 0.0 else odds * larger
        failure[row] = odds * larger if logits[row] > 0.0 else larger
    for row in range(chances.durations.size):
        log_success = math.log1p(-failure[row]) if logits[row] > 0.0 else math.log(success[row])
        success[row] = math.exp(chances.durations[row] * log_success)
        failure[row] = -math.expm1(chances.durations[row] * log_success)
    for row in range(chances.by_success.size):
        chances.by_success[row] = 0.0


@inner_kernel
def pull_back_chances(values: Vector, gradient: Vector, chances: Chances) -> None:
    logits = values[chances.logits.start : chances.logits.stop]
    by_logit = gradient[chances.logits.start : chances.logits.stop]
    if chances.durations.size:
        for row in range(logits.size):
            slope = chances.success[row] * chances.durations[row] / (1.0 + exp(logits[row]))
            by_logit[row] += chances.by_success[row] * slope
    else:
        for row in range(logits.size):
            by_logit[row] += chances.by_success[row] * chances.success[row] * chances.failure[row]


@inner_kernel
def set_transitions(values: Vector, transitions: Transitions) -> None:
    slots, matrices, states = transitions.slots, transitions.matrices, transitions.slots.shape[1]
    for m in range(slots.shape[0]):
        for a in range(states):
            largest, total = 0.0, 0.0
            for b in range(states):
                if slots[m, a, b] >= 0:
                    largest = max(largest, values[slots[m, a, b]])
            for b in range(states):
                if slots[m, a, b] >= 0:
                    matrices[m, a, b] = exp(values[slots[m, a, b]] - largest)
                else:
                    matrices[m, a, b] = exp(-largest) if a == b else 0.0
                total += matrices[m, a, b]
            for b in range(states):
                matrices[m, a, b] /= total
                transitions.by_matrices[m, a, b] = 0.0


@inner_kernel
def pull_back_transitions(gradient: Vector, transitions: Transitions) -> None:
    slots, matrices, by_matrices = transitions.slots, transitions.matrices, transitions.by_matrices
    for m in range(slots.shape[0]):
        for a in range(slots.shape[1]):
            mean = 0.0
            for b in range(slots.shape[1]):
                mean += matrices[m, a, b] * by_matrices[m, a, b]
            for b in range(slots.shape[1]):
                if slots[m, a, b] >= 0:
                    gradient[slots[m, a, b]] += matrices[m, a, b] * (by_matrices[m, a, b] - mean)
