"""Years, and the table of counts."""

from dataclasses import dataclass

import numpy as np

from mcmc_engine.errors import Finding, InputError, suggestion
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import LARGEST_COUNT, Integers, Mask, Table, Vector
from mcmc_engine.kernels.hmm.count_errors import LOGNORMAL, NORMAL, POISSON
from mcmc_engine.parts.life_cycle.structure import Counted, LifeCycle

MOST_YEARS = 500
EVEN_STEPS = "This model takes even steps of one year, and cannot honour uneven dates."
FAMILIES = {"poisson": POISSON, "normal": NORMAL, "lognormal": LOGNORMAL}
_HALF_AN_ANIMAL = 0.5  # at this sd, a normal density sums over the whole numbers to 1.014
_LEAST_SCALE = 10.0  # keeps the bound on a lognormal sd at 0.05 or less
_MISSED = "a year without a count"


def read_years(table: Table) -> Integers:
    table.labels("year")
    years = table["year"].numbers()
    message = f'"{{}}" is not a whole year. {EVEN_STEPS} Give the year in which the breeding season fell.'
    table.refuse((years != np.floor(years)) | (np.abs(years) > 1e6), "year", message)
    message = f'"{{}}" is far from the other years, and a study may span {MOST_YEARS}. Correct it.'
    table.refuse(np.abs(years - np.median(years)) > MOST_YEARS / 2, "year", message)
    return years.astype(np.int64)


def read_distinct_years(table: Table, cure: str = "Keep one.") -> Integers:
    years = read_years(table)
    distinct, times = np.unique(years, return_counts=True)
    if times.max() > 1:
        year = distinct[times.argmax()]
        raise table.error(np.flatnonzero(years == year), None, f"these rows all have year {year}. {cure}")
    return years


def named_column(study: Study, table: Table, option: str) -> str | None:
    """The column that an option names, if it is set."""
    column = getattr(study.config.options, option)
    if column is not None and column not in table:
        message = f'{table.source} has no column "{column}". {suggestion(column, table.columns)}'
        raise study.error(f"options.{option}", message)
    return column


@dataclass
class CountSeries:
    """One entry for every year from the table's first to its last; NaN where nobody counted."""

    name: str  # "" for a table of one series
    counted: Counted
    family: str
    rows: Integers  # of the table
    values: Vector
    known_sd: Vector  # of a count, or of its log if it is lognormal; NaN where it is not given

    @property
    def made(self) -> Mask:
        return ~np.isnan(self.values)

    @property
    def mean(self) -> float:
        return max(float(self.values[self.made].mean()), 1.0)

    @property
    def has_known_sd(self) -> bool:
        return not np.isnan(self.known_sd).all()

    @property
    def estimates_sd(self) -> bool:
        return self.family != "poisson" and not self.has_known_sd

    @property
    def finest_sd(self) -> float:
        """Under this sd, whole animals can match the counts so well that the density is all spikes.

        It is 0 where they cannot match them.
        """
        values = self.values[self.made]
        if self.counted.share != 1 or (values != np.abs(np.round(values))).any():
            return 0.0
        small_count = max(float(np.quantile(values, 0.1)), _LEAST_SCALE)
        return _HALF_AN_ANIMAL / (small_count if self.family == "lognormal" else 1.0)

    def rough_path(self) -> Vector:
        """The counts with their gaps filled, lightly smoothed, and kept off zero."""
        years = np.arange(self.values.size)
        filled = np.interp(years, years[self.made], self.values[self.made])
        padded = np.pad(np.maximum(filled, 0.5), 1, mode="edge")
        return (padded[:-2] + 2 * padded[1:-1] + padded[2:]) / 4


class Counts:
    """main is the series that says most directly what abundance is."""

    def __init__(self, study: Study, cycle: LifeCycle) -> None:
        self._study, self.table = study, study.tables["counts"]
        self.row_years = read_years(self.table)
        self.years = np.arange(self.row_years.min(), self.row_years.max() + 1)
        by_name = self._rows_by_series(cycle)
        self.series = [
            self._read(name, rows, cycle.series.get(name, cycle.counted)) for name, rows in by_name.items()
        ]
        self.main = min(
            self.series,
            key=lambda each: (each.counted.stages != cycle.counted.stages, each.counted.share != 1),
        )
        # Whether the main series counts just the stages that abundance adds up.
        self.are_of_abundance = not cycle.is_declared or (
            self.main.counted.stages == cycle.counted.stages and self.main.counted.share == 1
        )
        if "se" in self.table and not study.config.options.standard_errors:
            message = 'the column "se" is not used. To use it, add the option "standard_errors: se".'
            study.cautions.append(Finding("column_unused", f"{self.table.source}: {message}"))

    @property
    def is_plain(self) -> bool:
        """Whether it is one series, with no standard errors."""
        return len(self.series) == 1 and not self.main.has_known_sd

    def _rows_by_series(self, cycle: LifeCycle) -> dict[str, Integers]:
        table, repeats = self.table, np.unique(self.row_years).size < len(self.table)
        if "series" not in table or not (repeats or cycle.is_declared):
            if cycle.series:
                message = f'{table.source} has no column "series". Add it, with a name in each row.'
                raise self._study.error("options.life_cycle.series", message)
            read_distinct_years(table, 'Keep one, or tell them apart in a column "series".')
            return {"": np.arange(len(table))}
        table.require_unique("series", "year")
        names, cells = table.labels("series").sorted().levels, table["series"].cells()
        for name, counted in cycle.series.items():
            if name not in names:
                raise self._study.error(
                    counted.key, f"{table.source} has no such series. {suggestion(name, names)}"
                )
        return {name: np.flatnonzero(cells == name) for name in names}

    def _read(self, name: str, rows: Integers, counted: Counted) -> CountSeries:
        table, own = self.table, np.isin(np.arange(len(self.table)), rows)
        given = np.where(own, table.numbers("count", _MISSED), np.nan)
        if np.isnan(given).all():
            which, cure = (f' of "{name}"', "series") if name else ("", "table")
            raise InputError(
                f"{table.source}: every count{which} is empty. Fill some in, or remove the {cure}."
            )
        sds, family = self._standard_errors(given), counted.observation
        if family == "poisson" and not np.isnan(sds).all():
            family = "normal"
        self._check(given, family)
        if family == "lognormal":
            sds = np.sqrt(np.log1p((sds / given) ** 2))
        by_year = np.full((2, self.years.size), np.nan)
        by_year[:, self.row_years[rows] - self.years[0]] = given[rows], sds[rows]
        return CountSeries(name, counted, family, rows, by_year[0], by_year[1])

    def _standard_errors(self, given: Vector) -> Vector:
        table, column = self.table, named_column(self._study, self.table, "standard_errors")
        if column is None:
            return np.full(given.size, np.nan)
        errors = np.where(np.isnan(given), np.nan, table.numbers(column, "a series without standard errors"))
        table.refuse(errors <= 0, column, '"{}" is not above 0. Give the count its standard error.')
        if not np.isnan(errors).all():
            message = "this is empty, but other counts of its series have standard errors. Fill it in."
            table.refuse(np.isnan(errors) & ~np.isnan(given), column, message)
        return errors

    def _check(self, given: Vector, family: str) -> None:
        table = self.table
        if family == "poisson":
            message = (
                '"{}" is not a whole number. For an index, set options.observation to normal or lognormal.'
            )
            table.refuse(given - np.floor(given) > 0, "count", message)
            table.take(np.flatnonzero(~np.isnan(given))).counts("count", _MISSED)
        elif family == "lognormal":
            message = '"{}" has no logarithm. Set options.observation to poisson or normal.'
            table.refuse(given <= 0, "count", message)
        elif (given < 0).any():
            message = f"this is negative, and is fitted as it stands. Leave the cell empty for {_MISSED}."
            self._study.cautions.append(
                Finding("negative_count", str(table.error(np.flatnonzero(given < 0), "count", message)))
            )
        message = f'"{{}}" is over the limit of {LARGEST_COUNT:,.0f}. Correct it.'
        table.refuse(np.abs(given) > LARGEST_COUNT, "count", message)
