"""One spelling for each cell: no stray spaces, an empty cell for NA, decimal points and ISO dates.

Where a spelling is ambiguous, the rest of the file decides. If it cannot, the column is marked as in
doubt, which stops a run only if the model uses that column.
"""

import datetime
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.inputs.clock import clock_text
from mcmc_engine.inputs.dates import Reading, iso_text, numbered_dates, read_date
from mcmc_engine.inputs.labels import Labels
from mcmc_engine.inputs.schema import Source
from mcmc_engine.inputs.table import Table

MISSING = frozenset(("", "NA", ".", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"))
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))
_FULL_WIDTH_NUMBER = re.compile(r"[-－]?[0-9０-９]+(?:[.．][0-9０-９]+)?")
_UNTIDY = re.compile(r"[^!-~]")
_ODD_NUMBER = re.compile(r"[−–,'’ ]\d|\.\d{3}\.\d")
_GROUPING = r"(?:\d+|[1-9]\d{{0,2}}(?:[ '’{0}]\d{{3}})+)"
_SPELLINGS = {
    name: re.compile(
        rf"[-+−–]?(?:{_GROUPING.format(group)}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )
    for name, mark, group in (("point", ".", ","), ("comma", ",", "."))
}
_TO_PLAIN = {
    "point": str.maketrans("−–", "--", " '’,"),
    "comma": str.maketrans("−–,", "--.", " '’."),
}
_DATE_HEADING = re.compile(r"(?<![a-z])(?:date|DATE)|Date")
_DAY_ZERO = re.compile(r"1899-12-3[01][T ](\d\d:\d\d(?::\d\d)?)(?:Z| ?UTC)?")  # as R shows a workbook's times
_WHOLE_WITH_POINT = re.compile(r"-?\d+\.0+", re.ASCII)


def tidy_text(text: str) -> str:
    text = " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())
    # East Asian keyboards type full-width digits, which would make 2019 two different periods.
    return unicodedata.normalize("NFKC", text) if _FULL_WIDTH_NUMBER.fullmatch(text) else text


def tidy_labels(cells: Any) -> Labels:
    labels = Labels.of(cells)
    texts = list(map(tidy_text, labels.levels)) if _UNTIDY.search("".join(labels.levels)) else labels.levels
    return labels.respelled(
        texts if MISSING.isdisjoint(texts) else ["" if t in MISSING else t for t in texts]
    )


def text_of(cell: Any) -> str:
    """A cell of a spreadsheet or a DataFrame, as a tidy CSV file would hold it."""
    if isinstance(cell, str):
        return cell
    if cell is None or pd.isna(cell) is True:
        return ""
    if isinstance(cell, bool | np.bool_):
        return str(cell).upper()
    if isinstance(cell, float | np.floating):
        return str(cell).removesuffix(".0")
    if isinstance(cell, datetime.timedelta) and 0 <= cell.total_seconds() < 100 * 3600:
        return clock_text(cell.total_seconds() / 60)
    return iso_text(cell) if isinstance(cell, datetime.datetime) else str(cell)


def settle_numbers(table: Table, names: Iterable[str], source: Source, separator: str | None) -> Table:
    """Write these columns' numbers with a decimal point, ungrouped. separator is None for typed cells."""
    columns = {name: table.columns[name] for name in names}
    if source.decimal != "comma" and separator != ";" and not any(map(_has_odd_numbers, columns.values())):
        return table
    numeric = {name: found for name, labels in columns.items() if (found := _spellings(labels.levels))}
    everywhere = {name for found in numeric.values() for name in _proven(found)}
    respelled, doubts, used = {}, {}, set()
    for name, found in numeric.items():
        levels, proven = columns[name].levels, _proven(found)
        unsure = [at for at in found["point"] & found["comma"] if "," in levels[at] or "." in levels[at]]
        marks = {source.decimal} if source.decimal else proven or everywhere
        # A point is a decimal point, unless the file shows signs of a language where it is not.
        if not source.decimal and not any("," in levels[at] for at in unsure) and not proven:
            suspect = "comma" in everywhere or (separator == ";" and not everywhere)
            marks = set() if suspect else {"point"}
        if unsure and len(marks) != 1:
            text = levels[min(unsure)]
            message = (
                f'"{text}" may be a decimal or a number in the thousands. Add "decimal: point" or '
                '"decimal: comma" to this table\'s entry in the config.'
            )
            doubts[name] = str(
                table.error(np.flatnonzero(columns[name].codes == min(unsure))[:1], name, message)
            )
            continue
        order = ("comma", "point") if marks == {"comma"} else ("point", "comma")
        texts = list(levels)
        for mark in reversed(order):
            for at in found[mark]:
                texts[at] = levels[at].translate(_TO_PLAIN[mark])
        respelled[name] = columns[name].respelled(texts)
        used |= proven
    table = table.with_columns(respelled)
    table.doubts = doubts | table.doubts
    if "comma" in used:
        table.notes.append("decimal commas")
    if source.decimal or "comma" in used:
        table.conventions = table.conventions | {"decimal": source.decimal or "comma"}
    return table


def _has_odd_numbers(labels: Labels) -> bool:
    return bool(_ODD_NUMBER.search("\n".join(labels.levels)))


def _spellings(levels: Sequence[str]) -> dict[str, set[int]] | None:
    """For each decimal mark, the levels that are numbers by it. None for a column that is mostly text."""
    found = {
        name: {at for at, text in enumerate(levels) if form.fullmatch(text)}
        for name, form in _SPELLINGS.items()
    }
    return found if 2 * len(found["point"] | found["comma"]) >= max(len(levels), 1) else None


def _proven(found: dict[str, set[int]]) -> set[str]:
    """The decimal marks without which some cell would be no number."""
    return {mark for mark, other in (("point", "comma"), ("comma", "point")) if found[mark] - found[other]}


def drop_needless_points(labels: Labels) -> Labels:
    """pandas writes site 7 as 7.0, in every row, once the column has had a gap."""
    if not all(map(_WHOLE_WITH_POINT.fullmatch, labels.levels)):
        return labels
    texts = [text.partition(".")[0] for text in labels.levels]
    return Labels(texts, labels.codes) if len(set(texts)) == len(texts) else labels


def settle_dates(table: Table, names: Iterable[str], times: Collection[str], source: Source) -> Table:
    """Write these columns' dates as ISO text. Only in `times` does 1-5-19 count as a date."""
    dated: dict[str, list[Reading | None]] = {}
    table = table.with_columns({})
    for name in names:
        table.columns[name] = _without_day_zero(table.columns[name])
        levels, short_years = table.columns[name].levels, name in times or bool(_DATE_HEADING.search(name))
        if short_years and (texts := numbered_dates(levels, has_serials=name.casefold() == "date")):
            dated[name] = [Reading(text, text) for text in texts]
        elif any(read_date(text, short_years) for text in levels[:5]):
            readings = [read_date(text, short_years) for text in levels]
            if 2 * sum(reading is not None for reading in readings) >= len(levels):
                dated[name] = readings
    everywhere = {order for readings in dated.values() for order in _proven_orders(readings)}
    for name, readings in dated.items():
        labels = table.columns[name]
        orders = {source.dates} if source.dates else _proven_orders(readings) or everywhere
        order = min(orders, default="dmy")
        texts = [getattr(reading, order) if reading else "" for reading in readings]
        unsure = [at for at, reading in enumerate(readings) if reading and reading.dmy != reading.mdy]
        bad = [at for at, text in enumerate(texts) if not text]
        if unsure and len(orders) != 1:
            at, message = (
                unsure[0],
                (
                    "is among dates with the day first and dates with the month first. Write them all as "
                    "2019-05-31."
                    if orders
                    else 'may have the day first or the month first. Add "dates: dmy" or "dates: mdy" '
                    "to this table's entry in the config."
                ),
            )
        elif bad:
            at, message = bad[0], "is not a date like the others in this column. Write it as 2019-05-31."
        else:
            table.columns[name] = labels.respelled(texts)
            if len(orders) == 1:
                table.conventions = table.conventions | {"dates": order}
            if unsure:
                table.notes.append(f"{name} has the {'day' if order == 'dmy' else 'month'} first")
            continue
        error = table.error(np.flatnonzero(labels.codes == at)[:1], name, f'"{labels.levels[at]}" {message}')
        table.doubts.setdefault(name, str(error))
    return table


def _without_day_zero(labels: Labels) -> Labels:
    """Times of day that came with the date on which a workbook starts counting."""
    if not all(map(_DAY_ZERO.fullmatch, labels.levels)):
        return labels
    return labels.respelled([_DAY_ZERO.sub(r"\1", level) for level in labels.levels])


def _proven_orders(readings: Sequence[Reading | None]) -> set[str]:
    return {"dmy" if r.dmy else "mdy" for r in readings if r and bool(r.dmy) != bool(r.mdy)}
