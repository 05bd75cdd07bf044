"""Rates laid out as the kernels read them, and their values in plain NumPy, for simulators and checks."""

from dataclasses import dataclass, field, replace

import numpy as np

from mcmc_engine.inputs.table import Integers, Mask, Vector
from mcmc_engine.kernels.captures.chances import Chances, Indices, Transitions, chances_of
from mcmc_engine.kernels.compiler.jit import Array
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parts.captures.rates import RateRows
from mcmc_engine.parts.distinct import distinct_rows


@dataclass
class ChanceTable:
    """A record's chance at a time and in a state is chances[rows[profile[record], t, state]]."""

    logits: Span
    profile: Integers
    rows: Indices  # the row after the last has the chance 0
    durations: Vector = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(
        cls, rate: RateRows, possible: Mask | None = None, durations: Vector | None = None
    ) -> "ChanceTable":
        """The chance is 0 where `possible`, (records, times), is false. Durations are by time."""
        profile, rows, size = rate.profile, rate.rows, rate.rate.design.frame.size
        if possible is not None and not possible.all():
            examples, profile = distinct_rows(np.column_stack([profile, np.packbits(possible, axis=1)]))
            rows = np.where(possible[examples, :, None], rows[rate.profile[examples]], -1)
        table = cls.of_rows(rate.rate.predictor, profile, rows)
        if durations is not None and (durations != 1).any():
            by_row = np.ones(size + 1)
            by_row[table.rows] = durations[:, None]
            table.durations = by_row[:-1]
        return table

    @classmethod
    def of_rows(cls, logits: Span, profile: Integers, rows: Integers) -> "ChanceTable":
        """Row −1 has the chance 0."""
        return cls(logits, profile, np.where(rows < 0, logits.stop - logits.start, rows).astype(np.uint32))

    @classmethod
    def zero(cls, records: int, times: int, states: int) -> "ChanceTable":
        return cls(Span(0, 0), np.zeros(records, np.int64), np.zeros((1, times, states), np.uint32))

    @property
    def size(self) -> int:
        return self.logits.stop - self.logits.start

    def with_rows(self, rows: Indices) -> "ChanceTable":
        return replace(self, rows=np.ascontiguousarray(rows))

    def bind(self) -> Chances:
        return chances_of(self.logits, self.rows, self.durations)

    def chances(self, values: Vector) -> Vector:
        minus_log = np.logaddexp(0, -values[slice(*self.logits)])
        return np.append(np.exp(-minus_log * (self.durations if self.durations.size else 1)), 0.0)


@dataclass
class TransitionTable:
    """The matrix of a record's animals over an interval is matrices[matrix_of[profile[record], t]]."""

    profile: Integers
    matrix_of: Indices
    slots: Integers  # (matrices, states, states), as in Transitions

    @classmethod
    def of_rows(
        cls, logits: Span, profile: Integers, rows: Integers, moves: Integers, states: int
    ) -> "TransitionTable":
        """rows is (profiles, intervals, moves), and moves, (moves, 2), has the two states of each."""
        flat = rows.reshape(-1, len(moves))
        examples, matrix_of = distinct_rows(flat)
        slots = np.full((examples.size, states, states), -1)
        slots[:, *moves.T] = np.where(flat[examples] < 0, -1, logits.start + flat[examples])
        return cls(profile, matrix_of.reshape(rows.shape[:2]).astype(np.uint32), slots)

    @classmethod
    def staying(cls, records: int, intervals: int, states: int) -> "TransitionTable":
        matrix_of = np.zeros((1, intervals), np.uint32)
        return cls(np.zeros(records, np.int64), matrix_of, np.full((1, states, states), -1))

    def bind(self) -> Transitions:
        return Transitions(self.matrix_of, self.slots, *np.zeros((2, *self.slots.shape)))

    def matrices(self, values: Vector) -> Array:
        logits = np.where(
            np.eye(self.slots.shape[1], dtype=bool), 0.0, np.append(values, -np.inf)[self.slots]
        )
        odds = np.exp(logits - logits.max(axis=2, keepdims=True))
        return odds / odds.sum(axis=2, keepdims=True)


@dataclass
class MarkedRates:
    """All that befalls a marked animal, by interval. Recapture is that at the interval's end."""

    survival: ChanceTable
    transitions: TransitionTable
    recapture: ChanceTable
    reporting: ChanceTable

    @property
    def states(self) -> int:
        return self.survival.rows.shape[2]

    @property
    def intervals(self) -> int:
        return self.survival.rows.shape[1]

    def profiles(self) -> Integers:
        """(records, 4), in the order of the fields."""
        tables = self.survival, self.transitions, self.recapture, self.reporting
        return np.column_stack([table.profile for table in tables])


class RateValues:
    """The rates at one draw."""

    def __init__(self, rates: MarkedRates, values: Vector) -> None:
        self._rates, self._matrices = rates, rates.transitions.matrices(values)
        self._tables = [(t, t.chances(values)) for t in (rates.survival, rates.recapture, rates.reporting)]

    def over(self, interval: int, records: Integers) -> tuple[Array, Array, Array, Array]:
        """Survival, transition, recapture and reporting, each by record and then by state."""
        survival, recapture, reporting = (
            chances[table.rows[table.profile[records], interval]] for table, chances in self._tables
        )
        transitions = self._rates.transitions
        matrices = self._matrices[transitions.matrix_of[transitions.profile[records], interval]]
        return survival, matrices, recapture, reporting
