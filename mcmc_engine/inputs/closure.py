"""Surveys that are taken as one season, in which no animal comes or goes, but that span years."""

import re

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.headers import YEAR
from mcmc_engine.inputs.labels import Labels, Vector, as_yaml
from mcmc_engine.inputs.months import without_accents
from mcmc_engine.inputs.table import Table

LONGEST_SEASON = 270  # days
CODE = "season_spans_years"
_NAMES_THE_YEAR = re.compile(r"(?:survey.?)?(?:year|yr)|jahr|annee|ano|anno|jaar")


def query_long_seasons(table: Table) -> list[Finding]:
    """The visits of a site in one period are taken to count the same animals."""
    keys = [key for key in ("site", "period") if key in table]
    if "visit" not in table or not keys:
        return []
    unit = table.key_of(*keys)
    for name, labels in table.columns.items():
        reading = None if name in table.doubts else _times(name, labels, "period" in table)
        if reading is None:
            continue
        times, longest, cure = reading
        first, last = np.full((2, unit.max() + 1), np.nan)
        np.fmin.at(first, unit, times)
        np.fmax.at(last, unit, times)
        for long in np.flatnonzero(last - first > longest)[:1]:
            ends = [labels.cells()[(unit == long) & (times == end[long])][0] for end in (first, last)]
            text = (
                f"{table.source}: the visits of {table.name_row(int(np.argmax(unit == long)), *keys)} run "
                f"from {ends[0]} to {ends[1]}, and are taken as one season, in which no animal comes or "
                f"goes. {cure}"
            )
            return table.query(CODE, text)
    return []


def _times(name: str, labels: Labels, has_periods: bool) -> tuple[Vector, float, str] | None:
    """If the column tells when: each row's time, the span that one season may have, and the cure."""
    in_entry = 'For a period in each year, add "{}" to this table\'s entry in the config.'
    if np.isfinite(Labels.of(labels.levels[:5]).days()).any():
        return labels.days(), LONGEST_SEASON, in_entry.format(f"period_from_year: {as_yaml(name)}")
    # A winter's visits straddle two years.
    if _NAMES_THE_YEAR.fullmatch(without_accents(name)):
        return labels.numbers(), int(has_periods), in_entry.format(f"columns: {{period: {as_yaml(name)}}}")
    if name.casefold() in ("visit", "season"):
        years = years_in(labels)
        are_bare = np.array_equal(years, labels.numbers())
        return years, int(has_periods or not are_bare), 'Give each row its year, in a column "period".'
    return None


def years_in(labels: Labels) -> Vector:
    """The first year that each label holds, such as 2019 in "May 2019"; all NaN unless each has one."""
    found = [YEAR.search(level) for level in labels.levels]
    years = np.array([*(float(match[0]) if match else np.nan for match in found), np.nan])
    return (
        years[labels.codes] if np.isfinite(years[labels.used()]).all() else np.full(labels.codes.size, np.nan)
    )
