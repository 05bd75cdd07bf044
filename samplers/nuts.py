"""The No-U-Turn sampler with multinomial sampling (Betancourt 2017), written without recursion.

A trajectory doubles until a U-turn. Within a doubling, leaf n ends one balanced subtree for each
trailing 1 in its binary form, so a stack of those subtrees' first leaves is all that is stored.
"""

import math

from mcmc_engine.kernels.jit import Generator, Matrix, Vector, bound_kernel
from mcmc_engine.kernels.linking import inner_kernel
from mcmc_engine.samplers import walker as w
from mcmc_engine.samplers.leapfrog import (
    GRADIENT,
    MOMENTUM,
    POSITION,
    copy_phase,
    joint_density,
    launch,
    leap,
)

# Rows of scratch, after the two ends of the trajectory.
_TOTAL, _SUM, _CANDIDATE, _CANDIDATE_GRADIENT, _STACK = range(8, 13)


@inner_kernel
def _turned(first: Vector, last: Vector, sum_after: Vector, sum_before: Vector) -> bool:
    at_first = at_last = 0.0
    for i in range(first.size):
        across = sum_after[i] - sum_before[i] - 0.5 * (first[i] + last[i])
        at_first += first[i] * across
        at_last += last[i] * across
    return at_first <= 0.0 or at_last <= 0.0


@inner_kernel
def _double(
    rng: Generator,
    tuning: int,
    walker: w.Walker,
    end: Matrix,
    value: float,
    step: float,
    leaves: int,
    start: float,
) -> tuple[float, float, float]:
    """Grow one end, whose log density is value.

    Return the new leaves' weight (0 if they are void), and the log densities of their candidate and last.
    """
    scratch, momentum_sum = walker.scratch, walker.scratch[_SUM]
    for i in range(momentum_sum.size):
        momentum_sum[i] = 0.0
    weight, candidate, top = 0.0, 0.0, _STACK
    for leaf in range(leaves):
        value = leap(walker, end, step, value, tuning)
        if value == -math.inf:
            return 0.0, 0.0, 0.0
        change = joint_density(end, value) - start
        walker.tally[w.ACCEPTANCE] += w.acceptance_probability(change)
        leaf_weight = math.exp(min(change, 600.0))
        weight += leaf_weight
        if rng.random() * weight < leaf_weight:
            w.copy(end[POSITION], scratch[_CANDIDATE])
            w.copy(end[GRADIENT], scratch[_CANDIDATE_GRADIENT])
            candidate = value
        if leaf % 2 == 0:
            w.copy(end[MOMENTUM], scratch[top])
            w.copy(momentum_sum, scratch[top + 1])
            top += 2
        for i in range(momentum_sum.size):
            momentum_sum[i] += end[MOMENTUM, i]
        ones = leaf
        while ones % 2 == 1:
            if _turned(scratch[top - 2], end[MOMENTUM], momentum_sum, scratch[top - 1]):
                return 0.0, 0.0, 0.0
            ones //= 2
            if ones % 2 == 1:
                top -= 2
    return weight, candidate, value


@bound_kernel
def nuts_move(rng: Generator, tuning: int, walker: w.Walker) -> None:
    scratch, tally = walker.scratch, walker.tally
    backward, forward, total, zero = scratch[:4], scratch[4:8], scratch[_TOTAL], scratch[_SUM]
    w.begin_move(walker, walker.gradient)
    launch(rng, walker, backward)
    copy_phase(backward, forward)
    at_back = at_front = tally[w.LOG_DENSITY]
    start = joint_density(backward, at_back)
    w.copy(forward[MOMENTUM], total)
    step, weight = walker.settings[w.STEP_SIZE] * (0.9 + 0.2 * rng.random()), 1.0
    for depth in range(w.MAX_TREE_DEPTH):
        ahead = rng.random() < 0.5
        end, at_end, signed = (forward, at_front, step) if ahead else (backward, at_back, -step)
        new_weight, candidate, at_end = _double(rng, tuning, walker, end, at_end, signed, 1 << depth, start)
        at_back, at_front = (at_back, at_end) if ahead else (at_end, at_front)
        if new_weight == 0.0:
            break
        if rng.random() * weight < new_weight:
            w.copy(scratch[_CANDIDATE], walker.position)
            w.copy(scratch[_CANDIDATE_GRADIENT], walker.gradient)
            tally[w.LOG_DENSITY] = candidate
        weight += new_weight
        for i in range(total.size):
            total[i] += scratch[_SUM, i]
            zero[i] = 0.0
        if _turned(backward[MOMENTUM], forward[MOMENTUM], total, zero):
            break
    tally[w.ACCEPTANCE] /= tally[w.EVALUATIONS]
    w.end_move(walker)
    if tuning >= 0:
        w.tune_step_size(walker.settings, tally)
        w.remember(walker, walker.position, tally[w.EVALUATIONS])
