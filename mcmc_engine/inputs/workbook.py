"""The sheets of a workbook that hold a table, with an account of the others."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from mcmc_engine.errors import Finding, InputError, listed, suggestion
from mcmc_engine.inputs.grid import ROWS_SEARCHED, table_of_rows
from mcmc_engine.inputs.headers import YEAR, Recogniser
from mcmc_engine.inputs.limits import refuse_oversize
from mcmc_engine.inputs.sheets import UNCALCULATED, Extras, Sheet, open_sheets
from mcmc_engine.inputs.table import HISTORY_COLUMNS, Table

_MARKED_ANIMALS = ("recaptures", "recoveries")  # two tables with the same headings
_DATA_HEADINGS = ("count", "#", "distance", *HISTORY_COLUMNS, "released", "young")


class _Likeness(NamedTuple):
    """How well a sheet's best row serves as the header."""

    found: int  # of the model's headings
    is_filled: bool
    wanted: frozenset[str]  # those headings, with all that are numbered as one
    headings: frozenset[str]  # all, without their numbers


def read_workbook(content: bytes, path: str, sheet: Any, name: str, wanted: Recogniser) -> dict[str, Table]:
    """By title. Without a sheet: the one that has the table's name, or else the model's headings."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
            sheets = open_sheets(content, path)
            chosen, alike = _choose(sheets, path, sheet, name, wanted)
            grids = [(each, each.rows(path), each.extras()) for each in chosen]
    except InputError:
        raise
    except Exception:  # the libraries let through whatever their ZIP and XML parsers raise
        raise InputError(
            f"{path}: this is not a whole .xlsx workbook, nor .xls or .ods, or it has a password. Save it "
            "again as .xlsx or as CSV."
        ) from None
    tables = {each.title: _table(each, rows, extras, path, wanted) for each, rows, extras in grids}
    first = tables[chosen[0].title]
    if others := [s.title + (" (hidden)" if s.is_hidden else "") for s in sheets if s.title not in tables]:
        first.notes.append(f"sheets not read for this table: {listed(others, 12)}")
    alike = [each for each in alike if each.title.strip().casefold() not in _MARKED_ANIMALS]
    if alike:
        text = (
            f"{first.source}: only this sheet was read, though {listed(each.title for each in alike)} has "
            f"the same headings. {_cure([*chosen, *alike])}"
        )
        first.cautions.append(Finding("sheets_left_out", text))
    return tables


def _cure(sheets: list[Sheet]) -> str:
    return (
        f"Name one in this table's entry in the config, as \"sheet: '{sheets[0].title}'\", or read them "
        'together, with "sheet: all". A year in each title is then its period.'
    )


def _choose(
    sheets: list[Sheet], path: str, sheet: Any, name: str, wanted: Recogniser
) -> tuple[list[Sheet], list[Sheet]]:
    """The sheets to read, and others that look as if they belong with them."""
    is_all = sheet == "all" and not _titled(sheets, "all")
    if sheet is not None and not is_all:
        named = [_named(sheets, each, path) for each in (sheet if isinstance(sheet, list) else [sheet])]
        if not named or len({each.title for each in named}) < len(named):
            raise InputError(f"{path}: the list of sheets is empty, or has one twice. Name each once.")
        return named, []
    if len(sheets) == 1:
        return sheets, []
    likeness = {each.title: _likeness(each, path, wanted) for each in sheets}
    best = max(sheets, key=lambda each: likeness[each.title][:2])
    kind = likeness[best.title].wanted
    shown = [each for each in sheets if not each.is_hidden]
    # A hidden sheet is an old copy, unless no other will do.
    if any(2 * len(likeness[each.title].wanted & kind) > len(kind) for each in shown) or not kind:
        sheets = shown or sheets
    if not is_all and (own := _titled(sheets, name)):
        return [own], [
            each
            for each in sheets
            if each is not own and _are_alike(likeness[own.title], likeness[each.title])
        ]
    best = max(sheets, key=lambda each: likeness[each.title][:2])
    top = likeness[best.title]
    rivals = [
        each
        for each in sheets
        if likeness[each.title][:2] == top[:2]
        or (top.wanted and likeness[each.title].wanted == top.wanted)
        or (likeness[each.title].is_filled and YEAR.search(each.title) and _differ_in_numbers(each, best))
    ]
    if len(rivals) > 1 and not is_all:
        raise InputError(f"{path}: this has the sheets {listed(s.title for s in rivals)}. {_cure(rivals)}")
    return rivals, []


def _are_alike(one: _Likeness, other: _Likeness) -> bool:
    """Sheets of data may differ in a column of remarks. Those of sites and of visits differ in no more."""
    holds_data = not one.wanted.isdisjoint(_DATA_HEADINGS)
    return one.headings == other.headings or (holds_data and one.wanted == other.wanted)


def _differ_in_numbers(one: Sheet, other: Sheet) -> bool:
    return re.sub(r"\d+", "0", one.title) == re.sub(r"\d+", "0", other.title)


def _titled(sheets: list[Sheet], title: object) -> Sheet | None:
    return next((s for s in sheets if s.title.strip().casefold() == str(title).strip().casefold()), None)


def _named(sheets: list[Sheet], sheet: str | int, path: str) -> Sheet:
    if found := _titled(sheets, sheet):
        return found
    if isinstance(sheet, int) and 1 <= sheet <= len(sheets):
        return sheets[sheet - 1]
    raise InputError(
        f'{path}: there is no sheet "{sheet}". {suggestion(str(sheet), (s.title for s in sheets))}'
    )


def _likeness(sheet: Sheet, path: str, wanted: Recogniser) -> _Likeness:
    rows = [
        [cell.strip().casefold() for cell in row[:500] if cell] for row in sheet.rows(path, ROWS_SEARCHED)
    ]
    header = max(rows, key=lambda row: len(set(filter(wanted, row))), default=[])
    found = set(filter(wanted, header))
    kinds = frozenset("#" if cell[-1].isdigit() else cell for cell in found)
    return _Likeness(len(found), any(rows), kinds, frozenset(re.sub(r"\d+", "", cell) for cell in header))


def _table(sheet: Sheet, rows: list[list[str]], extras: Extras, path: str, wanted: Recogniser) -> Table:
    source = f'{path}, sheet "{sheet.title}"'
    height = max(
        [at + 1 for at, row in enumerate(rows) if row] + [at + 1 for at, _ in extras.replaced], default=0
    )
    width = max([*map(len, rows), *(column + 1 for _, column in extras.replaced)], default=0)
    refuse_oversize(source, height, width)
    rows = [row + [""] * (width - len(row)) for row in (rows + [[]] * (height - len(rows)))[:height]]
    for (row, column), text in extras.replaced.items():
        rows[row][column] = text
    merged = np.zeros((height, width), bool)
    for column, first, last in extras.merges:
        if first < height and column < width and rows[first][column]:
            for row in range(first + 1, min(last + 1, height)):
                # A title or a note that fills several rows alone is one row.
                if any(rows[row]):
                    rows[row][column], merged[row, column] = rows[first][column], True
    table = table_of_rows(rows, np.arange(1, height + 1), source, "row", wanted)
    table.layout.counts_from_1904 = sheet.counts_from_1904
    _doubt_uncalculated(table, wanted)
    _note_merged(table, merged[table.lines - 1])
    if extras.hidden_rows:
        table.notes.append(f"{extras.hidden_rows:,} hidden or filtered rows were read with the others")
    return table


def _doubt_uncalculated(table: Table, wanted: Recogniser) -> None:
    for name, labels in table.columns.items():
        for text in [text for text in (name, *labels.levels) if text.startswith(UNCALCULATED)][:1]:
            table.doubts[name] = (
                f"{table.source}, cell {text.removeprefix(UNCALCULATED)}: this formula has no value yet. "
                "Open the workbook in a spreadsheet program, and save it."
            )
            if text == name or wanted(name):
                raise InputError(table.doubts[name])


def _note_merged(table: Table, merged: np.ndarray) -> None:
    """merged: (the table's rows, the sheet's columns). A merged count is no count of each visit."""
    names = []
    for column in np.flatnonzero(merged.any(axis=0)):
        name = table.layout.names.get(int(column))
        if name is not None:
            names.append(name)
            text = "this count is in a merged cell, and was given to each of its rows. Unmerge it."
            place = table.error(np.flatnonzero(merged[:, column]), name, text)
            table.if_counted[name] = Finding("merged_counts", str(place))
    if names:
        table.notes.append(f"merged cells of {listed(names)} were filled down")
