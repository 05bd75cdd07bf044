"""The sheets of an .xlsx, .xls or .ods workbook, as rows of text."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple
from xml.etree import ElementTree

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.cells import text_of
from mcmc_engine.inputs.grid import Rows
from mcmc_engine.inputs.limits import MAX_BYTES, refuse_oversize

UNCALCULATED = "#UNCALCULATED "  # and then the cell's name: a formula that no program has worked out
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FORMULA = re.compile(rb'<c r="([A-Z]+)(\d+)"([^>]*)><f[^<]*(?:</f>)?(?:<v ?/>|<v>([^<]*)</v>)?</c>')
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')
_HIDDEN_ROW = re.compile(rb'<row [^>]*hidden="(?:1|true)"')
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"


class Merge(NamedTuple):
    """Cells merged down a column, counted from 0."""

    column: int
    first_row: int
    last_row: int


class Extras(NamedTuple):
    """What a sheet holds besides its values."""

    merges: list[Merge]
    replaced: dict[tuple[int, int], str]  # by row and column: cells whose value would mislead
    hidden_rows: int = 0


@dataclass
class Sheet:
    title: str
    is_hidden: bool
    values: Callable[[], Iterable[Iterable[Any]]]
    extras: Callable[[], Extras]
    counts_from_1904: bool = False

    def rows(self, source: str, most: int | None = None) -> Rows:
        """Without the empty cells that end each."""
        rows, width = [], 1
        for values in islice(self.values(), most):
            row = list(map(text_of, values))
            while row and not row[-1]:
                row.pop()
            rows.append(row)
            width = max(width, len(row))
            refuse_oversize(source, len(rows) if row else 0, width)
        return rows


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLE))


def open_sheets(content: bytes, path: str) -> list[Sheet]:
    if content.startswith(_OLE):
        return _xls_sheets(content)
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise InputError(f"{path}: this unpacks to over {MAX_BYTES / 1e6:.0f} MB. Save the sheet as CSV.")
    if "content.xml" in archive.namelist():
        return _ods_sheets(content, archive, path)
    return _xlsx_sheets(content, archive)


def _xlsx_sheets(content: bytes, archive: zipfile.ZipFile) -> list[Sheet]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    is_stale = any(
        re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read(name))
        for name in archive.namelist()
        if name.endswith("workbook.xml")
    )
    sheets = []
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the size that a sheet declares may be wrong either way
        values = partial(sheet.iter_rows, values_only=True)
        extras = partial(_xlsx_extras, archive, sheet._worksheet_path, is_stale)
        sheets.append(
            Sheet(sheet.title, sheet.sheet_state != "visible", values, extras, book.epoch.year == 1904)
        )
    return sheets


def _xlsx_extras(archive: zipfile.ZipFile, member: str, is_stale: bool) -> Extras:
    """In a stale workbook, which asks to be calculated when opened, 0 stands in for a formula's value."""
    from openpyxl.utils import column_index_from_string

    xml = archive.read(member)
    formulas = [(c.decode(), int(row), kind, value) for c, row, kind, value in _FORMULA.findall(xml)]
    calculated = {column for column, _, _, value in formulas if value not in (b"", b"0")}
    replaced = {
        (row - 1, column_index_from_string(column) - 1): f"{UNCALCULATED}{column}{row}"
        for column, row, kind, value in formulas
        if (not value and b't="str"' not in kind) or (is_stale and value == b"0" and column not in calculated)
    }
    merges = [
        Merge(column_index_from_string(column.decode()) - 1, int(first) - 1, int(last) - 1)
        for column, first, last in _MERGED.findall(xml)
    ]
    return Extras(merges, replaced, len(_HIDDEN_ROW.findall(xml)))


def _xls_sheets(content: bytes) -> list[Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode) + datetime.timedelta(seconds=0.5)
            return moment.time().replace(microsecond=0) if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def values(sheet: Any) -> Iterator[Iterator[Any]]:
        return (map(value, row) for row in sheet.get_rows())

    def extras(sheet: Any) -> Extras:
        merges = [Merge(column, first, stop - 1) for first, stop, column, _ in sheet.merged_cells]
        return Extras(merges, {}, sum(row.hidden for row in sheet.rowinfo_map.values()))

    return [
        Sheet(
            each.name, each.visibility != 0, partial(values, each), partial(extras, each), book.datemode == 1
        )
        for each in book.sheets()
    ]


def _ods_sheets(content: bytes, archive: zipfile.ZipFile, path: str) -> list[Sheet]:
    import python_calamine

    # The library would build every repeat of a cell, so the size is looked at first.
    tables = ElementTree.fromstring(archive.read("content.xml")).iter(f"{_ODS}table")
    extras = {table.get(f"{_ODS}name"): _ods_extras(table, path) for table in tables}
    book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    return [
        Sheet(
            each.name,
            each.visible != python_calamine.SheetVisibleEnum.Visible,
            partial(book.get_sheet_by_name(each.name).to_python, skip_empty_area=False),
            partial(extras.__getitem__, each.name),
        )
        for each in book.sheets_metadata
    ]


def _ods_extras(table: ElementTree.Element, path: str) -> Extras:
    """The library tells of no merged cells, and gives an error such as #REF! as an empty cell."""
    merges, replaced, row = [], {}, 0
    for line in table.iter(f"{_ODS}table-row"):
        column, height = 0, int(line.get(f"{_ODS}number-rows-repeated", 1))
        for cell in line:
            width = int(cell.get(f"{_ODS}number-columns-repeated", 1))
            if len(cell) or any(key.endswith("value-type") for key in cell.attrib):
                refuse_oversize(path, row + height, column + width)
            if (span := int(cell.get(f"{_ODS}number-rows-spanned", 1))) > 1:
                merges.append(Merge(column, row, row + span - 1))
            if cell.get(_ODS_TYPE) == "error":
                replaced[row, column] = "".join(cell.itertext())
            elif f"{_ODS}formula" in cell.attrib and not any("value" in key for key in cell.attrib):
                replaced[row, column] = f"{UNCALCULATED}{column + 1} of row {row + 1}"
            column += width
        row += height
    return Extras(merges, replaced)
