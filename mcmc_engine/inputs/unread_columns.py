"""Columns that the model did not read, or took for a year, though they may say something else."""

import re
from collections.abc import Iterator

import numpy as np

from mcmc_engine.errors import Finding, listed
from mcmc_engine.inputs.headers import YEAR
from mcmc_engine.inputs.labels import as_yaml
from mcmc_engine.inputs.table import HISTORY_COLUMNS, Table

_CODE = "column_left_out"
_NAMES_A_NUMBER = re.compile(
    r"n|no\.?|num(?:ber)?|counts?|freqs?|frequencies|(?:(?:n|no|num|number)\W?(?:of)?.?)?(?:animals|individuals)",
    re.IGNORECASE,
)
_SAYS_DEAD = re.compile(r"(?:found |recovered )?dead|died|killed|shot|mortality", re.IGNORECASE)
_BARE_YEAR = re.compile(r"[Xx]?\d{4}")


def query_unread_columns(table: Table, role: str) -> Iterator[Finding]:
    used = table.used_headings() | {name.casefold() for name in table.layout.renamed}
    years = [name for name in table.columns if _BARE_YEAR.fullmatch(name) and name.casefold() in used]
    if "released" in table and len(years) > 1:
        yield from _never_met(table, years)
    for name in table.columns:
        if len(years) > 1:
            yield from _stray_year(table, name, years)
        if role == "histories" and name.casefold() not in used and name not in table.doubts:
            yield from _frequencies(table, name)
            yield from _deaths(table, name)


def _stray_year(table: Table, name: str, years: list[str]) -> list[Finding]:
    """Among the years of an m-array or of histories, one whose heading has a remark."""
    year = YEAR.match(name.lstrip("Xx"))
    if not year or any(year[0] in other for other in years) or _BARE_YEAR.fullmatch(name):
        return []
    text = (
        f'{table.source}: the column "{name}" is left out, though it may hold a year like '
        f"{listed(years, 2)}. If so, head it {year[0]}."
    )
    return table.query(_CODE, text)


def _never_met(table: Table, years: list[str]) -> list[Finding]:
    """The m-arrays of textbooks end in a column of the animals that were never met again."""
    met, released = (
        np.nansum([table.peek(name).numbers() for name in years], axis=0),
        table.peek("released").numbers(),
    )
    if np.sum(released > 0) < 3 or (met != released).any():
        return []
    text = (
        f'{table.source}: every animal released is taken to have been met again. If "{max(years)}" holds '
        "those that never were, delete that column."
    )
    return table.query("all_met_again", text)


def _frequencies(table: Table, name: str) -> list[Finding]:
    """Histories that were tallied, under a heading that the model does not know."""
    texts = next((table.peek(key) for key in HISTORY_COLUMNS if key in table), None)
    is_tallied = "frequency" in table or "freq" in table.used
    if is_tallied or "animal" in table or not _NAMES_A_NUMBER.fullmatch(name):
        return []
    numbers = table.columns[name].numbers()
    are_names = np.unique(numbers).size == numbers.size and np.ptp(numbers) == numbers.size - 1
    are_captures = texts is not None and (numbers == [len(t) - t.count("0") for t in texts.cells()]).all()
    if not (numbers % 1 == 0).all() or numbers.max() < 2 or are_names or are_captures:
        return []
    text = (
        f'{table.source}: each row is taken as one animal, and "{name}" is not read. If it says how many '
        f'have that history, add "columns: {{frequency: {as_yaml(name)}}}" to this table\'s entry in the '
        "config."
    )
    return table.query("rows_taken_as_animals", text)


def _deaths(table: Table, name: str) -> list[Finding]:
    labels = table.columns[name]
    words = [level for level in labels.levels if _SAYS_DEAD.fullmatch(level)]
    rows = np.flatnonzero(labels.recode(words) >= 0)
    if not rows.size or table.used & {"lost", "dead"}:
        return []
    if any((table.peek(key).numbers() < 0).any() for key in ("frequency", "freq") if key in table):
        return []
    text = (
        f'this says "{words[0]}", but the column is not read, so the animal is taken to have been released '
        'alive. Mark a death on capture with a 1 in a column "lost", and delete a later recovery unless the '
        "model takes those."
    )
    return table.query("deaths_not_read", str(table.error(rows, name, text)))
