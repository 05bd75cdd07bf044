"""Survival that depends on density, where marked animals tell of it too.

Their likelihood M then ties together the breeders of many years, which no forward pass can sum out. So
the engine's chain samples a stand-in, in which the marked animals live at a fixed, rough path. A second
chain has the exact posterior. The two differ by the factor w = M(path) / M(rough path), and in each
sweep they swap states with probability min(1, w(stand-in's) / w(exact's)), which keeps both laws.
Averaging w over several paths keeps them too, and makes swaps more frequent.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.handles import record
from mcmc_engine.kernels.integrated.cycle import Cycle
from mcmc_engine.kernels.integrated.fates import log_lost, log_trials
from mcmc_engine.kernels.integrated.likelihood import IntegratedData, gather_plan
from mcmc_engine.kernels.jit import Generator, Integers, Vector, bound_kernel
from mcmc_engine.kernels.linking import inner_kernel


class Held(NamedTuple):
    """The exact chain's state."""

    position: Vector
    values: Vector
    breeders: Integers
    arrivals: Integers
    log_weight: Vector  # (2,): log w, and 1 once there is a state


class Exchange(NamedTuple):
    position: Vector
    values: Vector
    data: IntegratedData  # with densities of its own in the trials
    rough: Vector  # the stand-in's densities
    cycle: Cycle
    draw_path: int  # a Recorder's handle
    tries: int
    held: Held
    chosen: Integers  # (2, years) scratch: the breeders and arrivals of the path that is offered


@inner_kernel
def _log_marks(state: Exchange) -> float:
    return log_trials(state.values, state.data.trials) + log_lost(state.data.cells, state.data.trials, False)


@inner_kernel
def _weigh_paths(rng: Generator, state: Exchange) -> float:
    """Draw several paths, and keep one in proportion to its w. Return the log of their mean w."""
    cycle, density, total = state.cycle, state.data.trials.density, -math.inf
    gather_plan(state.values, state.data.census)
    for _ in range(state.tries):
        record(state.draw_path, rng, state.data.census.plan)
        for t in range(density.size):
            density[t] = cycle.breeders[t] / cycle.reference - 1.0
        marks = _log_marks(state)
        total = max(total, marks) + math.log1p(math.exp(-abs(total - marks)))
        if rng.random() < math.exp(marks - total):
            for t in range(density.size):
                state.chosen[0, t], state.chosen[1, t] = cycle.breeders[t], cycle.arrivals[t]
    for t in range(density.size):
        density[t] = state.rough[t]
    return total - math.log(state.tries) - _log_marks(state)


@bound_kernel
def exchange(rng: Generator, tuning: int, state: Exchange) -> None:
    cycle, held, log_weight = state.cycle, state.held, _weigh_paths(rng, state)
    started = held.log_weight[1] > 0.0
    if not started or rng.random() < math.exp(min(log_weight - held.log_weight[0], 0.0)):
        held.log_weight[0], held.log_weight[1] = log_weight, 1.0
        for i in range(state.position.size):
            moving = state.position[i]
            state.position[i], held.position[i] = held.position[i] if started else moving, moving
        for i in range(state.values.size):
            held.values[i] = state.values[i]
        for t in range(state.rough.size):
            held.breeders[t], held.arrivals[t] = state.chosen[0, t], state.chosen[1, t]
    for i in range(state.values.size):
        state.values[i] = held.values[i]
    for t in range(state.rough.size):
        cycle.breeders[t], cycle.arrivals[t] = held.breeders[t], held.arrivals[t]
