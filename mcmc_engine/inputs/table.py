"""A user's table: cells kept as text, with the line that each row came from."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mcmc_engine.errors import InputError, listed, suggestion

Integers = NDArray[np.int64]
Vector = NDArray[np.float64]
Mask = NDArray[np.bool_]

LARGEST_COUNT = 1e9
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def to_number(text: str) -> float:
    """NaN for anything but a finite decimal number."""
    value = float(text) if _NUMBER.fullmatch(text) else math.nan
    return value if math.isfinite(value) else math.nan


def sort_labels(labels: Iterable[str]) -> list[str]:
    """Numbers by value, then text, ignoring case and with 10 after 9."""

    def key(label: str) -> tuple[Any, ...]:
        number = to_number(label)
        if not math.isnan(number):
            return 0, number, label
        pieces = re.split(r"([0-9]+)", label.casefold())
        return 1, [piece.zfill(20) if i % 2 else piece for i, piece in enumerate(pieces)], label

    return sorted(labels, key=key)


class Labels(NamedTuple):
    """A column as its distinct texts, and each row's place among them: −1 for an empty cell."""

    levels: list[str]
    codes: Integers

    @classmethod
    def of(cls, cells: Sequence[str] | NDArray[Any]) -> "Labels":
        texts = np.asarray(cells, object)
        codes, levels = pd.factorize(np.where(texts == "", None, texts))
        return cls(list(levels), codes.astype(np.int64))

    def cells(self) -> NDArray[Any]:
        return np.array([*self.levels, ""], object)[self.codes]

    def numbers(self) -> Vector:
        return np.array([*map(to_number, self.levels), math.nan])[self.codes]

    def take(self, rows: Integers) -> "Labels":
        """These rows' labels, where row −1 is an empty cell."""
        return Labels(self.levels, np.append(self.codes, -1)[rows])

    def recode(self, levels: Sequence[str]) -> Integers:
        """Each row's place among other levels, or −1."""
        places = {level: place for place, level in enumerate(levels)}
        return np.array([*(places.get(level, -1) for level in self.levels), -1], np.int64)[self.codes]

    def sorted(self) -> "Labels":
        """With the levels that occur, in order."""
        levels = sort_labels(self.levels[code] for code in np.unique(self.codes) if code >= 0)
        return Labels(levels, self.recode(levels))


@dataclass(frozen=True)
class TableSpec:
    """What a model asks of one table."""

    columns: tuple[str, ...]
    optional_columns: tuple[str, ...] = ()
    required: bool = True
    # Readers of the model's own formats, by suffix, such as ".inp". Each gets the text and the file's name.
    parsers: "Mapping[str, Callable[[str, str], Table]]" = field(default_factory=dict)


class Table:
    """Column names match in any letter case. Every check raises an error that names line and column."""

    def __init__(self, source: str, columns: dict[str, Labels], lines: Integers, unit: str = "line") -> None:
        self.source, self.columns, self.lines, self.unit = source, columns, lines, unit
        self._names = {name.casefold(): name for name in columns}

    def __len__(self) -> int:
        return self.lines.size

    def __contains__(self, column: str) -> bool:
        return column.casefold() in self._names

    def __getitem__(self, column: str) -> Labels:
        if column not in self:
            raise InputError(
                f'{self.source}: there is no column "{column}". {suggestion(column, self.columns)}'
            )
        return self.columns[column if column in self.columns else self._names[column.casefold()]]

    def error(self, rows: int | Iterable[int], column: str | None, message: str) -> InputError:
        lines = np.unique(self.lines[rows if isinstance(rows, int | np.integer) else list(rows)])
        place = f"{self.source}, {self.unit}{'s' * (lines.size > 1)} {listed(lines)}"
        return InputError(f'{place}, column "{column}": {message}' if column else f"{place}: {message}")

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
            more = [f'{self.source}, column "{column}": {len(texts) - 5} more like these.'] * (len(texts) > 5)
            raise InputError(*map(str, problems), *more)

    def labels(self, column: str) -> Labels:
        """A column that identifies something: never empty, and with its levels in order."""
        self.refuse(self[column].codes < 0, column, "this is empty. Fill it in, or delete the row.")
        return self[column].sorted()

    def numbers(self, column: str, empty: str | None = None) -> Vector:
        """Empty cells are NaN if `empty` says what they mean, such as "a missed visit", and else refused."""
        values, blank = self[column].numbers(), self[column].codes < 0
        self.refuse(np.isnan(values) & ~blank, column, f'"{{}}" is not a number. {_cure(empty)}')
        if empty is None:
            self.refuse(blank, column, "this is empty. Fill it in.")
        return values

    def counts(self, column: str, empty: str | None = None) -> Vector:
        """Whole numbers from 0, as floats so that they can be NaN."""
        values, filled = self[column].numbers(), self[column].codes >= 0
        self.refuse(
            filled & (values != np.floor(values)), column, f'"{{}}" is not a whole number. {_cure(empty)}'
        )
        self.refuse(values < 0, column, f'"{{}}" is negative, which no count can be. {_cure(empty)}')
        self.refuse(
            values > LARGEST_COUNT, column, f'"{{}}" is over the limit of {LARGEST_COUNT:,.0f}. Correct it.'
        )
        return self.numbers(column, empty)

    def match(self, column: str, levels: Sequence[str], other: str) -> Integers:
        """Each row's place among the levels of another table, which is named `other`."""
        codes = self.labels(column).recode(levels)
        self.refuse(codes < 0, column, f'"{{}}" is not in {other}. Add it there, or correct it here.')
        return codes

    def require_unique(self, *columns: str) -> None:
        keys = pd.DataFrame({column: self[column].codes for column in columns})
        repeats = np.flatnonzero(keys.duplicated())
        if repeats.size:
            rows = np.flatnonzero((keys == keys.iloc[repeats[0]]).all(axis=1))
            what = ", ".join(f'{column} "{self[column].take(rows).cells()[0]}"' for column in columns)
            more = f" In all, {repeats.size} rows repeat an earlier one." if repeats.size >= rows.size else ""
            raise self.error(rows, None, f"these rows all have {what}. Keep one, or tell them apart.{more}")

    def take(self, rows: Integers) -> "Table":
        columns = {name: labels.take(rows) for name, labels in self.columns.items()}
        return Table(self.source, columns, self.lines[rows], self.unit)

    def to_frame(self, **replaced: Any) -> pd.DataFrame:
        """The cells as text, with some columns replaced or added."""
        frame = pd.DataFrame({name: labels.cells() for name, labels in self.columns.items()})
        return frame.assign(
            **{self._names.get(name.casefold(), name): cells for name, cells in replaced.items()}
        )


def _cure(empty: str | None) -> str:
    return f"Correct it, or leave the cell empty for {empty}." if empty else "Correct it."
