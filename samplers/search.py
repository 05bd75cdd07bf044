"""The search for every mode of a log density: climb from many starts, and keep the distinct summits.

A start may hold some coordinates while the others are fitted to them, and only then let go. A free climb from
a poor fit is ruled by its misfit, and ends anywhere; one from the best fit given a rival value of one rate
ends at that rival explanation, if there is one.

The budget is counted in evaluations, never in time, so that a seed always gives the same run.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.samplers.metric import (
    DENSE_LIMIT,
    Metric,
    log_determinant,
    marginal_sds,
    set_covariance,
    unit_metric,
    whiten_rows,
)
from mcmc_engine.samplers.modes import LogDensity, Mode, climb, find_mode

_HOPELESS = 25.0  # a summit this far below the best would need e²⁵ times its volume to hold any mass
_PROMISING = 8.0  # a climb that is stopped within this of the best may be on its way to real mass
_HELD_STEPS, _FREE_STEPS = 15, 80
_HELD_TOLERANCE, _FREE_TOLERANCE = 0.5, 0.01
_APART = 1.0  # marginal sds, in some coordinate, by which two summits must differ to be two modes


class Start(NamedTuple):
    position: Vector
    held: NDArray[np.bool_]  # the coordinates that stay put until the others fit them


class _KnownModeError(Exception):
    """A climb has come into the core of a mode that is known."""


def log_mass(mode: Mode) -> float:
    """Laplace's approximation to the mode's mass."""
    size = mode.position.size
    return mode.log_density + log_determinant(mode.metric) + size / 2 * math.log(2 * math.pi)


class ModeSearch:
    """is_costly fences off the places where one evaluation is slow. Only a promising climb may enter them."""

    def __init__(
        self, density: LogDensity, first: Mode, rng: Generator, is_costly: Callable[[Vector], bool]
    ) -> None:
        self._density, self._rng, self._is_costly = density, rng, is_costly
        self.modes = [first]  # in the order found
        self.starts, self.evaluations = 1, 0
        self._was_fenced = False

    @property
    def best(self) -> Mode:
        return max(self.modes, key=lambda mode: mode.log_density)

    def try_start(self, start: Start) -> Mode | None:
        """The mode that this start leads to, if it is new and may hold mass."""
        position = self._fit_to_held(start) if start.held.any() else start.position
        if not math.isfinite(self._fenced(position, None)):
            return None
        self.starts += 1
        self._was_fenced = False
        try:
            position, value, _ = climb(
                self._watched, position, self.best.metric, _FREE_TOLERANCE, _FREE_STEPS
            )
            if not value > self.best.log_density - (_PROMISING if self._was_fenced else _HOPELESS):
                return None
            mode = find_mode(self._unfenced, position, self._rng)
        except _KnownModeError:
            return None
        return mode if self.add(mode) else None

    def add(self, mode: Mode) -> bool:
        """False if it is a known mode over again."""
        if not all(self._are_distinct(mode, known) for known in self.modes):
            return False
        self.modes.append(mode)
        return True

    def _are_distinct(self, one: Mode, other: Mode) -> bool:
        """Whether they stand apart, with a valley between them."""
        gap = other.position - one.position
        sds = np.minimum(marginal_sds(one.metric), marginal_sds(other.metric))
        if (np.abs(gap) < _APART * sds).all():
            return False
        between = (self._counted(one.position + share * gap, None) for share in (0.5, 0.2, 0.8, 0.05, 0.95))
        return any(value < min(one.log_density, other.log_density) for value in between)

    def _counted(self, position: Vector, gradient: Vector | None) -> float:
        self.evaluations += 1
        return self._density(position, gradient)

    def _fenced(self, position: Vector, gradient: Vector | None) -> float:
        if self._is_costly(position):
            self._was_fenced = True
            return -math.inf
        return self._counted(position, gradient)

    def _watched(self, position: Vector, gradient: Vector | None) -> float:
        return self._unless_known(position, self._fenced(position, gradient))

    def _unfenced(self, position: Vector, gradient: Vector | None) -> float:
        return self._unless_known(position, self._counted(position, gradient))

    def _unless_known(self, position: Vector, value: float) -> float:
        """End the climb where a known mode's normal approximation holds, since the rest is foregone."""
        core = 3 + math.sqrt(position.size)
        for mode in self.modes:
            fall = mode.log_density - value
            if -0.1 < fall < core:
                white = whiten_rows(mode.metric, position - mode.position)
                if white @ white < min(core, 4 * fall + 0.5):
                    raise _KnownModeError
        return value

    def _fit_to_held(self, start: Start) -> Vector:
        free = np.flatnonzero(~start.held)
        position, gradient = start.position.copy(), np.zeros(start.position.size)
        if not free.size:
            return position

        def given_held(moved: Vector, moved_gradient: Vector | None) -> float:
            position[free] = moved
            value = self._fenced(position, gradient)
            if moved_gradient is not None:
                moved_gradient[:] = gradient[free]
            return value

        metric = _conditional_metric(self.best.metric, free)
        position[free] = climb(given_held, position[free], metric, _HELD_TOLERANCE, _HELD_STEPS)[0]
        return position


def _conditional_metric(metric: Metric, free: NDArray[np.intp]) -> Metric:
    """That of the free coordinates, given the others."""
    conditional = unit_metric(free.size)
    if metric.scale.size > DENSE_LIMIT:
        conditional.scale[:] = metric.scale[free]
        return conditional
    white = whiten_rows(metric, np.eye(metric.scale.size)[free])
    conditional.scale[:] = 1 / np.linalg.norm(white, axis=1)
    white *= conditional.scale[:, None]
    # The ridge keeps the inverse positive definite where rounding would not.
    set_covariance(conditional, np.linalg.inv(white @ white.T + 1e-6 * np.eye(free.size)))
    return conditional
