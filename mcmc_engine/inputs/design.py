"""A formula on a frame: the design matrix, the offset and the random terms."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs.expressions import Evaluator
from mcmc_engine.inputs.formula import Factor, Formula, FormulaError, RandomSpec, parse_formula
from mcmc_engine.inputs.frame import Column, Frame
from mcmc_engine.inputs.table import Integers, Labels, Vector

INTERCEPT = "Intercept"
MAX_CELLS = 200_000_000
MAX_COEFFICIENTS = 5000


@dataclass
class RandomTerm:
    name: str  # "site", "site:period", or "year|site" for a slope
    levels: list[str]
    codes: Integers  # −1 for a level that the fit did not have
    multipliers: Vector  # 1, or the slope's covariate; 0 in rows that are not needed


@dataclass
class Design:
    """Rows that the frame does not need are zero."""

    formula: Formula
    frame: Frame
    names: list[str]
    matrix: Vector  # (rows, coefficients)
    offset: Vector
    random: list[RandomTerm]
    intercepts: list[int]  # the columns that add up to 1 in every row, if any do
    columns: dict[str, Column]  # the covariates that the formula reads
    _memory: dict[str, Any]
    _error: Callable[[str], InputError]

    def apply(self, frame: Frame) -> "Design":
        """The same coding, with the fit's centres, scales and levels, on other rows."""
        return _build(self.formula, frame, self._memory, self._error)

    def levels(self, covariate: str) -> list[str] | None:
        """A covariate's levels, in sorted order; None if it is read as a number or only groups."""
        return self._memory.get(f"levels: {self.columns[covariate].name}")


def build_design(text: str, frame: Frame, error: Callable[[str], InputError]) -> Design:
    """error(message) places a fault of the formula in the config."""
    try:
        formula = parse_formula(text)
    except FormulaError as fault:
        raise error(str(fault)) from None
    return _build(formula, frame, {}, error)


def _build(
    formula: Formula, frame: Frame, memory: dict[str, Any], error: Callable[[str], InputError]
) -> Design:
    evaluator = Evaluator(frame, memory)
    try:
        names, needed_rows, intercepts = _fixed_part(formula, evaluator)
        offset = sum((_plain_numbers(factor, evaluator) for factor in formula.offsets), np.zeros(frame.size))
        random = [_random_term(spec, evaluator) for spec in formula.random]
    except FormulaError as fault:
        raise error(str(fault)) from None
    matrix = np.zeros((frame.size, len(names)))
    matrix[frame.needed] = needed_rows
    return Design(formula, frame, names, matrix, offset, random, intercepts, evaluator.columns, memory, error)


def _fixed_part(formula: Formula, evaluator: Evaluator) -> tuple[list[str], Vector, list[int]]:
    needed = evaluator.frame.needed
    if formula.algebra in ("1", "1 + 1"):
        return [INTERCEPT], np.ones((needed.sum(), 1)), [0]
    import formulaic

    try:
        terms = formulaic.Formula(formula.algebra, _ordering="none")
    except (formulaic.errors.FormulaicError, ValueError, TypeError, StopIteration):
        raise FormulaError(
            "its operators do not join terms. Write it like ~ wind + habitat * year."
        ) from None
    terms = formulaic.Formula(sorted(terms, key=lambda term: term.degree > 0), _ordering="none")
    values = [evaluator.evaluate(factor) for factor in formula.factors]
    _refuse_oversize(terms, values, evaluator.frame.size)
    data, bases = pd.DataFrame(index=range(needed.sum())), {}
    for i, value in enumerate(values):
        if isinstance(value, Labels):
            data[f"f{i}"] = pd.Categorical.from_codes(value.codes[needed], range(len(value.levels)))
        elif value.ndim == 2:
            bases[f"f{i}"] = dict(enumerate(value[needed].T))
        else:
            data[f"f{i}"] = value[needed]
    matrix = terms.get_model_matrix(data, context=bases, output="numpy", na_action="ignore")
    names = [_readable(name, formula.factors, values) for name in matrix.model_spec.column_names]
    rows = np.asarray(matrix, float).reshape(len(data), len(names))
    whole = (list(columns) for columns in matrix.model_spec.term_indices.values())
    intercepts = next(
        (c for c in whole if c and np.isin(rows[:, c], (0, 1)).all() and (rows[:, c].sum(1) == 1).all()), []
    )
    return names, rows, intercepts


def _refuse_oversize(terms: Any, values: list[Labels | Vector], rows: int) -> None:
    widths = {
        f"f{i}": len(v.levels) if isinstance(v, Labels) else v.size // max(rows, 1)
        for i, v in enumerate(values)
    }
    columns = sum(np.prod([float(widths.get(str(factor), 1)) for factor in term.factors]) for term in terms)
    if columns > MAX_COEFFICIENTS or columns * rows > MAX_CELLS:
        raise FormulaError(
            f"it has {columns:,.0f} coefficients on {rows:,} rows; the limits are {MAX_COEFFICIENTS:,} coefficients and "
            f"{MAX_CELLS:,} cells. Make a factor with many levels a random term, as in (1 | site)."
        )


def _readable(name: str, factors: list[Factor], values: list[Labels | Vector]) -> str:
    def restore(match: re.Match[str]) -> str:
        text, value = factors[int(match[1])].text, values[int(match[1])]
        if match[2] is None:
            return text
        return f"{text}[{value.levels[int(match[2])] if isinstance(value, Labels) else int(match[2]) + 1}]"

    return re.sub(r"f(\d+)(?:\[(?:T\.)?(\d+)\])?", restore, name)


def _plain_numbers(factor: Factor, evaluator: Evaluator) -> Vector:
    values = evaluator.evaluate(factor)
    if isinstance(values, Labels) or values.ndim > 1:
        raise FormulaError(
            f"an offset or a random slope is one number a row, and {factor.text} is not. Try I({factor.text})."
        )
    return np.where(evaluator.frame.needed, values, 0.0)


def _random_term(spec: RandomSpec, evaluator: Evaluator) -> RandomTerm:
    needed, columns = evaluator.frame.needed, [evaluator.column(name) for name in spec.groups]
    orders = [evaluator.levels_in_use(column) for column in columns]
    keys = np.column_stack([column.labels.recode(order)[needed] for column, order in zip(columns, orders)])
    distinct, codes = np.unique(keys, axis=0, return_inverse=True)
    present = Labels([":".join(order[k] for order, k in zip(orders, key)) for key in distinct], codes.ravel())
    if len(set(present.levels)) < len(present.levels):
        raise FormulaError(
            f'labels of {listed(spec.groups)} hold ":", so their pairs are ambiguous. Rename them.'
        )
    levels = evaluator.memory.setdefault(f"groups: {spec.groups}", present.levels)
    all_codes = np.zeros(needed.size, np.int64)
    all_codes[needed] = present.recode(levels)
    multipliers = _plain_numbers(spec.slope, evaluator) if spec.slope else needed.astype(float)
    return RandomTerm(spec.name, levels, all_codes, multipliers)
