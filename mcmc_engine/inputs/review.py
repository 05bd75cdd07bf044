"""A look at each column that a model read, for what is legal but seldom meant."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from mcmc_engine.errors import Finding, listed
from mcmc_engine.inputs.gaps import KEYS
from mcmc_engine.inputs.labels import Labels, Mask, Vector
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Table, as_yaml

_PLACEHOLDER = re.compile(
    r"n\.?[ad]\.?|n/[ad]|[-–—?*_.]+|#[a-z/0]+[!?]|err:\d+|"
    r"missing|no ?data|not recorded|null|nan|-9{2,}|-?inf",
    re.IGNORECASE,
)
_NINES = re.compile(r"-?9{2,}(\.9+)?|-9|-?9{2,}[78]|-?8{3,}|-7{3,}")
_OTHER_CODES = (-32768, -32767, 32767, 65535, -(2**31))
_FILL_VALUE = 1e19  # GIS and NetCDF files mark gaps with 1e20, 9.97e36 or −3.4e38
_OUTLYING = 20  # times the next largest count
_LONGEST_SEASON = 270  # days
_NOT_COVARIATES = ("history", "ch", "frequency", "freq", "released")


def review(study: Study) -> None:
    """Add the warnings that depend on which columns were used."""
    for table in study.tables.values():
        used = table.used_headings()
        counted = set(table.provenance("count").headings.levels) if "count" in table else set()
        due = [finding for heading, finding in table.if_used.items() if heading.casefold() in used]
        due += [finding for heading, finding in table.if_unused.items() if heading.casefold() not in used]
        due += [finding for heading, finding in table.if_counted.items() if heading in counted]
        # The run file keeps these with the table, since it does not keep the file.
        table.cautions += [finding for finding in due if finding not in table.cautions]
        study.add_cautions(finding for finding in due if finding.code not in table.confirmed)
        for name in [name for name in table.columns if name.casefold() in table.used]:
            if name not in table.doubts and name.casefold() not in _NOT_COVARIATES:
                study.add_cautions(_of_column(table, name))
        study.notes += [Finding("missing_covariates", f"{table.source}: {text}.") for text in table.treated]
    if "counts" in study.tables:
        study.add_cautions(_long_seasons(study.tables["counts"]))


def loosely(label: str) -> str:
    """The same for labels that differ in case, spacing, leading zeros or a closing stop."""
    plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".,;")
    words = re.findall(r"\d+|[^\d\s_]+", re.sub(r"(?<=[^\W\d])-(?=\w)", " ", plain))
    return re.sub(r"(?<=\D) | (?=\D)", "", " ".join(word.lstrip("0") or "0" for word in words))


def _of_column(table: Table, name: str) -> Iterator[Finding]:
    labels, is_key = table.columns[name], name.casefold() in KEYS
    if not is_key and "count" in table:  # a missed visit may hold anything
        labels = labels.take(np.where(table.peek("count").codes >= 0, np.arange(len(table)), -1))
    used = labels.used()
    levels = [labels.levels[code] for code in used]
    numbers = Labels(labels.levels, used).numbers()
    is_numeric = bool(np.isfinite(numbers).all())
    if not is_numeric or (is_key and any(level.startswith("0") for level in levels)):
        yield from _twins(table, name, levels)
    if is_key:
        return
    if is_numeric:
        is_code = are_missing_codes(levels, numbers)
    else:
        is_code = np.array([bool(_PLACEHOLDER.fullmatch(level)) for level in levels])
    if is_code.any():
        yield from _codes(table, name, labels, used[is_code], is_numeric)
    elif is_numeric and name.casefold() == "count":
        yield from _outlying_counts(table, labels)
    elif is_numeric and _are_clock_readings(numbers):
        text = (
            f"{listed(levels, 3)} are read as plain numbers, but look like times of day, where 700 follows "
            "659. Write them as 06:59."
        )
        yield from table.query("clock_as_number", str(table.error([], name, text)))


def _twins(table: Table, name: str, levels: list[str]) -> list[Finding]:
    labels, kinds = table.columns[name], dict[str, list[str]]()
    for level in levels:
        kinds.setdefault(loosely(level), []).append(level)
    twins = [kind for kind in kinds.values() if len(kind) > 1]
    if not twins:
        return []
    sizes = dict(zip(labels.levels, np.bincount(labels.codes + 1, minlength=len(labels.levels) + 1)[1:]))
    changes = {level: max(kind, key=sizes.__getitem__) for kind in twins for level in kind}
    changes = {rare: usual for rare, usual in changes.items() if rare != usual}
    rare, usual = next(iter(changes.items()))
    more = f", as are {len(changes) - 1:,} more such pairs" if len(changes) > 1 else ""
    cure = ", ".join(f"{as_yaml(old)}: {as_yaml(new)}" for old, new in list(changes.items())[:10])
    text = (
        f'"{rare}" and "{usual}" are taken as two labels{more}. If they are one, spell them alike, or add '
        f'"recode: {{{as_yaml(name)}: {{{cure}}}}}" to this table\'s entry in the config.'
    )
    return table.query(
        "similar_levels", str(table.error(np.flatnonzero(labels.recode(list(changes)) >= 0), name, text))
    )


def are_missing_codes(levels: list[str], numbers: Vector) -> Mask:
    """A number such as −999 is a code if it stands apart from the others."""
    is_code = np.isin(numbers, _OTHER_CODES) | (abs(numbers) >= _FILL_VALUE)
    for at in np.flatnonzero(abs(numbers) >= 9):
        if levels[at].lstrip("-")[:1] in "789":
            is_code[at] |= bool(_NINES.fullmatch(f"{numbers[at]:.10g}"))
    found = np.zeros(numbers.size, bool)
    # From the most ordinary outward, since 99 among counts of 50 to 120 is one of them.
    for at in sorted(np.flatnonzero(is_code), key=lambda at: abs(numbers[at])):
        rest = numbers[~is_code]
        if not rest.size:
            return found
        low, high, code = rest.min(), rest.max(), numbers[at]
        reach = (high - low) * (1 if abs(code) > 900 else 2)
        found[at] = code > max(high + reach, 2 * high) or code < min(low - reach, 2 * low) or code < 0 <= low
        is_code[at] = found[at]
    return found


def _codes(table: Table, name: str, labels: Labels, codes: np.ndarray, is_numeric: bool) -> list[Finding]:
    texts = [labels.levels[code] for code in codes]
    text = (
        f"{listed(map(as_yaml, texts))} is taken as {'a number' if is_numeric else 'a level'}, but looks "
        f'like a code for a missing value. If it is, add "missing_codes: {{{as_yaml(name)}: '
        f"[{', '.join(map(as_yaml, texts))}]}}\" to this table's entry in the config."
    )
    return table.query(
        "missing_code", str(table.error(np.flatnonzero(np.isin(labels.codes, codes)), name, text))
    )


def _outlying_counts(table: Table, labels: Labels) -> list[Finding]:
    """A few counts far above all others: a slip of the finger, or a year in the wrong place."""
    counts = labels.numbers()
    ordered = np.sort(counts[np.isfinite(counts)])
    jumps = np.flatnonzero(ordered[1:] > _OUTLYING * np.maximum(ordered[:-1], 2))
    if not jumps.size or jumps[-1] + 1 < max(0.9 * ordered.size, 10):
        return []
    usual = ordered[jumps[-1]]
    text = f"{ordered[-1]:,.0f} is far above the other counts, which reach {usual:,.0f}. Check it."
    return table.query("outlying_count", str(table.error(np.flatnonzero(counts > usual), "count", text)))


def _are_clock_readings(numbers: Vector) -> bool:
    """Of 20 other numbers, all would end below 60 once in 27,000 columns; round ones prove nothing."""
    in_range = (numbers == np.floor(numbers)) & (numbers >= 0) & (numbers < 2400) & (numbers % 100 < 60)
    return bool(in_range.all() and np.sum(numbers % 50 > 0) >= 20 and np.ptp(numbers) > 160)


def _long_seasons(table: Table) -> list[Finding]:
    """The visits of a site in one period are taken to count the same animals."""
    keys = [key for key in ("site", "period") if key in table]
    if "visit" not in table or not keys:
        return []
    unit = table.key_of(*keys)
    for name in table.columns:
        is_year = name.casefold() in ("year", "yr")
        if name in table.doubts or not (is_year or name.casefold() == "visit" or "date" in name.casefold()):
            continue
        labels = table.columns[name]
        times = labels.numbers() if is_year else labels.days()
        first, last = np.full((2, unit.max() + 1), np.nan)
        np.fmin.at(first, unit, times)
        np.fmax.at(last, unit, times)
        long = np.flatnonzero(last - first > (0 if is_year else _LONGEST_SEASON))
        # A winter's visits straddle two years.
        if long.size and not (is_year and "period" in table and np.nanmax(last - first) == 1):
            ends = [labels.cells()[(unit == long[0]) & (times == end[long[0]])][0] for end in (first, last)]
            cure = (
                f"columns: {{period: {as_yaml(name)}}}" if is_year else f"period_from_year: {as_yaml(name)}"
            )
            text = (
                f"{table.source}: the visits of {table.name_row(int(np.argmax(unit == long[0])), *keys)} run "
                f"from {ends[0]} to {ends[1]}, and are taken as one season, in which no animal comes or "
                f'goes. For a period in each year, add "{cure}" to this table\'s entry in the config.'
            )
            return table.query("season_spans_years", text)
    return []
