"""Removal: an animal is recorded on the first pass that finds it, π_j = p_j Π_k<j (1 − p_k).

Predictors and chances are both (passes, rows). A pass of length t has p_j = 1 − (1 − p)^t.
"""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Vector, bound_kernel
from mcmc_engine.kernels.detection.cells import chance_of_event
from mcmc_engine.kernels.numerics.elementary import exp, expit, softplus


class Passes(NamedTuple):
    lengths: Vector
    # Scratch.
    remaining: Vector  # (passes + 1, rows): the chance of being missed by all the passes before
    later: Vector  # (rows,)


@bound_kernel
def removal_chances(logits: Vector, chances: Vector, data: Passes) -> float:
    rows = data.later.size
    for i in range(rows):
        data.remaining[i] = 1.0
    for j in range(data.lengths.size):
        logit, caught, length = logits[j * rows :], chances[j * rows :], data.lengths[j]
        before, after = data.remaining[j * rows :], data.remaining[(j + 1) * rows :]
        if length == 1.0:
            for i in range(rows):
                small = exp(-abs(logit[i]))
                share = before[i] / (1.0 + small)
                caught[i] = share * (1.0 if logit[i] > 0.0 else small)
                after[i] = share * (small if logit[i] > 0.0 else 1.0)
        else:
            for i in range(rows):
                hazard = length * softplus(logit[i])
                caught[i] = before[i] * chance_of_event(hazard)
                after[i] = before[i] * exp(-hazard)
    return 0.0


@bound_kernel
def pull_back_removal(
    logits: Vector, chances: Vector, by_chances: Vector, by_logits: Vector, data: Passes
) -> None:
    """A pass's hazard takes its catch from those that remain after it, and so from every later pass."""
    later, rows = data.later, data.later.size
    for i in range(rows):
        later[i] = 0.0
    for j in range(data.lengths.size - 1, -1, -1):
        logit, by_logit, length = logits[j * rows :], by_logits[j * rows :], data.lengths[j]
        caught, by_caught = chances[j * rows :], by_chances[j * rows :]
        after = data.remaining[(j + 1) * rows :]
        for i in range(rows):
            by_logit[i] = (by_caught[i] * after[i] - later[i]) * length * expit(logit[i])
        for i in range(rows):
            later[i] += by_caught[i] * caught[i]
