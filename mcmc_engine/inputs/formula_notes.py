"""Where a design is not what its writer may expect from R, or from the look of a column."""

import ast
import re
from collections.abc import Iterator

from mcmc_engine.errors import Finding, listed
from mcmc_engine.inputs.calls import function_of
from mcmc_engine.inputs.clock import clock_text, to_minutes
from mcmc_engine.inputs.design import INTERCEPT, Design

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
