"""What the terms with an effect at each distinct time or place share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.inputs.design import Design
from mcmc_engine.inputs.structure import Structure
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix
from mcmc_engine.terms.base import Loading, PredictedTerm, ReadDraws, Term, typical_size

_MOST_EFFECTS = 2_000_000


def distinct_points(points: Matrix) -> tuple[Matrix, Integers]:
    """The distinct rows in order, and each row's place among them."""
    distinct, codes = np.unique(points + 0.0, axis=0, return_inverse=True)
    return distinct, codes.ravel()


class StructuredTerm(Term):
    """One that is written as a call. Its effects are (copies, levels): a copy for each level of `by`."""

    def __init__(self, design: Design, rows: Structure) -> None:
        self.rows, self.name, self.place, self.error = rows, rows.spec.name, rows.spec.place, design.error
        self.copies, self.typical_size = len(rows.copies), typical_size(rows.multipliers)

    def label_effects(self, levels: list[str]) -> None:
        if self.copies * len(levels) > _MOST_EFFECTS:
            raise self.error(f"{self.name} has over {_MOST_EFFECTS:,} effects. Give by fewer levels.")
        prefixes = [f"{copy}: " if copy else "" for copy in self.rows.copies]
        self.labels = [f"{self.name}[{prefix}{level}]" for prefix in prefixes for level in levels]

    def rows_in(self, design: Design) -> Structure:
        """Its rows in the rate's design on another frame."""
        return next(each for each in design.structures if each.spec.name == self.name)

    def stored(self, read: ReadDraws) -> NDArray[Any]:
        """Its effects, (draw, copy, level)."""
        effects = self.own("effects", read)
        return effects.reshape(len(effects), self.copies, -1)


class LocatedTerm(StructuredTerm):
    noun = "times"

    def __init__(self, design: Design, rows: Structure, least: int) -> None:
        super().__init__(design, rows)
        needed, forecast = design.frame.needed, design.frame.forecast
        self.codes = np.zeros(needed.size, np.int64)
        self.points, self.codes[needed] = distinct_points(rows.points[needed])
        with_data = needed if forecast is None else needed & ~forecast
        self.is_fitted = np.bincount(self.codes[with_data], minlength=len(self.points)) > 0
        if self.is_fitted.sum() < least:
            raise self.error(
                f"{self.name} needs {least} distinct {self.noun} or more, and this rate has "
                f"{self.is_fitted.sum()}. Remove it."
            )
        if rows.labels is None:
            self.levels = [", ".join(f"{x:.15g}" for x in point) for point in self.points]
        else:
            examples = np.flatnonzero(needed)[np.unique(self.codes[needed], return_index=True)[1]]
            self.levels = list(rows.labels.take(examples).cells())
        self.label_effects(self.levels)

    def loadings(self) -> list[Loading]:
        levels = self.rows.copy_of * len(self.points) + self.codes
        return [Loading(self.span.start, levels, self.rows.multipliers)]

    def describe(self) -> list[str]:
        each = f", for each of {self.copies:,} levels" if self.copies > 1 else ""
        return [f"{self.name}: effects at {len(self.points):,} {self.noun}{each}"]


class PredictedAtPoints(PredictedTerm):
    """A subclass draws the effects at the new points, given those at the fitted ones."""

    variance_ratio = 1.0  # of an effect's prior variance to the square of the sd

    def __init__(self, term: LocatedTerm, design: Design, read: ReadDraws, seed: int) -> None:
        self.term, self.rows, self.read, self._seed = term, term.rows_in(design), read, seed
        self.sds, self.effects = term.own("sd", read), term.stored(read)
        points, codes = distinct_points(np.vstack([term.points, np.nan_to_num(self.rows.points)]))
        fitted = len(term.points)
        is_new = np.ones(len(points), bool)
        is_new[codes[:fitted]] = False
        self.new_points = points[is_new]
        # Each row's point among the fitted ones and then the new ones.
        self.codes = np.where(is_new, fitted + np.cumsum(is_new), np.cumsum(~is_new))[codes[fitted:]] - 1

    def stream(self, *key: int) -> Generator:
        """Random numbers that depend on the key, and not on how the rows are sliced."""
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(*self.term.place, *key)))

    def at_new_points(self, copy: int, points: Integers) -> Matrix:
        """(draw, point), for these distinct places in new_points."""
        raise NotImplementedError

    def draws(self, rows: slice) -> Matrix:
        codes, copy_of, fitted = self.codes[rows], self.rows.copy_of[rows], len(self.term.points)
        effects = self.effects[:, copy_of, np.minimum(codes, fitted - 1)]
        for copy in np.unique(copy_of[codes >= fitted]):
            chosen = (copy_of == copy) & (codes >= fitted)
            points, places = np.unique(codes[chosen] - fitted, return_inverse=True)
            effects[:, chosen] = self.at_new_points(int(copy), points)[:, places]
        return effects * self.rows.multipliers[rows]

    def variance(self, rows: slice) -> Matrix:
        return self.variance_ratio * (self.sds * self.rows.multipliers[rows]) ** 2

    def is_fitted(self) -> list[NDArray[Any]]:
        return [self.codes < len(self.term.points)]
