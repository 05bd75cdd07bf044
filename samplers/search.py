"""The search for every mode of a log density: climb from many starts, and keep the distinct summits.

A start may hold some coordinates while the others are fitted to them, and only then let go. A free climb from
a poor fit is ruled by its misfit, and ends anywhere; one from the best fit given a rival value of one rate
ends at that rival explanation, if there is one.

The budget is counted in evaluations, weighted by their cost. Time would not let a seed give the same run.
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
_CLIMB_ALLOWANCE = 150  # evaluations; few climbs need half, but one over a rough likelihood never ends
_SUMMIT_ALLOWANCE = 400  # to settle a promising summit and measure its curvature
_FENCE = 16.0  # the cost of an evaluation beyond which only a promising climb may go
_BETWEEN = (0.5, 0.2, 0.8, 0.05, 0.95)  # shares of the way from one summit to another, where a valley may be
_APART = 1.0  # marginal sds, in some coordinate, by which two summits must differ to be two modes


class Start(NamedTuple):
    position: Vector
    held: NDArray[np.bool_]  # the coordinates that stay put until the others fit them


class _KnownModeError(Exception):
    """A climb has come into the core of a mode that is known."""


class _SpentError(Exception):
    """A climb has used up its allowance."""


def log_mass(mode: Mode) -> float:
    """Laplace's approximation to the mode's mass."""
    size = mode.position.size
    return mode.log_density + log_determinant(mode.metric) + size / 2 * math.log(2 * math.pi)


class ModeSearch:
    """cost gives that of an evaluation, as a multiple of one at the first mode. It is what `spent` counts."""

    def __init__(
        self, density: LogDensity, first: Mode, rng: Generator, cost: Callable[[Vector], float]
    ) -> None:
        self._density, self._rng, self._cost = density, rng, cost
        self.modes = [first]  # in the order found
        self.waypoints: list[tuple[float, Vector]] = []  # the best fits to held values, with their densities
        self.starts, self.spent = 1, 0.0
        self._limit = math.inf  # of what is spent, at which the present climb stops
        self._highest = (-math.inf, first.position)  # of the present climb
        self._was_hindered = False

    @property
    def best(self) -> Mode:
        return max(self.modes, key=lambda mode: mode.log_density)

    def try_start(self, start: Start) -> Mode | None:
        """The mode that this start leads to, if it is new and may hold mass."""
        size = min(start.position.size, DENSE_LIMIT)
        self._highest, self._was_hindered = (-math.inf, start.position), False
        self._limit = self.spent + _CLIMB_ALLOWANCE + size
        try:
            value, position = self._rough_summit(start)
            if not value > self.best.log_density - (_PROMISING if self._was_hindered else _HOPELESS):
                return None
            self._limit = self.spent + (_SUMMIT_ALLOWANCE + 8 * size) * min(self._cost(position), _FENCE)
            mode = find_mode(self._unfenced, position, self._rng)
        except (_KnownModeError, _SpentError):
            return None
        finally:
            self._limit = math.inf
            self.starts += math.isfinite(self._highest[0])
        return mode if self.add(mode) else None

    def _rough_summit(self, start: Start) -> tuple[float, Vector]:
        try:
            position = self._fit_to_held(start) if start.held.any() else start.position
            climb(self._fenced, position, self.best.metric, _FREE_TOLERANCE, _FREE_STEPS)
        except _SpentError:
            self._was_hindered = True
        return self._highest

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
        between = (self._counted(one.position + share * gap, None) for share in _BETWEEN)
        return any(value < min(one.log_density, other.log_density) for value in between)

    def _counted(self, position: Vector, gradient: Vector | None, fence: float = math.inf) -> float:
        if self.spent > self._limit:
            raise _SpentError
        cost = self._cost(position)
        self.spent += min(cost, _FENCE)
        if cost > fence:
            self._was_hindered = True
            return -math.inf
        value = self._density(position, gradient)
        if value > self._highest[0] and (gradient is None or np.isfinite(gradient).all()):
            self._highest = (value, position.copy())
        return value

    def _fenced(self, position: Vector, gradient: Vector | None) -> float:
        return self._unless_known(position, self._counted(position, gradient, _FENCE))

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
        position[free], value, _ = climb(given_held, position[free], metric, _HELD_TOLERANCE, _HELD_STEPS)
        self.waypoints.append((value, position.copy()))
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
    set_covariance(conditional, np.linalg.inv(white @ white.T + 1e-6 * np.eye(free.size)).astype(float))
    return conditional
