"""A user's table: cells kept as text, with the line that each row came from."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.errors import Finding, InputError, Problems, listed, suggestion
from mcmc_engine.inputs.labels import Integers as Integers
from mcmc_engine.inputs.labels import Labels as Labels
from mcmc_engine.inputs.labels import Mask as Mask
from mcmc_engine.inputs.labels import Vector as Vector
from mcmc_engine.inputs.labels import as_yaml
from mcmc_engine.inputs.labels import sort_labels as sort_labels
from mcmc_engine.inputs.labels import to_number as to_number
from mcmc_engine.inputs.provenance import LINES_A_PART, Layout, Provenance
from mcmc_engine.inputs.suspects import loosely

LARGEST_COUNT = 1e9
# A spec that gives its keys these names gets wide tables, dates and records read for it.
PLACE_KEYS = ("site", "cell", "animal")
PERIOD_KEYS = ("period", "time", "year")
HISTORY_COLUMNS = ("history", "ch")  # strings of digits and dots, which are no numbers


@dataclass(frozen=True)
class TableSpec:
    """What a model asks of one table."""

    columns: tuple[str, ...]
    optional_columns: tuple[str, ...] = ()
    required: bool = True
    # Readers of the model's own formats, by suffix, such as ".inp". Each gets the text and the file's name.
    parsers: "Mapping[str, Callable[[str, str], Table]]" = field(default_factory=dict)
    _: KW_ONLY  # the rest is for the built-in models
    # For counts whose rows say more than how many, such as a distance, and so must not be tallied. Its
    # reshape(table, source, alone) replaces the reading of wide tables, and its
    # select(records, chosen, source, visits, sites) gives the study's tables. See surveys/details/.
    reader: Any = None

    def takes(self, *names: str) -> list[str]:
        """Those of the names that are its columns, needed or optional."""
        return [name for name in names if name in self.columns or name in self.optional_columns]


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
        self.parts: tuple[str, ...] = ()
        self.treated: list[str] = []  # what was done about missing covariates
        self.conventions: dict[str, str] = {}  # the `dates` and `decimal` that it was read with
        # The rest is shared with copies, and not stored. First, the columns asked for, in lower case.
        self.used: set[str] = set()
        # Warnings by a file's heading, due if the model reads that column, does not, or counts by it.
        self.if_used: dict[str, Finding] = {}
        self.if_unused: dict[str, Finding] = {}
        self.if_counted: dict[str, Finding] = {}
        self.layout = Layout()
        self.gap_choices: tuple[str, ...] = ()  # those of `missing_covariates` that would work here

    def used_headings(self) -> set[str]:
        """In lower case: the columns that were asked for, and the file's headings behind them."""
        behind = (self.provenance(name).headings.levels for name in self.used if name in self)
        return self.used | {heading.casefold() for headings in behind for heading in headings}

    def take_findings_of(self, other: "Table") -> None:
        """For a table that has taken in another's columns or rows."""
        self.cautions += [caution for caution in other.cautions if caution not in self.cautions]
        self.if_used, self.if_unused = self.if_used | other.if_used, self.if_unused | other.if_unused
        self.if_counted, self.treated = self.if_counted | other.if_counted, self.treated + other.treated
        self.confirmed = list(dict.fromkeys(self.confirmed + other.confirmed))
        self.conventions = other.conventions | self.conventions

    def name_line(self, row: int) -> str:
        """Such as "line 4"."""
        part, line = divmod(int(self.lines[row]), LINES_A_PART)
        return f"{self.unit} {line}" + (f" of {self.parts[part]}" if self.parts else "")

    def query(self, code: str, text: str) -> list[Finding]:
        """A warning about a reading that may be wrong; none if the user has confirmed it."""
        if code in self.confirmed:
            return []
        cure = f'If it is right as it is, add "confirm: {code}" to this table\'s entry in the config.'
        return [Finding(code, f"{text} {cure}")]

    def inherit_choices(self, other: "Table") -> None:
        """For a table made from another: what the user chose for that one holds here."""
        self.confirmed, self.knows_calendar = other.confirmed, other.knows_calendar
        self.parts = other.parts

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
        self.used.add(name.casefold())
        return self.columns[name]

    def peek(self, column: str) -> Labels:
        """A column as it stands, even if in doubt. This does not count as a use of it."""
        return self.columns[self.name(column)]

    def provenance(self, column: str) -> Provenance:
        name = self.name(column) if column in self else column
        return self.moved.get(name) or Provenance(
            self.source, self.unit, self.lines, Labels([name], np.zeros(len(self), np.int64)), self.parts
        )

    def error(self, rows: int | Iterable[int], column: str | None, message: str) -> InputError:
        where = np.atleast_1d(np.array(rows if isinstance(rows, int | np.integer) else list(rows), np.int64))
        provenance = self.provenance(column or "").take(where)
        place, headings = provenance.name_lines(), provenance.headings
        if where.size and not provenance.lines.any():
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
        self._refuse_cells(column, [(self[column].codes < 0, self._empty_label(column))], None)
        return self[column].sorted()

    def _empty_label(self, column: str) -> str:
        message = "this is empty or NA. Fill it in, or delete the row."
        if np.sum(self[column].codes < 0) > len(self) / 4:
            message += f' If it means the same as above, add "fill_down: [{column}]" to this table\'s entry.'
        return message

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
            for twin in [level for level in levels if loosely(level) == loosely(first)][:1]:
                message += (
                    f' Labels must match exactly: "{first}" is not "{twin}". If they are one, add "recode: '
                    f"{{{column}: {{{as_yaml(first)}: {as_yaml(twin)}}}}}\" to this table's entry."
                )
        self._refuse_cells(column, [(labels.codes < 0, self._empty_label(column)), (unknown, message)], None)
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
        table.treated = list(self.treated)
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
    if not empty:
        return "Correct it."
    return (
        f"Correct it, or leave the cell empty for {empty}. If it is a code for that, add "
        "\"missing_codes: ['{}']\" to this table's entry in the config."
    )
