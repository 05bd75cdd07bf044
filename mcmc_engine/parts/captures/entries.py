"""How animals enter an open population and are first caught, and so how many there are."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mcmc_engine.inputs.table import Integers, Mask
from mcmc_engine.kernels.captures import entry as kernels
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector
from mcmc_engine.parts.base import Part
from mcmc_engine.parts.captures.rates import RateRows
from mcmc_engine.parts.captures.simulation import Encounters, choose, draw_until_caught, with_groups
from mcmc_engine.parts.captures.tables import ChanceTable
from mcmc_engine.parts.distinct import distinct_rows
from mcmc_engine.parts.results import Maps, Replicate, Series, Total
from mcmc_engine.surveys.histories import Histories
from mcmc_engine.variables import Draws, Variable

# Each variable's place in the kernel's sheet, its type, its meaning, and whether it is a headline.
_QUANTITIES: dict[str, tuple[int, Any, str, bool]] = {
    "abundance": (kernels.ABUNDANCE, "int64", "animals present", True),
    "superpopulation": (kernels.SUPERPOPULATION, "int64", "animals present in any period", True),
    "recruits": (kernels.RECRUITS, "int64", "animals that are new in the period", True),
    "pent": (kernels.PENT, "float64", "the expected share of the superpopulation that enters", False),
    "recruits_per_head": (kernels.PER_HEAD, "float64", "recruits for each animal present before", False),
}


class Entries(Part):
    """Survival is by interval, and detection by period. Its pointwise likelihood is by record."""

    def __init__(
        self, histories: Histories, survival: ChanceTable, detection: ChanceTable, entry: RateRows
    ) -> None:
        self._histories, self._survival, self._detection, self._entry = histories, survival, detection, entry
        keys = np.column_stack([survival.profile, detection.profile, entry.profile, histories.groups.codes])
        self._examples, self._stratum = distinct_rows(keys)
        self._strata = keys[self._examples].astype(np.uint32)
        self._periods, self._groups = histories.schedule.periods, histories.groups.levels
        self._first_caught = self._by_stratum(histories.first_period, histories.frequency)
        self._sheet_shape = kernels.QUANTITIES, len(self._groups) + 1, len(self._periods)
        self.variables, self._picks = self._declare()

    def _by_stratum(self, period: Integers, animals: Vector) -> Matrix:
        """(strata, periods), from a period and a number for each record."""
        totals = np.zeros((self._examples.size, len(self._periods)))
        np.add.at(totals, (self._stratum, period), animals)
        return totals

    def _declare(self) -> tuple[list[Variable], Integers]:
        sheet, variables, picks = np.arange(np.prod(self._sheet_shape)).reshape(self._sheet_shape), [], []
        for name, (quantity, dtype, meaning, headline) in _QUANTITIES.items():
            axes: dict[str, Sequence[str]] = {"period": self._periods}
            places = sheet[quantity]
            if quantity == kernels.SUPERPOPULATION:
                axes, places = {}, places[:, :1]
            elif quantity == kernels.PER_HEAD:
                axes, places = {"interval": self._histories.schedule.axis.intervals()}, places[:, 1:]
            variables.append(Variable(name, axes, dtype, meaning, headline))
            picks.append(places[-1])
            if self._histories.has_groups:
                axes = {"group": self._groups, **axes}
                variables.append(Variable(f"{name}_by_group", axes, dtype, f"{meaning}, by group", headline))
                picks.append(places[:-1].ravel())
        return variables, np.concatenate(picks)

    def _data(self) -> kernels.EntryData:
        return kernels.EntryData(
            self._strata,
            self._first_caught,
            self._survival.bind(),
            self._detection.bind(),
            self._entry.rate.predictor,
            self._entry.rows[:, :, 0].astype(np.uint32),
            entering=np.zeros(len(self._periods)),
            uncaught=np.zeros(len(self._periods)),
            log_first=np.zeros(self._first_caught.shape),
        )

    def bind(self, values: Vector) -> tuple[Density, Recorder]:
        histories, data, period = self._histories, self._data(), np.arange(len(self._periods))
        last = period[-1] - histories.seen_in[:, ::-1].argmax(axis=1)
        sheet = np.zeros(self._sheet_shape)
        states = kernels.Superpopulation(
            data,
            values,
            self._by_stratum(last, histories.frequency * ~histories.lost),
            histories.by_group((period > histories.first_period[:, None]) & (period <= last[:, None])),
            self._picks,
            np.zeros((2, period.size)),
            sheet,
            sheet.reshape(-1),
        )
        return Density(kernels.log_likelihood, data), Recorder(kernels.record_population, states)

    @cached_property
    def _evaluator(self) -> Density:
        return Density(kernels.log_likelihood, self._data())

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        self._evaluator(values)
        return self._evaluator.data.log_first[self._stratum, self._histories.first_period]

    def _chances(self, values: Vector) -> tuple[Matrix, Matrix, Matrix]:
        """Entry, survival and detection, by stratum and time."""
        logs = self._entry.rate.of(values)[self._entry.rows[self._entry.profile[self._examples], :, 0]]
        entering = np.exp(np.pad(logs, ((0, 0), (1, 0))))
        survival, detection = (
            table.chances(values)[table.rows[table.profile[self._examples], :, 0]]
            for table in (self._survival, self._detection)
        )
        return entering / entering.sum(axis=1, keepdims=True), survival, detection

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        """The animals first caught in each period, given how many were caught in all."""
        uncaught, survival, detection = self._chances(values)
        for t in range(survival.shape[1]):
            uncaught[:, t + 1] += uncaught[:, t] * (1 - detection[:, t]) * survival[:, t]
        first, animals = uncaught * detection, self._first_caught.sum(axis=1).astype(np.int64)
        first /= first.sum(axis=1, keepdims=True)
        made = self._histories.searched_in.any(axis=0)
        counts = self._first_caught.sum(axis=0), animals @ first, rng.multinomial(animals, first).sum(axis=0)
        observed, expected, fresh = (each[made].astype(float) for each in counts)
        labels = [f"first caught in {period}" for period in np.array(self._periods)[made]]
        return [Replicate("first captures", observed, expected, fresh, labels=labels)]

    def draw_encounters(self, values: Vector, rng: Generator) -> tuple[Encounters, dict[str, Any]]:
        """A new population in which as many animals are caught as were, and its true numbers."""
        histories, (entering, survival, detection) = self._histories, self._chances(values)
        present, recruits = np.zeros((2, len(self._groups), len(self._periods)), np.int64)

        def draw_animals(records: Integers) -> Mask:
            stratum, group = self._stratum[records], histories.groups.codes[records]
            entry, alive = choose(rng, entering[stratum]), np.zeros((records.size, len(self._periods)), bool)
            for t in range(alive.shape[1]):
                alive[:, t] = entry == t
                if t:
                    alive[:, t] |= alive[:, t - 1] & (rng.random(records.size) < survival[stratum, t - 1])
            np.add.at(present, group, alive)
            np.add.at(recruits, (group, entry), 1)
            return alive & (rng.random(alive.shape) < detection[stratum])

        record, seen = draw_until_caught(histories, draw_animals)
        truth = {"abundance": present, "recruits": recruits, "superpopulation": recruits.sum(axis=1)}
        return Encounters.by_period(histories, record, seen), with_groups(histories, truth)

    def totals_to_check(self) -> list[Total]:
        caught = self._histories.frequency @ self._histories.seen_in
        return [Total("abundance", np.where(caught > 0, caught, np.nan), "the animals caught were")]

    def pictures(self, trace: Draws) -> list[Series | Maps]:
        caught = list(zip(self._periods, self._histories.frequency @ self._histories.seen_in))
        return [Series("Abundance", "abundance", caught, "animals caught"), Series("Recruits", "recruits")]
