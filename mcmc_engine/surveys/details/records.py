"""A study's records, added up into one count for each survey and then matched to the visits."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcmc_engine.inputs.frame import Column, Frame
from mcmc_engine.inputs.records import Tally, row_among
from mcmc_engine.inputs.schema import Source
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Labels, Mask, Table, Vector
from mcmc_engine.surveys.counts import Surveys


def _survey_keys(study: Study) -> list[str]:
    """In a community, each species has a survey of its own."""
    column = getattr(study.config.options, "community", None)
    return [*study.config.tables["counts"].reader.keys, *([column] if column else [])]


def with_totals(study: Study, counts: Vector, noted: Sequence[str]) -> Study:
    """The study as the count models read it. counts replaces the records' own, and the noted columns go."""
    records, visits = study.tables["counts"], study.tables.get("visits")
    keys = _survey_keys(study)
    if visits is not None and (column := getattr(study.config.options, "community", None)):
        species = records.labels(column).levels
        kinds = Labels(species, np.repeat(np.arange(len(species)), len(visits)))
        visits = visits.take(np.tile(np.arange(len(visits)), len(species))).with_columns({column: kinds})
    survey = records.key_of(*(key for key in keys if key in records))
    is_made = np.bincount(survey, np.isfinite(counts))[survey] > 0
    plain = records.with_columns(
        {"count": Labels.of_numbers(np.where(is_made, np.nan_to_num(counts), np.nan))},
        without=[records.name(name) for name in noted if name in records],
    )
    source = Source(sum_rows=True, absent_rows="missing" if visits is None else None)
    totals = Tally(plain, source, keys, visits, None).counts(np.ones(len(plain), bool))
    study.cautions += [caution for caution in totals.cautions if caution not in study.cautions]
    only = Labels(["1"], np.zeros(len(totals), np.int64))
    totals = totals.with_columns({key: only for key in ("site", "visit") if key not in totals})
    view = copy.copy(study)
    view.tables = study.tables | {"counts": totals}
    return view


@dataclass
class Records:
    """The rows of the visits that were made."""

    table: Table
    surveys: Surveys
    visit: Integers  # each row's, among those made; −1 for a missed visit
    counts: Vector  # NaN for a cell that was not searched

    @classmethod
    def matched(cls, study: Study, counts: Vector, surveys: Surveys) -> "Records":
        table = study.tables["counts"]
        keys = [key for key in _survey_keys(study) if key in table]
        return cls(table, surveys, row_among(table, surveys.table.take(surveys.made), keys), counts)

    @property
    def visits(self) -> int:
        return self.surveys.made.size

    @property
    def with_animals(self) -> Integers:
        return np.flatnonzero(self.counts > 0)

    def refuse_gaps(self, allowed: Mask | bool = False) -> None:
        message = (
            "this is empty, but other counts of the same survey are not. Write 0 if nothing was seen, or "
            "empty them all for a missed visit."
        )
        self.table.refuse(np.isnan(self.counts) & (self.visit >= 0) & ~np.array(allowed), "count", message)

    def rows_by_occasion(self, occasion: Integers, occasions: int) -> dict[str, Integers]:
        """For each covariate that changes within a visit, its row at each (occasion, visit), or −1.

        occasion gives each row's. A column that changes within an occasion too is left out.
        """
        is_placed = (self.visit >= 0) & (occasion >= 0) & (occasion < occasions)
        target, found = np.where(is_placed, occasion * self.visits + self.visit, -1), {}
        for name in self.table.columns:
            if name in self.surveys.table.doubts and name not in self.table.doubts:
                rows, clashes = self.table.peek(name).one_row_each(target, occasions * self.visits)
                if not clashes.size:
                    found[name] = rows.reshape(occasions, self.visits)
        return found

    def offer(self, frame: Frame, name: str, rows: Integers) -> None:
        """Give the frame a column of the records, at these rows."""
        frame.add_column(Column(name, self.table.peek(name).take(rows), False, self.table, rows))
