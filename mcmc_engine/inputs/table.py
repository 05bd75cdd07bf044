"""A user's table: cells kept as text, with the line that each row came from."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcmc_engine.errors import Finding, InputError, Problems, listed, suggestion
from mcmc_engine.inputs.labels import Integers as Integers
from mcmc_engine.inputs.labels import Labels as Labels
from mcmc_engine.inputs.labels import Mask as Mask
from mcmc_engine.inputs.labels import Vector as Vector
from mcmc_engine.inputs.labels import sort_labels as sort_labels
from mcmc_engine.inputs.labels import to_number as to_number

LARGEST_COUNT = 1e9
# A spec that gives its keys these names gets wide tables, dates and records read for it.
PLACE_KEYS = ("site", "cell", "animal")
PERIOD_KEYS = ("period", "time", "year")


@dataclass(frozen=True)
class TableSpec:
    """What a model asks of one table."""

    columns: tuple[str, ...]
    optional_columns: tuple[str, ...] = ()
    required: bool = True
    # Readers of the model's own formats, by suffix, such as ".inp". Each gets the text and the file's name.
    parsers: "Mapping[str, Callable[[str, str], Table]]" = field(default_factory=dict)
    # For counts whose rows say more than how many, such as a distance, and so must not be tallied. Its
    # reshape(table, source, alone) replaces the reading of wide tables, and its
    # select(records, chosen, source, visits, sites) gives the study's tables. See surveys/details/.
    reader: Any = None

    def takes(self, *names: str) -> list[str]:
        """Those of the names that are its columns, needed or optional."""
        return [name for name in names if name in self.columns or name in self.optional_columns]


class Provenance(NamedTuple):
    """Where each cell of a column stands in the user's files. Line 0 is a row that no file has."""

    source: str
    unit: str
    lines: Integers
    headings: Labels

    def take(self, rows: Integers) -> "Provenance":
        return self._replace(lines=np.append(self.lines, 0)[rows], headings=self.headings.take(rows))


class Table:
    """Column names match in any letter case. Every check raises an error that names line and column."""

    def __init__(self, source: str, columns: dict[str, Labels], lines: Integers, unit: str = "line") -> None:
        self.source, self.columns, self.lines, self.unit = source, columns, lines, unit
        self._names = {name.casefold(): name for name in columns}
        self.moved: dict[str, Provenance] = {}  # of columns that were renamed, reshaped or joined
        self.doubts: dict[str, str] = {}  # why a column cannot be read; raised only if it is used
        self.unfilled_rows = 0  # left out for holding nothing but NA
        self.notes: list[str] = []  # how the file was read
        self.cautions: list[str] = []
        self.confirmed: list[str] = []  # the codes of readings that the user says are right
        self.stored_levels: dict[str, list[str]] = {}  # of a data frame's factors
        self.knows_calendar = True  # false for a table of a run that sorted months by the alphabet

    def query(self, code: str, text: str) -> list[Finding]:
        """A warning about a reading that may be wrong; none if the user has confirmed it."""
        if code in self.confirmed:
            return []
        cure = f'If it is right as it is, add "confirm: {code}" to this table\'s entry in the config.'
        return [Finding(code, f"{text} {cure}")]

    def inherit_choices(self, other: "Table") -> None:
        """For a table made from another: what the user chose for that one holds here."""
        self.confirmed, self.knows_calendar = other.confirmed, other.knows_calendar

    def __len__(self) -> int:
        return self.lines.size

    def __contains__(self, column: str) -> bool:
        return column.casefold() in self._names

    def name(self, column: str) -> str:
        """The column's name as the table spells it."""
        if column not in self:
            raise InputError(
                f'{self.source}: there is no column "{column}". {suggestion(column, self.columns)}'
            )
        return column if column in self.columns else self._names[column.casefold()]

    def __getitem__(self, column: str) -> Labels:
        name = self.name(column)
        if name in self.doubts:
            raise InputError(self.doubts[name])
        return self.columns[name]

    def provenance(self, column: str) -> Provenance:
        name = self.name(column) if column in self else column
        return self.moved.get(name) or Provenance(
            self.source, self.unit, self.lines, Labels([name], np.zeros(len(self), np.int64))
        )

    def error(self, rows: int | Iterable[int], column: str | None, message: str) -> InputError:
        where = np.atleast_1d(np.array(rows if isinstance(rows, int | np.integer) else list(rows), np.int64))
        place, unit, lines, headings = self.provenance(column or "").take(where)
        lines = np.unique(lines[lines > 0])
        if lines.size:
            place += f", {unit}{'s' if lines.size > 1 else ''} {listed(lines)}"
        elif where.size:
            place += ", at surveys for which it has no row"
        names = [f'"{headings.levels[code]}"' for code in headings.used()] or [f'"{column}"']
        if column:
            place += f", column{'s' if len(names) > 1 else ''} {listed(names, 4)}"
        return InputError(f"{place}: {message}")

    def refuse(self, bad: Mask, column: str, message: str) -> None:
        """Raise for the bad rows, if there are any. "{}" in the message stands for the cell."""
        rows = np.flatnonzero(bad)
        if rows.size:
            cells = self[column].take(rows).cells()
            texts = list(dict.fromkeys(cells))
            problems = [
                self.error(rows[cells == text], column, message.replace("{}", text[:60]))
                for text in texts[:5]
            ]
            more = (
                [f'{self.source}, column "{column}": {len(texts) - 5} more like these.']
                if len(texts) > 5
                else []
            )
            raise InputError(*map(str, problems), *more)

    def _refuse_cells(self, column: str, checks: Sequence[tuple[Mask, str]], stand_in: str | None) -> None:
        """Refuse for all checks at once. `check` goes on with the stand-in, or without those rows."""
        problems, bad = Problems(), np.zeros(len(self), bool)
        for mask, message in checks:
            with problems.noting():
                self.refuse(mask & ~bad, column, message)
            bad |= mask
        if not bad.any():
            return
        texts = set(self[column].cells()[bad])

        def patch(table: Table) -> Table:
            if table.source != self.source or column not in table:
                return table
            cells = table[column].cells()
            hit = np.array([cell in texts for cell in cells], bool)
            if stand_in is None:
                return table.take(np.flatnonzero(~hit))
            return table.with_columns({column: Labels.of(np.where(hit, stand_in, cells))})

        try:
            problems.raise_any()
        except InputError as error:
            error.patches.append(patch)
            raise

    def labels(self, column: str) -> Labels:
        """A column that identifies something: never empty, and with its levels in order."""
        message = "this is empty or NA. Fill it in, or delete the row."
        self._refuse_cells(column, [(self[column].codes < 0, message)], None)
        return self[column].sorted()

    def numbers(self, column: str, empty: str | None = None) -> Vector:
        """Empty cells are NaN if `empty` says what they mean, such as "a missed visit", and else refused."""
        values = self[column].numbers()
        return self._checked(
            column, values, empty, (np.isnan(values), f'"{{}}" is not a number. {_cure(empty)}')
        )

    def counts(self, column: str, empty: str | None = None) -> Vector:
        """Whole numbers from 0, as floats so that they can be NaN."""
        values = self[column].numbers()
        return self._checked(
            column,
            values,
            empty,
            (values != np.floor(values), f'"{{}}" is not a whole number. {_cure(empty)}'),
            (values < 0, f'"{{}}" is negative, which no count can be. {_cure(empty)}'),
            (values > LARGEST_COUNT, f'"{{}}" is over the limit of {LARGEST_COUNT:,.0f}. Correct it.'),
        )

    def _checked(self, column: str, values: Vector, empty: str | None, *checks: tuple[Mask, str]) -> Vector:
        labels = self[column]
        found = [(mask & (labels.codes >= 0), message) for mask, message in checks]
        found.append(((labels.codes < 0) & (empty is None), "this is empty. Fill it in."))
        bad = np.any([mask for mask, _ in found], axis=0)
        if bad.any():
            good = labels.cells()[~bad]
            self._refuse_cells(column, found, "" if empty else good[0] if good.size else None)
        return values

    def match(self, column: str, levels: Sequence[str], other: str) -> Integers:
        """Each row's place among the levels of another table, which is named `other`."""
        labels = self[column]
        codes = labels.recode(levels)
        unknown = (codes < 0) & (labels.codes >= 0)
        message = f'"{{}}" is not in {other}. Add it there, or correct it here.'
        if unknown.any():
            first = labels.levels[labels.codes[unknown][0]]
            for twin in [level for level in levels if _loosely(level) == _loosely(first)][:1]:
                message += f' Labels must match exactly: "{first}" is not "{twin}".'
        empty = "this is empty or NA. Fill it in, or delete the row."
        self._refuse_cells(column, [(labels.codes < 0, empty), (unknown, message)], None)
        return codes

    def key_of(self, *columns: str) -> Integers:
        """A number for each row, from 0 in order of appearance, which rows share if these columns agree."""
        key = np.zeros(len(self), np.int64)
        for labels in map(self.__getitem__, columns):
            key = pd.factorize(key * (len(labels.levels) + 1) + labels.codes + 1)[0]
        return key

    def name_row(self, row: int, *columns: str) -> str:
        return ", ".join(f'{column} "{self[column].take(np.array([row])).cells()[0]}"' for column in columns)

    def require_unique(self, *columns: str, cure: str = "Keep one, or tell them apart.") -> None:
        key = self.key_of(*columns)
        repeats = np.flatnonzero(np.bincount(key)[key] > 1)
        if not repeats.size:
            return
        rows, extra = np.flatnonzero(key == key[repeats[0]]), len(self) - key.max() - 1
        more = f" In all, {extra:,} rows repeat an earlier one." if extra >= rows.size else ""
        error = self.error(
            rows, None, f"these rows all have {self.name_row(rows[0], *columns)}. {cure}{more}"
        )

        def patch(table: Table) -> Table:
            if table.source != self.source or not all(column in table for column in columns):
                return table
            return table.take(np.unique(table.key_of(*columns), return_index=True)[1])

        error.patches.append(patch)
        raise error

    def take(self, rows: Integers) -> "Table":
        """Row −1 is an empty one, which no file has."""
        table = self.with_columns({name: labels.take(rows) for name, labels in self.columns.items()})
        table.lines = np.append(self.lines, 0)[rows]
        table.moved = {name: provenance.take(rows) for name, provenance in self.moved.items()}
        return table

    def with_columns(self, columns: Mapping[str, Labels], without: Iterable[str] = ()) -> "Table":
        """A copy with some columns left out, and then some replaced or added."""
        table, gone = copy.copy(self), set(without)
        table.columns, table.moved, table.doubts = (
            {name: entry for name, entry in self.columns.items() if name not in gone},
            {name: entry for name, entry in self.moved.items() if name not in gone},
            {name: entry for name, entry in self.doubts.items() if name not in gone},
        )
        table.notes, table.cautions = list(self.notes), list(self.cautions)
        table._names = {name.casefold(): name for name in table.columns}
        for name, labels in columns.items():
            spelled = name if name in table.columns else table._names.setdefault(name.casefold(), name)
            table.columns[spelled] = labels
        return table

    def to_frame(self, **replaced: Any) -> pd.DataFrame:
        """The cells as text, with some columns replaced or added."""
        columns = {name: labels.cells() for name, labels in self.columns.items()}
        added = {self._names.get(name.casefold(), name): cells for name, cells in replaced.items()}
        return pd.DataFrame(columns | added)


def _cure(empty: str | None) -> str:
    return f"Correct it, or leave the cell empty for {empty}." if empty else "Correct it."


def _loosely(label: str) -> str:
    return "".join(label.casefold().split()).lstrip("0")
