"""Levels of a factor under which nothing was ever counted, so that only the prior bounds their effect."""

import re
from collections.abc import Iterator

import numpy as np

from mcmc_engine.errors import Finding, listed
from mcmc_engine.inputs.design import Design
from mcmc_engine.inputs.gaps import KEYS
from mcmc_engine.inputs.records import row_among
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Labels

_COLUMN = re.compile(r"(?:(?:C|factor|as\.factor|relevel)\()?([^(),]+)(?:,.*)?\)?")


def empty_levels(study: Study, rate: str, design: Design) -> Iterator[Finding]:
    counts = study.tables.get("counts")
    if counts is None or "count" not in counts or not design.factors:
        return
    values = counts.peek("count").numbers()
    for text, levels in design.factors.items():
        match = _COLUMN.fullmatch(text)
        labels = _by_count(study, match[1]) if match else None
        if labels is None:
            continue
        place = labels.recode(levels)
        empty = set(place[values == 0]) - set(place[values > 0]) - {-1}
        if empty and (values > 0).any():
            yield Finding(
                "level_without_animals",
                f"Every count is zero where {text} is {listed(levels[at] for at in sorted(empty))}. The data "
                f"show only that {rate} is low there: the prior sets how low, and so sets the size and the "
                "sd of that effect.",
            )


def _by_count(study: Study, column: str) -> Labels | None:
    """The column's label for each row of the counts, from whichever table has it."""
    counts = study.tables["counts"]
    if column in counts:
        return counts.peek(column)
    for table in study.tables.values():
        keys = [key for key in KEYS if key in table and key in counts and table.name(key) not in table.doubts]
        if column in table and keys and np.unique(table.key_of(*keys)).size == len(table):
            return table.peek(column).take(row_among(counts, table, keys))
    return None
