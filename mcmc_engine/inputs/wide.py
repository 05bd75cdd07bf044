"""Wide tables, with a column for each visit or period, turned into long ones.

A heading is a stem and an index: y.2 and wind.2 for a visit, y.2019.2 for a period and a visit.
Counts may also stand under bare numbers or dates.
"""

import re
from collections import defaultdict

import numpy as np

from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.headers import SEPARATORS, YEAR, Heading, Index, split_heading
from mcmc_engine.inputs.limits import refuse_oversize
from mcmc_engine.inputs.provenance import Provenance
from mcmc_engine.inputs.schema import Source
from mcmc_engine.inputs.table import PERIOD_KEYS, PLACE_KEYS, Labels, Table, TableSpec
from mcmc_engine.inputs.wide_queries import (
    query_choice_of_counts,
    query_stray_columns,
    refuse_counts_as_headings,
)

COUNT_STEMS = ("count", "counts", "y", "visit", "survey", "")
_MOST_KEPT = 12


def _families(table: Table, depth: int) -> dict[str, dict[Index, str]]:
    """The columns of each stem, by an index of at most `depth` numbers: pm10.2 may be pm10 at visit 2."""
    families: dict[str, dict[Index, str]] = defaultdict(dict)
    spelled: dict[str, str] = {}
    for name in table.columns:
        heading = table.layout.meanings.get(name) or split_heading(name)
        if heading and not re.fullmatch(r"column \d+", name):
            if len(heading.numbers) > depth:
                heading = Heading(name.rstrip("0123456789").rstrip(SEPARATORS), heading.numbers[1:])
            family = families[spelled.setdefault(heading.stem.casefold(), heading.stem)]
            if heading.numbers in family:
                table.doubts[name] = table.doubts[family[heading.numbers]] = (
                    f'{table.source}: "{family[heading.numbers]}" and "{name}" head the same survey. Rename '
                    "one."
                )
            family[heading.numbers] = name
    return families


def lengthen(table: Table, spec: TableSpec, source: Source, alone: bool) -> Table:
    """The long form of a wide table. Any other is returned as it is."""
    period = next(iter(spec.takes(*PERIOD_KEYS)), None)
    lacking = [key for key in (period, *spec.takes("visit")) if key and key not in table]
    value = "count" if spec.takes("count") else None
    given = source.columns.get("count")
    if not lacking or (value in table if value else not set(lacking) & set(spec.columns)):
        if isinstance(given, list) or source.visits_per_period:
            raise InputError(
                f"{table.source}: this table is long, but its entry in the config is for a wide one. Remove "
                "visits_per_period or the list of count columns."
            )
        return table
    if source.period_from_year and period in lacking and "visit" in lacking:
        lacking.remove(period)
    table, named = _with_named_families(table, source)
    families = _families(table, len(lacking))
    anchor: dict[Index, str]
    if isinstance(given, list):
        anchor = {(str(number),): table.name(str(name)) for number, name in enumerate(given, 1)}
    elif value:
        stems = [str(given).casefold()] if given is not None else COUNT_STEMS
        folded = {stem.casefold(): stem for stem in families}
        stem = next((folded[stem] for stem in stems if stem in folded), None)
        anchor = {} if stem is None else families[stem]
        if stem == "":
            refuse_counts_as_headings(table, anchor)
        if stem is not None and given is None:
            query_choice_of_counts(table, stem, families)
    else:
        # Without a place for each row, numbered columns are no sign of a wide table: an m-array has them.
        is_by_place = any(key in table for key in spec.takes(*PLACE_KEYS)) or _has_row_names(table, spec)
        anchor = max(
            (family for stem, family in families.items() if stem and is_by_place), key=len, default={}
        )
        anchor = next((families[stem] for stem in named if stem in families), anchor)
    if len(anchor) < (1 if value else 2):
        return table
    refuse_oversize(table.source, len(table) * len(anchor), len(lacking) + 2)
    keys = _keys(table, anchor, lacking, spec, source)
    stacks = {value: list(anchor.values())} if value else {}
    for stem, family in _families(table, len(next(iter(anchor)))).items():
        taken = value and (
            stem.casefold() in (value, *lacking) or not set(family.values()).isdisjoint(anchor.values())
        )
        picked = None if taken or not stem else _pick(family, list(anchor), keys)
        if picked and stem not in table:
            stacks[stem] = picked
    if value and not isinstance(given, list):
        query_stray_columns(table, stacks[value], {name for names in stacks.values() for name in names})
    if (
        "site" in spec.columns
        and "site" not in table
        and (period is None or period not in table or "column 1" in table)
    ):
        table = with_sites(table, alone)
    return stack_columns(table, stacks, keys, list(anchor.values()))


def _with_named_families(table: Table, source: Source) -> tuple[Table, list[str]]:
    """`columns` may give a covariate's columns, as a list or by their stem. They become name.1, ..."""
    named: list[str] = []
    for ours, theirs in source.columns.items():
        if ours == "count" or ours in table:
            continue
        if isinstance(theirs, list):
            family: dict[Index, str] = {
                (str(at),): table.name(str(name)) for at, name in enumerate(theirs, 1)
            }
        else:
            family = next(
                f for stem, f in _families(table, 2).items() if stem.casefold() == str(theirs).casefold()
            )
        names = {".".join((ours, *index)): name for index, name in family.items()}
        renamed = table.with_columns({new: table.columns[old] for new, old in names.items()}, names.values())
        renamed.doubts |= {new: table.doubts[old] for new, old in names.items() if old in table.doubts}
        renamed.moved |= {new: table.provenance(old) for new, old in names.items()}
        renamed.layout.meanings |= {new: Heading(ours, index) for new, index in zip(names, family)}
        table, named = renamed, [*named, ours]
    return table, named


def has_stem(table: Table, stem: str) -> bool:
    return any(own.casefold() == stem.casefold() and len(f) > 1 for own, f in _families(table, 2).items())


def _has_row_names(table: Table, spec: TableSpec) -> bool:
    return "column 1" in table and "site" in spec.columns and "site" not in table


def with_row_names_as_sites(table: Table, spec: TableSpec) -> Table:
    """For a table of sites from R, if its row names can only be the sites."""
    return with_sites(table, False) if spec.columns == ("site",) and _has_row_names(table, spec) else table


def with_sites(table: Table, alone: bool) -> Table:
    """unmarked's tables have no site column. R's row names serve, or else the rows' numbers."""
    if "column 1" in table:
        named = table.with_columns({"site": table["column 1"]}, without=["column 1"])
        named.moved["site"] = table.provenance("column 1")
        named.notes.append("the row names are the sites")
        return named
    # By its number, a row could be joined to the wrong site; and a row of NA may or may not be a site.
    if not alone or table.unfilled_rows:
        return table
    table = table.with_columns({"site": Labels.of_numbers(np.arange(1, len(table) + 1))})
    table.notes.append("each row is a site, numbered from 1")
    return table


def _keys(
    table: Table, anchor: dict[Index, str], lacking: list[str], spec: TableSpec, source: Source
) -> dict[str, list[str]]:
    """The period or visit, or both, of each column of counts."""
    headings = listed(anchor.values(), 3)
    if len({len(index) for index in anchor}) > 1:
        raise InputError(f"{table.source}: some of {headings} have one number and some two. Name them alike.")
    parts = [list(part) for part in zip(*anchor)]
    if len(parts) == 2 and _has_visit_first(table, anchor, source):
        parts.reverse()
    if len(parts) == len(lacking):
        return dict(zip(lacking, parts))
    period, numbers = lacking[0], [int(text) if text.isdigit() else 0 for text in parts[0]]
    if source.visits_per_period:
        each = source.visits_per_period
        if sorted(numbers) != list(range(1, len(numbers) + 1)) or len(numbers) % each:
            raise InputError(
                f"{table.source}: with visits_per_period, {headings} must be numbered from 1 to a "
                f"multiple of {each}. Add an empty column for a visit that was not made."
            )
        return {
            period: [str((number - 1) // each + 1) for number in numbers],
            "visit": [str((number - 1) % each + 1) for number in numbers],
        }
    are_years = min(numbers) > 1000
    is_by_period = period in spec.columns or not spec.takes("visit")
    if are_years or (is_by_period and not any(numbers)):
        return {period: parts[0], "visit": ["1"] * len(numbers)}
    if is_by_period:
        raise InputError(
            f"{table.source}: {headings} do not say which period each is in. Give visits_per_period in this "
            'table\'s entry in the config, as "visits_per_period: 1" if each is a period, or name them as '
            "y.2019.1."
        )
    return {"visit": parts[0]}


def _has_visit_first(table: Table, anchor: dict[Index, str], source: Source) -> bool:
    """Whether the headings are y.visit.period. A year tells; else it is a guess if the first runs fastest."""
    if source.heading_order:
        return source.heading_order == "visit_period"
    first, second = (list(part) for part in zip(*anchor))
    if all(map(YEAR.match, first)) or all(name in table.layout.meanings for name in anchor.values()):
        return False
    if all(map(YEAR.match, second)):
        return True
    is_first_fastest = (
        len(first) > 1 and first[0] != first[1] and second[0] == second[1] and len(set(second)) > 1
    )
    if is_first_fastest or not {"0", "1"} & set(second):
        table.cautions.append(
            Finding(
                "heading_order_guessed",
                f'{table.source}: "{next(iter(anchor.values()))}" is taken as period {first[0]}, visit '
                f'{second[0]}. Add "heading_order: visit_period" to this table\'s entry in the config if the '
                'visit comes first, and else "heading_order: period_visit".',
            )
        )
    return False


def _pick(family: dict[Index, str], indexes: list[Index], keys: dict[str, list[str]]) -> list[str] | None:
    """A covariate's column for each column of counts, "" where it has none; None if it is not by survey."""
    periods = [(label,) for label in next(iter(keys.values()))]
    for choices in (periods, indexes) if len(keys) == 2 else (indexes,):
        if set(family) <= set(choices) and len(family) >= min(2, len(indexes)):
            return [family.get(choice, "") for choice in choices]
    return None


def _heading(table: Table, name: str) -> str:
    """As the file has it."""
    return table.moved[name].headings.levels[0] if name in table.moved else name


def stack_columns(
    table: Table, stacks: dict[str, list[str]], keys: dict[str, list[str]], counts: list[str]
) -> Table:
    """The long table, with a row for each row and each of the columns `counts`.

    stacks gives each new column's old ones, with "" where it has none; keys gives each old one's labels.
    """
    size, width = len(table), len(counts)
    spent = {name for names in stacks.values() for name in names if name}
    # pc1 and pc2 may as well be two covariates of the site, so they stay on offer as that too.
    unmarked = {name for name in spent if name.rstrip("0123456789")[-1:].isalpha() and width <= _MOST_KEPT}
    spent -= unmarked - set(counts)
    refuse_oversize(table.source, size * width, len(table.columns) - len(spent) + len(stacks) + len(keys))
    long = table.with_columns({}, without=spent).take(np.tile(np.arange(size), width))
    block, gap = np.repeat(np.arange(width), size), Labels([], np.full(size, -1))
    columns = {key: Labels.of(labels).take(block) for key, labels in keys.items()}
    for stem, names in stacks.items():
        columns[stem] = Labels.stacked([table.columns[name] if name else gap for name in names])
        for name in filter(table.doubts.__contains__, names):
            long.doubts.setdefault(stem, table.doubts[name])
    for stem, names in (dict.fromkeys(keys, counts) | stacks).items():
        headings = Labels.of(
            [
                _heading(table, name) if name else f"{stem} beside {count}"
                for name, count in zip(names, counts)
            ]
        )
        long.moved[stem] = Provenance(table.source, table.unit, long.lines, headings.take(block))
    long.notes.append(f"wide, with {listed(stacks)} by {' and '.join(keys)} ({listed(counts, 3)})")
    return long.with_columns(columns)
