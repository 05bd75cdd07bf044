"""From rows of text to a Table: the separator, the header, and the rows that hold no data."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.cells import tidy_labels, tidy_text
from mcmc_engine.inputs.headers import Recogniser, joined_header
from mcmc_engine.inputs.labels import Integers, Labels, Mask
from mcmc_engine.inputs.limits import MAX_COLUMNS, refuse_oversize
from mcmc_engine.inputs.provenance import Layout
from mcmc_engine.inputs.table import Table

Rows = list[list[str]]

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
ROWS_SEARCHED = 60  # for the header, and for the separator
_HISTORY = re.compile(r"[01.]{2,}")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|summe|mean:?|average:?", re.IGNORECASE)
_ROW_NAMES = ("Unnamed: 0", "...1")  # as pandas and readr head them


def read_delimited(text: str, source: str, wanted: Recogniser) -> tuple[Table, str]:
    """The table, and its separator."""
    start = text[:1_000_000]
    separator = max(SEPARATORS, key=lambda candidate: _merit(start, candidate, wanted))
    line_count = text.count("\n") + 1
    refuse_oversize(source, line_count, 1 + (text.count(separator) // line_count if separator != " " else 0))
    reader = _reader(text, separator)
    try:
        rows = list(reader)
    except csv.Error:
        raise InputError(
            f"{source}, near line {reader.line_num}: a cell runs on without end. Look for an unclosed "
            "quotation mark."
        ) from None
    lines = np.arange(1, len(rows) + 1)
    if reader.line_num != len(rows) or (rows and "\n" in "".join(rows[-1])):
        lines = _starting_lines(rows, source, separator)
    table = table_of_rows(rows, lines, source, "line", wanted, separator == " " or text.startswith('"'))
    if separator != ",":
        table.notes.insert(0, f"separated by {SEPARATORS[separator]}")
    return table, separator


def _reader(text: str, separator: str) -> "csv._reader":  # type: ignore[name-defined]
    lines: Iterator[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _merit(text: str, separator: str, wanted: Recogniser) -> tuple[int, bool, bool, int]:
    """The right separator finds the model's headings, over rows of the same width."""
    rows: Rows = []
    try:
        rows.extend(islice(filter(_is_filled, _reader(text, separator)), ROWS_SEARCHED))
    except csv.Error:
        pass
    if not rows:
        return -1, False, False, 0
    if len(rows[0]) > 1 and _missing_header(rows, wanted):
        return 1, True, True, len(rows[0])
    at = _find_header(rows, wanted)
    width, below = len(rows[at]), [len(row) for row in rows[at + 1 :]]
    even = 2 * sum(cells - width in (0, 1) for cells in below) > len(below) or not below
    found = sum(map(wanted, rows[at][:MAX_COLUMNS]))
    if separator == " ":
        return (found, False, False, 0) if even else (-1, False, False, 0)
    return found, width > 1 and even, at == 0, width


def _is_filled(row: list[str]) -> bool:
    return bool("".join(row).strip())


def _find_header(rows: Rows, wanted: Recogniser) -> int:
    """The first row with the most of the model's headings; among equals, one as full as the rows below."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if len(rows[0]) == 2 and not rows[0][0] and all(len(row) == 2 for row in rows):
        filled[0] = 2  # R leaves the heading of its row names empty

    def merit(at: int) -> tuple[int, bool]:
        below = sorted(filled[at + 1 :]) or [1]
        typical = below[len(below) // 2]
        is_comment = rows[at][0].startswith(("#", "sep="))
        found = len({cell.strip().casefold() for cell in rows[at][:MAX_COLUMNS] if wanted(cell)})
        return found, filled[at] >= max(typical - 1, min(typical, 2)) and not is_comment

    return max(range(len(rows)), key=merit)


def _starting_lines(rows: Rows, source: str, separator: str) -> Integers:
    """Quoted cells may span lines. One that holds whole rows comes of a stray quotation mark."""
    lines = np.cumsum([1, *(1 + "".join(row).count("\n") for row in rows)])
    width = int(np.median([len(row) for row in rows if row]))
    for at in np.flatnonzero(np.diff(lines) > 1):
        parts = [part for cell in rows[at] for part in cell.split("\n")[1:] if part]
        if any(part.count(separator) >= max(width - 1, 2) for part in parts) or (
            parts and width < 3 and all(part.count(separator) == width - 1 for part in parts)
        ):
            raise InputError(
                f"{source}, line {lines[at]}: a quotation mark opens here and takes in the next rows. "
                "Close it, or remove it."
            )
    return lines[:-1]


def _missing_header(rows: Rows, wanted: Recogniser) -> list[str] | None:
    """Headings for capture histories whose first row is already an animal."""
    first = [cell.strip() for cell in rows[0]]
    if not wanted("history") or any(map(wanted, first)):
        return None
    if len(first) > 1 and set(first) <= {"0", "1", ".", "NA"}:
        return [f"occasion{number}" for number in range(1, len(first) + 1)]
    if all(_HISTORY.fullmatch(row[0].strip()) for row in rows):
        return ["history", *(f"field_{number}" for number in range(1, len(first)))]
    return None


def table_of_rows(
    rows: Rows, lines: Integers, source: str, unit: str, wanted: Recogniser, is_like_r: bool = False
) -> Table:
    """is_like_r: the text is quoted or spaced as by R's write.table."""
    first = list(islice((at for at, row in enumerate(rows) if _is_filled(row)), ROWS_SEARCHED))
    if not first:
        raise InputError(f"{source}: this is empty. Give a header, then a row for each record.")
    if supplied := _missing_header([rows[at] for at in first], wanted):
        rows, lines, first = [supplied, *rows], np.append(0, lines), [0]
    searched = [rows[at] for at in first]
    above = best = _find_header(searched, wanted)
    header, joined = list(map(tidy_text, searched[best])), joined_header(searched, best, wanted)
    if joined:
        header, above, best = joined.names, joined.first_row, joined.last_row
    top = first[best]
    rows, header_lines, lines = rows[top + 1 :], lines[first[above : best + 1]], lines[top + 1 :]
    header[0] = header[0].removeprefix("#").strip() if wanted(header[0].removeprefix("#")) else header[0]
    widths = np.fromiter(map(len, rows), np.int64, len(rows))
    if _has_row_names(header, rows, widths, is_like_r):
        header.insert(0, "")
    refuse_oversize(source, len(rows), len(header))
    comments = sum(
        bool(row) and row[0].startswith("# ") and (len(row) != len(header) or not _is_filled(row[1:]))
        for row in rows
    )
    cautions = _even_out(rows, widths, header, Table(source, {}, lines, unit))
    cells = np.array(rows, object).reshape(len(rows), len(header))
    table = table_of_columns(header, [tidy_labels(column) for column in cells.T], lines, source, unit)
    blank = np.all(
        [np.ones(len(table), bool), *(labels.codes < 0 for labels in table.columns.values())], axis=0
    )
    table.unfilled_rows = sum(_is_filled(rows[at]) for at in np.flatnonzero(blank))
    table = _data_rows(table)
    table.cautions += cautions
    if joined:
        table.layout.meanings = joined.meanings
        table.notes.append(
            f"header on {unit}s {listed(header_lines)}, joined as {listed(joined.meanings, 3)}"
        )
    elif above:
        table.notes.append(f"header on {unit} {header_lines[0]}")
    if above:
        table.notes.append(f"left out: the {unit}s above the header ({above})")
    if comments:
        table.notes.append(f'left out: comments, which begin with "# " ({comments:,})')
    if table.unfilled_rows > comments:
        table.notes.append("left out: rows of nothing but missing values")
    if supplied:
        table.notes.append("no header: each row is a history")
    return table


def _has_row_names(header: list[str], rows: Rows, widths: Integers, is_like_r: bool) -> bool:
    """R's write.table puts them before each row, with no heading. A trailing separator is not that."""
    if not widths.any() or (widths[widths > 0] != len(header) + 1).any():
        return False
    filled = [row for row in rows if row]
    names = [row[0] for row in filled]
    are_numbered = names == [str(number + 1) for number in range(len(filled))]
    are_distinct = len(set(names)) == len(names) > 1
    return all(row[-1].strip() for row in filled) and (are_numbered or (is_like_r and are_distinct))


def _even_out(rows: Rows, widths: Integers, header: list[str], place: Table) -> list[str]:
    """Give each row the header's width. Cells beyond it would mean that others have shifted."""
    width, short, long = len(header), [], []
    headed = max((at + 1 for at, name in enumerate(header) if name), default=0)
    for at in np.flatnonzero(widths != width).tolist():
        row = rows[at]
        is_comment = bool(row) and row[0].startswith("# ")
        if _is_filled(row[width:]) and not is_comment:
            long.append(at)
        elif len(row) < headed and _is_filled(row[1:]) and not is_comment:
            short.append(at)
        rows[at] = [""] * width if is_comment else (row + [""] * width)[:width]
    if long:
        raise place.error(
            long,
            None,
            f"{widths[long[0]]} cells under {width} headings. Put quotes around a cell that holds the "
            "separator, such as a decimal comma, or give the last column a heading.",
        )
    message = f"fewer cells than the {headed} headings, so the last were taken as empty. Check that."
    return [str(place.error(short, None, message))] if short else []


def table_of_columns(
    header: Sequence[str], columns: Sequence[Labels], lines: Integers, source: str, unit: str
) -> Table:
    named: dict[str, Labels] = {}
    doubts, layout = {}, Layout()
    for number, (heading, labels) in enumerate(zip(header, columns), 1):
        if heading or labels.levels:
            name = heading if heading and heading not in _ROW_NAMES else f"column {number}"
            layout.names[number - 1] = name
            layout.has_repeated_headings |= name in named
            if name in named and (named[name].cells() != labels.cells()).any():
                doubts[name] = f'{source}: two columns are headed "{name}". Rename or delete one.'
            named.setdefault(name, labels)
    table = Table(source, named, lines, unit)
    table.doubts, table.layout = doubts, layout
    return table


def _data_rows(table: Table) -> Table:
    """Without empty rows, repeats of the header, comments, and notes under the table."""
    filled, repeats = np.zeros((2, len(table)), np.int64)
    for name, labels in table.columns.items():
        filled += labels.codes >= 0
        if name in labels.levels:
            repeats += labels.codes == labels.levels.index(name)
    keep = (filled > 0) & (repeats < max(1, len(table.columns) - 1, min(2, len(table.columns))))
    if repeated := np.sum((filled > 0) & ~keep):
        table.notes.append(f"left out: repeats of the header ({repeated:,})")
    cautions = []
    if keep.any() and len(table.columns) > 1:
        leading = next(iter(table.columns.values()))
        alone = keep & (filled == 1) & (leading.codes >= 0)
        keep[[at for at in np.flatnonzero(alone) if leading.levels[leading.codes[at]].startswith("# ")]] = (
            False
        )
        notes = _footnotes(keep, alone, leading)
        if notes:
            keep[notes] = False
            cautions.append(
                Finding(
                    "note_under_table",
                    str(table.error(notes, None, "this was taken as a note under the table, not as data.")),
                )
            )
    if not keep.any():
        raise InputError(
            f"{table.source}: there are no rows of data under {listed(table.columns) or 'the header'}. "
            "Give a header, then a row for each record."
        )
    last = np.flatnonzero(keep)[-1:]
    label = next(
        (labels.cells()[0] for labels in table.take(last).columns.values() if labels.codes[0] >= 0), ""
    )
    if _TOTAL.fullmatch(label) and keep.sum() > 1:
        raise table.error(
            last, None, f'"{label}" looks like a summary of the rows above. Delete the row, or rename it.'
        )
    table = table if keep.all() else table.take(np.flatnonzero(keep))
    table.cautions += cautions
    return table


def _footnotes(keep: Mask, alone: Mask, leading: Labels) -> list[int]:
    """The last rows, if each is a lone phrase, set off by an empty row or far longer than any label."""
    data = np.flatnonzero(keep & ~alone)
    if not data.size:
        return []
    tail = [at for at in range(data[-1] + 1, keep.size) if keep[at]]
    longest = max(map(len, leading.take(data).cells())) if tail else 0
    for place, at in enumerate(tail):
        text = leading.levels[leading.codes[at]]
        if " " in text and (not keep[at - 1] or len(text) > 2 * longest + 8):
            return tail[place:]
    return []
