"""The No-U-Turn sampler with multinomial sampling (Betancourt 2017), written without recursion.

A trajectory doubles until a U-turn. Within a doubling, leaf n ends one balanced subtree for each
trailing 1 in its binary form, so a stack of those subtrees' first leaves is all that is stored.
"""

import math

from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.numerics.vectors import copy
from mcmc_engine.samplers.integrators import (
    GRADIENT,
    MOMENTUM,
    POSITION,
    adaptive_leapfrog,
    copy_phase,
    joint_density,
    refresh_momentum,
)
from mcmc_engine.samplers.state import MAX_TREE_DEPTH, SamplerState, begin_move, end_move, store_in_history
from mcmc_engine.samplers.step_size import acceptance_probability, tune_step_size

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
    iteration: int,
    state: SamplerState,
    end: Matrix,
    value: float,
    step: float,
    leaves: int,
    start: float,
) -> tuple[float, float, float]:
    """Grow one end, whose log density is value.

    Return the new leaves' weight (0 if they are void), and the log densities of their candidate and last.
    """
    scratch, momentum_sum = state.scratch, state.scratch[_SUM]
    for i in range(momentum_sum.size):
        momentum_sum[i] = 0.0
    weight, candidate, top = 0.0, 0.0, _STACK
    for leaf in range(leaves):
        value = adaptive_leapfrog(state, end, step, value, iteration)
        if value == -math.inf:
            return 0.0, 0.0, 0.0
        change = joint_density(end, value) - start
        state.statistics["acceptance_rate"] += acceptance_probability(change)
        leaf_weight = math.exp(min(change, 600.0))
        weight += leaf_weight
        if rng.random() * weight < leaf_weight:
            copy(end[POSITION], scratch[_CANDIDATE])
            copy(end[GRADIENT], scratch[_CANDIDATE_GRADIENT])
            candidate = value
        if leaf % 2 == 0:
            copy(end[MOMENTUM], scratch[top])
            copy(momentum_sum, scratch[top + 1])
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
def nuts_move(rng: Generator, iteration: int, state: SamplerState) -> None:
    scratch, statistics = state.scratch, state.statistics
    backward, forward, total, zero = scratch[:4], scratch[4:8], scratch[_TOTAL], scratch[_SUM]
    begin_move(state, state.gradient)
    refresh_momentum(rng, state, backward)
    copy_phase(backward, forward)
    at_back = at_front = statistics["lp"]
    start = joint_density(backward, at_back)
    copy(forward[MOMENTUM], total)
    step, weight = state.tuning["step_size"] * (0.9 + 0.2 * rng.random()), 1.0
    for depth in range(MAX_TREE_DEPTH):
        ahead = rng.random() < 0.5
        end, at_end, signed = (forward, at_front, step) if ahead else (backward, at_back, -step)
        new_weight, candidate, at_end = _double(rng, iteration, state, end, at_end, signed, 1 << depth, start)
        at_back, at_front = (at_back, at_end) if ahead else (at_end, at_front)
        if new_weight == 0.0:
            break
        if rng.random() * weight < new_weight:
            copy(scratch[_CANDIDATE], state.position)
            copy(scratch[_CANDIDATE_GRADIENT], state.gradient)
            statistics["lp"] = candidate
        weight += new_weight
        for i in range(total.size):
            total[i] += scratch[_SUM, i]
            zero[i] = 0.0
        if _turned(backward[MOMENTUM], forward[MOMENTUM], total, zero):
            break
    statistics["acceptance_rate"] /= statistics["n_steps"]
    end_move(state)
    if iteration >= 0:
        tune_step_size(state.tuning, statistics["acceptance_rate"], statistics["diverging"] > 0)
        store_in_history(state, state.position, statistics["n_steps"])
