"""What cross-validation leaves out of a study: its sites, its animals or its periods.

These are the holdout's members. It gives the tables without some of them, and each one's log-likelihood.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mcmc_engine.inputs.records import row_among
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Labels, Mask, Table, Vector
from mcmc_engine.surveys.histories import Histories

Pointwise = Callable[[Vector, Mapping[str, Any]], Vector]


def emptied(table: Table, rows: Mask, *columns: str) -> Table:
    """With these cells empty, as for surveys that were not made."""
    kept = np.where(rows, -1, np.arange(len(table)))
    return table.with_columns({name: table[name].take(kept) for name in columns if name in table})


class Holdout:
    """Members that are the labels of a column, such as sites. Their rows are dropped from every table.

    units has the member of each entry of `pointwise`, as its label or already coded, and weights how often
    that entry counts.
    """

    noun = "site"  # a member, and the column that names it
    is_in_time = False  # whether the members follow one another, in the order of `members`
    states: Sequence[str] = ()  # the model's variables that `pointwise` reads, as drawn without the members

    def __init__(
        self, study: Study, units: Sequence[str] | Labels, pointwise: Pointwise, weights: Vector | None = None
    ) -> None:
        self.study, self._pointwise, self._weights = study, pointwise, 1.0 if weights is None else weights
        self.members, self._member_of = units if isinstance(units, Labels) else Labels.of(units)
        self.score_of: Integers = np.arange(len(self.members))  # members that are alike may share a score

    def log_likelihoods(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        """Each member's is at its place in `score_of`."""
        return np.asarray(np.bincount(self._member_of, self._weights * self._pointwise(values, draw)), float)

    def described(self) -> list[tuple[Table, Integers]]:
        """The tables that may say which block a member is in, each with its rows' places in `score_of`."""
        tables = (table for table in self.study.tables.values() if self.noun in table)
        return [(table, table[self.noun].recode(self.members)) for table in tables]

    def rows_of(self, table: Table, left_out: Mask) -> Mask:
        return np.append(left_out, False)[table[self.noun].recode(self.members)]

    def tables_without(self, left_out: Mask) -> dict[str, Table]:
        """Those that change."""
        return {
            name: table.take(np.flatnonzero(~self.rows_of(table, left_out)))
            for name, table in self.study.tables.items()
            if self.noun in table
        }


class PeriodHoldout(Holdout):
    """One population's periods. They stay in the model as if nobody had counted, so their N is predicted."""

    noun, is_in_time, states = "period", True, ("abundance",)

    def tables_without(self, left_out: Mask) -> dict[str, Table]:
        counts, visits = self.study.tables["counts"], self.study.tables.get("visits")
        tables = {"counts": emptied(counts, self.rows_of(counts, left_out), "count")}
        if visits is not None and "period" in visits:
            # A listed visit without a record would still be a zero.
            has_records = (
                row_among(visits, counts, [key for key in ("period", "visit") if key in visits]) >= 0
            )
            tables["visits"] = visits.take(np.flatnonzero(has_records | ~self.rows_of(visits, left_out)))
        return tables


class AnimalHoldout(Holdout):
    """Marked animals, one by one: to leave out all that share a history would bias the fit to the rest.

    pointwise is that of one animal of each record that is `scored`.
    """

    noun = "animal"

    def __init__(self, study: Study, histories: Histories, pointwise: Pointwise, scored: Mask) -> None:
        self._histories, self._records = histories, np.flatnonzero(scored)
        names = [histories.names[record] for record in self._records]
        super().__init__(study, Labels(names, np.arange(len(names))), pointwise)
        self.score_of = self.score_of.repeat(histories.frequency[scored].astype(np.int64))
        self.members = [names[place] for place in self.score_of]

    def described(self) -> list[tuple[Table, Integers]]:
        histories, place = self._histories, np.full(len(self._histories) + 1, -1)
        place[self._records] = np.arange(self._records.size)
        tables = [(histories.table, place[histories.record_of])]
        if histories.animals is not None:
            tables.append((histories.animals, place[histories.animals["animal"].recode(histories.names)]))
        return tables

    def tables_without(self, left_out: Mask) -> dict[str, Table]:
        histories, table = self._histories, self._histories.table
        gone = np.bincount(self._records[self.score_of[left_out]], minlength=len(histories))
        staying = (histories.frequency - gone)[histories.record_of]
        column = next((name for name in ("frequency", "freq") if name in table), None)
        if column and histories.survey_of is None:
            table = table.with_columns({column: Labels.of_numbers(np.sign(table.numbers(column)) * staying)})
        return {"histories": table.take(np.flatnonzero(staying))}
