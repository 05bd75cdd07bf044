"""Where a design is not what its writer may expect from R, or from the look of a column."""

import ast
import re
from collections.abc import Iterator

from mcmc_engine.errors import Finding, listed
from mcmc_engine.inputs.calls import function_of
from mcmc_engine.inputs.clock import clock_text, to_minutes
from mcmc_engine.inputs.dates import read_date
from mcmc_engine.inputs.design import INTERCEPT, Design

_MANY_LEVELS = 12
_MEASURED = re.compile(r"[-+<>~]? ?\d[\d.,:/ -]*(?:[^\W\d]{0,3}|°.*)")
_LEVEL = re.compile(r"\[[^\]]*\]")


def formula_notes(rate: str, design: Design) -> Iterator[Finding]:
    for factor in design.formula.factors:
        tree, levels = factor.tree, design.factors.get(factor.text)
        is_comparison = (
            isinstance(tree, ast.Call) and function_of(tree) == "I" and isinstance(tree.args[0], ast.Compare)
        )
        if is_comparison and _has_fewer_columns_than_in_r(factor.text, design):
            yield Finding(
                "comparison_is_a_number",
                f"In the formula of {rate}, {factor.text} is a number, 1 or 0, so its term is 0 where it is "
                "false. In R it is a factor, with a coefficient there too. For that, write "
                f"factor{factor.text[1:]}.",
            )
        if isinstance(tree, ast.Name) and levels and all(to_minutes(level) >= 0 for level in levels):
            yield Finding(
                "times_as_levels",
                f"In the formula of {rate}, {factor.text} has few times of day ({listed(levels, 4)}), and so "
                f"is a factor. For a slope per minute, write I({factor.text}).",
            )
    for name, column in design.columns.items():
        start = design.coding.get(f"start of day: {column.name}")
        if start is not None:
            night = (
                f"; a time before {clock_text(start)[:5]} counts from the midnight a day earlier"
                if start
                else ""
            )
            yield Finding(
                "time_of_day", f"In the formula of {rate}, {name} is in minutes after midnight{night}."
            )


def _has_fewer_columns_than_in_r(text: str, design: Design) -> bool:
    """R gives a factor all its levels in a term, unless the model also has that term without it."""
    others = [factor.text for factor in design.formula.factors]
    # Each term as the set of its factors. The longest are taken out first, since one may hold another.
    terms = []
    for name in design.names:
        rest, members = _LEVEL.sub("", name), set()
        for other in sorted(others, key=len, reverse=True):
            if other in rest:
                rest = rest.replace(other, "")
                members.add(other)
        terms.append(members)
    has_intercept = INTERCEPT in design.names or any(design.names[at] != text for at in design.intercepts)
    return any(
        text in term and (term - {text} not in terms if len(term) > 1 else not has_intercept)
        for term in terms
    )


def queried_kinds(design: Design) -> Iterator[Finding]:
    """Bare columns that were taken as factors but look like measurements, and the reverse."""
    for name in (factor.tree.id for factor in design.formula.factors if isinstance(factor.tree, ast.Name)):
        column, levels = design.columns.get(name), design.factors.get(name)
        if column is None or column.table is None or column.labels.is_declared:
            continue
        table = column.table
        if levels and len(levels) >= _MANY_LEVELS and 2 * sum(map(_is_measured, levels)) > len(levels):
            text = (
                f"{listed(levels, 3)} are not read as numbers, dates or times, so each gets a coefficient. "
                f"Write them as 12.5, 2019-05-31 or 06:15. If they are levels, write factor({name})."
            )
            yield Finding("measurements_as_levels", str(table.error([], name, text)))
        elif levels is None and name.casefold() in map(str.casefold, table.stored_levels):
            text = (
                "this is a factor in the data frame, but its labels are numbers, so it gets one slope. Write "
                f"factor({name}) for levels, or I({name}) for the slope."
            )
            yield Finding("factor_as_number", str(table.error([], name, text)))


def _is_measured(level: str) -> bool:
    return bool(_MEASURED.fullmatch(level) or read_date(f"{level} 2000"))
