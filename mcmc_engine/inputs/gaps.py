"""Missing values: the codes that stand for them, and what becomes of a covariate that has some."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.cells import text_of, tidy_text
from mcmc_engine.inputs.clock import MINUTES_A_DAY, clock_text, minutes_of, start_of_day
from mcmc_engine.inputs.frame import Column
from mcmc_engine.inputs.labels import Integers, Labels, Mask, Vector, to_number, to_numbers
from mcmc_engine.inputs.schema import Source
from mcmc_engine.inputs.table import HISTORY_COLUMNS, PERIOD_KEYS, PLACE_KEYS, Table

KEYS = (*PLACE_KEYS, *PERIOD_KEYS, "visit", "occasion", "platform")
_NEVER_CODED = (*KEYS, *HISTORY_COLUMNS)  # by a list for the whole table: site 999 is a site
_OF_ANIMALS = ("count", "pass", "group_size")  # no covariates: they are empty where a survey saw nothing
_RATES_OF_VISITS = ("detection", "availability", "distance", "group_size")


def without_codes(table: Table, source: Source) -> Table:
    """With each of the entry's `missing_codes` as an empty cell. −999 also matches −999.0."""
    given = source.missing_codes
    if isinstance(given, dict):
        by_column = {name: codes for column, codes in given.items() for name in _names(table, column, source)}
    else:
        spared = {name for key in _NEVER_CODED for name in source.names_of(key)}
        by_column = {name: given for name in table.columns if name.casefold() not in spared}
    for name, codes in by_column.items():
        texts = {tidy_text(text_of(code)) for code in (codes if isinstance(codes, list) else [codes])} - {""}
        if not texts:
            continue
        labels = table.columns[name]
        numbers = to_numbers([level.replace("−", "-").replace(",", ".") for level in labels.levels])
        is_code = np.isin(numbers, list(map(to_number, texts))) | [text in texts for text in labels.levels]
        if is_code.any():
            cleared = labels.respelled(["" if hit else text for hit, text in zip(is_code, labels.levels)])
            table = table.with_columns({name: cleared})
            table.notes.append(
                f"{name}: {np.sum((cleared.codes < 0) & (labels.codes >= 0)):,} cells hold a missing code"
            )
    return table


def filled_down(table: Table, source: Source) -> Table:
    """An empty cell of the entry's `fill_down` columns takes the value above it."""
    columns = source.fill_down if isinstance(source.fill_down, list) else [source.fill_down]
    for name in (name for column in columns for name in _names(table, column, source)):
        labels = table.columns[name]
        rows = np.maximum.accumulate(np.where(labels.codes >= 0, np.arange(len(table)), -1))
        table = table.with_columns({name: labels.take(rows)})
        table.notes.append(f"{name}: {np.sum((labels.codes < 0) & (rows >= 0)):,} cells were filled down")
    return table


def _names(table: Table, column: str, source: Source) -> list[str]:
    return [table.name(name) for name in source.names_of(column) if name in table] or [table.name(column)]


def covariates_of(table: Table, formulas: Mapping[str, str]) -> dict[str, bool]:
    """The columns that a formula names, and whether only detection does, and so each visit has its own."""
    found = {}
    for name in table.columns:
        word = re.compile(rf"(?<![\w.\"']){re.escape(name)}(?![\w.(\"'])", re.IGNORECASE)
        rates = [rate for rate, text in formulas.items() if word.search(text)]
        if rates and name.casefold() not in (*KEYS, *_OF_ANIMALS) and name not in table.doubts:
            found[name] = all(rate.startswith(_RATES_OF_VISITS) for rate in rates)
    return found


def choices_for(name: str, table: Table, source: Source) -> tuple[str, ...]:
    """Only visits and sites can be dropped."""
    has_own_rows = name == "counts" and "count" in table and source.absent_rows != "zero"
    return ("drop", "mean") if has_own_rows or name in ("visits", "sites") else ("mean",)


def cure_for_gap(column: Column) -> str:
    choices = column.table.gap_choices if column.table else ()
    if _mean(column.labels.take(np.flatnonzero(column.labels.codes >= 0))) is None:
        choices = tuple(choice for choice in choices if choice != "mean")
    keys = " or ".join(f'"missing_covariates: {choice}"' for choice in choices)
    return f"Fill it in, or add {keys} to this table's entry in the config." if keys else "Fill it in."


def _units(table: Table, name: str, is_of_visit: bool) -> Integers:
    """For each row, a number that the rows share if they have one value of this covariate between them."""
    keys = [key for key in KEYS if key in table]
    if "occasion" in keys and "animal" in keys:
        groupings = [["animal"], ["period"], ["period", "occasion"]]
    elif "count" in table and not is_of_visit:
        groupings = [
            keys[:1],
            [key for key in keys if key in PERIOD_KEYS],
            [key for key in keys if key != "visit"],
        ]
    else:
        groupings = []
    for fewer in (fewer for fewer in groupings if fewer and set(fewer) <= set(keys)):
        units = table.key_of(*fewer)
        if not table.columns[name].one_row_each(units, units.max() + 1)[1].size:
            return units
    return table.key_of(*keys) if keys else np.arange(len(table))


def _lacking(table: Table, name: str, units: Integers) -> Mask:
    return np.bincount(units, table.columns[name].codes >= 0)[units] == 0


def with_gaps_dropped(table: Table, formulas: Mapping[str, str], role: str) -> tuple[Table, Mask]:
    """The table, with a missed visit wherever a visit's covariate is empty; and the rows to keep."""
    if role not in ("counts", "visits", "sites"):
        raise InputError(
            f'{table.source}: only visits and sites can be dropped. Use "missing_covariates: mean" here.'
        )
    kept, has_counts = np.ones(len(table), bool), role == "counts" and "count" in table
    for name, is_of_visit in covariates_of(table, formulas).items():
        units = _units(table, name, is_of_visit)
        lacking = _lacking(table, name, units) & kept
        if has_counts and is_of_visit:
            lacking &= table["count"].codes >= 0
        if not lacking.any():
            continue
        if role == "counts" and not has_counts:
            raise InputError(
                f'{table.source}: a record cannot be dropped for lack of "{name}", since its survey would '
                'then count too few. Keep that column in the "visits" table.'
            )
        if has_counts and is_of_visit:
            rows = np.where(lacking, -1, np.arange(len(table)))
            table = table.with_columns({"count": table["count"].take(rows)})
        else:
            table, kept = table.with_columns({}), kept & ~lacking
        what = "visits" if role == "visits" or (role == "counts" and is_of_visit) else "sites"
        table.treated.append(f"{np.unique(units[lacking]).size:,} {what} were dropped for lack of {name}")
    return table, kept


def with_means(table: Table, formulas: Mapping[str, str]) -> Table:
    """Each gap of a covariate is the mean over the visits made, or over the sites for one of sites."""
    made = table["count"].codes >= 0 if "count" in table else np.ones(len(table), bool)
    for name, is_of_visit in covariates_of(table, formulas).items():
        labels, units = table.columns[name], _units(table, name, is_of_visit)
        counted = made if is_of_visit else np.ones(len(table), bool)
        lacking = _lacking(table, name, units) & counted
        known = np.flatnonzero((labels.codes >= 0) & counted)
        if not lacking.any() or not known.size:
            continue
        rows = known[np.unique(units[known], return_index=True)[1]]
        animals = next(
            (abs(table.numbers(n))[rows] for n in ("frequency", "freq") if n in table and n != name), None
        )
        mean = _mean(labels.take(rows), animals if animals is not None and animals.any() else None)
        if mean is None:
            message = (
                "this is empty, and the column holds text, which has no mean. Fill it in, or use "
                '"missing_covariates: drop".'
            )
            raise table.error(np.flatnonzero(lacking), name, message)
        table = table.with_columns({name: Labels.of(np.where(lacking, mean, labels.cells()))})
        table.treated.append(
            f"{np.unique(units[lacking]).size:,} gaps in {name} were filled with its mean, {mean}"
        )
    return table


def _mean(labels: Labels, weights: Vector | None = None) -> str | None:
    """Of numbers, times of day or dates; None for other text."""
    minutes = minutes_of(labels)
    minutes += MINUTES_A_DAY * (minutes < start_of_day(minutes[np.isfinite(minutes)]))
    forms: list[tuple[Vector, Callable[[float], str]]] = [
        (labels.numbers(), "{:.12g}".format),
        (minutes, lambda minute: clock_text(minute % MINUTES_A_DAY)),
        (labels.days(), lambda day: str(np.datetime64(round(day), "D"))),
    ]
    for values, write in forms:
        if values.size and np.isfinite(values).all():
            return write(float(np.average(values, weights=weights)))
    return None
