"""From an entry of a config's `data` to a tidy, long Table. docs/tables.md lists the forms it reads."""

from typing import Any

import msgspec
import numpy as np
import pandas as pd

from mcmc_engine.errors import InputError, Problems, listed
from mcmc_engine.inputs import cells, wide
from mcmc_engine.inputs.config import Origin
from mcmc_engine.inputs.data_frames import table_of_frame as table_of_frame
from mcmc_engine.inputs.files import read_parts
from mcmc_engine.inputs.gaps import filled_down, without_codes
from mcmc_engine.inputs.geo.overlay import with_overlays
from mcmc_engine.inputs.headers import Recogniser
from mcmc_engine.inputs.history_columns import numbered_columns, with_history
from mcmc_engine.inputs.levels import recoded
from mcmc_engine.inputs.schema import Source, check_section
from mcmc_engine.inputs.stacking import stacked, with_names_as_column
from mcmc_engine.inputs.table import HISTORY_COLUMNS, PERIOD_KEYS, PLACE_KEYS, Table, TableSpec

_DAYS_TO_1904 = 1462  # from 1900, as Excel counts them


def read_table(name: str, entry: Any, spec: TableSpec, origin: Origin) -> Table:
    """entry is a path, a DataFrame, or a mapping with the keys of Source."""
    return require_columns(
        read_source(name, source_of(name, entry, origin), spec, origin), name, spec.columns
    )


def source_of(name: str, entry: Any, origin: Origin) -> Source:
    given = entry if isinstance(entry, dict) else {"path": entry}
    source = check_section(given, Source, lambda key, text: origin.error(f"data.{name}.{key}", text))
    is_list = isinstance(source.path, list) and {type(path) for path in source.path} == {str}
    if not is_list and not isinstance(source.path, str | pd.DataFrame | Table):
        raise origin.error(f"data.{name}", f"this needs the path of a table, such as {name}.csv.")
    source.columns = {ours.casefold(): theirs for ours, theirs in source.columns.items()}
    source.confirm = [source.confirm] if isinstance(source.confirm, str) else source.confirm
    return source


def read_source(name: str, source: Source, spec: TableSpec, origin: Origin, alone: bool = False) -> Table:
    """The table with every row, even if it lacks a needed column. alone: no other table joins to it."""
    if isinstance(source.path, Table):
        return _renamed(source.path, source)
    parts = read_parts(name, source, spec, origin, _recogniser(spec, source))
    tables = with_names_as_column(parts, source, spec)
    for table in tables:
        table.confirmed = list(source.confirm)
    if all(part.is_parsed for part in parts):
        return recoded(without_codes(stacked([_renamed(table, source) for table in tables]), source), source)
    table = stacked([_long(table, spec, source, alone and len(parts) == 1) for table in tables])
    separators = [part.separator for part in parts]
    table = _settled(without_codes(table, source), spec, source, ";" if ";" in separators else separators[0])
    return _with_years_as_periods(recoded(with_overlays(table, source, origin), source), source)


def _long(table: Table, spec: TableSpec, source: Source, alone: bool) -> Table:
    """One file or sheet, under the model's names and with a row for each record."""
    if "history" in source.columns and not isinstance(source.missing_codes, dict):
        table = without_codes(table, source)
    table, source = _with_named_history(table, source)
    table = filled_down(_renamed(table, source), source)
    if spec.reader:
        table = spec.reader.reshape(table, source, alone)
    else:
        table = wide.with_row_names_as_sites(wide.lengthen(table, spec, source, alone), spec)
    for ours, theirs in source.columns.items():
        if ours not in table and (ours == "count" or not spec.reader):
            table.name(str(theirs))
    if table.layout.counts_from_1904 and "date" in table:
        labels = table.peek("date")
        if all(level.isdecimal() and len(level) == 5 for level in labels.levels):
            serials = [str(int(level) + _DAYS_TO_1904) for level in labels.levels]
            table = table.with_columns({"date": labels.respelled(serials)})
    return table


def _with_years_as_periods(table: Table, source: Source) -> Table:
    column = source.period_from_year
    if column is None:
        return table
    dates = table[column]
    table.refuse(np.isnan(dates.days()), column, '"{}" is not a date, so it gives no period. Correct it.')
    table = table.with_columns({"period": dates.respelled([date[:4] for date in dates.levels])})
    table.moved["period"] = table.provenance(column)
    table.notes.append(f"the period is the year of {column}")
    return table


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


def _recogniser(spec: TableSpec, source: Source) -> Recogniser:
    theirs = [
        name for given in source.columns.values() for name in (given if isinstance(given, list) else [given])
    ]
    names = {
        cells.tidy_text(str(name)).casefold() for name in (*spec.columns, *spec.optional_columns, *theirs)
    }
    if spec.takes("history"):
        names |= {*HISTORY_COLUMNS, "freq"}
    stems = (names | set(wide.COUNT_STEMS)) - {"", *PLACE_KEYS} if spec.takes("count") else set()

    def wanted(heading: str) -> bool:
        name = cells.tidy_text(heading[:200]).casefold()
        return name in names or (name[-1:].isdigit() and name.rstrip("0123456789._ -") in stems)

    return wanted


def _renamed(table: Table, source: Source) -> Table:
    """Each column is also there under the model's name. A formula may use either."""
    names, problems = {}, Problems()
    for ours, theirs in source.columns.items():
        heading = cells.tidy_text(str(theirs))
        is_wide = isinstance(theirs, list) or (
            heading not in table and (ours == "count" or wide.has_stem(table, heading))
        )
        if not is_wide:
            with problems.noting():
                names[ours] = table.name(heading)
    problems.raise_any()
    replaced = [name for name in table.columns if name.casefold() in source.columns]
    if "count" not in names and isinstance(source.columns.get("count"), list):
        replaced = [name for name in replaced if name not in source.columns["count"]]  # type: ignore[operator]
    renamed = table.with_columns({ours: table.columns[theirs] for ours, theirs in names.items()}, replaced)
    renamed.layout.renamed |= set(names.values())
    renamed.moved |= {ours: table.provenance(theirs) for ours, theirs in names.items()}
    renamed.doubts |= {ours: table.doubts[theirs] for ours, theirs in names.items() if theirs in table.doubts}
    return renamed


def _settled(table: Table, spec: TableSpec, source: Source, separator: str | None) -> Table:
    def spelled(*names: str) -> list[str]:
        theirs = [str(source.columns[name]) for name in names if name in source.columns]
        return [table.name(name) for name in (*names, *theirs) if name in table]

    labels = spelled(*PLACE_KEYS, *HISTORY_COLUMNS)
    values = [name for name in table.columns if name not in labels]
    times = spelled(*PERIOD_KEYS, "visit", "occasion")
    table = cells.settle_dates(table, values, times, source)
    table = cells.settle_numbers(table, values, source, separator)
    for name in table.columns:
        if name not in table.doubts and name not in spelled(*HISTORY_COLUMNS):
            table.columns[name] = cells.drop_needless_points(table.columns[name])
    for name in spelled(*spec.columns, *spec.optional_columns):
        for other in table.columns:
            if other != name and other.casefold() == name.casefold():
                table.doubts[name] = f'{table.source}: both "{name}" and "{other}" head a column. Rename one.'
    return table
