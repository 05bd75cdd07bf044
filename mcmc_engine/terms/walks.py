"""Random walks in time: rw1(t), whose level wanders, and rw2(t), whose slope does.

Over a gap Δ the level of rw1 changes by N(0, σ²Δ). The slope of rw2 changes at each time by N(0, σ²Δ), where
Δ is the mean of the gaps on either side. The fitted times' mean, and for rw2 their slope, is then taken out.
"""

from functools import cached_property

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.design import Design
from mcmc_engine.inputs.structure import Structure
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector
from mcmc_engine.terms.base import PredictedTerm, ReadDraws, sd_entry
from mcmc_engine.terms.basis import BasisTerm, decorrelated
from mcmc_engine.terms.located import LocatedTerm, PredictedAtPoints

_MOST_TIMES = 1500  # a gradient costs their square
_UNEXPLAINED = 0.01  # of time's variance by the formula's columns, under which they hold a straight trend


def unit_walks(times: Vector, order: int) -> Matrix:
    """The path that each standardised step makes on its own, (steps, times)."""
    gaps = np.diff(times)
    if order == 1:
        return np.sqrt(gaps)[:, None] * (times > times[:-1, None])
    return np.sqrt((gaps[:-1] + gaps[1:]) / 2)[:, None] * np.maximum(times - times[1:-1, None], 0)


def _polynomials(times: Vector, order: int) -> Matrix:
    """What the walk leaves to the coefficients, (times, order)."""
    return np.vander((times - times.mean()) / np.ptp(times), order)


class RandomWalk(LocatedTerm, BasisTerm):
    def __init__(self, design: Design, rows: Structure) -> None:
        self.order = order = int(rows.spec.function[-1])
        super().__init__(design, rows, least=order + 1)
        times, fitted = self.points[:, 0], self.is_fitted
        if times.size > _MOST_TIMES:
            raise self.error(
                f"{self.name} has {times.size:,} distinct times, and the limit is {_MOST_TIMES:,}. Round "
                "them, or use s(), ar1() or gp()."
            )
        walks, trends = unit_walks(times, order), _polynomials(times, order)
        walks -= (trends @ np.linalg.lstsq(trends[fitted], walks[:, fitted].T)[0]).T
        self.variance_ratio = float((walks[:, fitted] ** 2).sum(axis=0).mean())
        self.basis = decorrelated(walks, walks * np.sqrt(np.bincount(self.codes) * fitted))
        self.entries = [sd_entry(self.name, self.place, self.typical_size * np.sqrt(self.variance_ratio))]
        needed = design.frame.needed
        time = _polynomials(rows.points[needed, 0], 2)[:, 0] * rows.multipliers[needed]
        columns = np.column_stack([design.matrix[needed], rows.multipliers[needed]])
        left = time - columns @ np.linalg.lstsq(columns, time)[0]
        self._has_trend = left @ left < _UNEXPLAINED * time @ time

    def predict(self, design: Design, read: ReadDraws, seed: int) -> PredictedTerm:
        return _Predicted(self, design, read, seed)

    def notes(self) -> list[str]:
        if self.order == 1 or self._has_trend:
            return []
        text = (
            f"{self.name} has a slope of zero, and the formula has no straight trend beside it. If there may "
            f"be one, add I({self.rows.spec.arguments[0].text})."
        )
        return [Finding("rw2_without_trend", text)]


class _Predicted(PredictedAtPoints):
    """The same walk through the fitted and the new times together, given its values at the fitted ones."""

    def __init__(self, term: RandomWalk, design: Design, read: ReadDraws, seed: int) -> None:
        super().__init__(term, design, read, seed)
        self._order, self.variance_ratio = term.order, term.variance_ratio
        if len(self.new_points) > 2 * _MOST_TIMES:
            raise term.error(f"{term.name} can go to {2 * _MOST_TIMES:,} new times at once. Ask for fewer.")

    @cached_property
    def _conditional(self) -> tuple[Matrix, Matrix]:
        """The new effects are fitted effects @ weights + σ normals @ root."""
        from scipy.linalg import solve_triangular

        times, fitted = np.append(self.term.points, self.new_points), len(self.term.points)
        gaps = np.diff(np.sort(times))[:, None]
        steps = np.diff(np.eye(times.size)[np.argsort(times)], axis=0) / gaps
        if self._order == 1:
            steps *= np.sqrt(gaps)
        else:
            steps = np.diff(steps, axis=0) / np.sqrt((gaps[:-1] + gaps[1:]) / 2)
        orthogonal, triangle = np.linalg.qr(steps[:, fitted:])
        root = solve_triangular(triangle, np.eye(len(triangle))).T
        return -steps[:, :fitted].T @ orthogonal @ root, root

    def at_new_points(self, copy: int, points: Integers) -> Matrix:
        weights, root = self._conditional
        normals = self.stream(copy).standard_normal((len(self.sds), len(root)))
        return self.effects[:, copy] @ weights[:, points] + self.sds * (normals @ root[:, points])
