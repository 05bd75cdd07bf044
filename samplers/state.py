"""The state that every move over a log density works on."""

from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import log_density
from mcmc_engine.kernels.compiler.jit import Matrix, Record, Vector, inner_kernel
from mcmc_engine.kernels.numerics.vectors import copy
from mcmc_engine.samplers.margins import Margins, pull_back_skew, skew, straight_margins, unskew
from mcmc_engine.samplers.metric import Metric, unit_metric
from mcmc_engine.samplers.records import STATISTICS, new_record
from mcmc_engine.samplers.step_size import new_tuning
from mcmc_engine.samplers.transport import TransportMap, apply_layers, identity_map, pull_back_layers

MAX_TREE_DEPTH = 10
# Rows of SamplerState.scratch. Those before these belong to the move.
SPARE_PHASE, VELOCITY, _MAPPED, _SCRATCH_ROWS = (14 + 3 * MAX_TREE_DEPTH + row for row in (0, 4, 5, 6))
_HISTORY_BYTES = 64e6
_LEAST_HISTORY, _MOST_HISTORY = 30, 2000  # rows
_SETTINGS = (
    "repeats",  # proposals in one move
    "degrees_of_freedom",  # of the independence proposal
    "correlation",  # of an independence proposal with the present point
    "duration",  # of a Hamiltonian trajectory; 0 for Langevin's single step
    "is_stale",  # 1 while the stored density and gradient are not those of the position
    "history_length",
)


class SamplerState(NamedTuple):
    density: int  # a Density's handle
    conditional: bool  # whether other steps change the density between moves
    result: Vector  # the position, mapped into the density's own coordinates
    transport: TransportMap
    margins: Margins  # which are applied first
    position: Vector
    gradient: Vector
    centre: Vector  # of the independence proposal
    metric: Metric
    tuning: Record  # of the step size
    settings: Record
    statistics: Record  # of the last move
    history: Matrix  # a ring of warm-up rows: position, gradient, then one number
    scratch: Matrix


def new_state(density: int, position: Vector, conditional: bool, scalars: int) -> SamplerState:
    size = position.size
    rows = int(np.clip(_HISTORY_BYTES / (16 * size), _LEAST_HISTORY, _MOST_HISTORY))
    return SamplerState(
        density,
        conditional,
        position,
        identity_map(0 if conditional else size),
        straight_margins(scalars),
        position.copy(),
        np.zeros(size),
        np.zeros(size),
        unit_metric(size),
        new_tuning(),
        new_record(*_SETTINGS),
        new_record(*STATISTICS),
        np.empty((rows, 2 * size + 1)),
        np.zeros((_SCRATCH_ROWS, size)),
    )


@inner_kernel
def evaluate(state: SamplerState, position: Vector, gradient: Vector) -> float:
    """The log density in the sampler's own coordinates."""
    mapped = state.scratch[_MAPPED]
    copy(position, mapped)
    log_jacobian = skew(state.margins, mapped) + apply_layers(state.transport, mapped)
    value = log_density(state.density, mapped, gradient)
    if gradient.size:
        pull_back_layers(state.transport, gradient)
        pull_back_skew(state.margins, gradient)
    return value + log_jacobian


@inner_kernel
def end_move(state: SamplerState) -> None:
    copy(state.position, state.result)
    skew(state.margins, state.result)
    apply_layers(state.transport, state.result)


@inner_kernel
def begin_move(state: SamplerState, gradient: Vector) -> None:
    """Clear the statistics, and evaluate the density anew if what is stored may be out of date."""
    state.statistics["acceptance_rate"] = state.statistics["n_steps"] = state.statistics["diverging"] = 0.0
    if state.conditional:  # other steps may have moved the result, which then has no transport map
        copy(state.result, state.position)
        unskew(state.margins, state.position)
    if state.conditional or state.settings["is_stale"]:
        state.statistics["lp"] = evaluate(state, state.position, gradient)
        state.settings["is_stale"] = 0.0


@inner_kernel
def store_in_history(state: SamplerState, position: Vector, number: float) -> None:
    row = state.history[int(state.settings["history_length"]) % state.history.shape[0]]
    copy(position, row)
    copy(state.gradient, row[position.size :])
    row[-1] = number
    state.settings["history_length"] += 1


def take_history(state: SamplerState) -> tuple[Matrix, Matrix, Vector]:
    """Empty the history, and return its positions, gradients and numbers."""
    rows = state.history[: int(state.settings["history_length"])]
    state.settings["history_length"] = 0
    return rows[:, : state.position.size], rows[:, state.position.size : -1], rows[:, -1]
