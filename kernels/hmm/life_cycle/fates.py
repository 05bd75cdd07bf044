"""The fates of marked animals, recaptured alive or recovered dead.

A cell is an interval lived at some age in some group. An animal that is met again adds a product of
S, 1 − S, p and 1 − p over cells, so the data reduce to how often each factor occurs. One that is
never met again adds χ of its first cell, where χ' is that of the cell after it:

    recaptures:  χ = 1 − S + S (1 − p) χ'        recoveries:  χ = (1 − S)(1 − p) + S χ'
"""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Vector, inner_kernel
from mcmc_engine.kernels.numerics.elementary import exp, log


class Trials(NamedTuple):
    """Binomial data on logits that stand somewhere in the values."""

    slots: Integers
    successes: Vector
    failures: Vector
    density_dependent: Integers  # (trials that depend on density, 3): the trial, its slope's slot, its year
    density: Vector  # by year
    chance: Vector  # scratch, with one more entry that stays 0
    scores: Vector  # scratch, as long


class Cells(NamedTuple):
    """In the order of time."""

    survival: Integers  # the cell's place among the trials
    encounter: Integers  # the same; the last place if nobody looked
    following: Integers  # the next cell; one past the end after the last year
    is_recovery: Integers
    lost: Vector  # released in this cell, and never met again
    never: Vector  # scratch: χ, with one more entry that stays 1
    by_never: Vector  # scratch, as long


@inner_kernel
def log_trials(values: Vector, trials: Trials) -> float:
    """The log-likelihood without binomial coefficients. Fills the chances and the scores."""
    total, chance, scores = 0.0, trials.chance, trials.scores
    for i in range(trials.slots.size):
        scores[i] = values[trials.slots[i]]
    for i in range(trials.density_dependent.shape[0]):
        scores[trials.density_dependent[i, 0]] += (
            values[trials.density_dependent[i, 1]] * trials.density[trials.density_dependent[i, 2]]
        )
    for i in range(trials.slots.size):
        logit, tried = scores[i], trials.successes[i] + trials.failures[i]
        small = exp(-abs(logit))
        total += trials.successes[i] * logit - tried * (max(logit, 0.0) + log(1.0 + small))
        chance[i] = (1.0 if logit > 0.0 else small) / (1.0 + small)
        scores[i] = trials.successes[i] - tried * chance[i]
    return total


@inner_kernel
def log_lost(cells: Cells, trials: Trials, with_gradient: bool) -> float:
    """The terms of the animals never met again. Call log_trials first; this adds to its scores."""
    chance, never, by_never, total = trials.chance, cells.never, cells.by_never, 0.0
    for cell in range(cells.lost.size - 1, -1, -1):
        s, p, later = (
            chance[cells.survival[cell]],
            chance[cells.encounter[cell]],
            never[cells.following[cell]],
        )
        never[cell] = (
            (1.0 - s) * (1.0 - p) + s * later if cells.is_recovery[cell] else 1.0 - s + s * (1.0 - p) * later
        )
    for cell in range(cells.lost.size):
        safe = max(never[cell], 1e-300)
        total += cells.lost[cell] * log(safe)
        by_never[cell] = cells.lost[cell] / safe
    if with_gradient:
        for cell in range(cells.lost.size):
            s, p, later = (
                chance[cells.survival[cell]],
                chance[cells.encounter[cell]],
                never[cells.following[cell]],
            )
            if cells.is_recovery[cell]:
                by_s, by_p, by_later = later - (1.0 - p), s - 1.0, s
            else:
                by_s, by_p, by_later = (1.0 - p) * later - 1.0, -s * later, s * (1.0 - p)
            trials.scores[cells.survival[cell]] += by_never[cell] * by_s * s * (1.0 - s)
            trials.scores[cells.encounter[cell]] += by_never[cell] * by_p * p * (1.0 - p)
            by_never[cells.following[cell]] += by_never[cell] * by_later
    return total
