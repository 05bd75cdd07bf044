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
_ONE = np.uint64(1)  # a signed 1 would make an unsigned index signed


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
def _dead_share(reporting: Chances, row: int, ending: int, is_last: bool) -> float:
    """d, for this row of reporting."""
    if ending == NEVER_MET:
        return reporting.failure[row]
    return reporting.success[row] if ending == RECOVERED and is_last else 0.0


@scalar_kernel
def _pull_back_dead_share(reporting: Chances, row: int, ending: int, is_last: bool, by_share: float) -> None:
    if ending == RECOVERED and is_last:
        reporting.by_success[row] += by_share
    elif ending == NEVER_MET and reporting.success.size > 1:
        reporting.by_success[row] -= by_share


@scalar_kernel
def _read_releases(data: MultistateData, i: int, differentiate: bool) -> None:
    """Take each segment's probability from β, and start its derivative."""
    segments = data.segments
    for j in range(segments.first_of_pass[i], segments.first_of_pass[i + 1]):
        t, a = segments.period[j], segments.state[j]
        data.probability[j] = data.beta[t, a]
        if differentiate:
            data.by_beta[t, a] = segments.animals[j] / data.beta[t, a]


@inner_kernel
def _run_passes(data: MultistateData, differentiate: bool) -> None:
    passes, beta, by_beta, arriving = data.segments.passes, data.beta, data.by_beta, data.arriving
    survival, recapture, reporting = data.survival, data.recapture, data.reporting
    matrices, by_matrices, states = data.transitions.matrices, data.transitions.by_matrices, beta.shape[1]
    for i in range(passes.shape[0]):
        first, stop, ending = np.int64(passes[i, FIRST]), np.int64(passes[i, STOP]), passes[i, ENDING]
        survives, caught = survival.rows[passes[i, SURVIVAL]], recapture.rows[passes[i, RECAPTURE]]
        moves, found = data.transitions.matrix_of[passes[i, TRANSITION]], reporting.rows[passes[i, REPORTING]]
        for b in range(states):
            beta[stop, b] = ending == NEVER_MET or (ending == CAUGHT and b == passes[i, END_STATE])
        for t in range(stop - 1, first - 1, -1):
            is_last = t + 1 == stop
            encounter = recapture.success if is_last and ending == CAUGHT else recapture.failure
            for b in range(states):
                arriving[t, b] = encounter[caught[t, b]] * beta[t + 1, b]
            for a in range(states):
                moved = 0.0
                for b in range(states):
                    moved += matrices[moves[t], a, b] * arriving[t, b]
                row, dead = survives[t, a], _dead_share(reporting, found[t, a], ending, is_last)
                beta[t, a] = survival.success[row] * moved + survival.failure[row] * dead
        _read_releases(data, i, differentiate)
        if not differentiate:
            continue
        for t in range(first, stop):
            is_last = t + 1 == stop
            sign = 1.0 if is_last and ending == CAUGHT else -1.0
            for a in range(states):
                weight, row, moved = by_beta[t, a], survives[t, a], 0.0
                by_beta[t, a], by_moved = 0.0, weight * survival.success[row]
                for b in range(states):
                    moved += matrices[moves[t], a, b] * arriving[t, b]
                    by_matrices[moves[t], a, b] += by_moved * arriving[t, b]
                    by_arriving = by_moved * matrices[moves[t], a, b]
                    recapture.by_success[caught[t, b]] += sign * by_arriving * beta[t + 1, b]
                    if not is_last:
                        by_beta[t + 1, b] += by_arriving * recapture.failure[caught[t, b]]
                survival.by_success[row] += weight * (
                    moved - _dead_share(reporting, found[t, a], ending, is_last)
                )
                _pull_back_dead_share(reporting, found[t, a], ending, is_last, weight * survival.failure[row])


@inner_kernel
def _run_passes_in_one_state(data: MultistateData, differentiate: bool) -> None:
    """The same recursion, several times faster, since β and its derivative stay in registers."""
    passes, beta, by_beta = data.segments.passes, data.beta, data.by_beta
    survival, recapture, reporting = data.survival, data.recapture, data.reporting
    for i in range(passes.shape[0]):
        first, last, ending = np.uint64(passes[i, FIRST]), np.uint64(passes[i, STOP] - 1), passes[i, ENDING]
        survives, caught = survival.rows[passes[i, SURVIVAL]], recapture.rows[passes[i, RECAPTURE]]
        found = reporting.rows[passes[i, REPORTING]]
        # e β in the last interval, and its derivative by p.
        at_end, slope = 0.0, 0.0
        if ending == CAUGHT:
            at_end, slope = recapture.success[caught[last, 0]], 1.0
        elif ending == NEVER_MET:
            at_end, slope = recapture.failure[caught[last, 0]], -1.0
        row, dead_at_end = survives[last, 0], _dead_share(reporting, found[last, 0], ending, True)
        beta[last, 0] = remainder = survival.success[row] * at_end + survival.failure[row] * dead_at_end
        for step in range(_ONE, last - first + _ONE):
            t = last - step
            row, dead = survives[t, 0], _dead_share(reporting, found[t, 0], ending, False)
            unseen = survival.success[row] * recapture.failure[caught[t, 0]]
            beta[t, 0] = remainder = unseen * remainder + survival.failure[row] * dead
        _read_releases(data, i, differentiate)
        if not differentiate:
            continue
        weight = 0.0
        for step in range(last - first):
            t = first + step
            weight += by_beta[t, 0]
            by_beta[t, 0] = 0.0
            row, missed, later = survives[t, 0], recapture.failure[caught[t, 0]], beta[t + _ONE, 0]
            dead = _dead_share(reporting, found[t, 0], ending, False)
            survival.by_success[row] += weight * (missed * later - dead)
            recapture.by_success[caught[t, 0]] -= weight * survival.success[row] * later
            _pull_back_dead_share(reporting, found[t, 0], ending, False, weight * survival.failure[row])
            weight *= survival.success[row] * missed
        weight, row = weight + by_beta[last, 0], survives[last, 0]
        by_beta[last, 0] = 0.0
        survival.by_success[row] += weight * (at_end - dead_at_end)
        recapture.by_success[caught[last, 0]] += weight * survival.success[row] * slope
        _pull_back_dead_share(reporting, found[last, 0], ending, True, weight * survival.failure[row])


@inner_kernel
def _sum_of_logs(animals: Vector, probability: Vector) -> float:
    total = 0.0
    for j in range(animals.size):
        total += animals[j] * log(probability[j])
    return total


@inner_kernel
def set_rates(values: Vector, data: MultistateData) -> None:
    set_chances(values, data.survival)
    set_chances(values, data.recapture)
    set_chances(values, data.reporting)
    set_transitions(values, data.transitions)


@bound_kernel
def log_likelihood(values: Vector, gradient: Vector, data: MultistateData) -> float:
    set_rates(values, data)
    if data.beta.shape[1] == 1:
        _run_passes_in_one_state(data, gradient.size > 0)
    else:
        _run_passes(data, gradient.size > 0)
    if gradient.size:
        pull_back_chances(values, gradient, data.survival)
        pull_back_chances(values, gradient, data.recapture)
        pull_back_chances(values, gradient, data.reporting)
        pull_back_transitions(gradient, data.transitions)
    return _sum_of_logs(data.segments.animals, data.probability)
