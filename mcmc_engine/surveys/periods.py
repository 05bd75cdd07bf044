"""The periods of an open population: their order, the steps between them, and those to forecast."""

import re
from itertools import pairwise

import numpy as np

from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Mask, Table
from mcmc_engine.surveys.periods_table import dated_periods, dating_column
from mcmc_engine.surveys.time_axis import WHOLE_NUMBER, TimeAxis
from mcmc_engine.surveys.time_order import in_time_order

_YEAR_MONTH = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])", re.ASCII)
_MOST_SKIPPED = 200
_NEARLY_EVEN, _EVEN = 0.1, 0.003  # the shares of a step past which uneven times get an error, and a caution


class Periods:
    """From the first period that the tables name to the last, and then `forecast` more.

    The `periods` table lists them, in order of any `time` or `date`. Without it, whole numbers leave
    no gaps, and other labels follow in their order in time.
    """

    def __init__(self, study: Study, tables: list[Table], forecast: int) -> None:
        self._study, self.table = study, study.tables.get("periods")
        self.dated = dating_column(self.table)
        self._named = named = {label for table in tables for label in table.labels("period").levels}
        if self.table is not None:
            axis = self._listed(self.table, tables)
        else:
            axis = TimeAxis.counted(
                _without_gaps(in_time_order(study, tables, "period"), tables[0]), "period"
            )
        study.cautions += axis.spacing_cautions()
        if not self.dated:
            study.add_cautions(_query_year_months(sorted(named), self.table or tables[0]))
        first, last = (extreme(map(axis.labels.index, named)) for extreme in (min, max))
        self.surveyed = last + 1 - first
        axis = axis.between(first, last + 1 + forecast)
        lacking = self.surveyed + forecast - len(axis)
        if lacking and self.table is not None and self.dated:
            raise InputError(
                f"{self.table.source}: the forecast needs {lacking} more after period {axis.labels[-1]}. "
                "Add a row that dates each."
            )
        self.axis = axis.extended(lacking)
        self.labels, self.gaps, self.unit = self.axis.labels, self.axis.gaps(), axis.unit
        self.forecast_from = self.labels[self.surveyed] if forecast else None

    def _listed(self, table: Table, others: list[Table]) -> TimeAxis:
        table.require_unique("period")
        labels = table.labels("period").levels
        for other in others:
            other.match("period", labels, table.source)
        if not self.dated:
            labels = in_time_order(self._study, [table], "period")
            return TimeAxis.counted(_without_gaps(labels, table), "period")
        return dated_periods(table)

    def require_unit_steps(self, what: str) -> None:
        """Refuse times that the model cannot honour."""
        if self.table is not None and not self.axis.is_even(_NEARLY_EVEN):
            raise InputError(
                f'{self.table.source}, column "{self.dated}": {what} has no form for steps of other than one '
                f"{self.unit}, and these run from {self.gaps.min():.3g} to {self.gaps.max():.3g}. Remove "
                "the column, and number the periods so that each is one step; a number left out is a "
                "period without a survey."
            )
        if not self.axis.is_even(_EVEN):
            self._study.cautions.append(
                Finding(
                    "uneven_periods",
                    f"{what} cannot honour uneven times. The steps, of {self.gaps.min():.3g} to "
                    f"{self.gaps.max():.3g}, are each taken as one {self.unit}.",
                )
            )
        self.gaps = np.ones(self.gaps.size)

    def lifetimes(self, sites: list[str]) -> Mask:
        """(sites, periods): from each site's `first_period` to its `last_period`, where `sites` has them."""
        table, size = self._study.tables.get("sites"), len(self.labels)
        ends = np.tile([0, size - 1], (len(sites), 1))
        if table is not None:
            site = table["site"].recode(sites)
            for end, column in enumerate(("first_period", "last_period")):
                if column in table:
                    place, filled = table[column].recode(self.labels), table[column].codes >= 0
                    message = f'"{{}}" is none of {listed(self.labels)}. Correct it, or leave it empty.'
                    table.refuse(filled & (place < 0), column, message)
                    ends[site[filled], end] = place[filled]
            if "last_period" in table:
                backward = (ends[:, 0] > ends[:, 1])[site]
                table.refuse(
                    backward, "last_period", '"{}" comes before the first_period. Correct one of them.'
                )
        return (ends[:, :1] <= np.arange(size)) & (np.arange(size) <= ends[:, 1:])

    def describe(self) -> list[str]:
        skipped = [label for label in self.labels[: self.surveyed] if label not in self._named]
        facts = []
        if skipped:
            facts.append(f"periods without rows, which still take their steps: {listed(skipped)}")
        if self.dated and self.gaps.size:
            facts.append(
                f"steps last {self.gaps.min():.3g} to {self.gaps.max():.3g}; rates are per {self.unit}"
            )
        if self.forecast_from:
            facts.append(f"forecast: {listed(self.labels[self.surveyed :])}")
        return facts


def _query_year_months(labels: list[str], table: Table) -> list[Finding]:
    if not all(map(_YEAR_MONTH.fullmatch, labels)) or labels[0][:4] == labels[-1][:4]:
        return []
    cure = ", ".join(f"{label}: {label[:4]}-{label[4:]}" for label in labels)
    text = (
        f"{table.source}: the periods {listed(labels, 4)} are taken as numbers, with a step for each number "
        f'between them. If they are years and months, add "recode: {{period: {{{cure}}}}}" to this table\'s '
        "entry in the config."
    )
    return table.query("periods_as_numbers", text)


def _without_gaps(labels: list[str], table: Table) -> list[str]:
    if not all(WHOLE_NUMBER.fullmatch(label) for label in labels) or labels != sorted(labels, key=int):
        return labels
    by_number = {int(label): label for label in labels}
    for earlier, later in pairwise(labels):
        place = f'{table.source}, column "period": '
        if int(earlier) == int(later):
            raise InputError(f'{place}"{earlier}" and "{later}" are one number. Write it one way.')
        if int(later) - int(earlier) > _MOST_SKIPPED:
            raise InputError(
                f"{place}after {earlier} comes {later}, and each number between would be a step. Correct it, "
                'number the periods 1, 2, 3, or give each a time in a table "periods".'
            )
    return [by_number.get(number, str(number)) for number in range(min(by_number), max(by_number) + 1)]
