"""Repeated counts by site, period and visit, and the frames that their rates are built on."""

from collections.abc import Sequence

import numpy as np

from mcmc_engine.errors import InputError, Problems, listed
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Labels, Mask, Table, TableSpec
from mcmc_engine.surveys.periods_table import join_periods
from mcmc_engine.surveys.time_order import has_path_over, in_time_order

COVARIATE_TABLES = {
    "sites": TableSpec(("site",), required=False),
    "site_periods": TableSpec(("site", "period"), required=False),
}
MAX_UNITS = 10_000_000


def _in_order(
    table: Table, keys: list[str], sites: Table | None, periods: Sequence[str] | None
) -> tuple[Table, Table | None]:
    """Both tables, sorted by their keys, once all that can be wrong with them has been looked at."""
    problems, ordered = Problems(), {}
    for key in keys if sites is None else keys[1:]:
        with problems.noting():
            ordered[key] = table.labels(key)
    with problems.noting():
        table.counts("count", empty="a missed visit")
    with problems.noting():
        cure = "Keep one, or tell them apart."
        if "species" in table and len(table["species"].used()) > 1:
            cure = 'Choose a species: add "where: {species: ...}" to this table\'s entry in the config.'
        elif "period" not in table and "year" in table:
            cure += ' If year does that, add "columns: {period: year}" to this table\'s entry in the config.'
        table.require_unique(*keys, cure=cure)
    if sites is not None:
        with problems.noting():
            sites.require_unique("site")
        with problems.noting():
            levels, codes = sites.labels("site")
            sites = sites.with_columns({"site": Labels(levels, codes)}).take(np.argsort(codes))
            ordered["site"] = Labels(levels, table.match("site", levels, sites.source))
    problems.raise_any()
    places = {key: ordered[key].codes for key in keys}
    if periods and "period" in keys:
        places["period"] = ordered["period"].recode(periods)  # their dates may order them unlike their labels
    return table.with_columns(ordered).take(np.lexsort(list(places.values())[::-1])), sites


def visit_labels(study: Study, table: Table) -> Labels:
    """Sorted or, for a formula that follows a path through the visits, in order of time."""
    if "visit" not in table:
        return Labels(["1"], np.zeros(len(table), np.int64))
    if not has_path_over(study, "visit"):
        return table.labels("visit")
    order = in_time_order(study, [table], "visit")
    return Labels(order, table["visit"].recode(order))


class Surveys:
    """The `counts` table, sorted by site, period and visit, with `sites`, `site_periods` and `periods`.

    A unit is a site in a period, numbered site × periods + period. periods overrides the labels found
    in the table, to add unsurveyed or future ones. A table without that column has one period.
    """

    def __init__(self, study: Study, periods: Sequence[str] | None = None) -> None:
        table = study.tables["counts"]
        self.has_periods = "period" in table
        keys = ["site", *(key for key in ("period", "visit") if key in table)]
        self._site_periods, self._by_period = study.tables.get("site_periods"), study.tables.get("periods")
        table, self._sites = _in_order(table, keys, study.tables.get("sites"), periods)
        self.table = table
        self.counts = table["count"].numbers()
        self.made = np.flatnonzero(np.isfinite(self.counts))
        if not self.made.size:
            raise InputError(
                f'{table.source}, column "count": every count is empty. Fill in the visits that were made.'
            )
        self.sites, self.site = table["site"]
        self.periods = list(periods or (table.labels("period").levels if self.has_periods else ["1"]))
        if len(self.sites) * len(self.periods) > MAX_UNITS:
            raise InputError(
                f"{table.source}: {len(self.sites):,} sites in {len(self.periods):,} periods are over the "
                f"limit of {MAX_UNITS:,} pairs. A period is a season that sites share, such as a year: check "
                "that column."
            )
        self.period = (
            table["period"].recode(self.periods) if self.has_periods else np.zeros(len(table), np.int64)
        )
        self.unit = self.site * len(self.periods) + self.period
        self._visits = visit_labels(study, table)
        self._site_period_row = self._match_site_periods()

    def _match_site_periods(self) -> Integers:
        rows, table = np.full(len(self.sites) * len(self.periods), -1), self._site_periods
        if table is not None:
            if not self.has_periods:
                raise InputError(
                    f'{self.table.source}: {table.source} is by period, so add a column "period" here.'
                )
            table.require_unique("site", "period")
            site = table.match("site", self.sites, (self._sites or self.table).source)
            # Rows for other periods, such as those of a longer forecast, are covariates that no rate reads.
            period = table.labels("period").recode(self.periods)
            rows[(site * len(self.periods) + period)[period >= 0]] = np.flatnonzero(period >= 0)
        return rows

    @property
    def source(self) -> tuple[Table, Integers]:
        """The table, and the row of each visit made."""
        return self.table, self.made

    def name_unit(self, unit: int) -> str:
        site, period = divmod(unit, len(self.periods))
        return f'site "{self.sites[site]}"' + (f", period {self.periods[period]}" if self.has_periods else "")

    def name_visits(self) -> list[str]:
        """Each visit made."""
        units = [self.name_unit(unit) for unit in self.unit[self.made]]
        if "visit" not in self.table:
            return units
        return [
            f"{unit}, visit {visit}" for unit, visit in zip(units, self.table["visit"].cells()[self.made])
        ]

    def _indexed(self, frame: Frame, units: Integers) -> Frame:
        site, period = np.divmod(units, len(self.periods))
        frame.units = site
        if self.has_periods:
            frame.add_factor("period", self.periods, period)
        frame.add_factor("site", self.sites, site)
        frame.join(self._sites, site).join(self._site_periods, self._site_period_row[units])
        return join_periods(frame, self._by_period, self.periods, period)

    def unit_frame(self, units: Integers | None = None, needed: Mask | None = None) -> Frame:
        """A row for each of these distinct units, or for all. Covariates in `counts` must agree in one."""
        everywhere = np.arange(len(self.sites) * len(self.periods))
        chosen = everywhere if units is None else units
        places = np.full(everywhere.size, -1)
        places[chosen] = np.arange(chosen.size)
        site, period = np.divmod(chosen, len(self.periods))
        frame = self._indexed(Frame(chosen.size, lambda row: self.name_unit(chosen[row]), needed), chosen)
        groups = [(self.site, site), (self.period, period)] if self.has_periods else []
        return frame.collapse(self.table, places[self.unit], *groups)

    def visit_frame(self) -> Frame:
        """A row for each visit made, in order. One unneeded row follows for each site without any."""
        unvisited = np.setdiff1d(np.arange(len(self.sites)), self.site[self.made])
        row_of_site = np.full(len(self.sites), -1)
        row_of_site[self.site] = np.arange(len(self.table))
        rows = np.concatenate([self.made, row_of_site[unvisited]])
        units = np.concatenate([self.unit[self.made], unvisited * len(self.periods)])
        frame = Frame(
            rows.size, lambda row: self.name_unit(units[row]), np.arange(rows.size) < self.made.size
        )
        frame.add_factor("visit", *self._visits.take(rows)).join(self.table, rows)
        return self._indexed(frame, units)

    def describe(self) -> list[str]:
        unvisited = len(self.sites) - np.unique(self.site[self.made]).size
        facts = [
            f"{len(self.sites):,} sites"
            + (f", of which {unvisited:,} were never visited" if unvisited else "")
        ]
        if self.has_periods:
            facts.append(f"{len(self.periods):,} periods, from {self.periods[0]} to {self.periods[-1]}")
            if len(self.periods) > 2 and not all(map(str.isdigit, self.periods)):
                facts[-1] += f", in the order {listed(self.periods, 12)}"
        made, missed = self.counts[self.made], len(self.table) - self.made.size
        return [
            *facts,
            f"{made.size:,} counts, from {made.min():.0f} to {made.max():.0f}, and {missed:,} missed visits",
        ]
