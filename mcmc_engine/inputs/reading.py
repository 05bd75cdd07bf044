"""From an entry of a config's `data` to a tidy, long Table. docs/tables.md lists the forms it reads."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from mcmc_engine.errors import InputError, Problems, listed
from mcmc_engine.inputs import cells, wide
from mcmc_engine.inputs.config import Origin
from mcmc_engine.inputs.encoding import decode, read_bytes
from mcmc_engine.inputs.geo import RASTER_SUFFIXES, VECTOR_SUFFIXES
from mcmc_engine.inputs.geo.files import AREA, read_map
from mcmc_engine.inputs.geo.overlay import with_overlays
from mcmc_engine.inputs.grid import Recogniser, read_delimited, table_of_columns
from mcmc_engine.inputs.history_columns import numbered_columns, with_history
from mcmc_engine.inputs.levels import recoded
from mcmc_engine.inputs.limits import MAX_BYTES, refuse_oversize
from mcmc_engine.inputs.schema import Source, check_section
from mcmc_engine.inputs.table import PERIOD_KEYS, PLACE_KEYS, Labels, Table, TableSpec
from mcmc_engine.inputs.workbook import is_workbook, read_workbook

_HISTORIES = ("history", "ch")  # strings of digits and dots, which are no numbers


def read_table(name: str, entry: Any, spec: TableSpec, origin: Origin) -> Table:
    """entry is a path, a DataFrame, or a mapping with the keys of Source."""
    return require_columns(
        read_source(name, source_of(name, entry, origin), spec, origin), name, spec.columns
    )


def source_of(name: str, entry: Any, origin: Origin) -> Source:
    given = entry if isinstance(entry, dict) else {"path": entry}
    source = check_section(given, Source, lambda key, text: origin.error(f"data.{name}.{key}", text))
    if not isinstance(source.path, str | pd.DataFrame | Table):
        raise origin.error(f"data.{name}", f"this needs the path of a table, such as {name}.csv.")
    source.columns = {ours.casefold(): theirs for ours, theirs in source.columns.items()}
    source.confirm = [source.confirm] if isinstance(source.confirm, str) else source.confirm
    return source


def read_source(name: str, source: Source, spec: TableSpec, origin: Origin, alone: bool = False) -> Table:
    """The table with every row, even if it lacks a needed column. alone: no other table joins to it."""
    separator = None
    if isinstance(source.path, Table):
        return _renamed(source.path, source)
    if isinstance(source.path, pd.DataFrame):
        table = table_of_frame(source.path, f'the DataFrame "{name}"')
    elif Path(source.path).suffix.lower() in (*RASTER_SUFFIXES, *VECTOR_SUFFIXES):
        table = _table_of_map(_located(source.path, origin), source, spec)
    else:
        path = _located(source.path, origin)
        content, parser = read_bytes(path, "table", MAX_BYTES), spec.parsers.get(path.suffix.lower())
        if parser:
            table = parser(decode(content, str(path)), str(path))
            table.confirmed = list(source.confirm)
            return recoded(_renamed(table, source), source)
        with _without_collecting():
            if is_workbook(content):
                table = read_workbook(content, str(path), source.sheet, name, _recogniser(spec, source))
            else:
                table, separator = read_delimited(
                    decode(content, str(path)), str(path), _recogniser(spec, source)
                )
    table.confirmed = list(source.confirm)
    table, source = _with_named_history(table, source)
    if spec.reader:
        table = spec.reader.reshape(_renamed(table, source), source, alone)
    else:
        table = wide.lengthen(_renamed(table, source), spec, source, alone)
    if "count" in source.columns and "count" not in table:
        table.name(str(source.columns["count"]))
    return recoded(with_overlays(_settled(table, spec, source, separator), source, origin), source)


def _table_of_map(path: Path, source: Source, spec: TableSpec) -> Table:
    """Cells need no names of their own, and a model that takes an area gets it in km²."""
    frame = read_map(path, source.sheet)
    given = {*source.columns, *(name.casefold() for name in frame)}
    if spec.columns == ("cell",) and "cell" not in given:
        frame["cell"] = np.arange(1, len(frame) + 1)
    if spec.takes("area") and "area" not in given and AREA in frame:
        frame["area"] = frame[AREA]
    return table_of_frame(frame, str(path))


def _with_named_history(table: Table, source: Source) -> tuple[Table, Source]:
    """`columns` may give a history as a list of columns, or as their stem."""
    given = source.columns.get("history")
    if isinstance(given, list):
        names = [table.name(cells.tidy_text(str(name))) for name in given]
    elif given is not None and str(given) not in table:
        names = numbered_columns(table).get(str(given).casefold(), [])
    else:
        names = []
    if not names:
        return table, source
    others = {ours: theirs for ours, theirs in source.columns.items() if ours != "history"}
    return with_history(table, names), msgspec.structs.replace(source, columns=others)


def _located(written: str, origin: Origin) -> Path:
    """A config written on Windows may part its folders with backslashes."""
    path = origin.path(written)
    return origin.path(written.replace("\\", "/")) if "\\" in written and not os.path.exists(path) else path


def require_columns(table: Table, name: str, columns: tuple[str, ...]) -> Table:
    missing = [column for column in columns if column not in table]
    if missing:
        mapping = ", ".join(f"{column}: YourName" for column in missing)
        several = len(missing) > 1
        raise InputError(
            f"{table.source}: the column{'s' * several} {listed(map(_quoted, missing))} "
            f"{'are' if several else 'is'} missing; it has {listed(map(_quoted, table.columns), 20)}. Add "
            f"{'them' if several else 'it'}, or name yours in the config, as "
            f'"{name}: {{path: ..., columns: {{{mapping}}}}}".'
        )
    return table


def _quoted(name: str) -> str:
    return f'"{name[:60]}"'


@contextmanager
def _without_collecting() -> Iterator[None]:
    """A list for each row sets off collections that find nothing, and would double the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _recogniser(spec: TableSpec, source: Source) -> Recogniser:
    theirs = [
        name for given in source.columns.values() for name in (given if isinstance(given, list) else [given])
    ]
    names = {
        cells.tidy_text(str(name)).casefold() for name in (*spec.columns, *spec.optional_columns, *theirs)
    }
    if spec.takes("history"):
        names |= {*_HISTORIES, "freq"}
    stems = (names | set(wide.COUNT_STEMS)) - {"", *PLACE_KEYS} if spec.takes("count") else set()

    def wanted(heading: str) -> bool:
        name = cells.tidy_text(heading[:200]).casefold()
        return name in names or (name[-1:].isdigit() and name.rstrip("0123456789._ -") in stems)

    return wanted


def table_of_frame(frame: pd.DataFrame, source: str) -> Table:
    """A named index counts as a column, and the levels of a heading are joined by dots."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    if frame.empty:
        raise InputError(f"{source}: there are no rows of data. Give a row for each record.")
    refuse_oversize(source, *frame.shape)
    parts = (heading if isinstance(heading, tuple) else (heading,) for heading in frame.columns)
    header = [cells.tidy_text(".".join(filter(None, map(cells.text_of, heading)))) for heading in parts]
    table = table_of_columns(
        header,
        [_labels_of(series) for _, series in frame.items()],
        np.arange(1, len(frame) + 1),
        source,
        "row",
    )
    table.stored_levels = {
        name: list(cells.tidy_labels([cells.text_of(level) for level in series.cat.categories]).levels)
        for name, (_, series) in zip(header, frame.items())
        if isinstance(series.dtype, pd.CategoricalDtype)
    }
    filled = np.any(
        [np.zeros(len(table), bool), *(labels.codes >= 0 for labels in table.columns.values())], axis=0
    )
    if not filled.any():
        raise InputError(f"{source}: every cell is empty. Give a row for each record.")
    table.unfilled_rows = int((~filled).sum())
    return table if filled.all() else table.take(np.flatnonzero(filled))


def _labels_of(series: pd.Series) -> Labels:
    values = series.to_numpy()
    if values.dtype.kind in "iu" or values.dtype in (np.float32, np.float64):
        return Labels.of_numbers(values)
    return cells.tidy_labels([cell if type(cell) is str else cells.text_of(cell) for cell in series.tolist()])


def _renamed(table: Table, source: Source) -> Table:
    """Each column is also there under the model's name. A formula may use either."""
    names, problems = {}, Problems()
    for ours, theirs in source.columns.items():
        heading = cells.tidy_text(str(theirs))
        if ours != "count" or (heading in table and not isinstance(theirs, list)):
            with problems.noting():
                names[ours] = table.name(heading)
    problems.raise_any()
    replaced = [name for name in table.columns if name.casefold() in source.columns]
    if "count" not in names and isinstance(source.columns.get("count"), list):
        replaced = [name for name in replaced if name not in source.columns["count"]]  # type: ignore[operator]
    renamed = table.with_columns({ours: table.columns[theirs] for ours, theirs in names.items()}, replaced)
    renamed.moved |= {ours: table.provenance(theirs) for ours, theirs in names.items()}
    renamed.doubts |= {ours: table.doubts[theirs] for ours, theirs in names.items() if theirs in table.doubts}
    return renamed


def _settled(table: Table, spec: TableSpec, source: Source, separator: str | None) -> Table:
    def spelled(*names: str) -> list[str]:
        theirs = [str(source.columns[name]) for name in names if name in source.columns]
        return [table.name(name) for name in (*names, *theirs) if name in table]

    labels = spelled(*PLACE_KEYS, *_HISTORIES)
    values = [name for name in table.columns if name not in labels]
    times = spelled(*PERIOD_KEYS, "visit", "occasion")
    table = cells.settle_dates(table, values, times, source)
    table = cells.settle_numbers(table, values, source, separator)
    for name in table.columns:
        if name not in table.doubts and name not in spelled(*_HISTORIES):
            table.columns[name] = cells.drop_needless_points(table.columns[name])
    for name in spelled(*spec.columns, *spec.optional_columns):
        for other in table.columns:
            if other != name and other.casefold() == name.casefold():
                table.doubts[name] = f'{table.source}: both "{name}" and "{other}" head a column. Rename one.'
    return table
