"""Wide tables as unmarked keeps them: a column for each cell of each survey, the cells changing fastest.

Covariates may have a column for each of those, for each pass or observer, for each survey or for each period.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs.headers import Index, split_heading
from mcmc_engine.inputs.schema import Source
from mcmc_engine.inputs.table import Labels, Table
from mcmc_engine.inputs.wide import COUNT_STEMS, stack_columns
from mcmc_engine.inputs.wide_queries import Family, query_choice_of_counts, query_stray_columns
from mcmc_engine.surveys.details.detail import LEFT_OUT, Detail

_LEAST_YEAR = 1000


def lengthen(table: Table, details: Sequence[Detail], source: Source, needs_period: bool) -> Table:
    """The long form of a wide table. Any other is returned as it is."""
    families = _families(table)
    if len(details) == 1:
        anchor = _counts_of(table, details[0], families, source)
    elif len(details) == 2:
        table, anchor = _paired(table, details, families)
    else:
        return table
    if not anchor:
        return table
    shape = [len(detail.cells) for detail in details]
    surveys = _survey_keys(table, anchor, math.prod(shape), source, needs_period)
    survey, *cells = np.unravel_index(np.arange(len(anchor)), (len(anchor) // math.prod(shape), *shape))
    keys = {key: [labels[at] for at in survey] for key, labels in surveys.items()}
    indexes = [list(anchor)]
    for detail, cell in zip(details, cells):
        keys[detail.column] = [detail.cells[at] for at in cell]
        if detail.occasions > 1:
            numbers = survey * detail.occasions + cell + 1
            indexes.append([(str(n),) if at < detail.occasions else () for n, at in zip(numbers, cell)])
    if surveys:
        indexes += [[(str(at + 1),) for at in survey], [(label,) for label in keys[next(iter(surveys))]]]
    stacks = {"count": list(anchor.values())}
    for stem, family in families.items():
        if stem and stem not in table and set(family.values()) <= set(table.columns) - set(anchor.values()):
            for index in (index for index in indexes if set(index) - {()} == set(family)):
                stacks.setdefault(stem, [family.get(numbers, "") for numbers in index])
    if len(details) == 1 and "count" not in source.columns:
        _query_headings(table, families, stacks)
    return stack_columns(table, stacks, keys, stacks["count"])


def _query_headings(table: Table, families: dict[str, Family], stacks: dict[str, list[str]]) -> None:
    """Where the counts were known by their stem, other columns may be counts too, or instead."""
    for stem, family in families.items():
        if set(family.values()) == set(stacks["count"]):
            query_choice_of_counts(table, stem, families)
            query_stray_columns(table, stacks["count"], {name for names in stacks.values() for name in names})


def _families(table: Table) -> dict[str, Family]:
    families: dict[str, Family] = defaultdict(dict)
    spelled: dict[str, str] = {}
    for name in table.columns:
        heading = split_heading(name)
        if heading and heading.stem != "column":
            family = families[spelled.setdefault(heading.stem.casefold(), heading.stem)]
            if heading.numbers in family:
                twin = family[heading.numbers]
                raise InputError(f'{table.source}: "{twin}" and "{name}" head the same cell. Rename one.')
            family[heading.numbers] = name
    return families


def _family_among(families: dict[str, Family], stems: Sequence[str]) -> Family:
    folded = {stem.casefold(): family for stem, family in families.items()}
    family = next((folded[stem] for stem in stems if stem in folded), {})
    if not all(number.isdigit() for index in family for number in index):
        return {}
    return dict(sorted(family.items(), key=lambda entry: tuple(map(int, entry[0]))))


def _counts_of(table: Table, detail: Detail, families: dict[str, Family], source: Source) -> Family:
    given = source.columns.get("count")
    if isinstance(given, list):
        return {(str(number),): table.name(str(name)) for number, name in enumerate(given, 1)}
    if given is not None:
        return _family_among(families, [str(given).casefold()])
    named = {detail.cell_named(name): name for name in table.columns}
    if all(cell in named for cell in range(len(detail.cells))) and str(len(detail.cells) + 1) not in table:
        if LEFT_OUT in named:
            table.notes.append(f'left out: the bands beyond the last break, such as "{named[LEFT_OUT]}"')
        return {(str(cell + 1),): named[cell] for cell in range(len(detail.cells))}
    stems = [stem for stem in COUNT_STEMS if stem not in ("visit", "survey")]
    return _family_among(families, [detail.column, *detail.stems, *stems])


def _paired(table: Table, details: Sequence[Detail], families: dict[str, Family]) -> tuple[Table, Family]:
    """Joint cells from a matrix for each detail, such as yDistance and yRemoval.

    The two are independent in the model, so any way of pairing them gives the same posterior.
    """
    margins = [list(_family_among(families, [d.column, *d.stems]).values()) for d in details]
    if not all(margins):
        return table, {}
    surveys = [len(names) / len(detail.cells) for names, detail in zip(margins, details)]
    if surveys[0] != surveys[1] or surveys[0] % 1:
        wanted = " and ".join(f"{len(detail.cells)} for {detail.column}" for detail in details)
        raise InputError(
            f"{table.source}: each survey needs a column for each cell, {wanted}, but there are "
            f"{len(margins[0])} and {len(margins[1])}. Correct the columns, or the options in the config."
        )
    first, second = (
        np.array([table.counts(name, empty="a missed visit") for name in names]).T.reshape(
            len(table), int(surveys[0]), -1
        )
        for names in margins
    )
    totals = np.nan_to_num([first.sum(axis=2), second.sum(axis=2)], nan=-1)
    if (unequal := np.flatnonzero((totals[0] != totals[1]).any(axis=1))).size:
        message = (
            f"{listed(margins[0], 2)} and {listed(margins[1], 2)} count the same animals, so a survey's "
            "totals must agree. Correct them."
        )
        raise table.error(unequal, None, message)
    ends = first.cumsum(axis=2)[..., :, None], second.cumsum(axis=2)[..., None, :]
    starts = np.maximum(ends[0] - first[..., :, None], ends[1] - second[..., None, :])
    joint = np.maximum(np.minimum(*ends) - starts, 0).reshape(len(table), -1)
    anchor: Family = {(str(at + 1),): f"cell {at + 1}" for at in range(joint.shape[1])}
    columns = dict(zip(anchor.values(), map(Labels.of_numbers, joint.T)))
    return table.with_columns(columns, without=[*margins[0], *margins[1]]), anchor


def _survey_keys(
    table: Table, anchor: Family, cells: int, source: Source, needs_period: bool
) -> dict[str, list[str]]:
    """The period or visit, or both, of each run of cells. None if a row is one survey."""
    headings, surveys = listed(anchor.values(), 3), len(anchor) // cells
    firsts = list(dict.fromkeys(index[0] for index in anchor))
    has_two_numbers = len(next(iter(anchor))) == 2
    if has_two_numbers:
        wanted: list[Index] = [(first, str(cell + 1)) for first in firsts for cell in range(cells)]
    else:
        wanted = [(str(at + 1),) for at in range(surveys * cells)]
    if list(anchor) != wanted:
        raise InputError(
            f"{table.source}: the options give each survey {cells} cells, so {headings} must be numbered "
            f"from 1 to a multiple of {cells}, and there are {len(anchor)}. Correct the options, or add an "
            "empty column for a pass that was not made."
        )
    labels, each = (
        firsts if has_two_numbers else [str(at + 1) for at in range(surveys)],
        source.visits_per_period,
    )
    if surveys == 1 and not has_two_numbers:
        return {}
    if each and "period" not in table and not surveys % each:
        periods = labels if each == 1 else [str(at // each + 1) for at in range(surveys)]
        return {"period": periods, "visit": [str(at % each + 1) for at in range(surveys)]}
    if "period" not in table and has_two_numbers and (needs_period or int(labels[0]) > _LEAST_YEAR):
        return {"period": labels}
    if each or "visit" in table or (needs_period and "period" not in table):
        raise InputError(
            f"{table.source}: {headings} hold {surveys} surveys of {cells} cells, and do not say which "
            "period each is in. Give visits_per_period in this table's entry in the config (1 if each is a "
            f"period), as a number that divides {surveys}; or correct the options."
        )
    return {"visit": labels}
