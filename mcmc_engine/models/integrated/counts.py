"""Years, and the table of counts."""

import numpy as np

from mcmc_engine.errors import Finding, InputError
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import LARGEST_COUNT, Integers, Table, Vector

MOST_YEARS = 500
EVEN_STEPS = "This model takes even steps of one year, and cannot honour uneven dates."


def read_years(table: Table) -> Integers:
    table.labels("year")
    years = table["year"].numbers()
    message = f'"{{}}" is not a whole year. {EVEN_STEPS} Give the year in which the breeding season fell.'
    table.refuse((years != np.floor(years)) | (np.abs(years) > 1e6), "year", message)
    message = f'"{{}}" is far from the other years, and a study may span {MOST_YEARS}. Correct it.'
    table.refuse(np.abs(years - np.median(years)) > MOST_YEARS / 2, "year", message)
    return years.astype(np.int64)


def read_distinct_years(table: Table) -> Integers:
    years = read_years(table)
    distinct, times = np.unique(years, return_counts=True)
    if times.max() > 1:
        year = distinct[times.argmax()]
        raise table.error(np.flatnonzero(years == year), None, f"these rows all have year {year}. Keep one.")
    return years


class Counts:
    """One entry for every year from the table's first to its last; NaN where nobody counted."""

    def __init__(self, study: Study) -> None:
        self.table = table = study.tables["counts"]
        family, self.row_years = study.config.options.observation, read_distinct_years(table)
        missed = "a year without a count"
        given = table.numbers("count", missed)
        if family == "poisson":
            message = (
                '"{}" is not a whole number. For an index, set options.observation to normal or lognormal.'
            )
            table.refuse(given - np.floor(given) > 0, "count", message)
            table.counts("count", missed)
        elif family == "lognormal":
            message = '"{}" has no logarithm. Set options.observation to poisson or normal.'
            table.refuse(given <= 0, "count", message)
        elif (given < 0).any():
            message = f"this is negative, and is fitted as it stands. Leave the cell empty for {missed}."
            study.cautions.append(
                Finding("negative_count", str(table.error(np.flatnonzero(given < 0), "count", message)))
            )
        message = f'"{{}}" is over the limit of {LARGEST_COUNT:,.0f}. Correct it.'
        table.refuse(np.abs(given) > LARGEST_COUNT, "count", message)
        if np.isnan(given).all():
            raise InputError(f"{table.source}: every count is empty. Fill some in, or remove the table.")
        self.years = np.arange(self.row_years.min(), self.row_years.max() + 1)
        self.values = np.full(self.years.size, np.nan)
        self.values[self.row_years - self.years[0]] = given
        self.made = ~np.isnan(self.values)
        self.mean = max(float(self.values[self.made].mean()), 1.0)

    def rough_path(self) -> Vector:
        """The counts with their gaps filled, lightly smoothed, and kept off zero."""
        filled = np.interp(self.years, self.years[self.made], self.values[self.made])
        padded = np.pad(np.maximum(filled, 0.5), 1, mode="edge")
        return (padded[:-2] + 2 * padded[1:-1] + padded[2:]) / 4
