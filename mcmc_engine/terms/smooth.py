"""A penalised spline, s(x): cubic B-splines on even knots, whose coefficients are a second-order walk.

This is the P-spline of Eilers and Marx (1996). The term is the curve less its straight part over the fitted
rows, which is a coefficient. It is scaled so that σ is the root mean square of what is left.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.inputs.design import Design
from mcmc_engine.inputs.structure import Structure
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector
from mcmc_engine.terms.base import Loading, PredictedTerm, ReadDraws, sd_entry
from mcmc_engine.terms.basis import BasisTerm, decorrelated
from mcmc_engine.terms.splines import cubic_splines
from mcmc_engine.terms.walks import unit_walks

_DEFAULT_SIZE, _LEAST_SIZE, _MOST_SIZE = 10.0, 4, 200


class Smooth(BasisTerm):
    is_random = False

    def __init__(self, design: Design, rows: Structure) -> None:
        super().__init__(design, rows)
        size, frame = rows.spec.settings.get("k", _DEFAULT_SIZE), design.frame
        if not (size.is_integer() and _LEAST_SIZE <= size <= _MOST_SIZE):
            raise self.error(
                f"in {self.name}, k is a whole number from {_LEAST_SIZE} to {_MOST_SIZE}. Change it."
            )
        sample = rows.points[frame.needed if frame.forecast is None else frame.needed & ~frame.forecast, 0]
        if np.unique(sample).size < 3:
            raise self.error(f"{self.name} needs 3 distinct values or more. Write it as a plain covariate.")
        self.size = int(size)
        self.low, self.high = design.coding.setdefault(f"ends: {self.name}", [sample.min(), sample.max()])
        centres = self.low + (np.arange(self.size) - 1) * (self.high - self.low) / (self.size - 3)
        self.label_effects([f"{centre:.9g}" for centre in centres])

        # Coefficients that lie on a straight line give that line, so the straight part comes off them.
        walks, lines = unit_walks(np.arange(size), 2), np.vander(np.arange(size), 2).T
        seen_lines = self.curves(lines, sample)
        walks -= np.linalg.lstsq(seen_lines.T, self.curves(walks, sample).T)[0].T @ lines
        seen = self.curves(walks, sample)
        self.basis = decorrelated(walks / np.sqrt((seen**2).sum() / sample.size), seen)
        self.entries = [sd_entry(self.name, self.place, self.typical_size)]

    def splines(self, x: Vector) -> tuple[Integers, Matrix]:
        """The first of the four splines at each x, and their heights. Beyond the ends they go on straight."""
        place = (np.nan_to_num(x, nan=self.low) - self.low) / (self.high - self.low) * (self.size - 3)
        inside = np.clip(place, 0, self.size - 3)
        first, heights = cubic_splines(inside, self.size)
        heights[0] -= np.minimum(place, 0) / 2
        heights[2] += np.minimum(place, 0) / 2
        heights[1] -= np.maximum(place - inside, 0) / 2
        heights[3] += np.maximum(place - inside, 0) / 2
        return first, heights

    def curves(self, coefficients: Matrix, x: Vector) -> Matrix:
        """(curve, x), for a row of coefficients each."""
        first, heights = self.splines(x)
        return np.sum([coefficients[:, first + k] * heights[k] for k in range(4)], axis=0)

    def loadings_on(self, rows: Structure, first_slot: int) -> list[Loading]:
        first, heights = self.splines(rows.points[:, 0])
        levels = rows.copy_of * self.size + first
        return [Loading(first_slot, levels + k, heights[k] * rows.multipliers) for k in range(4)]

    def loadings(self) -> list[Loading]:
        return self.loadings_on(self.rows, self.span.start)

    def predict(self, design: Design, read: ReadDraws, seed: int) -> PredictedTerm:
        return _Predicted(self.own("effects", read), self.loadings_on(self.rows_in(design), 0))

    def describe(self) -> list[str]:
        return [f"{self.name}: {self.size} splines from {self.low:.6g} to {self.high:.6g}"]


class _Predicted(PredictedTerm):
    def __init__(self, effects: Matrix, loadings: list[Loading]) -> None:
        self._effects, self._loadings = effects, loadings

    def draws(self, rows: slice) -> Matrix:
        return np.sum(
            [self._effects[:, x.levels[rows]] * x.multipliers[rows] for x in self._loadings], axis=0
        )

    def is_fitted(self) -> list[NDArray[Any]]:
        return []
