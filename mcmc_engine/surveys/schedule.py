"""When the surveys were made: primary periods, their occasions, and the time between periods."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Labels, Table, Vector
from mcmc_engine.surveys.periods_table import dated_periods, dating_column, one_row_each
from mcmc_engine.surveys.time_axis import TimeAxis
from mcmc_engine.surveys.time_order import has_path_over, in_time_order

MOST_SURVEYS = 20_000

# What a model takes: periods of several occasions; periods, each closed; or one closed period.
Population = Literal["robust", "open", "closed"]


@dataclass
class Schedule:
    axis: TimeAxis
    occasions: list[list[str]]  # each period's, as the tables name them

    @property
    def periods(self) -> list[str]:
        return self.axis.labels

    @cached_property
    def durations(self) -> Vector:
        """(T − 1,)"""
        return self.axis.gaps()

    @cached_property
    def first_survey(self) -> Integers:
        """(T + 1,)"""
        return np.cumsum([0, *map(len, self.occasions)])

    @cached_property
    def period_of(self) -> Integers:
        return np.repeat(np.arange(len(self.periods)), np.diff(self.first_survey))

    @cached_property
    def occasion_of(self) -> Integers:
        return np.arange(self.period_of.size) - self.first_survey[self.period_of]

    @cached_property
    def surveys(self) -> list[str]:
        return [f"{self.periods[t]}.{k + 1}" for t, k in zip(self.period_of, self.occasion_of)]

    @cached_property
    def arrivals(self) -> list[str]:
        """The way into each period, by both its ends."""
        return [f"→{self.periods[0]}", *self.axis.intervals()]

    def stretches(self) -> list[slice]:
        """Each period's surveys."""
        return [slice(*ends) for ends in zip(self.first_survey, self.first_survey[1:])]

    def by_period(self, by_survey: np.ndarray) -> np.ndarray:
        """Sum the second axis over each period's surveys."""
        return np.add.reduceat(by_survey, self.first_survey[:-1], axis=1)

    def place(self, table: Table) -> Integers:
        """The survey of each row of a table with `period`, `occasion` or both."""
        table = _with_both_keys(table)
        period = table.match("period", self.periods, "the periods of this study")
        occasions = table.labels("occasion")
        places = np.array(
            [Labels(occasions.levels, np.arange(len(occasions.levels))).recode(k) for k in self.occasions]
        )
        within = places[period, occasions.codes]
        table.refuse(
            within < 0,
            "occasion",
            'this period has no occasion "{}". Correct it, or add it to the surveys table.',
        )
        return self.first_survey[period] + within


def read_schedule(
    study: Study, captures: Table | None, population: Population = "robust", marks: int = 0
) -> Schedule:
    """captures is the histories table if it is long, and so names periods and occasions itself.

    Else marks is the length of a history, which decides where nothing else does.
    """
    counts, durations = _from_options(study)
    listing = study.tables.get("surveys", captures)
    has_occasions = listing is not None and "occasion" in listing
    if listing is not None:
        listing = _with_both_keys(listing)
        if "surveys" in study.tables:
            listing = one_row_each(listing, "period", "occasion")
    elif counts is None and population == "robust":
        message = (
            "a history does not say which occasions make up a period. Give their number in each, as in "
            '"options: {occasions: [5, 5, 3]}", or give MARK\'s time intervals as options.intervals. With '
            "one occasion a period, fit the model cjs or jolly_seber."
        )
        raise study.error("options.occasions", message)
    elif counts is None and "periods" not in study.tables:
        counts = [marks] if population == "closed" else [1] * marks
    axis = _periods(study, listing, counts)
    periods = axis.labels
    if counts is None and not has_occasions:
        counts = [1] * len(periods)
    if len(periods) < 2 and population != "closed":
        kind = "the robust design" if population == "robust" else "this model"
        message = (
            f"{kind} needs two periods or more. One period is a closed population: fit the model "
            "closed_captures."
        )
        raise listing.error(0, "period", message) if listing else study.error("options.occasions", message)
    if counts is not None and len(counts) != len(periods):
        message = (
            f"this gives {len(counts)} periods, and the tables have {len(periods)}: {listed(periods)}. "
            "Make them agree; a periods table can list one in which nothing was seen."
        )
        raise study.error(
            f"options.{'occasions' if study.config.options.occasions else 'intervals'}", message
        )
    if axis.is_timed:
        if durations is not None and (durations != 1).any() and not np.allclose(durations, axis.gaps()):
            message = "the periods table gives other times between periods. Keep one of the two."
            raise study.error("options.intervals", message)
    elif durations is not None:
        axis = TimeAxis(periods, np.append(0, np.cumsum(durations)), "unit of time")
    if population != "closed":
        study.cautions += axis.spacing_cautions()
    return Schedule(axis, _occasions(study, listing, periods, counts))


def ending_with_an_interval(study: Study, schedule: Schedule, is_listed: bool) -> Schedule:
    """Recoveries go on after the last survey. Unless that interval is listed, it is as long as the last."""
    if schedule.occasion_of.any():
        message = "with recoveries, each period is one occasion. Pool the occasions of each period."
        raise study.error("formulas.reporting", message)
    if is_listed:
        return schedule
    axis = schedule.axis.extended(1)
    axis.times[-1] = axis.times[-2] + schedule.durations[-1]
    return Schedule(axis, [*schedule.occasions, _numbered(1)])


def _with_both_keys(table: Table) -> Table:
    """Without a period there is only one, and without an occasion each period has one."""
    only = Labels(_numbered(1), np.zeros(len(table), np.int64))
    return table.with_columns({key: only for key in ("period", "occasion") if key not in table})


def _from_options(study: Study) -> tuple[list[int] | None, Vector | None]:
    options = study.config.options
    counts, durations = options.occasions, None
    if options.intervals is not None:
        intervals = np.array(options.intervals, float)
        ends = np.flatnonzero(intervals)
        counts, durations = np.diff([-1, *ends, intervals.size]).tolist(), intervals[ends]
        if options.occasions not in (None, counts):
            message = (
                f"its zeros give periods of {listed(counts)} occasions, unlike options.occasions. Keep one."
            )
            raise study.error("options.intervals", message)
    if counts is not None and sum(counts) > MOST_SURVEYS:
        raise study.error("options.occasions", f"the limit is {MOST_SURVEYS:,} occasions in all. Pool some.")
    return counts, durations


def _periods(study: Study, listing: Table | None, counts: list[int] | None) -> TimeAxis:
    table, unit = study.tables.get("periods"), "interval between periods"
    if table is None:
        numbered = _numbered(len(counts or ()))
        named = numbered if listing is None else in_time_order(study, [listing], "period")
        return TimeAxis.counted(numbered if set(named) <= set(numbered) else named, unit)
    table = one_row_each(table, "period")
    if dating_column(table):
        return dated_periods(table)
    return TimeAxis.counted(in_time_order(study, [table], "period"), unit)


def _occasions(
    study: Study, listing: Table | None, periods: list[str], counts: list[int] | None
) -> list[list[str]]:
    if listing is None:
        return [_numbered(count) for count in counts or ()]
    source = study.tables.get("periods", listing).source
    period, cells = listing.match("period", periods, source), listing.labels("occasion").cells()
    order = listing.labels("occasion").levels
    if _order_of_occasions_matters(study, len(periods)):
        order = in_time_order(study, [listing], "occasion")
    occasions = [
        [name for name in order if name in made]
        for made in (set(cells[period == t]) for t in range(len(periods)))
    ]
    for t, named in enumerate(occasions):
        if counts is not None and len(named) != counts[t]:
            occasions[t] = _numbered(counts[t])
            if "surveys" in study.tables or not set(named) <= set(occasions[t]):
                raise InputError(
                    f'{listing.source}: period "{periods[t]}" has the occasions {listed(named)}, but the '
                    f"options give it {counts[t]}. Number them from 1, or list them all in a surveys table."
                )
        elif not named:
            raise InputError(
                f'{listing.source}: there is no row for period "{periods[t]}" of {source}. List its '
                "occasions in a surveys table, or remove the period if it was not surveyed."
            )
    return occasions


def _order_of_occasions_matters(study: Study, periods: int) -> bool:
    """It does where an animal remembers a capture, or a formula has a path or a line through them."""
    words = {word for text in study.config.formulas.values() for word in re.findall(r"\w+", text.casefold())}
    return (
        "recaptured" in words
        or has_path_over(study, "(?:occasion|survey)")
        or (periods == 1 and "time" in words)
    )


def _numbered(count: int) -> list[str]:
    return [str(i + 1) for i in range(count)]
