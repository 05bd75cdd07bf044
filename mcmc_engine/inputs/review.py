"""Once a model has read its tables: a look at each column that it read, and at each that it did not."""

from collections.abc import Iterator

import numpy as np

from mcmc_engine.errors import Finding, listed
from mcmc_engine.inputs import suspects
from mcmc_engine.inputs.closure import query_long_seasons
from mcmc_engine.inputs.gaps import KEYS
from mcmc_engine.inputs.labels import Integers, Labels, as_yaml
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.summary_rows import query_pooled_groups
from mcmc_engine.inputs.table import HISTORY_COLUMNS, PERIOD_KEYS, Table
from mcmc_engine.inputs.unread_columns import query_unread_columns

_OUTLYING = 20  # times the next largest count
_LONG_BREAK = 20  # periods; a longer one, to a single period, may be a slip such as 2102 for 2012
_COUNTS = ("count", "group_size")
_NUMBERS_OF_ANIMALS = ("frequency", "freq", "released")  # which vary widely, and may be negative
_OF_NESTS = ("young", "broods")
_LEAST_CODE_OF_ANIMALS = 999


def review(study: Study) -> None:
    """Add the warnings that depend on which columns were used."""
    for role, table in study.tables.items():
        used = table.used_headings()
        numbers = [name for name in (*_COUNTS, *_NUMBERS_OF_ANIMALS, *_OF_NESTS) if name in table]
        counted = {heading for name in numbers for heading in table.provenance(name).headings.levels}
        due = [finding for heading, finding in table.if_used.items() if heading.casefold() in used]
        due += [finding for heading, finding in table.if_unused.items() if heading.casefold() not in used]
        due += [finding for heading, finding in table.if_counted.items() if heading in counted]
        # The run file keeps these with the table, since it does not keep the file.
        table.cautions += [finding for finding in due if finding not in table.cautions]
        study.add_cautions(finding for finding in due if finding.code not in table.confirmed)
        for name in [name for name in table.columns if name.casefold() in table.used]:
            if name not in table.doubts and name.casefold() not in HISTORY_COLUMNS:
                study.add_cautions(
                    _of_key(table, name) if name.casefold() in KEYS else _of_values(table, name)
                )
        study.add_cautions(query_unread_columns(table, role))
        study.add_cautions(query_pooled_groups(table))
        study.notes += [Finding("missing_covariates", f"{table.source}: {text}.") for text in table.treated]
    if "counts" in study.tables:
        study.add_cautions(query_long_seasons(study.tables["counts"]))


def _query(table: Table, code: str, name: str, bad: np.ndarray, text: str) -> list[Finding]:
    return table.query(code, str(table.error(np.flatnonzero(bad), name, text)))


def _of_key(table: Table, name: str) -> Iterator[Finding]:
    labels = table.columns[name]
    numbers = Labels(labels.levels, labels.used()).numbers()
    if not np.isfinite(numbers).all() or any(level.startswith("0") for level in labels.levels):
        yield from _twins(table, name, labels)
    if name.casefold() != "platform" and (codes := suspects.unidentified(labels)).size:
        text = (
            f'"{labels.levels[codes[0]]}" is taken as the name of one {name}, but seems to say that nobody '
            "knows which it was. Correct these rows, or delete them."
        )
        yield from _query(table, "unidentified_label", name, np.isin(labels.codes, codes), text)
    if name.casefold() in PERIOD_KEYS and np.isfinite(numbers).all():
        yield from _outlying_period(table, name, np.sort(numbers))


def _outlying_period(table: Table, name: str, periods: np.ndarray) -> list[Finding]:
    """One far from all the others, and with fewer rows than they have, or with one."""
    values = table.columns[name].numbers()
    for end, rest in ((0, periods[1:]), (-1, periods[:-1])):
        if rest.size < 3 or abs(rest[end] - periods[end]) <= max(_LONG_BREAK, 3 * np.ptp(rest)):
            continue
        is_here = values == periods[end]
        if is_here.sum() <= max(1, 0.25 * np.sum(~is_here) / rest.size):
            text = f"{periods[end]:g} is far from the others, {rest[0]:g} to {rest[-1]:g}. Check it."
            return _query(table, "outlying_period", name, is_here, text)
    return []


def _of_values(table: Table, name: str) -> Iterator[Finding]:
    labels, key = table.columns[name], name.casefold()
    if "count" in table:  # a missed visit may hold anything
        labels = labels.take(np.where(table.peek("count").codes >= 0, np.arange(len(table)), -1))
    distinct = Labels(labels.levels, labels.used())
    numbers = distinct.numbers()
    is_numeric = bool(np.isfinite(numbers).all())
    codes = suspects.missing_codes(labels, zero_is_usual=key in (*_COUNTS, *_NUMBERS_OF_ANIMALS, *_OF_NESTS))
    if key in _NUMBERS_OF_ANIMALS:
        codes = codes[abs(Labels(labels.levels, codes).numbers()) >= _LEAST_CODE_OF_ANIMALS]
    if not is_numeric:
        yield from _twins(table, name, labels)
    if codes.size:
        yield from _codes(table, name, labels, codes, is_numeric)
    elif is_numeric and key in _COUNTS:
        yield from _outlying_counts(table, name, labels)
    elif is_numeric and key not in _NUMBERS_OF_ANIMALS and suspects.are_clock_readings(numbers):
        text = (
            f"{listed(distinct.cells(), 3)} are read as plain numbers, but look like times of day, where 700 "
            "follows 659. Write them as 06:59."
        )
        yield from table.query("clock_as_number", str(table.error([], name, text)))


def _twins(table: Table, name: str, labels: Labels) -> list[Finding]:
    changes = suspects.twin_labels(labels)
    if not changes:
        return []
    rare, usual = next(iter(changes.items()))
    more = f", as are {len(changes) - 1:,} more such pairs" if len(changes) > 1 else ""
    cure = ", ".join(f"{as_yaml(old)}: {as_yaml(new)}" for old, new in list(changes.items())[:10])
    text = (
        f'"{rare}" and "{usual}" are taken as two labels{more}. If they are one, spell them alike, or add '
        f'"recode: {{{as_yaml(name)}: {{{cure}}}}}" to this table\'s entry in the config.'
    )
    return _query(table, "similar_levels", name, labels.recode(list(changes)) >= 0, text)


def _codes(table: Table, name: str, labels: Labels, codes: Integers, is_numeric: bool) -> list[Finding]:
    texts = [as_yaml(labels.levels[code]) for code in codes]
    text = (
        f"{listed(texts)} is taken as {'a number' if is_numeric else 'a level'}, but looks "
        f'like a code for a missing value. If it is, add "missing_codes: {{{as_yaml(name)}: '
        f"[{', '.join(texts)}]}}\" to this table's entry in the config."
    )
    return _query(table, "missing_code", name, np.isin(labels.codes, codes), text)


def _outlying_counts(table: Table, name: str, labels: Labels) -> list[Finding]:
    """A few counts far above all others: a slip of the finger, or a year in the wrong place."""
    counts = labels.numbers()
    ordered = np.sort(counts[np.isfinite(counts)])
    jumps = np.flatnonzero(ordered[1:] > _OUTLYING * np.maximum(ordered[:-1], 2))
    if not jumps.size or jumps[-1] + 1 < max(0.9 * ordered.size, 10):
        return []
    usual = ordered[jumps[-1]]
    text = f"{ordered[-1]:,.0f} is far above the other counts, which reach {usual:,.0f}. Check it."
    return _query(table, "outlying_count", name, counts > usual, text)
