"""The No-U-Turn sampler with multinomial sampling (Betancourt 2017), written without recursion.

A trajectory doubles until a U-turn. Within a doubling, leaf n ends one balanced subtree for each
trailing 1 in its binary form, so a stack of those subtrees' first leaves is all that is stored.

In many dimensions a nearly normal posterior comes full circle, and the two ends then look as if it had never
turned. So, as in Stan, each half of a long trajectory is also tested with the first leaf of the other.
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
# A subtree's rows in the stack: its first momentum, the sum of those before it, and the one just before it.
_FIRST, _BEFORE, _PREVIOUS, _STACK_ROWS = range(4)
_LONG_HALF = 8  # leaves; shorter halves cannot make a circle


@inner_kernel
def _turned(first: Vector, last: Vector, sum_after: Vector, sum_before: Vector) -> bool:
    at_first = at_last = 0.0
    for i in range(first.size):
        across = sum_after[i] - sum_before[i] - 0.5 * (first[i] + last[i])
        at_first += first[i] * across
        at_last += last[i] * across
    return at_first <= 0.0 or at_last <= 0.0


@inner_kernel
def _half_turned(
    first: Vector, last: Vector, sum_before: Vector, second_half: Matrix, sum_after: Vector
) -> bool:
    """Whether either half has turned, with the next leaf of the other. The sums count from one place."""
    early, early_end, late, late_end = 0.0, 0.0, 0.0, 0.0
    for i in range(first.size):
        left, right = second_half[_PREVIOUS, i], second_half[_FIRST, i]
        across = second_half[_BEFORE, i] - sum_before[i] + 0.5 * (right - first[i])
        early += first[i] * across
        early_end += right * across
        across = sum_after[i] - second_half[_BEFORE, i] + 0.5 * (left - last[i])
        late += left * across
        late_end += last[i] * across
    return min(early, early_end, late, late_end) <= 0.0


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
        if leaves >= _LONG_HALF and leaf % _LONG_HALF == 0:
            copy(end[MOMENTUM], scratch[top + _PREVIOUS])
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
            copy(end[MOMENTUM], scratch[top + _FIRST])
            copy(momentum_sum, scratch[top + _BEFORE])
            top += _STACK_ROWS
        for i in range(momentum_sum.size):
            momentum_sum[i] += end[MOMENTUM, i]
        ones, half = leaf, 1
        while ones % 2 == 1:
            first, before = scratch[top - _STACK_ROWS + _FIRST], scratch[top - _STACK_ROWS + _BEFORE]
            if _turned(first, end[MOMENTUM], momentum_sum, before):
                return 0.0, 0.0, 0.0
            if half >= _LONG_HALF and _half_turned(first, end[MOMENTUM], before, scratch[top:], momentum_sum):
                return 0.0, 0.0, 0.0
            ones, half = ones // 2, 2 * half
            if ones % 2 == 1:
                top -= _STACK_ROWS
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
        new_half, other_end = scratch[_STACK:], backward if ahead else forward
        for i in range(total.size):
            new_half[_BEFORE, i] = total[i]
            total[i] += scratch[_SUM, i]
            zero[i] = 0.0
        if _turned(backward[MOMENTUM], forward[MOMENTUM], total, zero):
            break
        if 1 << depth >= _LONG_HALF and _half_turned(
            other_end[MOMENTUM], end[MOMENTUM], zero, new_half, total
        ):
            break
    statistics["acceptance_rate"] /= statistics["n_steps"]
    end_move(state)
    if iteration >= 0:
        tune_step_size(state.tuning, statistics["acceptance_rate"], statistics["diverging"] > 0)
        store_in_history(state, state.position, statistics["n_steps"])
