"""Capture histories as the models see them, whatever form they came in."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.table import Integers, Labels, Mask, Table, Vector
from mcmc_engine.surveys.schedule import Schedule

States = NDArray[np.int8]


@dataclass
class Source:
    """Where a column's values are: a table, and its row for each animal, period or survey."""

    table: Table
    column: str
    rows: Integers

    def labels(self) -> Labels:
        return self.table[self.column].take(self.rows)


@dataclass
class Recoveries:
    """Animals found dead. The study then ends with an interval, so its last period has no survey."""

    interval: Integers  # by record; −1 if it was not found
    looked: Mask  # (records, intervals)


@dataclass
class Histories:
    """A record is one animal, or `frequency` animals alike. Their order does not depend on the table's."""

    table: Table
    animals: Table | None
    schedule: Schedule
    record_of: Integers  # by the table's row
    survey_of: Integers | None  # by the table's row, if it is long
    seen: Mask  # (records, surveys)
    surveyed: Mask
    frequency: Vector
    lost: Mask  # not released after its last capture
    state_names: list[str] = field(default_factory=list)
    states: States | None = None  # (records, surveys), where seen
    recoveries: Recoveries | None = None

    def __len__(self) -> int:
        return self.frequency.size

    @cached_property
    def rows(self) -> Integers:
        """A row of the table for each record."""
        return np.unique(self.record_of, return_index=True)[1]

    @cached_property
    def names(self) -> list[str]:
        if "animal" in self.table:
            return list(self.table["animal"].take(self.rows).cells())
        return [self.table.name_line(row) for row in self.rows]

    @cached_property
    def seen_in(self) -> Mask:
        """(records, periods)"""
        return self.schedule.by_period(self.seen.astype(np.int32)) > 0

    @cached_property
    def first_period(self) -> Integers:
        return self.seen_in.argmax(axis=1)

    @cached_property
    def state_in(self) -> States:
        """(records, periods), and 0 where an animal was not seen."""
        if self.states is None:
            return np.zeros(self.seen_in.shape, np.int8)
        return np.maximum.reduceat(self.states * self.seen, self.schedule.first_survey[:-1], axis=1)

    @property
    def recovered(self) -> Integers:
        """The interval in which each record's animals were found dead, or −1."""
        return np.full(len(self), -1) if self.recoveries is None else self.recoveries.interval

    def each_animal(self) -> Integers:
        """Each record as often as it has animals."""
        return np.repeat(np.arange(len(self)), self.frequency.astype(np.int64))

    def texts(self) -> list[str]:
        return texts_of(self, np.arange(len(self)), self.seen, self.states, self.recovered)

    @cached_property
    def searched(self) -> Mask:
        """(records, surveys): where an animal could have been caught, had it been alive."""
        return self._as_usual(self.surveyed, np.arange(self.surveyed.shape[1]))

    @cached_property
    def searched_in(self) -> Mask:
        """(records, periods)"""
        return self.schedule.by_period(self.searched.astype(np.int32)) > 0

    @cached_property
    def searched_for_dead(self) -> Mask:
        """(records, intervals)"""
        assert self.recoveries is not None
        return self._as_usual(self.recoveries.looked, np.arange(self.recoveries.looked.shape[1]))

    def _as_usual(self, looked: Mask, surveys: Integers) -> Mask:
        """A dot after a loss or a death says nothing of the surveys, so there the group's others decide."""
        gone = surveys > np.where(self.recovered < 0, self.last_survey, self.recovered)[:, None]
        if not gone.any():
            return looked
        usual = np.where(self.by_group(~gone) > 0, self.by_group(looked & ~gone), self.by_group(looked)) > 0
        return np.where(gone, usual[self.groups.codes], looked)

    @cached_property
    def last_survey(self) -> Integers:
        """The last one in which each record's animals could be caught."""
        return np.where(self.lost, -self.seen[:, ::-1].argmax(axis=1), 0) + self.seen.shape[1] - 1

    @cached_property
    def groups(self) -> Labels:
        """One group without a name if the tables have none."""
        source = self.animal_column("group")
        if source is None:
            return Labels([""], np.zeros(len(self), np.int64))
        empty = source.rows[source.labels().codes < 0]
        if empty.size:
            raise source.table.error(empty, "group", 'this is empty. Fill it in, with "unknown" if need be.')
        return source.labels().sorted()

    @property
    def has_groups(self) -> bool:
        return self.groups.levels != [""]

    def by_group(self, by_record: np.ndarray) -> np.ndarray:
        """Sum the first axis over each group's animals."""
        return np.array(
            [(self.frequency * (self.groups.codes == g)) @ by_record for g in range(len(self.groups.levels))]
        )

    def animal_column(self, name: str) -> Source | None:
        """Raises if a long table gives an animal two values."""
        if self.animals is not None and name in self.animals:
            levels = list(self.animals["animal"].cells())
            return Source(
                self.animals, name, self.table.match("animal", levels, self.animals.source)[self.rows]
            )
        if name not in self.table:
            return None
        frame = Frame(len(self), lambda i: f'animal "{self.names[i]}"').collapse(self.table, self.record_of)
        column = frame.column(name)
        assert column is not None and column.rows is not None
        return Source(self.table, name, column.rows)


def texts_of(
    histories: Histories, records: Integers, seen: Mask, states: States | None, recovered: Integers | None
) -> list[str]:
    """The histories, in MARK's form, of animals that were looked for as these records were."""
    # A long table may name states by words, of which only the first letter is written.
    letters = np.array([ord(name[0]) for name in histories.state_names or ["1"]], np.uint32)
    marks = np.where(seen, letters[0 if states is None else states], ord("0"))
    marks = np.where(histories.searched[records], marks, ord("."))
    if histories.recoveries is not None and recovered is not None:
        dead = ord("0") + (recovered[:, None] == np.arange(marks.shape[1] - 1))
        dead = np.where(histories.searched_for_dead[records], dead, ord("."))
        marks = np.stack([marks[:, :-1], dead], axis=2).reshape(len(marks), -1)
    return np.ascontiguousarray(marks, np.uint32).view(f"U{marks.shape[1]}")[:, 0].tolist()
