"""The likelihood of the scalars, with the random effects integrated out by Laplace's method.

log L ≈ log p(y, ẑ) − ½ log det H, where ẑ is the effects' mode and H the curvature there. The effects are
linear in z, so the result does not depend on the terms' coordinates. H comes from differences of the
gradient. Effects that share no data are nudged together, so many sites need no more nudges than a few.
"""

import itertools
import math
from typing import Any

import numpy as np

from mcmc_engine.inference.standardising import holding
from mcmc_engine.inference.target import Target
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.numerics.selected_inverse import selected_inverse
from mcmc_engine.samplers import modes

_STEP = 2e-3  # of central differences, in sds
_PATTERN_STEP = 0.1  # by which an effect is moved, to see whose gradients change
_NOTHING = 1e-7  # a curvature that is rounding error
_MOST_EFFECTS = 20_000
_MOST_PROBES = 500
_MOST_LINKS = 40  # an effect that shares data with more is nudged on its own
_MOST_NEWTON_STEPS, _CONVERGED = 30, 1e-15
_NEARLY_CONVERGED = 1e-8  # a gain that will do, once rounding stops the steps
_MOST_CURVATURES = 6  # tried on the way to one mode
_WORST = 200.0  # a fall in the log density past which no climb needs the value


class Laplace:
    """A log density over the scalars' part of the target's position."""

    def __init__(self, target: Target, start: Vector, rng: Generator) -> None:
        self._target, self._density = target, target.differentiable
        self.size = target.layout.scalars.slots.size
        self.start_at(start)
        self._refuse_over(self._effects.size, _MOST_EFFECTS)
        self._find_pattern(start + 0.1 * rng.standard_normal(start.size))

    def start_at(self, position: Vector) -> None:
        """Seek the effects' mode from here, and then from the highest point so far."""
        self._effects, self._highest = position[self.size :].copy(), -math.inf
        self._factors: Any = None
        self._last: tuple[bytes, tuple[float, Vector, Any]] | None = None

    def _refuse_over(self, size: int, limit: int) -> None:
        if size > limit:
            message = (
                f"Laplace's method would be too slow on these {self._effects.size:,} effects. Use `run`."
            )
            raise self._target.model.study.error("formulas", message)

    def _gradient(self, scalars: Vector, effects: Vector) -> tuple[float, Vector]:
        gradient = np.zeros(self.size + effects.size)
        return self._density(np.append(scalars, effects), gradient), gradient

    def _find_pattern(self, position: Vector) -> None:
        """Which entries of H are not zero, and which columns can be had from one probe."""
        scalars, effects = position[: self.size], position[self.size :]
        base, links, hubs = self._gradient(scalars, effects)[1], [], 0
        for j in range(effects.size):
            effects[j] += _PATTERN_STEP
            changed = np.abs(self._gradient(scalars, effects)[1] - base)[self.size :] > _NOTHING
            effects[j] -= _PATTERN_STEP
            changed[j] = True
            links.append(np.flatnonzero(changed))
            if links[-1].size > _MOST_LINKS:
                hubs += 1
            self._refuse_over(hubs, _MOST_PROBES)
        is_hub = np.array([rows.size > _MOST_LINKS for rows in links])
        links = [np.arange(effects.size) if hub else rows[~is_hub[rows]] for rows, hub in zip(links, is_hub)]
        self._probe_of = np.cumsum(is_hub) - 1
        taken: list[set[int]] = [set() for _ in links]  # by row, the probes that already move it
        for j in np.flatnonzero(~is_hub).tolist():
            busy = set().union(*(taken[row] for row in links[j]))
            self._probe_of[j] = min(set(range(hubs, hubs + len(busy) + 1)) - busy)
            for row in links[j]:
                taken[row].add(self._probe_of[j])
        self._probes = _STEP * (self._probe_of == np.arange(self._probe_of.max() + 1)[:, None])
        self._rows = np.concatenate(links)
        self._columns: Integers = np.repeat(np.arange(effects.size), [rows.size for rows in links])
        # An entry that is measured from both sides counts half each time.
        self._shares = np.where(is_hub[self._columns] & ~is_hub[self._rows], 1.0, 0.5)

    def _curvature(self, scalars: Vector, effects: Vector) -> Any:
        """H's triangular factors, or None if it is not positive."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        responses = np.empty(self._probes.shape)
        for step, response in zip(self._probes, responses):
            change = self._gradient(scalars, effects - step)[1] - self._gradient(scalars, effects + step)[1]
            response[:] = change[self.size :] / (2 * _STEP)
        entries = self._shares * responses[self._probe_of[self._columns], self._rows]
        if not np.isfinite(entries).all():
            return None
        half = sparse.csc_array((entries, (self._rows, self._columns)), (effects.size, effects.size))
        try:
            factors = splu((half + half.T).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            return None
        return factors if (factors.U.diagonal() > 0).all() else None

    def _newton(self, scalars: Vector, effects: Vector, factors: Any, enough: float) -> tuple[Vector, bool]:
        """Steps with one H, while they keep gaining. Return the effects, and whether they are the mode."""
        before, last = math.inf, effects
        for _ in range(_MOST_NEWTON_STEPS):
            value, gradient = self._gradient(scalars, effects)
            step = factors.solve(gradient[self.size :])
            gain = step @ gradient[self.size :]
            if not (math.isfinite(value) and gain < before):
                return last, before < enough
            if gain < _CONVERGED:
                return effects + step, True
            before, last, effects = gain, effects, effects + step
        return last, before < enough

    def at(self, scalars: Vector) -> tuple[float, Vector, Any]:
        """The log-likelihood, the effects' mode and the factors of H."""
        if self._last is None or self._last[0] != scalars.tobytes():
            self._last = scalars.tobytes(), self._solve(scalars)
        return self._last[1]

    def _solve(self, scalars: Vector) -> tuple[float, Vector, Any]:
        position = np.append(scalars, self._effects)
        given = holding(self._density, position, np.arange(position.size) >= self.size)
        effects, value, _ = modes.climb(given, self._effects, None, 1e-6)
        if not value > self._highest - _WORST - effects.size:
            return -math.inf, effects, None
        for attempt in range(_MOST_CURVATURES):
            # H changes little with the scalars, so that of the highest point usually leads to the mode.
            is_old = attempt == 0 and self._factors is not None
            factors = self._factors if is_old else self._curvature(scalars, effects)
            if factors is None:
                break
            effects, is_mode = self._newton(scalars, effects, factors, 0 if is_old else _NEARLY_CONVERGED)
            if is_mode and (factors := self._curvature(scalars, effects)) is not None:
                value = given(effects, None) - np.log(factors.U.diagonal()).sum() / 2
                if value > self._highest:
                    self._highest, self._effects, self._factors = value, effects, factors
                return value, effects, factors
        return -math.inf, effects, None

    def __call__(self, scalars: Vector, gradient: Vector | None) -> float:
        value, effects, factors = self.at(scalars)
        if gradient is not None and factors is not None:
            # The density is level along z at the mode, but log det H is not, and ẑ follows the scalars.
            slopes = self._log_determinant_gradient(np.append(scalars, effects), factors)
            follow = factors.solve(slopes[self.size :])
            length = max(np.abs(follow).max(), _NOTHING)
            step = _STEP * follow / length
            change = self._gradient(scalars, effects + step)[1] - self._gradient(scalars, effects - step)[1]
            slopes += change * length / (2 * _STEP)
            gradient[:] = (self._gradient(scalars, effects)[1] - slopes / 2)[: self.size]
        return value

    def _log_determinant_gradient(self, position: Vector, factors: Any) -> Vector:
        """By the scalars and z at once.

        d log det H is the trace of H⁻¹ dH, which is Σ wᵀ dH p over the probes p, with w gathered from H⁻¹.
        The gradient of each wᵀ H p is a second difference of the density's gradient, along w and p.
        """
        weights = np.zeros((len(self._probes), position.size))
        entries = 2 * self._shares * self._inverse_entries(factors)
        weights[self._probe_of[self._columns], self.size + self._rows] = entries
        total, gradient = np.zeros((2, position.size))
        for probe, weight in zip(np.pad(self._probes, ((0, 0), (self.size, 0))), weights):
            length = np.abs(weight).max()
            for along, across in itertools.product((-1, 1), repeat=2):
                is_possible = math.isfinite(
                    self._density(position + along * probe + across * _STEP / length * weight, gradient)
                )
                total -= (along * across * length if is_possible else math.nan) * gradient
        return total / (4 * _STEP**2)

    def _inverse_entries(self, factors: Any) -> Vector:
        """Of H⁻¹, where H has any."""
        lower = factors.L.sorted_indices()
        starts, rows = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        lower.data = selected_inverse(starts, rows, lower.data, factors.U.diagonal())
        first, second = factors.perm_c[self._rows], factors.perm_c[self._columns]
        return np.asarray(lower[np.maximum(first, second), np.minimum(first, second)]).ravel()

    def effects_given(self, scalars: Vector, offsets: Matrix, normals: Matrix) -> Matrix:
        """How far z lies from its mode at these scalars, in draws where they are moved by the offsets."""
        from scipy import sparse

        _, effects, factors = self.at(scalars)
        crossed = [
            self._gradient(scalars + step, effects)[1] - self._gradient(scalars - step, effects)[1]
            for step in _STEP * np.eye(self.size)
        ]
        gradients = offsets @ np.array(crossed)[:, self.size :] / (2 * _STEP)
        # H = P' L D L' P, so P' L √D times standard normals has the covariance H.
        root = (factors.L @ sparse.diags_array(np.sqrt(factors.U.diagonal()))).tocsr()[factors.perm_r]
        return factors.solve(gradients.T + root @ normals.T).T
