"""The columns of `counts` that are not counts: the newly marked, and the rates that are fixed."""

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.table import Table
from mcmc_engine.kernels.compiler.jit import Matrix, Vector
from mcmc_engine.models.open_sites import OpenSites

_FIXED = "where the formula is to give the rate"


def _fixed(table: Table, column: str) -> Vector:
    if column not in table:
        return np.full(len(table), np.nan)
    values = table.numbers(column, empty=f"a row {_FIXED}")
    if column == "fixed_recruitment":
        table.refuse(values < 0, column, f'"{{}}" is negative. Correct it, or leave it empty {_FIXED}.')
    else:
        message = f'"{{}}" is not from 0 to 1. Correct it, or leave it empty {_FIXED}.'
        table.refuse((values < 0) | (values > 1), column, message)
    return values


class Marks:
    """newly_marked, recruitment and survival are (sites, periods), and detection is by visit made."""

    def __init__(self, model: OpenSites) -> None:
        self._model, surveys = model, model.surveys
        marked = surveys.table.counts("newly_marked", empty="none")
        model.refuse_outside_lifetimes(marked > 0, "newly_marked")
        self.newly_marked = np.nan_to_num(self._by_unit("newly_marked", surveys.table, marked))
        self.recruitment, self.survival = map(self._fixed_by_unit, ("fixed_recruitment", "fixed_survival"))
        detection = _fixed(surveys.table, "fixed_detection")
        message = '"{}" animals were counted where fixed_detection is 0. Correct one of them.'
        surveys.table.refuse((detection == 0) & (surveys.counts > 0), "count", message)
        self.detection = detection[surveys.made]

    def _by_unit(self, column: str, table: Table, values: Vector, known: Matrix | None = None) -> Matrix:
        surveys = self._model.surveys
        site, period = table["site"].recode(surveys.sites), table["period"].recode(surveys.periods)
        filled = np.isfinite(values) & (period >= 0)
        result = np.full(self._model.present.shape, np.nan)
        result[site[filled], period[filled]] = values[filled]
        result = result if known is None else np.where(np.isnan(known), result, known)
        message = (
            'a site has one value in a period, and another row differs from "{}". Fill it in one row only.'
        )
        table.refuse(filled & (result[site, period] != values), column, message)
        return result

    def _fixed_by_unit(self, column: str) -> Matrix:
        """From `counts` or `site_periods`; where those are empty, from `periods`."""
        model = self._model
        fixed, has_row = np.full(model.present.shape, np.nan), np.zeros(model.present.shape, bool)
        for table in (model.surveys.table, model.study.tables.get("site_periods")):
            if table is not None and column in table:
                fixed = self._by_unit(column, table, _fixed(table, column), fixed)
                has_row |= self._by_unit(column, table, np.ones(len(table))) == 1
        if (table := model.periods.table) is not None and column in table:
            period, for_all = table["period"].recode(model.periods.labels), np.full(len(fixed[0]), np.nan)
            for_all[period[period >= 0]] = _fixed(table, column)[period >= 0]
            has_row[:, period[period >= 0]] = True
            fixed = np.where(np.isnan(fixed), for_all, fixed)
        read = model.steps + 1 if column == "fixed_recruitment" else model.steps
        unlisted = read[~has_row.flat[read]]
        if unlisted.size and np.isfinite(fixed).any():
            model.study.cautions.append(
                Finding(
                    "fixed_rate_missing",
                    f"No row gives {column} for {model.name_units(unlisted)}, so the formula sets the rate "
                    "there. If it is fixed by season, put the column in the periods table, with a row for "
                    "each period, forecast included.",
                )
            )
        return fixed

    def refuse_impossible(self, with_dispersal: bool) -> None:
        """Follow the least and the most unmarked animals that each site can hold."""
        model, surveys = self._model, self._model.surveys
        shape, complete = model.present.shape, self.detection == 1
        largest, exact = np.zeros(shape), np.full(shape, np.inf)
        np.maximum.at(largest.reshape(-1), model.unit_of, model.counts)
        np.minimum.at(exact.reshape(-1), model.unit_of[complete], model.counts[complete])
        above = surveys.counts > exact.flat[surveys.unit]
        surveys.table.refuse(
            above, "count", '"{}" is more than the complete count of that period. Correct one of them.'
        )
        least, most = np.zeros(shape[0]), np.full(shape[0], np.inf)
        for t in range(shape[1]):
            stepped, marked = model.present[:, t] & model.present[:, t - 1] & (t > 0), self.newly_marked[:, t]
            least = np.where(stepped & (self.survival[:, t - 1] == 1) & (not with_dispersal), least, 0)
            most = np.where(self.survival[:, t - 1] == 0, 0, most)
            most = np.where(stepped & (self.recruitment[:, t] == 0), most, np.inf)
            for site in np.flatnonzero(largest[:, t] + marked > most):
                message = (
                    f"{largest[site, t]:.0f} counted and {marked[site]:.0f} newly marked are more than the "
                    f"{most[site]:.0f} unmarked animals that the group can hold, after an earlier "
                    "complete count or loss and with no recruits since. Correct the numbers or fixed rates."
                )
                rows = np.flatnonzero(surveys.unit == site * shape[1] + t)
                raise surveys.table.error(
                    rows, "newly_marked" if marked[site] > most[site] else "count", message
                )
            for site in np.flatnonzero(exact[:, t] + marked < least):
                message = (
                    f"this complete count is under the {least[site]:.0f} animals that a fixed_survival of 1 "
                    "keeps. Correct one of them."
                )
                raise surveys.table.error(
                    np.flatnonzero(surveys.unit == site * shape[1] + t), "count", message
                )
            least, most = np.maximum(least - marked, largest[:, t]), np.minimum(most - marked, exact[:, t])

    def unbounded_sites(self) -> list[str]:
        """Those whose first size no count can reach."""
        model = self._model
        counted = np.zeros(model.present.shape, bool)
        counted.flat[model.unit_of[self.detection != 0]] = True
        ended = (self.survival == 0) & model.present
        reached = (counted & (np.cumsum(ended, axis=1) - ended == 0)).any(axis=1)
        return [f'"{site}"' for site, bounded in zip(model.surveys.sites, reached) if not bounded]
