"""Capture histories, from a MARK file, a table of history texts, or a long table of captures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.history_columns import find_history_columns
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Labels, Mask, Table, Vector
from mcmc_engine.surveys.history_texts import (
    history_column,
    joined_histories,
    read_frequencies,
    read_history_texts,
)
from mcmc_engine.surveys.mark_file import is_inp, name_fields
from mcmc_engine.surveys.schedule import Schedule, read_schedule

LONG_COLUMNS = ("animal", "period", "occasion")
_OTHER_COLUMNS = ("animal", "frequency", "freq", "group", "lost")
_MOST_CELLS = 500_000_000
_LIVE_DEAD_EVIDENCE = 10  # captures with a later one; all would be in odd places once in 1,000 studies


@dataclass
class Source:
    """Where a column's values are: a table, and its row for each animal, period or survey."""

    table: Table
    column: str
    rows: Integers

    def labels(self) -> Labels:
        return self.table[self.column].take(self.rows)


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
        return [f"{self.table.unit} {line}" for line in self.table.lines[self.rows]]

    @cached_property
    def seen_in(self) -> Mask:
        """(records, periods)"""
        return self.schedule.by_period(self.seen.astype(np.int32)) > 0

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


def texts_of(seen: Mask, surveyed: Mask) -> list[str]:
    letters = np.where(surveyed, ord("0") + seen, ord(".")).astype(np.uint8)
    return [row.tobytes().decode() for row in letters]


def read_histories(study: Study) -> Histories:
    table, animals, options = study.tables["histories"], study.tables.get("animals"), study.config.options
    if is_inp(table):
        table = name_fields(table, options.groups, options.covariates)
    elif options.groups and "group" not in table and (animals is None or "group" not in animals):
        message = (
            f"this names the frequencies of a MARK file, and {table.source} is a table. Remove it, and name "
            'the column that holds the groups, as "histories: {path: ..., columns: {group: YourName}}".'
        )
        raise study.error("options.groups", message)
    if animals is not None:
        animals = _with_a_row_each(animals)
        animals.require_unique("animal")
        if "animal" not in table:
            raise InputError(
                f'{table.source}: there is no column "animal" to match with {animals.source}. Add one, or '
                "put the animals' covariates beside their histories."
            )
    column = history_column(table)
    if column:
        return _read_texts(study, table, column, animals)
    if all(name in table for name in LONG_COLUMNS):
        return _read_long(study, table, animals)
    if names := find_history_columns(table, _stated_occasions(study), _OTHER_COLUMNS):
        return _read_texts(study, joined_histories(study, table, names), "history", animals)
    raise InputError(
        f'{table.source}: capture histories need a column "history" (or RMark\'s "ch"), a column of 0 and 1 '
        f"for each occasion, or the columns animal, period and occasion; this has {listed(table.columns)}. "
        'Name yours in the config, as "histories: {path: ..., columns: {animal: YourName}}", or with '
        '"history: [first, second, ...]" there.'
    )


def _stated_occasions(study: Study) -> int | None:
    options = study.config.options
    if options.intervals:
        return len(options.intervals) + 1
    return sum(options.occasions) if getattr(options, "occasions", None) else None


def _with_a_row_each(animals: Table) -> Table:
    """If the table has a row for each animal and period, what changes gets a column for each period."""
    names = animals.labels("animal")
    if "period" not in animals or len(names.levels) == len(animals):
        return animals
    animals.require_unique("animal", "period")
    periods, size = animals.labels("period"), len(names.levels)
    rows = np.full((len(periods.levels), size), -1)
    rows[periods.codes, names.codes] = np.arange(len(animals))
    wide = animals.take(rows.max(axis=0)).with_columns({}, without=[animals.name("period")])
    for name in list(wide.columns):
        labels = animals.columns[name]
        filled, clashes = labels.one_row_each(names.codes, size)
        if not clashes.size or name in animals.doubts:
            wide.columns[name] = labels.take(filled)
            continue
        by_period = {f"{name}.{period}": own for period, own in zip(periods.levels, rows)}
        wide = wide.with_columns({heading: labels.take(own) for heading, own in by_period.items()}, [name])
    return wide


def _query_live_and_dead(study: Study, table: Table, seen: Mask) -> None:
    """MARK's live–dead histories have two marks an occasion, and nothing follows a 1 in the second."""
    is_followed = seen & (np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] > 1)
    by_first, by_second = is_followed[:, ::2].sum(), is_followed[:, 1::2].sum()
    if seen.shape[1] % 2 == 0 and seen.shape[1] > 2 and by_second == 0 and by_first >= _LIVE_DEAD_EVIDENCE:
        text = (
            f"{table.source}: no animal is seen again after a 1 in an even place, as in MARK's live–dead "
            "and known-fate files, where that 1 is a death. Here it is read as a live capture. Give live "
            "captures alone, with one mark an occasion."
        )
        study.add_cautions(table.query("live_dead_histories", text))


def _read_texts(study: Study, table: Table, column: str, animals: Table | None) -> Histories:
    schedule = read_schedule(study, None)
    table = table.take(np.lexsort([labels.sorted().codes for labels in table.columns.values()][::-1]))
    frequency = read_frequencies(table)
    if "group" in table and (
        empty := set(table["group"].cells()) - set(table["group"].cells()[frequency != 0])
    ):
        study.cautions.append(
            Finding(
                "empty_group",
                f"{table.source}: group {listed(sorted(empty))} has no animals, and is left out.",
            )
        )
    table, frequency = table.take(np.flatnonzero(frequency)), frequency[frequency != 0]
    if not len(table):
        raise InputError(f"{table.source}: there are no animals. Give the history of each one that was seen.")
    surveys = schedule.period_of.size
    said = read_history_texts(
        table,
        column,
        "01.",
        surveys,
        '"{}" is not a history. Write 1 for seen, 0 for not seen, and a dot for not surveyed.',
        f'"{{}}" does not have one mark for each of the {surveys} occasions. Check it and options.occasions. '
        "Spreadsheets and pandas drop leading zeros unless the column is text.",
    )
    seen, surveyed = said == 1, said != 2
    table.refuse(
        ~seen.any(axis=1), column, '"{}" has no capture. Delete it: animals never seen are estimated.'
    )
    if "animal" in table:
        table.labels("animal")
        table.require_unique("animal")
    _query_live_and_dead(study, table, seen)
    lost = (frequency < 0) | (_flags(table, "lost") == 1)
    return Histories(
        table, animals, schedule, np.arange(len(table)), None, seen, surveyed, abs(frequency), lost
    )


def _flags(table: Table, column: str) -> Vector:
    """1 or 0, and NaN for an empty cell or an absent column."""
    if column not in table:
        return np.full(len(table), np.nan)
    words = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
    labels = table[column]
    flags = np.array([*(words.get(level.casefold(), np.nan) for level in labels.levels), np.nan])[
        labels.codes
    ]
    flags = np.where(np.isnan(flags), labels.numbers(), flags)
    table.refuse(
        (labels.codes >= 0) & ~np.isin(flags, (0, 1)), column, '"{}" is neither 1 nor 0. Correct it.'
    )
    return flags


def _read_long(study: Study, table: Table, animals: Table | None) -> Histories:
    schedule, names = read_schedule(study, table), table.labels("animal")
    record, survey = names.codes, schedule.place(table)
    shape = len(names.levels), schedule.period_of.size
    if shape[0] * shape[1] > _MOST_CELLS:
        raise InputError(
            f"{table.source}: {shape[0]:,} animals by {shape[1]:,} occasions is over the limit of "
            f'{_MOST_CELLS:,}. Check the column "occasion", or pool occasions.'
        )
    detected = _flags(table, "detected") if "detected" in table else np.ones(len(table))
    seen, surveyed, caught = np.zeros(shape, bool), np.ones(shape, bool), detected == 1
    surveyed[record[np.isnan(detected)], survey[np.isnan(detected)]] = False
    seen[record[caught], survey[caught]] = True
    table.refuse(
        (seen.sum(axis=1) == 0)[record],
        "animal",
        '"{}" has no capture. Delete it: animals never seen are estimated.',
    )
    table.refuse(
        ~caught & seen[record, survey], "animal", '"{}" is seen on this occasion in another row. Keep one.'
    )
    if caught.sum() > seen.sum():
        study.cautions.append(
            Finding(
                "repeated_rows",
                f"{table.source}: {caught.sum() - seen.sum()} rows repeat a sighting of an animal on the "
                "same occasion. Each animal counts once an occasion.",
            )
        )
    if "detected" not in table and seen.all():
        study.cautions.append(
            Finding(
                "rows_taken_as_captures",
                f"{table.source}: each row is taken as a capture, so every animal was caught on every "
                'occasion. If a column says whether it was, name it in the config, as "columns: '
                '{detected: YourName}".',
            )
        )
    removed = _flags(table, "lost") == 1
    last = shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    if removed.any():
        message = "the loss of an animal must be on its last capture. Correct this row, or the later ones."
        table.refuse(removed & (survey != last[record]), "lost", message)
    lost = np.isin(np.arange(shape[0]), record[removed])
    return Histories(table, animals, schedule, record, survey, seen, surveyed, np.ones(shape[0]), lost)
