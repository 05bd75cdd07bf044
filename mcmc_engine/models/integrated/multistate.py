"""Marked animals that move between states. Their likelihood is that of `cjs`, on this model's rates.

To the rates, a state is a group of marked animals. So these animals enter the calendar as m-arrays that
stand in for them: each animal released in every state, and on every move, and never met again.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Labels, Mask, Vector
from mcmc_engine.kernels.compiler.jit import Generator
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.models.integrated.marks import Marks, first_history_year, histories_table
from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.captures.moves import StateSpace
from mcmc_engine.parts.captures.recaptures import Recaptures
from mcmc_engine.parts.captures.tables import ChanceTable, MarkedRates, TransitionTable
from mcmc_engine.parts.distinct import distinct_rows
from mcmc_engine.parts.results import Units
from mcmc_engine.surveys.histories import texts_of
from mcmc_engine.surveys.history_forms import Form
from mcmc_engine.surveys.history_reading import read_yearly_histories


class MovingAnimals:
    recaptures: Recaptures  # once it is joined to the rates

    def __init__(self, study: Study, states: StateSpace) -> None:
        if "histories" not in study.tables:
            raise study.error("options.states", "there is no table of histories. Add one, or remove this.")
        if any(rate.endswith("survival") for rate in study.config.options.density_dependent):
            message = "the survival of animals in states cannot depend on density. Remove one of the two."
            raise study.error("options.density_dependence", message)
        table, self.states = histories_table(study), states
        if "history" not in table:
            raise InputError(f'{table.source}: with options.states, give a column "history", such as A0BB.')
        self._first_year, form = first_history_year(study), Form("open", states.names, states.unobservable)
        self.histories = histories = read_yearly_histories(study, table, self._first_year, form)
        states.refuse_impossible(histories)
        self._is_marked = np.arange(histories.schedule.durations.size) >= histories.first_period[:, None]
        searched = (histories.searched[:, 1:] & self._is_marked).sum(axis=0) > 0
        always = np.ones(searched.size, bool)
        seen, hidden = np.flatnonzero(states.is_observable), np.flatnonzero(~states.is_observable)
        self.stand_ins: list[Marks] = [self._stand_in("histories", states.state_columns(), seen, searched)]
        if hidden.size:
            self.stand_ins.append(self._stand_in("histories", states.state_columns(), hidden, ~always))
        if states.moves.size:
            every_move = np.arange(len(states.moves))
            self.stand_ins.append(self._stand_in("moves", states.move_columns(), every_move, always))
        self._order = np.argsort(np.append(seen, hidden))

    def _stand_in(self, name: str, columns: Mapping[str, Any], variants: Integers, searched: Mask) -> Marks:
        """With a release for each record and then each variant."""
        histories = self.histories
        record, variant = np.indices((len(histories), variants.size)).reshape(2, -1)
        own: dict[str, Labels] = {key: labels.take(variants[variant]) for key, labels in columns.items()}
        table = histories.table.take(record).with_columns(own)
        releases = (
            np.arange(record.size),
            histories.first_period[record],
            table.counts("age").astype(np.int64),
        )
        fates = np.ones(record.size), np.zeros((record.size, searched.size))
        return Marks(name, table, self._first_year, searched, *releases, *fates)

    def join(self, parameters: Parameters, rows: Mapping[str, list[Integers]]) -> None:
        """rows has, by rate and for each stand-in, its row by (release, interval), or −1."""
        histories, states = self.histories, self.states
        count = (
            2 if states.unobservable else 1
        )  # of the stand-ins for states, which come before that for moves

        def by_record(tables: list[Integers]) -> Integers:
            """(records, intervals, variants)"""
            stacked = np.hstack([each.reshape(len(histories), -1, each.shape[1]) for each in tables])
            return np.where(self._is_marked[:, :, None], stacked.swapaxes(1, 2), -1)

        def span(rate: str) -> Span:
            return parameters.rates[rate].predictor

        survival, recapture = (
            by_record(rows[rate][:count])[..., self._order] for rate in ("survival", "recapture")
        )
        recapture = np.where(histories.searched[:, 1:, None] & states.is_observable, recapture, -1)
        transitions = TransitionTable.staying(*survival.shape)
        if states.moves.size:
            moves = _pooled(by_record(rows["transition"][count:]))
            transitions = TransitionTable.of_rows(span("transition"), *moves, states.moves, states.size)
        rates = MarkedRates(
            ChanceTable.of_rows(span("survival"), *_pooled(survival)),
            transitions,
            ChanceTable.of_rows(span("recapture"), *_pooled(recapture)),
            ChanceTable.zero(*survival.shape),
        )
        self.recaptures = Recaptures(parameters, histories, rates)

    def describe(self) -> str:
        histories = self.histories
        recaptures = histories.frequency @ (histories.seen.sum(axis=1) - 1)
        return (
            f"Histories: {histories.frequency.sum():,.0f} animals in the states {listed(self.states.names)}, "
            f"with {recaptures:,.0f} recaptures from {self._first_year} to {histories.schedule.periods[-1]}."
        )

    def with_units(self, others: Units) -> Units:
        """Its records follow the others."""
        labels = [*others.labels, *(f"histories, {name}" for name in self.histories.names)]
        weights = np.ones(len(others.labels)) if others.weights is None else others.weights
        return Units(others.name, labels, np.append(weights, self.histories.frequency))

    def simulate(self, values: Vector, rng: Generator) -> pd.DataFrame:
        """A row for each animal, first caught as before."""
        histories, new = self.histories, self.recaptures.draw_encounters(values, rng)
        columns: dict[str, Any] = {"history": texts_of(histories, new.record, new.seen, new.states, None)}
        replaced = {"frequency": 1, "freq": 1, "lost": 0, "animal": np.arange(1, new.record.size + 1)}
        columns |= {name: cells for name, cells in replaced.items() if name in histories.table}
        return histories.table.take(new.record).to_frame(**columns)


def _pooled(rows: Integers) -> tuple[Integers, Integers]:
    """Each record's profile, and each profile's rows."""
    examples, profile = distinct_rows(rows.reshape(len(rows), -1))
    return profile, rows[examples]
