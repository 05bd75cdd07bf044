"""Marked animals that survive, move between states, and are caught or found dead (Brownie et al. 1993).

A capture fixes an animal's state, so a history splits into independent segments. Each runs from a release
to the next capture, to a recovery, or to the end of the study. With β_t(a) the chance of a segment's
remainder for an animal alive in state a at period t,

    β_t(a) = φ_t(a) Σ_b ψ_t(a, b) e_t(b) β_{t+1}(b) + (1 − φ_t(a)) d_t(a).

e is p in the interval that ends with the capture, and else 1 − p. d is 1 − r for an animal that is never
met again, r in the interval of a recovery, and else 0. Segments with the same rates and the same end share
one backward pass, so the cost does not grow with the animals unless their rates differ. The gradient
follows each pass forward again. One state gives the Cormack–Jolly–Seber model.
"""

from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.captures.chances import (
    Chances,
    Indices,
    Transitions,
    pull_back_chances,
    pull_back_transitions,
    set_chances,
    set_transitions,
)
from mcmc_engine.kernels.compiler.jit import Matrix, Vector, bound_kernel, inner_kernel, scalar_kernel
from mcmc_engine.kernels.numerics.elementary import log

# A pass's columns: its profile for each rate, its intervals, how it ends, and the state of that capture.
SURVIVAL, TRANSITION, RECAPTURE, REPORTING, FIRST, STOP, ENDING, END_STATE = range(8)
CAUGHT, RECOVERED, NEVER_MET = range(3)


class Segments(NamedTuple):
    passes: Indices  # (passes, 8)
    first_of_pass: Indices  # (passes + 1,): where its segments begin
    period: Indices  # of the release
    state: Indices
    animals: Vector


class MultistateData(NamedTuple):
    """Each rate's time axis is the interval: recapture is that at its end."""

    segments: Segments
    survival: Chances
    transitions: Transitions
    recapture: Chances
    reporting: Chances
    probability: Vector  # of each segment; scratch from here on
    beta: Matrix  # (periods, states)
    by_beta: Matrix
    arriving: Matrix  # (intervals, states): e β


@scalar_kernel
def _dead_share(data: MultistateData, row: int, ending: int, is_last: bool) -> float:
    """d, for this row of reporting."""
    if ending == NEVER_MET:
        return data.reporting.failure[row]
    return data.reporting.success[row] if ending == RECOVERED and is_last else 0.0


@scalar_kernel
def _go_backward(data: MultistateData, i: int, states: int) -> None:
    """Fill β for pass i."""
    passes, beta, arriving = data.segments.passes, data.beta, data.arriving
    survival, recapture, matrices = data.survival, data.recapture, data.transitions.matrices
    first, stop, ending = passes[i, FIRST], passes[i, STOP], passes[i, ENDING]
    for b in range(states):
        beta[stop, b] = ending == NEVER_MET or (ending == CAUGHT and b == passes[i, END_STATE])
    for step in range(stop - first):
        t, later = np.uint32(stop - 1 - step), np.uint32(stop - step)
        for b in range(states):
            row = recapture.rows[passes[i, RECAPTURE], t, b]
            is_caught = step == 0 and ending == CAUGHT
            arriving[t, b] = (recapture.success[row] if is_caught else recapture.failure[row]) * beta[
                later, b
            ]
        for a in range(states):
            moved = arriving[t, 0]
            if states > 1:
                moved, m = 0.0, data.transitions.matrix_of[passes[i, TRANSITION], t]
                for b in range(states):
                    moved += matrices[m, a, b] * arriving[t, b]
            row = survival.rows[passes[i, SURVIVAL], t, a]
            dead = _dead_share(data, data.reporting.rows[passes[i, REPORTING], t, a], ending, step == 0)
            beta[t, a] = survival.success[row] * moved + survival.failure[row] * dead


@scalar_kernel
def _go_forward(data: MultistateData, i: int, states: int) -> None:
    """Carry the derivative by β from the releases of pass i to its end, leaving by_beta at 0."""
    passes, by_beta, arriving = data.segments.passes, data.by_beta, data.arriving
    survival, recapture, reporting, transitions = (
        data.survival,
        data.recapture,
        data.reporting,
        data.transitions,
    )
    first, stop, ending = passes[i, FIRST], passes[i, STOP], passes[i, ENDING]
    for step in range(stop - first):
        t, later = np.uint32(first + step), np.uint32(first + step + 1)
        is_last = later == stop
        m = transitions.matrix_of[passes[i, TRANSITION], t] if states > 1 else np.uint32(0)
        for a in range(states):
            weight, row = by_beta[t, a], survival.rows[passes[i, SURVIVAL], t, a]
            found = reporting.rows[passes[i, REPORTING], t, a]
            # From here on, by_beta[t] is the derivative by the chance of the remainder after surviving.
            by_beta[t, a] = weight * survival.success[row]
            moved = arriving[t, 0]
            if states > 1:
                moved = 0.0
                for b in range(states):
                    moved += transitions.matrices[m, a, b] * arriving[t, b]
                    transitions.by_matrices[m, a, b] += by_beta[t, a] * arriving[t, b]
            survival.by_success[row] += weight * (moved - _dead_share(data, found, ending, is_last))
            if ending == RECOVERED and is_last:
                reporting.by_success[found] += weight * survival.failure[row]
            elif ending == NEVER_MET and reporting.success.size > 1:
                reporting.by_success[found] -= weight * survival.failure[row]
        for b in range(states):
            by_arriving, row = by_beta[t, 0], recapture.rows[passes[i, RECAPTURE], t, b]
            if states > 1:
                by_arriving = 0.0
                for a in range(states):
                    by_arriving += by_beta[t, a] * transitions.matrices[m, a, b]
            sign = 1.0 if is_last and ending == CAUGHT else -1.0
            recapture.by_success[row] += sign * by_arriving * data.beta[later, b]
            if not is_last:
                by_beta[later, b] += by_arriving * recapture.failure[row]
        for a in range(states):
            by_beta[t, a] = 0.0


@scalar_kernel
def _run_passes(data: MultistateData, states: int, differentiate: bool) -> None:
    segments = data.segments
    for i in range(segments.passes.shape[0]):
        _go_backward(data, i, states)
        for j in range(segments.first_of_pass[i], segments.first_of_pass[i + 1]):
            t, a = segments.period[j], segments.state[j]
            data.probability[j] = data.beta[t, a]
            if differentiate:
                data.by_beta[t, a] = segments.animals[j] / data.beta[t, a]
        if differentiate:
            _go_forward(data, i, states)


@inner_kernel
def _sum_of_logs(animals: Vector, probability: Vector) -> float:
    total = 0.0
    for j in range(animals.size):
        total += animals[j] * log(probability[j])
    return total


@bound_kernel
def log_likelihood(values: Vector, gradient: Vector, data: MultistateData) -> float:
    set_chances(values, data.survival)
    set_chances(values, data.recapture)
    set_chances(values, data.reporting)
    set_transitions(values, data.transitions)
    if data.beta.shape[1] == 1:
        # The constant lets the compiler drop the loops over states.
        _run_passes(data, 1, gradient.size > 0)
    else:
        _run_passes(data, data.beta.shape[1], gradient.size > 0)
    if gradient.size:
        pull_back_chances(values, gradient, data.survival)
        pull_back_chances(values, gradient, data.recapture)
        pull_back_chances(values, gradient, data.reporting)
        pull_back_transitions(gradient, data.transitions)
    return _sum_of_logs(data.segments.animals, data.probability)
