"""The marked animals' records, as runs of trials: one for each animal and step."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.frame import Column, Frame
from mcmc_engine.inputs.table import Integers, Labels, Mask, Table
from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector
from mcmc_engine.kernels.hmm.dynamics.known_fate import CENSORED, DIED, DISPERSED, Animals
from mcmc_engine.models.open_sites import OpenSites
from mcmc_engine.surveys.history_texts import read_frequencies, read_history_texts
from mcmc_engine.surveys.mark_file import name_fields

COLUMNS = ("animal", "site", "period", "alive")
_MOST_ANIMALS = 100_000


def from_ldld(
    table: Table,
    sites: list[str],
    periods: list[str],
    groups: Sequence[str | int] | None,
    covariates: Sequence[str] | None,
) -> Table:
    """MARK's known-fate histories as a long table. A step is 10 (lived), 11 (died) or 00 (not followed)."""
    table = name_fields(table, groups or sites, covariates)
    numbers = read_frequencies(table)
    steps = len(periods) - 1
    message = (
        f'"{{}}" must have 10, 11 or 00 for each of the {steps} steps from {periods[0]} to {periods[-1]}.'
    )
    said = read_history_texts(table, "history", ("00", "10", "11"), steps, message, message)
    is_followed, died = said > 0, said == 2
    risen = (is_followed & (np.cumsum(died, axis=1) - died > 0)).sum(axis=1) > 0
    table.refuse(risen, "history", '"{}" goes on after a death. Correct it.')
    table.refuse(is_followed.sum(axis=1) == 0, "history", '"{}" is never followed. Remove it.')
    table.refuse(numbers < 0, "frequency", '"{}" is negative. End the history with 00 instead.')
    if numbers.sum() > _MOST_ANIMALS:
        raise InputError(f"{table.source}: there are over {_MOST_ANIMALS:,} animals. Check the frequencies.")
    records = []
    for animal, row in enumerate(np.repeat(np.arange(len(table)), numbers.astype(int)), 1):
        followed = np.flatnonzero(is_followed[row]).tolist()
        alive = dict.fromkeys(followed, "1") | {t + 1: "0" if died[row, t] else "1" for t in followed}
        records += [(row, str(animal), periods[t], cell) for t, cell in alive.items()]
    if not records:
        raise InputError(
            f"{table.source}: every frequency is 0. Give the number of animals with each history."
        )
    rows, *cells = zip(*records)
    table = table.take(np.array(rows))
    columns = {name: Labels.of(column) for name, column in zip(("animal", "period", "alive"), cells)}
    return table.with_columns(columns | {"site": table["group"]}, without=["history", "frequency", "group"])


def _flags(table: Table, column: str, empty: str) -> Vector:
    if column not in table:
        return np.zeros(len(table))
    values = table[column].numbers()
    message = f'"{{}}" must be 1 or 0. Correct it, or leave the cell empty {empty}.'
    table.refuse((table[column].codes >= 0) & (values != 0) & (values != 1), column, message)
    return values


class Fates:
    """An animal is marked at its first record, and followed to its loss or to its group's last period."""

    def __init__(self, table: Table, model: OpenSites) -> None:
        self._model, surveys, periods = model, model.surveys, model.present.shape[1]
        self.names, animal = table.labels("animal")
        period = table["period"].recode(surveys.periods)
        table.require_unique("animal", "period")
        order = np.lexsort([period, animal])
        self.table = table = table.take(order)
        self._animal, self._period = animal, period = animal[order], period[order]
        site = table.match("site", surveys.sites, (model.study.tables.get("sites") or surveys.table).source)
        self._alive = alive = _flags(table, "alive", "if the animal was not found")
        self.has_dispersal = "dispersed" in table
        gone = _flags(table, "dispersed", "if the animal stayed") == 1
        first = np.searchsorted(animal, np.arange(len(self.names)))
        self.site, self.entry = site[first], period[first]

        lost = (alive == 0) | gone
        loss = np.full(first.size, periods)
        np.minimum.at(loss, animal[lost], period[lost])
        left = np.bincount(animal, gone & (period == loss[animal]), first.size) > 0
        there = (alive == 1) & ~gone
        message = "an animal's first row is its marking, so this must be 1. Correct it, or delete the row."
        table.refuse((period == self.entry[animal]) & ~there, "alive", message)
        message = "this animal died in an earlier period, so it cannot be alive. Correct one of its rows."
        table.refuse((period > loss[animal]) & ~left[animal] & ((alive == 1) | gone), "alive", message)
        message = "a dispersed animal leaves alive, and its record ends there. Correct the row, or delete it."
        table.refuse(gone & (alive == 0), "dispersed", message)
        message = (
            "this animal dispersed earlier. Delete its later rows, or rename it if it joined another group."
        )
        table.refuse((period > loss[animal]) & left[animal] & np.isfinite(alive), "alive", message)
        message = (
            'this animal was marked at another site than "{}". Correct it or, if it moved, end its record '
            'with 1 in a column "dispersed", and give it a new name here.'
        )
        table.refuse(site != self.site[animal], "site", message)
        message = (
            "this lies outside the site's first_period and last_period. Correct those, or delete the row."
        )
        table.refuse(
            (period <= loss[animal]) & (there | lost) & ~model.present[site, period], "period", message
        )

        self.last_there = self.entry.copy()
        np.maximum.at(self.last_there, animal[there], period[there])
        self.ending = np.where(loss == periods, CENSORED, np.where(left, DISPERSED, DIED))
        self._final = periods - 1 - model.present[:, ::-1].argmax(axis=1)[self.site]
        self.end = np.minimum(loss, self._final)
        first_trial = np.append(0, np.cumsum(self.end - self.entry))
        self.trial_animal = np.repeat(np.arange(first.size), np.diff(first_trial))
        self.trial_period = np.arange(first_trial[-1]) + (self.entry - first_trial[:-1])[self.trial_animal]
        step = np.searchsorted(model.steps, self.site[self.trial_animal] * periods + self.trial_period)
        self.animals = Animals(
            first_trial, first_trial[:-1] + self.last_there - self.entry, self.ending, step
        )
        self.informative = np.flatnonzero((self.last_there > self.entry) | (self.ending != CENSORED))

    def by_unit(self, animals: Integers, periods: Integers) -> Matrix:
        counts = np.zeros(self._model.present.shape)
        np.add.at(counts, (self.site[animals], periods), 1)
        return counts

    @property
    def stayed(self) -> Mask:
        """By trial: whether the animal is known to have been there at its end."""
        return self.trial_period < self.last_there[self.trial_animal]

    def frame(self, needed: Mask) -> Frame:
        """A row for each trial, with the covariates of the period that it leaves and those of the animal."""
        model, animal, step = self._model, self.trial_animal, self.animals.step
        by_step = model.surveys.unit_frame(model.steps, np.bincount(step, needed, model.steps.size) > 0)
        frame = _TrialFrame(by_step, step, needed).add_factor("animal", self.names, animal)
        frame.units = animal
        inside = self._period < self.end[self._animal]
        trial = np.where(
            inside, self.animals.first_trial[self._animal] + self._period - self.entry[self._animal], -1
        )
        table = self.table.with_columns(
            {}, [name for name in self.table.columns if name.casefold() in COLUMNS]
        )
        return frame.collapse(table, trial, (self._animal, animal))

    def refuse_impossible(self, fixed_survival: Vector) -> None:
        """fixed_survival is by step."""
        fixed, size = fixed_survival[self.animals.step], self.entry.size
        doomed = np.full(size, self._model.present.shape[1])
        np.minimum.at(doomed, self.trial_animal[fixed == 0], self.trial_period[fixed == 0])
        dispersed = self.ending == DISPERSED
        last_alive = self._period == np.where(dispersed, self.end, self.last_there)[self._animal]
        message = "this animal lives through a step whose fixed_survival is 0. Correct one of them."
        self.table.refuse((doomed < self.last_there + dispersed)[self._animal] & last_alive, "alive", message)
        mortal = np.bincount(self.trial_animal, (fixed != 1) & ~self.stayed, size) > 0
        message = "this animal dies in a step whose fixed_survival is 1. Correct one of them."
        at_end = self._period == self.end[self._animal]
        self.table.refuse(((self.ending == DIED) & ~mortal)[self._animal] & at_end, "alive", message)

    def describe(self) -> str:
        ends = np.bincount(self.ending, minlength=3)
        dispersed = f", {ends[DISPERSED]:,} dispersed" if self.has_dispersal else ""
        lost = f"{ends[DIED]:,} died{dispersed}"
        return f"{self.entry.size:,} marked animals: {lost}, and {ends[CENSORED]:,} were last known alive"

    def watched(self) -> Mask:
        """(animals, periods): where a search was made, or would have been had the animal stayed."""
        period = np.arange(self._model.present.shape[1])
        watched = np.zeros((self.entry.size, period.size), bool)
        watched[self._animal, self._period] = np.isfinite(self._alive)
        after_loss = (period >= self.end[:, None]) & (self.ending != CENSORED)[:, None]
        return (
            (watched | after_loss)
            & (period <= self._final[:, None])
            & (period < self._model.periods.surveyed)
        )

    def draw(self, rng: Generator, alive: Matrix, staying: Matrix) -> tuple[Integers, Mask]:
        """The period by which each animal is gone, and whether it dispersed.

        alive and staying are (animals, periods), for the step into each period.
        """
        period, luck = np.arange(alive.shape[1] + 1), rng.random((2, *alive.shape))
        died, left = luck[0] >= alive, luck[1] >= staying
        lost = np.pad(died | left, ((0, 0), (0, 1))) | (period > self._final[:, None])
        loss = (lost & (period > self.entry[:, None])).argmax(axis=1)
        return loss, np.pad(~died, ((0, 0), (0, 1)))[np.arange(loss.size), loss]

    def to_frame(self, loss: Integers, dispersed: Mask) -> pd.DataFrame:
        """The table that the same searches would have given."""
        watched, period = self.watched(), np.arange(self._model.present.shape[1])
        found = watched & (period >= loss[:, None])
        last = np.where(
            found.any(axis=1), found.argmax(axis=1), period.size - 1 - watched[:, ::-1].argmax(axis=1)
        )
        animal, period = np.nonzero((period >= self.entry[:, None]) & (period <= last[:, None]))
        # A new row takes the covariates of the animal's latest.
        size = watched.shape[1]
        rows = np.searchsorted(self._animal * size + self._period, animal * size + period, "right") - 1
        gone = found[animal, period]
        alive = np.where(watched[animal, period], ~gone | dispersed[animal], np.nan)
        extra = {"dispersed": (gone & dispersed[animal]).astype(int)} if self.has_dispersal else {}
        return self.table.take(rows).to_frame(
            period=np.array(self._model.periods.labels)[period], alive=alive, **extra
        )


class _TrialFrame(Frame):
    """Falls back on the steps' frame for a covariate that the fates do not hold."""

    def __init__(self, by_step: Frame, step: Integers, needed: Mask) -> None:
        super().__init__(step.size, lambda trial: by_step.name_row(step[trial]), needed)
        self._by_step, self._step = by_step, step

    def names(self) -> list[str]:
        return list(dict.fromkeys(super().names() + self._by_step.names()))

    def sources(self) -> str:
        return f"{super().sources()} or {self._by_step.sources()}"

    def column(self, name: str) -> Column | None:
        found = super().column(name)
        if found is None and (found := self._by_step.column(name)):
            rows = None if found.rows is None else found.rows[self._step]
            return replace(found, labels=found.labels.take(self._step), rows=rows)
        return found
