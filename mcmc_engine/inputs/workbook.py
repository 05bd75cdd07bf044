"""One sheet of an Excel workbook, as a Table."""

import io
import re
import warnings
import zipfile
from typing import Any

import numpy as np

from mcmc_engine.errors import InputError, listed, suggestion
from mcmc_engine.inputs.cells import text_of
from mcmc_engine.inputs.grid import Recogniser, Rows, table_of_rows
from mcmc_engine.inputs.limits import MAX_BYTES, refuse_oversize
from mcmc_engine.inputs.table import Table

# A formula that no spreadsheet program has worked out. It would pass for an empty cell.
_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_workbook(content: bytes, path: str, sheet: str | int | None, name: str, wanted: Recogniser) -> Table:
    """Without a sheet: the one that has the table's name, or the one with most of the model's headings."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(f"{path}: this unpacks to over {MAX_BYTES / 1e6:.0f} MB. Save the sheet as CSV.")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            chosen = _choose(book.worksheets, path, sheet, name, wanted)
            source = f'{path}, sheet "{chosen.title}"'
            rows = _rows(chosen, source)
        uncalculated = _UNCALCULATED.search(archive.read(chosen._worksheet_path))
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever its ZIP and XML parsers raise
        raise InputError(
            f"{path}: this is not a whole .xlsx workbook, or it has a password. Save it again as .xlsx or "
            "as CSV."
        ) from None
    if uncalculated:
        raise InputError(
            f"{source}, cell {uncalculated[1].decode()}: this formula has no value yet. Open the workbook in "
            "a spreadsheet program, and save it."
        )
    width = max(map(len, rows), default=0)
    refuse_oversize(source, len(rows), width)
    rows = [row + [""] * (width - len(row)) for row in rows]
    return table_of_rows(rows, np.arange(1, len(rows) + 1), source, "row", wanted)


def _choose(sheets: list[Any], path: str, sheet: str | int | None, name: str, wanted: Recogniser) -> Any:
    titled = {each.title.strip().casefold(): each for each in sheets}
    title = str(name if sheet is None else sheet).strip().casefold()
    if title in titled:
        return titled[title]
    if isinstance(sheet, int) and 1 <= sheet <= len(sheets):
        return sheets[sheet - 1]
    if sheet is not None:
        raise InputError(
            f'{path}: there is no sheet "{sheet}". {suggestion(title, (s.title for s in sheets))}'
        )

    def merit(each: Any) -> tuple[int, bool]:
        rows = [list(map(text_of, row)) for row in each.iter_rows(max_row=60, max_col=500, values_only=True)]
        return max((sum(map(wanted, filter(None, row))) for row in rows), default=0), any(map(any, rows))

    merits = list(map(merit, sheets))
    filled = [each for each, own in zip(sheets, merits) if own == max(merits)]
    if len(filled) > 1:
        raise InputError(
            f"{path}: this has the sheets {listed(each.title for each in filled)}. Name one in the "
            f'config, as "{name}: {{path: ..., sheet: {filled[0].title}}}".'
        )
    return filled[0]


def _rows(sheet: Any, source: str) -> Rows:
    # The size that a sheet declares may be wrong either way.
    sheet.reset_dimensions()
    rows, width = [], 1
    for values in sheet.iter_rows(values_only=True):
        row = list(map(text_of, values))
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        width = max(width, len(row))
        refuse_oversize(source, len(rows) if row else 0, width)
    while rows and not rows[-1]:
        rows.pop()
    return rows
