"""Capture histories with a column of 0 and 1 for each occasion, joined into texts such as 0110."""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs.closure import years_in
from mcmc_engine.inputs.dates import DAYS_A_YEAR, read_date
from mcmc_engine.inputs.headers import YEAR, split_heading
from mcmc_engine.inputs.provenance import Provenance
from mcmc_engine.inputs.table import Labels, Table, Vector
from mcmc_engine.inputs.wide_queries import ORDINAL

_MARKS = {"0": "0", "1": "1", "false": "0", "true": "1"}
_NAME_THEM = 'Name those of the history in this table\'s entry in the config, as "columns: {{history: {}}}".'


def numbered_columns(table: Table) -> dict[str, list[str]]:
    """The columns of each stem, in lower case, in order of their numbers, of which a year comes first."""
    families = defaultdict(list)
    for name in table.columns:
        if heading := split_heading(name):
            numbers = [int(number) for number in heading.numbers if number.isdigit()]
            numbers.sort(key=lambda number: not YEAR.fullmatch(str(number)))
            families[heading.stem.casefold()].append((numbers, name))
    ordered = {
        stem: [name for _, name in sorted(family, key=lambda member: member[0])]
        for stem, family in families.items()
    }
    return {stem: _by_date(names) for stem, names in ordered.items()}


def _by_date(names: list[str]) -> list[str]:
    days = _days(names)
    return names if days is None else [names[at] for at in np.argsort(days, kind="stable")]


def _days(names: Sequence[str]) -> Vector | None:
    """Of headings that are all dates, unless they leave it open whether the day or the month comes first."""
    readings = [read_date(name) for name in names]
    dates = {tuple(getattr(reading, order, "") for reading in readings) for order in ("dmy", "mdy")}
    complete = [each for each in dates if all(each)]
    return Labels.of(complete[0]).days() if len(complete) == 1 else None


def _years(names: Sequence[str]) -> Vector | None:
    """When each column's occasion was, in years, if the headings say."""
    days = _days(names)
    years = years_in(Labels.of(names)) if days is None else days / DAYS_A_YEAR
    return years if np.isfinite(years).all() else None


def find_history_columns(table: Table, occasions: int | None, others: Collection[str]) -> list[str]:
    """The columns that can only be a history; none if there are no such. `others` have another meaning."""
    families = {
        stem: names
        for stem, names in numbered_columns(table).items()
        if len(names) > 1 and 2 * sum(_is_binary(table, name) for name in names) >= len(names)
    }
    fitting = {stem: names for stem, names in families.items() if len(names) == occasions} or families
    if len(fitting) > 1:
        both = " or ".join(listed(names, 2) for names in fitting.values())
        cure = _NAME_THEM.format(next(iter(fitting)) or "[first, second, ...]")
        raise InputError(f"{table.source}: the histories may be in {both}. {cure}")
    if fitting:
        stem, names = fitting.popitem()
        _refuse_strays_among(table, names, stem)
        return names
    binary = [name for name in table.columns if name.casefold() not in others and _is_binary(table, name)]
    return binary if len(binary) == occasions else []


def _is_binary(table: Table, name: str) -> bool:
    return all(level.casefold() in _MARKS for level in table.columns[name].levels)


def _refuse_strays_among(table: Table, names: list[str], stem: str) -> None:
    """An occasion whose heading has a remark, as "o3 (rain)" has, would otherwise be lost."""
    headings = list(table.columns)
    first, last = (end(map(headings.index, names)) for end in (min, max))
    for at, name in enumerate(headings):
        rest = name.casefold().removeprefix(stem).lstrip("._ -")
        looks_alike = name.casefold().startswith(stem) and rest[:1].isdigit()
        # So too "occ3" in place of o3, and "last" just after the others.
        looks_alike |= first < at < last and last - first == len(names)
        looks_alike |= at in (first - 1, last + 1) and bool(ORDINAL.fullmatch(name))
        if name not in names and looks_alike and _is_binary(table, name):
            raise InputError(
                f'{table.source}: "{name}" may be an occasion like {listed(names, 2)}. Rename it. Or: '
                + _NAME_THEM.format(f"[{names[0]}, {names[1]}, ...]")
            )


def with_history(table: Table, names: Sequence[str]) -> Table:
    """These columns replaced by one, `history`. An empty cell is a dot: that animal was not looked for."""
    marks = np.empty((len(table), len(names)), "U1")
    for at, name in enumerate(names):
        labels = table[name]
        marks[:, at] = np.array([*(_MARKS.get(t.casefold(), "?") for t in labels.levels), "."])[labels.codes]
        message = '"{}" is neither 1 nor 0. Correct it, or leave it empty if nobody looked.'
        table.refuse(marks[:, at] == "?", name, message)
    empty = marks == "."
    if empty.any() and not (marks == "0").any():
        raise InputError(
            f"{table.source}: {listed(names, 3)} hold no 0, and an empty cell means that nobody looked. "
            "Write 0 where an animal was not seen."
        )
    joined = table.with_columns({"history": Labels.of(["".join(row) for row in marks])}, without=names)
    heading = Labels([f"{names[0]} to {names[-1]}"], np.zeros(len(table), np.int64))
    joined.moved["history"] = Provenance(table.source, table.unit, table.lines, heading, table.parts)
    joined.layout.occasion_years = _years(names)
    joined.notes.append(f"each history is the {len(names)} columns {listed(names, 3)}")
    after_marking = np.cumsum(marks == "1", axis=1) > 0
    patchy = empty & after_marking & ((marks == "0") & after_marking).any(axis=0)
    if patchy.any():
        rows, columns = np.nonzero(patchy)
        message = (
            "an empty cell is taken to mean that nobody looked for this animal then, though others were "
            f"looked for ({rows.size:,} in all). Write 0 if it was not seen."
        )
        place = table.error(rows[columns == columns[0]], names[columns[0]], message)
        joined.cautions += table.query("empty_history_cells", str(place))
    return joined
