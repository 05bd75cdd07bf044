"""The optional `periods` table, whose `time` or `date` gives the steps between periods their lengths."""

from collections.abc import Sequence

import numpy as np

from mcmc_engine.errors import listed
from mcmc_engine.inputs.dates import DAYS_A_YEAR
from mcmc_engine.inputs.table import Labels, Table, TableSpec, Vector

PERIODS_TABLE = {"periods": TableSpec(("period",), ("time", "date"), required=False)}
TIME_UNITS = {"time": "unit of time", "date": "year"}


def dating_column(table: Table | None) -> str:
    """Its name, or "" if the periods are not dated."""
    return next((name for name in TIME_UNITS if table is not None and name in table), "")


def dated_periods(table: Table) -> tuple[list[str], Vector]:
    """The periods in order of time, and their times. Dates become years."""
    column = dating_column(table)
    times = table.numbers("time") if column == "time" else table["date"].days() / DAYS_A_YEAR
    table.refuse(np.isnan(times), column, '"{}" is not a date. Write it like 2019-05-31.')
    order = np.argsort(times, kind="stable")
    for tie in np.flatnonzero(np.diff(times[order]) == 0):
        raise table.error(order[tie : tie + 2], column, "two periods have one time. Correct or merge them.")
    return list(table.labels("period").cells()[order]), times[order]


def spacing_cautions(periods: Sequence[str]) -> list[str]:
    """For undated periods whose own labels, as numbers or dates, show uneven steps."""
    labels = Labels.of(periods)
    # Yearly or monthly surveys seldom fall on the very same day.
    for gaps, slack in ((np.diff(labels.numbers()), 1e-9), (np.diff(labels.days()), 0.15)):
        if gaps.size and np.ptp(gaps) > slack * gaps.max():
            return [
                f"The periods {listed(periods)} are unevenly spaced, but each step is taken as equal. To "
                'honour them, give each period a time or a date in a table "periods".'
            ]
    return []
