"""Simulated animals, and their histories in the form that the user's came in."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.table import Integers, Mask, Vector
from mcmc_engine.kernels.compiler.jit import Generator
from mcmc_engine.parts.captures.rates import RateRows
from mcmc_engine.surveys.histories import Histories, States, texts_of
from mcmc_engine.surveys.history_texts import history_column

_MOST_MISSED = 20_000  # in a row, before one animal is caught


@dataclass
class Encounters:
    """Each animal takes the group, the covariates and the dots of the record that it is modelled on."""

    record: Integers
    seen: Mask  # (animals, surveys)
    states: States | None = None
    recovered: Integers | None = None

    @classmethod
    def by_period(
        cls,
        histories: Histories,
        record: Integers,
        seen_in: Mask,
        state_in: States | None = None,
        recovered: Integers | None = None,
    ) -> "Encounters":
        """Where a period has several occasions, an animal is caught on each that was made."""
        period_of = histories.schedule.period_of
        seen = seen_in[:, period_of] & histories.searched[record]
        return cls(record, seen, None if state_in is None else state_in[:, period_of], recovered)

    def tables(
        self, histories: Histories, rates: Iterable[RateRows], renamed: bool = False
    ) -> dict[str, pd.DataFrame]:
        """With the covariates that these rates read. Unless renamed, each record has one animal or more."""
        rates, names = list(rates), histories.names
        if renamed or (histories.frequency > 1).any() or "animal" not in histories.table:
            names = [str(i + 1) for i in range(self.record.size)]
        animals = pd.DataFrame({"animal": names})
        if histories.has_groups:
            animals["group"] = histories.groups.cells()[self.record]
        for source in (source for rows in rates for source in rows.sources):
            animals[source.column.casefold()] = source.labels().cells()[self.record]
        beside = animals if histories.animals is None else animals[["animal"]]
        if histories.survey_of is None:
            texts = texts_of(histories, self.record, self.seen, self.states, self.recovered)
            table = beside.assign(**{history_column(histories.table) or "history": texts})
        else:
            table = self._long_table(histories, rates, beside)
        return {"histories": table} | ({} if histories.animals is None else {"animals": animals})

    def _long_table(self, histories: Histories, rates: list[RateRows], animals: pd.DataFrame) -> pd.DataFrame:
        """Rows with `detected` 0 keep the surveys that caught nothing, and empty ones mark those not made."""
        schedule, surveyed = histories.schedule, histories.searched[self.record]
        listed = self.seen | ~surveyed
        listed[:1] |= ~listed.any(axis=0)
        if histories.recoveries:
            listed[:, -1] = False
        animal, survey = np.nonzero(listed)
        detected = np.where(surveyed[animal, survey], self.seen[animal, survey].astype(int).astype(str), "")
        columns = {"detected": detected}
        if histories.recoveries and self.recovered is not None:
            dead = np.flatnonzero(self.recovered >= 0)
            columns["detected"] = np.append(detected, np.full(dead.size, "0"))
            columns["dead"] = np.repeat([0, 1], [animal.size, dead.size])
            animal, survey = np.append(animal, dead), np.append(survey, self.recovered[dead])
        if histories.state_names and self.states is not None:
            states = np.array(histories.state_names)[self.states[animal, survey]]
            columns["state"] = np.where(columns["detected"] == "1", states, "")
        keys = {
            "period": np.array(schedule.periods)[schedule.period_of],
            "occasion": np.concatenate(schedule.occasions),
        }
        keys = {name: labels[survey] for name, labels in keys.items() if name in histories.table}
        table = animals.iloc[animal].reset_index(drop=True).assign(**keys, **columns)
        assert histories.survey_of is not None
        for source in (source for rows in rates for source in rows.timed):
            if source.table is histories.table:
                cells = np.full(schedule.period_of.size, "", object)
                filled = histories.table[source.column].codes >= 0
                cells[histories.survey_of[filled]] = histories.table[source.column].cells()[filled]
                table[source.column.casefold()] = cells[survey]
        return table


def choose(rng: Generator, weights: Vector) -> Integers:
    """A column for each row, in proportion to its weights."""
    below = np.cumsum(weights, axis=1)
    return (below <= rng.random((len(below), 1)) * below[:, -1:]).sum(axis=1).clip(max=below.shape[1] - 1)


def draw_until_caught(histories: Histories, draw: Callable[[Integers], Mask]) -> tuple[Integers, Mask]:
    """For each animal of the study, draw animals like it until one is caught. Return records and captures.

    draw(records) gives the captures of one new animal for each. Those missed are a geometric number, as
    in the likelihood that is conditional on being caught.
    """
    record = histories.each_animal()
    seen = draw(record)
    waiting = np.flatnonzero(~seen.any(axis=1))
    for _ in range(_MOST_MISSED):
        if not waiting.size:
            return record, seen
        seen[waiting] = draw(record[waiting])
        waiting = waiting[~seen[waiting].any(axis=1)]
    raise InputError("detection: at these values hardly any animal is ever caught. Give it higher values.")


def with_groups(histories: Histories, by_group: dict[str, Any]) -> dict[str, Any]:
    """True numbers as a run names them, from arrays whose first axis is the group."""
    truth = {name: counts.sum(axis=0) for name, counts in by_group.items()}
    if histories.has_groups:
        truth |= {f"{name}_by_group": counts for name, counts in by_group.items()}
    return truth
