"""Removal: each animal is recorded once, on the first pass or in the first interval that finds it."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from msgspec import Meta

from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.table import Mask
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector
from mcmc_engine.kernels.detection.removal import Passes, pull_back_removal, removal_chances
from mcmc_engine.parameters import Parameters, Rate
from mcmc_engine.parts.curves import Curve
from mcmc_engine.parts.protocols.stage import OptionError, Stage, Visits
from mcmc_engine.surveys.details.detail import Detail
from mcmc_engine.surveys.details.records import Records

_MOST_PASSES = 200
_LARGEST_HAZARD = 30  # for one unit of time, at the prior's centre; its chance is then 1 to 13 digits
_CAPTION = "Bars are the catch of each pass, and points the same total as the model shares it out."


class RemovalOptions(Section):
    passes: Annotated[int, Meta(ge=2, le=_MOST_PASSES, description="How many, of equal effort.")] | None = (
        None
    )
    intervals: Annotated[list[float], Meta(description="The length of each, in any unit.")] | None = None


def bind_passes(lengths: Vector, rows: int) -> Transform:
    passes = Passes(lengths, np.zeros((lengths.size + 1) * rows), np.zeros(rows))
    return Transform(removal_chances, pull_back_removal, passes)


def first_capture_chances(logits: Matrix, lengths: Vector) -> Matrix:
    hazards = lengths[:, None] * np.logaddexp(0, logits)
    return -np.expm1(-hazards) * np.exp(hazards - hazards.cumsum(axis=0))


class Removal(Stage):
    check = "passes"

    def __init__(self, options: RemovalOptions) -> None:
        if options.passes is None and options.intervals is None:
            raise OptionError("removal", 'give the passes, as in "{passes: 3}" or "{intervals: [3, 2, 5]}".')
        self._is_timed = options.intervals is not None
        self.lengths = np.array(options.intervals, float) if self._is_timed else np.ones(options.passes or 0)
        passes = self.lengths.size
        if not 2 <= passes <= _MOST_PASSES or not (np.isfinite(self.lengths) & (self.lengths > 0)).all():
            message = f"give from 2 to {_MOST_PASSES} lengths, each above 0, as in [3, 2, 5]."
            raise OptionError("removal.intervals", message)
        if options.passes not in (None, passes):
            raise OptionError("removal.passes", f"there are {passes} intervals. Keep one of the two keys.")
        cells = tuple(str(number + 1) for number in range(passes))
        self.detail = Detail("pass", cells, passes, stems=("yremoval", "yrem", "interval", "catch"))

    def unsearched(self, records: Records, cell: Integers) -> Mask:
        """An empty count ends the visit before that pass."""
        is_placed = (cell >= 0) & (records.visit >= 0)
        is_empty = np.isnan(records.counts) & is_placed
        made = np.full(records.visits, self.lengths.size)
        np.minimum.at(made, records.visit[is_empty], cell[is_empty])
        message = (
            "this pass has a count, but it or an earlier one is empty too. Write 0 if nothing was caught. "
            "Only the last passes may be empty, for not made."
        )
        records.table.refuse(is_placed & ~is_empty & (cell >= made[records.visit]), "count", message)
        self.searched = np.arange(self.lengths.size)[:, None] < made
        return is_empty

    def declare(self, parameters: Parameters, visits: Visits) -> list[Rate]:
        parameters.study.cautions += self._cautions(visits.records, visits.cell)
        frame, occasion = visits.frame(self.lengths.size, self.searched)
        frame.add_numbers("pass", (occasion + 1).astype(float))
        # The default prior gives a typical interval an even chance, whatever the unit of time.
        typical = float(np.log(np.expm1(min(np.log(2) / self.lengths.mean(), _LARGEST_HAZARD))))
        prior = f"normal({typical:.3g}, 1.5)" if self._is_timed else None
        return [parameters.add_rate("detection", frame, "logit", start=typical, intercept_prior=prior)]

    def _cautions(self, records: Records, cell: Integers) -> list[str]:
        assert self.searched is not None
        found: list[str] = []
        is_placed, source = (cell >= 0) & (records.visit >= 0), records.table.source
        last = np.full(records.visits, -1)
        np.maximum.at(last, records.visit[is_placed], cell[is_placed])
        lists_zeros = (is_placed & (records.counts == 0) & (records.table.lines > 0)).any()
        short = np.sum((last >= 0) & (last + 1 < self.searched.sum(axis=0)))
        if short and last.max() + 1 < self.lengths.size:
            message = (
                f"{source}: no row is of a pass after {last.max() + 1}, and the options give "
                f"{self.lengths.size}. The later ones were taken to have caught nothing. If they were not "
                "made, abundance will come out too low: correct options.removal."
            )
            found += records.table.query("passes_without_rows", message)
        elif short and lists_zeros and "species" not in records.table:
            message = (
                f"{source}: {short:,} visits have no row for their last pass, which was taken to have caught "
                "nothing. Add the row, with a count of 0, or with an empty count if the pass was not made."
            )
            found += records.table.query("passes_without_rows", message)
        rows = records.with_animals
        caught = np.bincount(cell[rows], records.counts[rows], self.lengths.size)
        rates = caught / (self.lengths * np.maximum(self.searched.sum(axis=1), 1))
        if caught.any() and rates[1:].mean() >= rates[0] and self.searched.all():
            message = (
                f"{source}: the catch does not fall from pass to pass, so it says little of what is left. "
                "Check that each pass counts only new animals, and that intervals are lengths and not ends."
            )
            found += records.table.query("no_depletion", message)
        return found

    def bind(self, rows: int) -> Transform:
        return bind_passes(self.lengths, rows)

    def chances(self, predictors: Matrix) -> Matrix:
        return first_capture_chances(predictors, self.lengths)

    def describe(self) -> list[str]:
        facts = [f"removal in {self.lengths.size} passes"]
        if self._is_timed:
            lengths = ", ".join(f"{length:g}" for length in self.lengths)
            facts = [f"removal in intervals of length {lengths}; detection is for one unit of that time"]
        if self.searched is not None and not self.searched.all():
            facts.append(f"{np.sum(~self.searched[-1]):,} visits ended before the last pass")
        return facts

    def curve(self, predictors: Sequence[Matrix], shares: Sequence[Vector], seen: Vector) -> Curve | None:
        if self.searched is None or not self.searched.all():
            return None
        expected = []
        for draw, share in zip(predictors, shares):
            chances = self.chances(draw)
            expected.append(seen.sum() * (chances / chances.sum(axis=0)) @ share)
        passes = np.arange(1.0, seen.size + 1)
        edges = np.append(passes, seen.size + 1) - 0.5
        return Curve(
            "pass",
            "Animals first recorded",
            _CAPTION,
            "pass",
            "animals",
            passes,
            np.array(expected),
            edges,
            seen,
        )
