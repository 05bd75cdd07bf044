"""A column of text, as its distinct texts and each row's place among them."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mcmc_engine.inputs.dates import to_day

Integers = NDArray[np.int64]
Vector = NDArray[np.float64]
Mask = NDArray[np.bool_]

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_NO_PART_OF_A_NUMBER = re.compile(r"[^-+0-9.eE]")
_DIGITS = re.compile(r"([0-9]+)")


def to_number(text: str) -> float:
    """NaN for anything but a finite decimal number."""
    value = float(text) if _NUMBER.fullmatch(text) else math.nan
    return value if math.isfinite(value) else math.nan


def to_numbers(texts: Sequence[str]) -> Vector:
    """to_number of each, many times faster where all are numbers."""
    if not _NO_PART_OF_A_NUMBER.search("".join(texts)):
        try:
            values = np.array(list(map(float, texts)))
            return np.where(np.isfinite(values), values, np.nan)
        except ValueError:
            pass
    return np.array(list(map(to_number, texts)), float)


def as_yaml(label: str) -> str:
    """A label as advice must write it, for a config to read it back."""
    is_plain = re.fullmatch(r"[^\W\d][\w./-]*(?: [\w./-]+)*|-?(?:0|[1-9]\d*)", label)
    if is_plain and label.casefold() not in ("true", "false", "null"):
        return label
    return "'" + label.replace("'", "''") + "'"


def sort_labels(labels: Iterable[str]) -> list[str]:
    """Numbers by value, then text, ignoring case and with 10 after 9."""
    texts = list(labels)
    return [texts[at] for at in _order(texts)]


def _order(texts: list[str]) -> Integers:
    def natural(at: int) -> str:
        pieces = _DIGITS.split(texts[at].casefold())
        pieces[1::2] = [digits.zfill(20) for digits in pieces[1::2]]
        return "\0".join(pieces)

    by_spelling = np.array(sorted(range(len(texts)), key=texts.__getitem__), np.int64)
    numbers = to_numbers(texts)[by_spelling]
    numeric = np.isfinite(numbers)
    by_value = by_spelling[numeric][np.argsort(numbers[numeric], kind="stable")]
    return np.array([*by_value.tolist(), *sorted(by_spelling[~numeric].tolist(), key=natural)], np.int64)


class _InOrder(list[str]):
    """Levels that need no sorting again."""


class DeclaredOrder(_InOrder):
    """Levels in the order that the user gave."""


class Labels(NamedTuple):
    """codes is −1 for an empty cell."""

    levels: list[str]
    codes: Integers

    @classmethod
    def of(cls, cells: Sequence[str] | NDArray[Any]) -> "Labels":
        texts = np.asarray(cells, object)
        codes, levels = pd.factorize(np.where(texts == "", np.array(None), texts))
        return cls(levels.tolist(), codes.astype(np.int64))

    @classmethod
    def of_numbers(cls, values: NDArray[Any]) -> "Labels":
        """Whole numbers are written without a point, and NaN is an empty cell."""
        codes, levels = pd.factorize(values)
        numbers = levels if levels.dtype == np.float32 else levels.tolist()
        texts = ["0" if number == 0 else str(number).removesuffix(".0") for number in numbers]
        return cls(texts, codes.astype(np.int64))

    @classmethod
    def stacked(cls, parts: "Sequence[Labels]") -> "Labels":
        """The rows of one part after those of another."""
        starts = np.cumsum([0, *(len(part.levels) for part in parts)])
        codes = [np.where(part.codes < 0, -1, part.codes + start) for part, start in zip(parts, starts)]
        return cls.of([level for part in parts for level in part.levels]).take(np.concatenate(codes))

    @property
    def is_declared(self) -> bool:
        return isinstance(self.levels, DeclaredOrder)

    def cells(self) -> NDArray[Any]:
        return np.array([*self.levels, ""], object)[self.codes]

    def numbers(self) -> Vector:
        return np.append(to_numbers(self.levels), math.nan)[self.codes]

    def days(self) -> Vector:
        """Dates as days since 1970, and NaN for all else."""
        return np.array([*map(to_day, self.levels), math.nan])[self.codes]

    def take(self, rows: Integers) -> "Labels":
        """These rows' labels, where row −1 is an empty cell."""
        return Labels(self.levels, np.append(self.codes, -1)[rows])

    def respelled(self, texts: Sequence[str]) -> "Labels":
        """With a new text for each level. Levels that then agree become one."""
        return self if texts == self.levels else Labels.of(texts).take(self.codes)

    def recode(self, levels: Sequence[str]) -> Integers:
        """Each row's place among other levels, or −1."""
        if levels is self.levels:
            return self.codes.copy()
        places = dict(zip(levels, range(len(levels))))
        return np.array([*map(places.get, self.levels, repeat(-1)), -1], np.int64)[self.codes]

    def used(self) -> Integers:
        """The codes that occur, in order."""
        return np.flatnonzero(np.bincount(self.codes + 1, minlength=1)[1:])

    def sorted(self) -> "Labels":
        """With the levels that occur, in order."""
        used = self.used()
        texts = [self.levels[code] for code in used.tolist()]
        order = np.arange(used.size) if isinstance(self.levels, _InOrder) else _order(texts)
        places = np.full(len(self.levels) + 1, -1)
        places[used[order]] = np.arange(used.size)
        kind = DeclaredOrder if self.is_declared else _InOrder
        return Labels(kind(texts[at] for at in order.tolist()), places[self.codes])

    def comparable(self) -> Vector:
        """Numbers that are equal where the cells are, taking 1 and 1.0 as equal, but not 007 and 7."""
        numbers = self.numbers()
        padded = re.search(r"\n0\d", "\n".join(["", *self.levels]))
        return (
            numbers
            if not padded and np.isfinite(numbers[self.codes >= 0]).all()
            else self.codes.astype(float)
        )

    def one_row_each(self, targets: Integers, size: int) -> tuple[Integers, Integers]:
        """A row for each target, filled if any is, and the rows that disagree with their target's."""
        chosen, rows = np.full(size, -1), np.flatnonzero(targets >= 0)[::-1]
        filled = rows[self.codes[rows] >= 0]
        chosen[targets[rows]] = rows
        chosen[targets[filled]] = filled
        values = self.comparable()
        return chosen, filled[values[filled] != values[chosen[targets[filled]]]][::-1]
