"""Headings: a stem with the numbers of a survey, and headers of two rows."""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from mcmc_engine.inputs.cells import tidy_text
from mcmc_engine.inputs.dates import read_date
from mcmc_engine.inputs.months import english_month, month_number, season_month, words_of

Recogniser = Callable[[str], bool]  # whether a heading is one that the model asks for
Index = tuple[str, ...]

SEPARATORS = "._ -"
YEAR = re.compile(r"(?<!\d)(?:1[89]|20)\d\d(?!\d)", re.ASCII)
_INDEXED = re.compile(r"(.*?\D|)(\d{1,9})", re.DOTALL)
_LETTERED_YEAR = re.compile(r"(.*?\D|)(\d{1,3})[._ -]((?:19|20)\d\d[A-Za-z])", re.DOTALL)
_NUMBERED_PERIOD = re.compile(r"(?:year|season|period|session|primary|yr)[ ._-]?(\d+)", re.IGNORECASE)


class Heading(NamedTuple):
    stem: str
    numbers: Index


def split_heading(name: str) -> Heading | None:
    if read_date(name):
        return Heading("", (name,))
    if len(name) < 100 and (match := _LETTERED_YEAR.fullmatch(name)):
        return Heading(match[1].rstrip(SEPARATORS), (str(int(match[2])), match[3]))
    stem = name
    index: list[str] = []
    while len(index) < 2 and len(stem) < 100 and (match := _INDEXED.fullmatch(stem)):
        index.insert(0, str(int(match[2])))
        stem = match[1].rstrip(SEPARATORS)
    return Heading(stem, tuple(index)) if index else None


class JoinedHeader(NamedTuple):
    names: list[str]
    meanings: dict[str, Heading]  # of the names that were joined
    first_row: int
    last_row: int


def joined_header(rows: list[list[str]], top: int, wanted: Recogniser) -> JoinedHeader | None:
    """The header, if it takes row `top` and the one above or below. The upper row names groups of columns."""
    for first in (top - 1, top):
        if first < 0 or first + 2 >= len(rows):
            continue
        width = max(len(rows[first]), len(rows[first + 1]))
        upper, lower, after = (
            [*map(tidy_text, row[:width]), *[""] * (width - len(row))] for row in rows[first : first + 3]
        )
        if first == top and not _continues(upper, lower, wanted):
            continue
        if joined := _joined(upper, lower):
            names, meanings = joined
            # pandas writes the names of the index in a third row.
            has_third = wanted(after[0]) and not any(cell for cell, n in zip(after, names) if n in meanings)
            if has_third:
                names = [cell or name for cell, name in zip(after, names)]
            return JoinedHeader(names, meanings, first, first + 1 + has_third)
    return None


def _continues(upper: list[str], lower: list[str], wanted: Recogniser) -> bool:
    """Whether the row under the best header holds more headings, and not data."""
    start = next((at for at, cell in enumerate(upper) if cell), 0)
    under = [cell for cell, below in zip(upper, lower) if below and below != cell]
    has_no_key = (
        not lower[0] or lower[start] in ("", upper[start]) or (wanted(lower[0]) and not lower[0].isdigit())
    )
    return has_no_key and 3 * len(set(filter(None, under))) <= 2 * len(under)


def _joined(upper: list[str], lower: list[str]) -> tuple[list[str], dict[str, Heading]] | None:
    repeats, groups, group = Counter(cell.casefold() for cell in lower if cell), [], ""
    for above, below in zip(upper, lower):
        group = (above or group) if below and below != above else ""
        belongs = repeats[below.casefold()] > 1 or split_heading(below) or _is_occasion(below)
        groups.append(group if belongs else "")
    named = set(filter(None, groups))
    has_repeats = any(repeats[below.casefold()] > 1 for group, below in zip(groups, lower) if group)
    years = {year for group in named for year in YEAR.findall(group)}
    if len(named) < 2 or not (has_repeats or len(years) > 1 or all(map(_period, named))):
        return None
    names, meanings = [], {}
    for above, group, below in zip(upper, groups, lower):
        meaning = _meaning(group, below) if group else None
        names.append(".".join(filter(None, (meaning.stem, *meaning.numbers))) if meaning else below or above)
        if meaning:
            meanings[names[-1]] = meaning
    return (names, meanings) if meanings else None


def _is_occasion(text: str) -> bool:
    """Whether it names a month. Those of other languages must stand alone, since "set" and "out" are two."""
    words = words_of(text)
    return any(map(english_month, words)) or (len(words) == 1 and month_number(words[0]) > 0)


def _period(text: str) -> str:
    """The label of the period that a group's heading names, or ""."""
    if match := _NUMBERED_PERIOD.fullmatch(text):
        return match[1]
    is_period = YEAR.search(text) or any(map(season_month, words_of(text)))
    return text if is_period and not read_date(text) else ""


def _meaning(group: str, below: str) -> Heading | None:
    own, shared = split_heading(below), split_heading(group)
    if read_date(below):
        return None if _period(group) else Heading(group, (below,))
    if read_date(group):
        return Heading(own.stem if own else below, (group,))
    if _is_occasion(below):
        own = Heading("", (below,))
    if period := _period(group) or (group if _is_occasion(group) and own else ""):
        return Heading(own.stem, (period, *own.numbers)) if own else Heading(below, (period,))
    if own is None and len(below) == 1:
        own = Heading("", (below,))
    if own is None:
        return Heading(below, shared.numbers if shared else (group,))
    return Heading(shared.stem, (*shared.numbers, *own.numbers)) if shared else Heading(group, own.numbers)
