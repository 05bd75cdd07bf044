"""The optional `periods` table, whose `time` or `date` gives the steps between periods their lengths."""

from collections.abc import Sequence

import numpy as np

from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.dates import DAYS_A_YEAR
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.labels import as_yaml
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Table, TableSpec
from mcmc_engine.surveys.time_axis import TimeAxis
from mcmc_engine.surveys.time_order import has_path_over, in_time_order, time_order

PERIODS_TABLE = {"periods": TableSpec(("period",), ("time", "date"), required=False)}
TIME_UNITS = {"time": "unit of time", "date": "year"}


def dating_column(table: Table | None) -> str:
    """Its name, or "" if the periods are not dated."""
    return next((name for name in TIME_UNITS if table is not None and name in table), "")


def one_row_each(table: Table, *keys: str) -> Table:
    """A table of periods or surveys may repeat each for every group. Its dates must then agree."""
    if "group" not in table:
        table.require_unique(*keys)
        return table
    table.require_unique(*keys, "group")
    key = table.key_of(*keys)
    if column := dating_column(table):
        clashes = table[column].one_row_each(key, key.max() + 1)[1]
        if clashes.size:
            raise table.error(clashes, column, "another group has another time for this. Make them agree.")
    return table.take(np.unique(key, return_index=True)[1])


def dated_periods(table: Table) -> TimeAxis:
    """Dates become years."""
    column = dating_column(table)
    times = table.numbers("time") if column == "time" else table["date"].days() / DAYS_A_YEAR
    table.refuse(np.isnan(times), column, '"{}" is not a date. Write it like 2019-05-31.')
    order = np.argsort(times, kind="stable")
    for tie in np.flatnonzero(np.diff(times[order]) == 0):
        raise table.error(order[tie : tie + 2], column, "two periods have one time. Correct or merge them.")
    return TimeAxis.listed_in(table, "period", times, TIME_UNITS[column])


def surveyed_periods(study: Study) -> list[str] | None:
    """Those of the counts, in the order that the `periods` table gives them; None if sorting them will do.

    Closed periods need an order in time only for a formula that follows a path through them.
    """
    table, counts = study.tables.get("periods"), study.tables["counts"]
    follows_time = has_path_over(study, "period")
    if "period" in counts and not follows_time and not dating_column(table):
        study.notes += _note_order(counts)
    if table is None:
        return in_time_order(study, [counts], "period") if follows_time and "period" in counts else None
    if "period" not in counts:
        raise InputError(f'{counts.source}: {table.source} is by period, so add a column "period" here.')
    table.require_unique("period")
    periods = dated_periods(table).labels if dating_column(table) else table.labels("period").levels
    if follows_time and not dating_column(table):
        periods = in_time_order(study, [table], "period")
    counts.labels("period")
    return [periods[at] for at in np.unique(counts.match("period", periods, table.source))]


def _note_order(counts: Table) -> list[Finding]:
    """Closed periods stay sorted, so that a released config keeps its baseline and its coefficients."""
    labels = counts.peek("period").sorted()
    order = time_order(labels.levels).labels
    if labels.is_declared or order == labels.levels or counts.name("period") in counts.doubts:
        return []
    text = (
        f"The periods are listed by the alphabet, as {listed(labels.levels, 12)}. That changes no period's "
        "estimate, but it sets the baseline and the order in tables and plots. For their order in time, add "
        f'"levels: {{period: [{", ".join(map(as_yaml, order))}]}}" to the entry of the counts in the config.'
    )
    return [Finding("periods_by_alphabet", text)]


def join_periods(frame: Frame, table: Table | None, periods: Sequence[str], period: Integers) -> Frame:
    """Offer the table's covariates to the frame, whose rows are in these periods."""
    if table is None:
        return frame
    places, rows = table["period"].recode(periods), np.full(len(periods), -1)
    rows[places[places >= 0]] = np.flatnonzero(places >= 0)
    return frame.join(table, rows[period])
