"""The surveys of a community, in which a unit is a species at a site in a period."""

import copy
from collections.abc import Sequence

import numpy as np

from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Labels, Mask
from mcmc_engine.surveys.counts import Surveys, visit_labels


class CommunitySurveys(Surveys):
    """A unit is numbered (site × periods + period) × species + species. The table `species` has traits."""

    def __init__(self, study: Study, periods: Sequence[str] | None, column: str) -> None:
        table, self.column = study.tables["counts"], column
        self.species, kind = table.labels(column)
        # For sorting, the visits of one species come before those of the next.
        visits = visit_labels(study, table)
        view, places = copy.copy(study), Labels.of_numbers(kind * len(visits.levels) + visits.codes)
        name = table.name("visit") if "visit" in table else "visit"
        view.tables = study.tables | {"counts": table.with_columns({name: places})}
        super().__init__(view, periods)
        self.kind, visit = np.divmod(self.table["visit"].numbers().astype(np.int64), len(visits.levels))
        self._visits = Labels(visits.levels, visit)
        self.table = self.table.with_columns({name: self._visits} if "visit" in table else {}, without=[name])
        self.unit = self.unit * len(self.species) + self.kind
        self._traits, self._trait_row = study.tables.get("species"), np.full(len(self.species), -1)
        if self._traits is not None:
            self._traits.require_unique(column)
            places_of = self._traits.labels(column).recode(self.species)
            self._trait_row[places_of[places_of >= 0]] = np.flatnonzero(places_of >= 0)

    def name_unit(self, unit: int) -> str:
        place, kind = divmod(unit, len(self.species))
        return f'{super().name_unit(place)}, {self.column} "{self.species[kind]}"'

    def _indexed(self, frame: Frame, units: Integers) -> Frame:
        places, kind = np.divmod(units, len(self.species))
        frame.community = self.column
        frame.add_factor("species", self.species, kind).add_factor(self.column, self.species, kind)
        return super()._indexed(frame, places).join(self._traits, self._trait_row[kind])

    def unit_frame(self, units: Integers | None = None, needed: Mask | None = None) -> Frame:
        shape = len(self.sites), len(self.periods), len(self.species)
        rows = np.full(np.prod(shape), -1)
        chosen = np.arange(rows.size) if units is None else units
        rows[chosen] = np.arange(chosen.size)
        frame = self._indexed(Frame(chosen.size, lambda row: self.name_unit(chosen[row]), needed), chosen)
        site, period, _ = np.unravel_index(chosen, shape)
        groups = [(self.site, site), (self.period, period)] if self.has_periods else []
        return frame.collapse(self.table, rows[self.unit], *groups)

    def visit_frame(self) -> Frame:
        """A row for each visit made, once for each species."""
        units = self.unit[self.made]
        frame = Frame(units.size, lambda row: self.name_unit(units[row]))
        frame.add_factor("visit", *self._visits.take(self.made)).join(self.table, self.made)
        return self._indexed(frame, units)

    def describe(self) -> list[str]:
        seen = np.bincount(self.kind[self.made], self.counts[self.made], len(self.species))
        rarest = f"the rarest, {self.species[seen.argmin()]}, was counted {seen.min():,.0f} times"
        return [f"{len(self.species):,} species by {self.column}; {rarest}", *super().describe()]
