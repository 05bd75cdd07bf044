"""Covariates that differ both between animals and over time.

They come by group, in a `periods` or `surveys` table with a column `group`; or by animal, in columns such
as effort1, effort2, ... or in an `animals` table with a column `period`.
"""

import re
from dataclasses import dataclass

import numpy as np

from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs.provenance import Provenance
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Labels, Table
from mcmc_engine.surveys.histories import Histories, Source


@dataclass
class Varying:
    table: Table
    column: str
    rows: Integers  # (records, times): the table's row, or −1
    of_animals: list[Source]  # the animals' own columns, if it was made of those

    def codes(self) -> Integers:
        """(records,): equal for records whose values agree at all times."""
        values = self.table[self.column].sorted().take(self.rows).codes
        return np.unique(values, axis=0, return_inverse=True)[1].ravel()


def varying_column(
    study: Study, histories: Histories, name: str, periods: Integers, by_survey: bool
) -> Varying | None:
    """None if the covariate is not of this kind. The times are the surveys, or else these periods."""
    schedule, surveys, dated = histories.schedule, study.tables.get("surveys"), study.tables.get("periods")
    if by_survey and surveys is not None and name in surveys:
        times = np.arange(schedule.period_of.size)
        return _by_group(histories, surveys, name, schedule.place(surveys), times)
    if dated is not None and name in dated:
        return _by_group(histories, dated, name, dated["period"].recode(schedule.periods), periods)
    tables = [table for table in (histories.animals, histories.table) if table is not None]
    if any(name in table for table in tables):
        return None
    return _by_animal(histories, tables, name, periods, by_survey)


def _by_group(
    histories: Histories, table: Table, name: str, time_of: Integers, times: Integers
) -> Varying | None:
    size = max(time_of.max(), times.max()) + 1
    if "group" not in table or not table[name].one_row_each(time_of, size)[1].size:
        return None
    groups = histories.groups
    rows = np.full((len(groups.levels), size), -1)
    rows[table.match("group", groups.levels, "the groups of the animals"), time_of] = np.arange(len(table))
    return Varying(table, name, rows[groups.codes][:, times], [])


def _by_animal(
    histories: Histories, tables: list[Table], name: str, periods: Integers, by_survey: bool
) -> Varying | None:
    schedule, form = histories.schedule, re.compile(re.escape(name) + r"[._ ]?(.+)", re.IGNORECASE)
    found = {
        match[1].casefold(): column
        for table in tables
        for column in table.columns
        if (match := form.fullmatch(column))
    }
    labelled = [label.casefold() for label in schedule.periods]
    found = {end: column for end, column in found.items() if end in labelled or end[0].isdigit()}
    if len(found) < 2:
        return None
    # The endings that each naming would give to the periods, and then to the surveys.
    namings = [(labelled, periods), ([str(t + 1) for t in range(len(labelled))], periods)]
    if by_survey:
        surveys = np.arange(schedule.period_of.size)
        pairs = [(labelled[t], str(k + 1)) for t, k in zip(schedule.period_of, schedule.occasion_of)]
        namings.append(([str(survey + 1) for survey in surveys], surveys))
        namings += [([mark.join(pair) for pair in pairs], surveys) for mark in (".", "_", "")]
    endings, times = next((naming for naming in namings if set(found) <= set(naming[0])), ([], periods))
    if not endings:
        raise InputError(
            f"{tables[0].source}: {listed(found.values(), 3)} do not match the periods of this rate. End "
            f"each heading with its period, as {name}{schedule.periods[0]}, or number them from 1."
        )
    sources = {end: source for end, column in found.items() if (source := histories.animal_column(column))}
    table, size = next(iter(sources.values())).table, len(histories)
    parts = [sources[end].labels() if end in sources else Labels([], np.full(size, -1)) for end in endings]
    lines = np.tile(table.lines[next(iter(sources.values())).rows], len(endings))
    stacked = Table(table.source, {name: Labels.stacked(parts)}, lines, table.unit)
    headings = Labels([found.get(end, name + end) for end in endings], np.arange(lines.size) // size)
    stacked.moved[name] = Provenance(table.source, table.unit, lines, headings, table.parts)
    stacked.inherit_choices(table)
    return Varying(stacked, name, np.arange(size)[:, None] + size * times, list(sources.values()))
