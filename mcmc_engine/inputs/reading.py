"""From an entry of a config's `data` to a Table."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.errors import InputError, suggestion
from mcmc_engine.inputs.config import Origin
from mcmc_engine.inputs.table import Labels, Table, TableSpec

_MISSING = ("NA", ".")
_SOURCE_KEYS = ("path", "columns")


def read_table(name: str, source: Any, spec: TableSpec, origin: Origin) -> Table:
    """source is a path, a DataFrame, or {path: either of those, columns: {our name: the file's}}."""
    entry = source if isinstance(source, dict) else {"path": source}
    for key in entry:
        if key not in _SOURCE_KEYS:
            raise origin.error(f"data.{name}.{key}", f"there is no such key. {suggestion(key, _SOURCE_KEYS)}")
    path, renamed = entry.get("path"), entry.get("columns") or {}
    if not isinstance(renamed, dict):
        raise origin.error(f"data.{name}.columns", "write this as {site: Plot, count: n}.")
    if isinstance(path, Table):
        table = path
    elif isinstance(path, pd.DataFrame):
        table = table_of_frame(path, f'the DataFrame "{name}"')
    elif isinstance(path, str):
        table = read_file(origin.folder / path, spec)
    else:
        raise origin.error(f"data.{name}", f"this must be the path of a table, such as {name}.csv.")
    columns = table.columns | {ours: table[str(theirs)] for ours, theirs in renamed.items()}
    table = Table(table.source, columns, table.lines, table.unit)
    for column in spec.columns:
        if column not in table:
            raise InputError(
                f'{table.source}: the column "{column}" is missing; it has {", ".join(table.columns)}. Add it, or '
                f'name yours in the config, as "{name}: {{path: ..., columns: {{{column}: YourName}}}}".'
            )
    return table


def read_file(path: Path, spec: TableSpec) -> Table:
    try:
        text = path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: cannot read this table ({error.strerror}). Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: this is not UTF-8 text. Save it as CSV (UTF-8).") from None
    if path.suffix.lower() in spec.parsers:
        return spec.parsers[path.suffix.lower()](text, str(path))
    reader = csv.reader(io.StringIO(text))
    rows = [(reader.line_num, row) for row in reader if any(row)]
    if len(rows) < 2:
        raise InputError(f"{path}: there are no rows of data. Give a header, then a row for each record.")
    header = [name.strip() for name in rows[0][1]]
    for line, row in rows:
        if len(row) != len(header):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under {len(header)} headings. Check its commas."
            )
    columns = zip(*(row for _, row in rows[1:]))
    lines = np.array([line for line, _ in rows[1:]], np.int64)
    return Table(str(path), {name: _clean(cells) for name, cells in zip(header, columns)}, lines)


def table_of_frame(frame: pd.DataFrame, source: str) -> Table:
    columns = {str(name).strip(): _clean([_text(cell) for cell in frame[name].tolist()]) for name in frame}
    return Table(source, columns, np.arange(1, len(frame) + 1), unit="row")


def _text(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _clean(cells: Any) -> Labels:
    stripped = (cell.strip() for cell in cells)
    return Labels.of(["" if cell in _MISSING else cell for cell in stripped])
