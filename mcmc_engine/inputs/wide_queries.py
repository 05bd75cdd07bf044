"""Where the headings of a wide table may have been misread."""

import re
from collections import Counter

import numpy as np

from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs.dates import read_date
from mcmc_engine.inputs.headers import SEPARATORS, Index
from mcmc_engine.inputs.labels import as_yaml
from mcmc_engine.inputs.table import Labels, Table, Vector

Family = dict[Index, str]  # the columns of a stem

_NUMBER = re.compile(r"[0-9]{1,9}")
ORDINAL = re.compile(
    r"(?<![a-z])(?:first|second|third|fourth|fifth|sixth|last|final|extra|one|two|three|four|five|six|ii|iii|iv)(?![a-z])",
    re.IGNORECASE,
)
_MOST_LISTED = 12
_LEAST_ROWS = 5  # fewer may agree by chance


def _counts_in(table: Table, names: list[str]) -> Vector | None:
    """(rows, columns), if the columns hold some whole numbers from 0 and little else."""
    labels = Labels.stacked([table.columns[name] for name in names])
    values = labels.numbers()
    whole = (values == np.floor(values)) & (values >= 0)
    if whole.sum() <= 0.8 * np.sum(labels.codes >= 0):
        return None
    return values.reshape(len(names), -1).T


def query_choice_of_counts(table: Table, stem: str, families: dict[str, Family]) -> None:
    """The counts were known by their stem alone. Another stem may have the better claim."""
    chosen = families[stem]
    values = _counts_in(table, list(chosen.values()))
    if values is None or len(table) < _LEAST_ROWS:
        return
    filled = values[np.isfinite(values)]
    is_flag = np.isin(filled, (0, 1)).all() or (filled.min() >= 1900 and filled.max() <= 2100)
    is_constant = filled.any() and all(np.unique(column[np.isfinite(column)]).size < 2 for column in values.T)
    for other, family in families.items():
        if other == stem or len(family) < max(len(chosen), 2) or not (is_flag or is_constant):
            continue
        theirs = _counts_in(table, list(family.values()))
        if theirs is None or np.nanmax(theirs) <= 1:
            continue
        ours, rivals = listed(chosen.values(), 2), listed(family.values(), 2)
        text = (
            f"{table.source}: the counts may be {rivals}, or {ours}, which look like flags or years. Add "
            f'"columns: {{count: {as_yaml(other)}}}" or "columns: {{count: {as_yaml(stem)}}}" to this '
            "table's entry in the config."
        )
        if is_constant:
            raise InputError(text)
        for finding in table.query("counts_guessed", f"{text} The second was assumed."):
            table.if_unused[next(iter(family.values()))] = finding


def query_stray_columns(table: Table, counts: list[str], spent: set[str]) -> None:
    """A column that looks like one more survey, but whose heading does not fit: "visit2 (rain)"."""
    names = list(table.columns)
    patterns = Counter(map(_without_numbers, names))
    for name in names:
        if name in spent or name in table.layout.renamed:
            continue
        is_alone = patterns[_without_numbers(name)] == 1
        if _may_be_a_survey(name, is_alone, names, counts) and _counts_in(table, [name]) is not None:
            text = (
                f'{table.source}: the column "{name}" is left out, though it may hold counts like '
                f"{listed(counts, 2)}. {_cure_for_stray(sorted([*counts, name], key=names.index), counts)}."
            )
            for finding in table.query("column_left_out", text):
                table.if_unused[name] = finding


def _without_numbers(name: str) -> str:
    return _NUMBER.sub("", name).casefold()


def _may_be_a_survey(name: str, is_alone: bool, names: list[str], counts: list[str]) -> bool:
    """is_alone: no other heading differs from it in numbers only, as those of a covariate would."""
    at = names.index(name)
    is_after, is_before = (
        bool(set(beside) & set(counts)) for beside in (names[:at][-1:], names[at + 1 :][:1])
    )
    if re.fullmatch(r"column \d+", name):  # it has no heading
        return is_after
    taken = {int(number) for count in counts for number in _NUMBER.findall(count)} or {0}
    own = [int(number) for number in _NUMBER.findall(name)[:1]]
    is_next = any(number not in taken and min(taken) - 1 <= number <= max(taken) + 1 for number in own)
    stem = _NUMBER.split(counts[0])[0].rstrip(SEPARATORS).casefold()
    if name.casefold().startswith(stem) and name[len(stem) :].lstrip(SEPARATORS)[:1].isdigit():
        return is_alone or is_next
    # "third visit" and "last" may be surveys, but "first observer" is none.
    is_next |= ORDINAL.sub("", name).strip(SEPARATORS).casefold() in ("", stem) and bool(ORDINAL.search(name))
    is_undated = bool(read_date(f"{name} 2000")) and bool(read_date(counts[0]))
    return is_undated or (is_alone and ((is_after and is_before) or (is_next and (is_after or is_before))))


def _cure_for_stray(all_counts: list[str], counts: list[str]) -> str:
    """A list in the config can only number visits."""
    numbers = [_NUMBER.findall(count) for count in counts]
    if len(counts) > _MOST_LISTED or any(len(own) != 1 or len(own[0]) > 2 for own in numbers):
        return "Head it like the others"
    key = f"columns: {{count: [{', '.join(map(as_yaml, all_counts))}]}}"
    return f'Head it like the others, or add "{key}" to this table\'s entry in the config'


def refuse_counts_as_headings(table: Table, family: Family) -> None:
    """A matrix without a header would lose its first row, and any columns that then share a heading."""
    numbers = [int(name) for name in family.values() if name.isdigit()]
    is_in_order = numbers in (sorted(numbers), sorted(numbers, key=str), sorted(numbers, reverse=True))
    is_complete = sorted(numbers) in (list(range(start, start + len(numbers))) for start in (0, 1))
    is_bare = "site" not in table and "cell" not in table
    if (
        numbers
        and is_bare
        and max(numbers) < 1000
        and (not (is_in_order and is_complete) or table.layout.has_repeated_headings)
    ):
        raise InputError(
            f"{table.source}: the headings {listed(numbers)} look like a row of counts. Add a header, such "
            "as site, y1, y2, y3."
        )
