"""The state that every move over a log density works on, and the step-size tuning that they share."""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.handles import log_density
from mcmc_engine.kernels.jit import Matrix, Vector, kernel
from mcmc_engine.kernels.linking import inner_kernel
from mcmc_engine.samplers.bends import Bends, bend, no_bends, pull_back_bends
from mcmc_engine.samplers.metric import Metric, unit_metric

# Entries of Walker.tally, which describes the last move.
STATISTICS = ("lp", "acceptance_rate", "n_steps", "diverging")
LOG_DENSITY, ACCEPTANCE, EVALUATIONS, DIVERGED = range(4)

# Entries of Walker.settings.
STEP_SIZE, TARGET_ACCEPTANCE, REPEATS, DEGREES, DURATION, STALE, REMEMBERED, MEMORY, MISHAPS = range(9)
_TUNED, _SHORTFALL, _ANCHOR, _MEAN_LOG_STEP = range(9, 13)

MAX_TREE_DEPTH = 10
# Rows of Walker.scratch. Those before these belong to the move.
SPARE_PHASE, VELOCITY, _BENT, _SCRATCH_ROWS = (14 + 2 * MAX_TREE_DEPTH + row for row in (0, 4, 5, 6))
_HISTORY_BYTES = 64e6


class Walker(NamedTuple):
    density: int  # a Density's handle
    conditional: bool  # whether other steps change the density between moves
    result: Vector  # the position, bent into the density's own coordinates
    bends: Bends
    position: Vector
    gradient: Vector
    centre: Vector  # of the independence proposal
    metric: Metric
    settings: Vector
    tally: Vector
    history: Matrix  # a ring of warm-up rows: position, gradient, then one number
    scratch: Matrix


def new_walker(density: int, position: Vector, conditional: bool) -> Walker:
    size = position.size
    rows = int(np.clip(_HISTORY_BYTES / (16 * size), 30, 2000))
    return Walker(
        density,
        conditional,
        position,
        no_bends(0 if conditional else size),
        position if conditional else position.copy(),
        np.zeros(size),
        np.zeros(size),
        unit_metric(size),
        np.zeros(13),
        np.zeros(len(STATISTICS)),
        np.empty((rows, 2 * size + 1)),
        np.zeros((_SCRATCH_ROWS, size)),
    )


@kernel
def copy(source: Vector, target: Vector) -> None:
    for i in range(source.size):
        target[i] = source[i]


@kernel
def dot(left: Vector, right: Vector) -> float:
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@kernel
def evaluate(walker: Walker, position: Vector, gradient: Vector) -> float:
    """The log density in the walker's own coordinates."""
    bent = walker.scratch[_BENT]
    copy(position, bent)
    log_jacobian = bend(walker.bends, bent)
    value = log_density(walker.density, bent, gradient)
    if gradient.size:
        pull_back_bends(walker.bends, gradient, 1.0)
    return value + log_jacobian


@kernel
def end_move(walker: Walker) -> None:
    copy(walker.position, walker.result)
    bend(walker.bends, walker.result)


@inner_kernel
def begin_move(walker: Walker, gradient: Vector) -> None:
    """Clear the tally, and evaluate the density anew if what is stored may be out of date."""
    walker.tally[ACCEPTANCE] = walker.tally[EVALUATIONS] = walker.tally[DIVERGED] = 0.0
    if walker.conditional or walker.settings[STALE]:
        walker.tally[LOG_DENSITY] = evaluate(walker, walker.position, gradient)
        walker.settings[STALE] = 0.0


@inner_kernel
def remember(walker: Walker, position: Vector, number: float) -> None:
    row = walker.history[int(walker.settings[REMEMBERED]) % walker.history.shape[0]]
    copy(position, row)
    copy(walker.gradient, row[position.size :])
    row[-1] = number
    walker.settings[REMEMBERED] += 1


def recall(walker: Walker) -> tuple[Matrix, Matrix, Vector]:
    """Empty the history, and return its positions, gradients and numbers."""
    rows = walker.history[: int(walker.settings[REMEMBERED])]
    walker.settings[REMEMBERED] = 0
    return rows[:, : walker.position.size], rows[:, walker.position.size : -1], rows[:, -1]


@kernel
def acceptance_probability(log_ratio: float) -> float:
    """min(1, ratio), and 0 for NaN."""
    if log_ratio >= 0.0:
        return 1.0
    return math.exp(log_ratio) if log_ratio < 0.0 else 0.0


@kernel
def tune_step_size(settings: Vector, tally: Vector) -> None:
    """One round of dual averaging (Hoffman and Gelman 2014, section 3.2)."""
    acceptance = tally[ACCEPTANCE]
    if tally[DIVERGED] and settings[STEP_SIZE] < 1.2 * math.exp(settings[_MEAN_LOG_STEP]):
        settings[MISHAPS] += 1.0
    settings[_TUNED] += 1.0
    count = settings[_TUNED]
    settings[_SHORTFALL] += (settings[TARGET_ACCEPTANCE] - acceptance - settings[_SHORTFALL]) / (count + 10.0)
    log_step = min(settings[_ANCHOR] - math.sqrt(count) / 0.1 * settings[_SHORTFALL], 5.0)
    settings[_MEAN_LOG_STEP] += (log_step - settings[_MEAN_LOG_STEP]) * count**-0.75
    settings[STEP_SIZE] = math.exp(log_step)


def settle_step_size(settings: Vector) -> None:
    """Adopt the averaged step size, and let any further tuning start from it."""
    if settings[_TUNED]:
        settings[STEP_SIZE] = math.exp(settings[_MEAN_LOG_STEP])
    set_step_size(settings, settings[STEP_SIZE])


def set_step_size(settings: Vector, step_size: float) -> None:
    settings[STEP_SIZE] = step_size
    settings[_TUNED] = settings[_SHORTFALL] = 0
    settings[_ANCHOR] = settings[_MEAN_LOG_STEP] = math.log(step_size)
