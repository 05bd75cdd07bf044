"""Cross-validation by year: its counts, its nests and the animals released or first marked in it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mcmc_engine.inputs.table import Integers, Labels, Mask, Table, Vector
from mcmc_engine.models.integrated.checks import Checks
from mcmc_engine.models.integrated.counts import read_years
from mcmc_engine.models.integrated.marks import Marks, first_history_year, frequencies, year_columns
from mcmc_engine.parts.holdouts import Holdout, emptied

if TYPE_CHECKING:
    from mcmc_engine.models.integrated.model import Integrated


def _years_of_rows(marks: Marks) -> Integers:
    """Of the release or, for a history, of the first."""
    return marks.first_year + marks.start[np.unique(marks.row, return_index=True)[1]]


class YearHoldout(Holdout):
    """The years stay in the model without their data, so their abundance is predicted."""

    noun, is_in_time = "year", True

    def __init__(self, model: "Integrated") -> None:
        demography, years = model.demography, []
        self._marked: dict[str, tuple[Table, Integers]] = {}
        for marks in demography.marks:
            by_row = _years_of_rows(marks)
            self._marked[marks.name] = marks.table, by_row
            is_history = marks.name == "histories"
            years.append(by_row[frequencies(marks.table) != 0 if is_history else np.nonzero(marks.fates)[0]])
        years += [records.years for records in demography.breeding_records.values()]
        if counts := demography.counts:
            years += [counts.years[series.made] for series in counts.series]
        if moving := demography.moving:
            years.append(first_history_year(model.study) + moving.histories.first_period)
            self._marked["histories"] = moving.histories.table, years[-1]
        self._years, year_of = np.unique(np.concatenate(years), return_inverse=True)
        units = Labels(list(map(str, self._years)), year_of)
        super().__init__(model.study, units, self._by_unit, model.units().weights)
        # Without the plan, a count is taken given the drawn abundance, and not given the other years' counts.
        self._checks, self._moving = Checks(demography, None, model.binding), demography.moving
        self.states = [variable.name for variable in model.variables]

    def _by_unit(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        terms = self._checks.pointwise(values, draw)
        return np.append(terms, self._moving.recaptures.pointwise(values, draw)) if self._moving else terms

    def tables_without(self, left_out: Mask) -> dict[str, Table]:
        gone, tables = self._years[left_out], {}
        for name, (table, years) in self._marked.items():
            rows = np.isin(years, gone)
            if name == "histories":
                tables[name] = table.take(np.flatnonzero(~rows))
            else:
                cells = {x: table[x].numbers() * ~rows for x in ("released", *year_columns(table).values())}
                tables[name] = table.with_columns({x: Labels.of_numbers(cells[x]) for x in cells})
        for name, table in self.study.tables.items():
            if name == "counts":
                tables[name] = emptied(table, np.isin(read_years(table), gone), "count")
            elif name in ("productivity", "breeding"):
                tables[name] = table.take(np.flatnonzero(~np.isin(read_years(table), gone)))
        return tables
