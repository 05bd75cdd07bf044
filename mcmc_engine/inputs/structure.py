"""The rows of a term such as rw1(year) or gp(x, y): where each row stands, and which copy it loads on."""

import ast
from dataclasses import dataclass

import numpy as np

from mcmc_engine.inputs.expressions import Evaluator
from mcmc_engine.inputs.factors import Factor
from mcmc_engine.inputs.formula import StructureSpec
from mcmc_engine.inputs.formula_tokens import FormulaError
from mcmc_engine.inputs.frame import Column
from mcmc_engine.inputs.table import Integers, Labels, Vector


@dataclass
class Structure:
    spec: StructureSpec
    points: Vector  # (rows, arguments); NaN in rows that are not needed
    copies: list[str]  # the levels of `by`, each with a path or field of its own; else one empty name
    copy_of: Integers  # by row
    multipliers: Vector  # 1, or the number in `by`; 0 in rows that are not needed
    labels: Labels | None  # the rows' own spelling, where the one argument is a plain column


def read_structure(spec: StructureSpec, evaluator: Evaluator) -> Structure:
    needed, first = evaluator.frame.needed, spec.arguments[0].tree
    points = np.column_stack([_positions(argument, spec, evaluator) for argument in spec.arguments])
    points[~needed] = np.nan
    copies, copy_of, multipliers = [""], np.zeros(needed.size, np.int64), needed.astype(float)
    if spec.by:
        by = evaluator.evaluate(spec.by)
        if isinstance(by, Labels):
            copies, copy_of = by.levels, np.where(needed, by.codes, 0)
        elif by.ndim == 1:
            multipliers = np.where(needed, by, 0.0)
        else:
            raise FormulaError(f"in {spec.name}, by is one factor or one number a row. Simplify it.")
    is_plain = len(spec.arguments) == 1 and isinstance(first, ast.Name) and first.id in evaluator.columns
    labels = evaluator.columns[ast.unparse(first)].labels if is_plain else None
    return Structure(spec, points, copies, copy_of, multipliers, labels)


def _positions(argument: Factor, spec: StructureSpec, evaluator: Evaluator) -> Vector:
    if isinstance(argument.tree, ast.Name) and spec.function != "s":
        column = evaluator.column(argument.tree.id)
        if f"times: {argument.text}" in evaluator.coding or (column.is_factor and len(spec.arguments) == 1):
            return _times(column, f"times: {argument.text}", evaluator)
    values = evaluator.evaluate(argument)
    if isinstance(values, Labels) and any("→" in level for level in values.levels):
        raise FormulaError(
            f"{spec.name} needs numbers, and here {argument.text} names intervals. The column time has when "
            "each begins, and rw2 takes the intervals themselves."
        )
    if isinstance(values, Labels) or values.ndim > 1:
        raise FormulaError(
            f"{spec.name} needs numbers or dates, and {argument.text} is neither. If its labels are "
            f"numbers, write I({argument.text})."
        )
    return values


def _times(column: Column, key: str, evaluator: Evaluator) -> Vector:
    """A model's own factor, such as period: its labels as numbers, else as dates, else counted in order.

    An interval, such as 2004→2005, stands at its start. One that leads into the study, →2004, stands the
    usual gap before its end.
    """
    levels, needed = column.labels.levels, evaluator.frame.needed
    starts = Labels.of([level.removeprefix("→").split("→")[0] for level in levels])
    readings = {"numbers": starts.numbers(), "dates": starts.days()}
    if leading := [place for place, level in enumerate(levels) if level.startswith("→")]:
        for name, times in readings.items():
            if (gaps := np.diff(np.unique(times[np.isfinite(times)]))).size:
                evaluator.coding.setdefault(f"usual gap: {name}", float(np.median(gaps)))
            times[leading] -= evaluator.coding.get(f"usual gap: {name}", np.nan)
    if key not in evaluator.coding:
        used = np.unique(column.labels.codes[needed])
        readable = [name for name, times in readings.items() if np.isfinite(times[used]).all()]
        evaluator.coding[key] = readable[0] if readable else list(levels)
    reading = evaluator.coding[key]
    if isinstance(reading, str):
        times, cure = readings[reading], f"The fit's were {reading}: write it like them."
    else:
        order = levels if levels[: len(reading)] == reading else reading  # a forecast carries the order on
        times = np.array([order.index(level) if level in order else np.nan for level in levels], float)
        cure = "The fit's were names, counted in their order: use one of them."
    times = np.append(times, np.nan)[column.labels.codes]
    if (bad := needed & np.isnan(times)).any():
        raise evaluator.frame.error(column, bad, f'"{column.labels.cells()[bad][0]}" is no time. {cure}')
    return times
