"""The variables of a draw, and where the kernel finds each."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcmc_engine.inputs.table import Integers, Vector
from mcmc_engine.kernels.robust_design import recording
from mcmc_engine.kernels.robust_design.data import Lists
from mcmc_engine.models.robust_design.marked_share import MarkedShare
from mcmc_engine.models.robust_design.population import Population
from mcmc_engine.parts.captures.rates import RateRows
from mcmc_engine.parts.captures.reported import RateCells
from mcmc_engine.variables import Variable

Dimensions = dict[str, Sequence[str]]

_RATES = {
    "emigration": "the chance that a survivor that was onsite is offsite",
    "staying_away": "the chance that a survivor that was offsite is offsite again",
    "entry": "the chance that an animal of the padded list enters, if it has not yet",
    "detection": "the chance that an animal onsite is caught on a survey",
    "recapture": "detection of an animal already caught in the period",
}
_AXES = {"detection": "survey", "recapture": "later_survey", "entry": "period"}


class Outputs:
    def __init__(self, population: Population, share: MarkedShare | None) -> None:
        self._population, self._share = population, share
        self._histories, schedule = population.histories, population.schedule
        self.variables: list[Variable] = []
        self._picks: list[Integers] = []
        self._averaged: list[tuple[Integers, Vector]] = []
        shape = recording.QUANTITIES, len(self._histories.groups.levels) + 1, len(schedule.periods)
        self._sheet = np.arange(np.prod(shape)).reshape(shape)
        later = [name for name, occasion in zip(schedule.surveys, schedule.occasion_of) if occasion]
        axes = {"interval": schedule.arrivals[1:], "survey": schedule.surveys, "later_survey": later}
        self._cells = RateCells(self._histories, axes)
        self._add_numbers()
        if share:
            self._add_whole_population(share)
        for name, rows in population.rates.items():
            self._add_rate(name, rows, 0)
        if population.detection.behavioural:
            self._add_rate("recapture", population.detection, 1)
        self._classes = 0
        for variable in population.heterogeneity.variables:
            self._classes = variable.size
            self._add(variable, self._sheet.size + len(self._averaged) + np.arange(variable.size))

    def _add(self, variable: Variable, picks: Any) -> None:
        self.variables.append(variable)
        self._picks.append(np.ravel(picks))

    def _add_quantity(
        self, name: str, quantity: int, dtype: Any, description: str, headline: bool = True
    ) -> None:
        """For all animals together, and by group if there are any."""
        population = self._population
        times: Any = population.reported
        dimensions: Dimensions = {"period": population.reported_labels}
        if quantity == recording.SUPERPOPULATION:
            times, dimensions = 0, {}
        elif quantity == recording.PER_HEAD:
            times, dimensions = slice(1, None), {"interval": population.schedule.arrivals[1:]}
        picks = self._sheet[quantity][:, times]
        self._add(Variable(name, dimensions, dtype, description, headline), picks[-1])
        if self._histories.has_groups:
            dimensions = {"group": self._histories.groups.levels, **dimensions}
            self._add(
                Variable(f"{name}_by_group", dimensions, dtype, f"{description}, by group", headline),
                picks[:-1],
            )

    def _add_numbers(self) -> None:
        self._add_quantity("abundance", recording.ONSITE, "int64", "marked animals onsite")
        if self._population.full:
            self._add_quantity("alive", recording.ALIVE, "int64", "marked animals alive, onsite or not")
            self._add_quantity(
                "recruits", recording.RECRUITS, "int64", "marked animals that are new in the period", False
            )
            self._add_quantity(
                "superpopulation", recording.SUPERPOPULATION, "int64", "marked animals ever alive"
            )
            self._add_quantity(
                "pent",
                recording.PENT,
                "float64",
                "the expected share of the superpopulation that enters",
                False,
            )
            self._add_quantity(
                "recruits_per_head",
                recording.PER_HEAD,
                "float64",
                "recruits for each animal alive before",
                False,
            )

    def _add_whole_population(self, share: MarkedShare) -> None:
        population, dimensions = self._population, {}
        picks = self._sheet[recording.MARKED_SHARE, : -1 if share.by_group else 1]
        if share.by_group:
            dimensions["group"] = self._histories.groups.levels
        if share.by_period:
            dimensions["period"] = population.reported_labels
        variable = Variable(
            "marked_share", {**dimensions}, description="the share of animals that carry marks"
        )
        self._add(variable, picks[:, population.reported if share.by_period else 0])
        self._add_quantity(
            "total_abundance", recording.ALL_ONSITE, "float64", "animals onsite, marked or not"
        )
        if population.full:
            self._add_quantity(
                "total_alive", recording.ALL_ALIVE, "float64", "animals alive, marked or not", False
            )

    def _add_rate(self, name: str, rows: RateRows, again: int) -> None:
        """With individual covariates, the rate is that of an animal with the mean logit of those seen.

        again is 1 for an animal that has been caught in the period, and else 0.
        """
        histories, schedule = self._histories, self._population.schedule
        times = np.flatnonzero(schedule.occasion_of > 0) if again else np.arange(len(rows.labels))
        axis = _AXES.get(name, "interval" if len(rows.labels) < len(schedule.periods) else "arrival")
        dimensions: Dimensions = {axis: [rows.labels[time] for time in times]}
        description = _RATES.get(name, f"apparent survival per {schedule.axis.unit}")
        if rows.ages:
            cells = self._cells.of(name, rows, [again], axis)
            first = self._sheet.size + len(self._averaged)
            self._averaged += cells.averages
            variable = Variable(name, cells.dimensions, description=description)
            self._add(variable, first + np.arange(variable.size))
            return
        members = [np.ones(len(histories), bool)]
        if rows.by_animal and histories.has_groups:
            dimensions = {"group": histories.groups.levels, **dimensions}
            members = [histories.groups.codes == g for g in range(len(histories.groups.levels))]
        first, slots, needed = (
            self._sheet.size + len(self._averaged),
            rows.slots,
            rows.rate.design.frame.needed,
        )
        for member in members:
            animals = np.bincount(rows.profile, histories.frequency * member)
            for time in times:
                weights = animals * needed[rows.rows[:, time, again]]
                self._averaged.append((slots[weights > 0, time, again], weights[weights > 0] / weights.sum()))
        variable = Variable(
            name, dimensions, description=description, headline=axis in ("interval", "arrival")
        )
        if variable.size:
            self._add(variable, first + np.arange(variable.size))

    def seen(self, missed: Integers) -> Integers:
        """Animals seen, pooled by group, period and p*."""
        counts = self._population.by_stratum(self._histories.seen_in)
        stratum, period = np.nonzero(counts)
        keys = np.column_stack([self._population.group[stratum], period, missed[stratum, period]])
        distinct, codes = np.unique(keys, axis=0, return_inverse=True)
        return np.column_stack(
            [distinct, np.bincount(codes.ravel(), counts[stratum, period]).astype(np.int64)]
        )

    def report(self, seen: Integers) -> recording.Report:
        """With fresh scratch."""
        share, size = self._share, self._sheet.size
        slots, weights = zip(*self._averaged)
        numbers = np.zeros(size + len(slots) + self._classes)
        return recording.Report(
            seen,
            self._population.padded,
            share.share_of if share else np.zeros((0, 0), np.int64),
            share.shapes if share else np.zeros((0, 2)),
            Lists(np.cumsum([0, *map(len, slots)]), np.concatenate(slots)),
            np.concatenate(weights),
            np.concatenate(self._picks),
            np.zeros(len(share.shapes) if share else 0),
            numbers[:size].reshape(self._sheet.shape),
            numbers[size:],
            numbers,
        )
