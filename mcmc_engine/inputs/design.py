"""A formula on a frame: the design matrix, the offset and the random terms."""

import ast
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.errors import Finding, InputError, Problems, listed
from mcmc_engine.inputs.expressions import Evaluator
from mcmc_engine.inputs.factors import Factor
from mcmc_engine.inputs.formula import Formula, RandomSpec, StructureSpec, parse_formula
from mcmc_engine.inputs.formula_tokens import FormulaError
from mcmc_engine.inputs.frame import Column, Frame
from mcmc_engine.inputs.structure import Structure, read_structure
from mcmc_engine.inputs.table import Integers, Labels, Vector

INTERCEPT = "Intercept"
MAX_CELLS = 200_000_000
MAX_COEFFICIENTS = 5000
_LARGEST = 1e100
_PLAIN_SUM = re.compile(r"1(?: \+ 1|( \+ 0| - 1))?(?: \+ f\d+)*")

Term = dict[str, Any]  # each of its columns, by name, in the rows that are needed


@dataclass
class RandomTerm:
    name: str  # "site", "site:period", or "year|site" for a slope
    levels: list[str]
    codes: Integers  # −1 for a level that the fit did not have
    multipliers: Vector  # 1, or the slope's covariate; 0 in rows that are not needed
    spec: RandomSpec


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
    factors: dict[str, list[str]]  # the levels of each categorical term, baseline first
    cautions: list[str]
    coding: dict[str, Any]  # what was learned of the rows: kinds, levels, centres, scales and knots
    error: Callable[[str], InputError]  # places a fault of the formula in the config
    structures: list[Structure]

    def apply(self, frame: Frame) -> "Design":
        """The same coding, with the fit's centres, scales and levels, on other rows."""
        return _build(self.formula, frame, self.coding, self.error)

    def levels(self, covariate: str) -> list[str] | None:
        """A covariate's levels, in sorted order; None if it is read as a number or only groups."""
        return self.coding.get(f"levels: {self.columns[covariate].name}")

    def kind(self, covariate: str) -> str | None:
        """ "number", "date" or "factor"; None if the formula only groups by it or makes it a factor."""
        return self.coding.get(f"kind: {self.columns[covariate].name}")


def build_design(
    text: str, frame: Frame, error: Callable[[str], InputError], coding: dict[str, Any] | None = None
) -> Design:
    """error(message) places a fault of the formula in the config. coding is that of an earlier design."""
    try:
        formula = parse_formula(text)
    except FormulaError as fault:
        raise error(str(fault)) from None
    return _build(formula, frame, dict(coding or {}), error)


def _build(
    formula: Formula, frame: Frame, coding: dict[str, Any], error: Callable[[str], InputError]
) -> Design:
    evaluator, problems = Evaluator(frame, coding), Problems()

    def each(compute: Callable[[Any, Evaluator], Any], parts: Sequence[Any]) -> list[Any]:
        results = []
        for part in parts:
            try:
                with problems.noting():
                    results.append(compute(part, evaluator))
            except FormulaError as fault:
                problems.add(error(str(fault)))
        return results

    values = each(lambda factor, _: evaluator.evaluate(factor), formula.factors)
    offset = sum(each(_plain_numbers, formula.offsets), np.zeros(frame.size))
    columns = each(lambda spec, _: _random_terms(spec, formula, evaluator), formula.random)
    random = [term for terms in columns for term in terms]
    structures = each(_structure, formula.structures)
    problems.raise_any()
    try:
        terms = _fixed_terms(formula, values, frame)
    except FormulaError as fault:
        raise error(str(fault)) from None
    names = [name for term in terms for name in term]
    matrix = np.zeros((frame.size, len(names)))
    for at, column in enumerate(column for term in terms for column in term.values()):
        matrix[frame.needed, at] = column
    if not np.abs(matrix).max(initial=0) < _LARGEST:
        raise error(f"a term reaches {_LARGEST:g}, which is too large to compute with. Rescale it.")
    factors = {f.text: v.levels for f, v in zip(formula.factors, values) if isinstance(v, Labels)}
    cautions: list[str] = [
        Finding(
            "constant_factor",
            f'{text} is "{levels[0]}" wherever this rate applies, so it explains nothing. Remove it.',
        )
        for text, levels in factors.items()
        if len(levels) == 1 and not any(text in name for name in names)
    ]
    intercepts = [names.index(name) for name in next(filter(_sums_to_one, terms), {})]
    return Design(
        formula,
        frame,
        names,
        matrix,
        offset,
        random,
        intercepts,
        evaluator.columns,
        factors,
        cautions,
        coding,
        error,
        structures,
    )


def _sums_to_one(term: Term) -> bool:
    indicators = all(((column == 0) | (column == 1)).all() for column in term.values())
    return bool(term) and indicators and bool(np.all(sum(term.values()) == 1))


def _fixed_terms(formula: Formula, values: list[Labels | Vector], frame: Frame) -> list[Term]:
    """A plain sum is coded here, which spares most runs the time that formulaic takes to import."""
    plain = _PLAIN_SUM.fullmatch(formula.algebra)
    terms = (
        _summed_terms(formula, values, frame, not plain[1])
        if plain
        else _crossed_terms(formula, values, frame)
    )
    return [
        {_readable(name, formula.factors, values): column for name, column in term.items()} for term in terms
    ]


def _summed_terms(
    formula: Formula, values: list[Labels | Vector], frame: Frame, has_intercept: bool
) -> list[Term]:
    _refuse_oversize([[i] for i in range(len(values))], values, frame.size)
    terms = [{INTERCEPT: np.ones(frame.needed.sum())}] if has_intercept else []
    for i, value in enumerate(values):
        if isinstance(value, Labels):
            codes = value.codes[frame.needed]
            terms.append({f"f{i}[{k}]": codes == k for k in range(has_intercept, len(value.levels))})
            has_intercept = True
        elif value.ndim == 2:
            terms.append({f"f{i}[{k}]": column for k, column in enumerate(value[frame.needed].T)})
        else:
            terms.append({f"f{i}": value[frame.needed]})
    return terms


def _crossed_terms(formula: Formula, values: list[Labels | Vector], frame: Frame) -> list[Term]:
    import formulaic

    try:
        terms = formulaic.Formula(formula.algebra, _ordering="none")
    except (formulaic.errors.FormulaicError, ValueError, TypeError, StopIteration):
        raise FormulaError(
            "its operators do not join terms. Write it like ~ wind + habitat * year."
        ) from None
    members = [[str(factor) for factor in term.factors] for term in terms]
    if any(len(names) > 1 and not all(name.startswith("f") for name in names) for names in members):
        raise FormulaError("0 and 1 stand alone, not in an interaction. Write it like ~ 0 + habitat:year.")
    _refuse_oversize(
        [[int(name[1:]) for name in names if name != "1"] for names in members], values, frame.size
    )
    # As in R, main effects are coded before interactions; the columns then go back to their written order.
    by_degree = formulaic.Formula(sorted(terms, key=lambda term: term.degree), _ordering="none")
    needed = frame.needed
    data, bases = pd.DataFrame(index=range(needed.sum())), {}
    for i, value in enumerate(values):
        if isinstance(value, Labels):
            data[f"f{i}"] = pd.Categorical.from_codes(value.codes[needed], range(len(value.levels)))
        elif value.ndim == 2:
            bases[f"f{i}"] = dict(enumerate(value[needed].T))
        else:
            data[f"f{i}"] = value[needed]
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = by_degree.get_model_matrix(data, context=bases, output="numpy", na_action="ignore")
    names, places = matrix.model_spec.column_names, matrix.model_spec.term_indices
    columns = np.asarray(matrix, float).reshape(len(data), len(names)).T
    written = sorted(terms, key=lambda term: term.degree > 0)
    return [{names[at]: columns[at] for at in places[term]} for term in written]


def _refuse_oversize(terms: list[list[int]], values: list[Labels | Vector], rows: int) -> None:
    widths = [len(v.levels) if isinstance(v, Labels) else math.prod(v.shape[1:]) for v in values]
    columns = sum(math.prod(float(widths[i]) for i in term) for term in terms)
    if columns > MAX_COEFFICIENTS or columns * rows > MAX_CELLS:
        raise FormulaError(
            f"it has {columns:,.0f} coefficients on {rows:,} rows; the limits are {MAX_COEFFICIENTS:,} "
            f"coefficients and {MAX_CELLS:,} cells. Make a factor with many levels a random term, as in "
            "(1 | site)."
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
            f"an offset is one number a row, and {factor.text} is not. Give a column of numbers."
        )
    return np.where(evaluator.frame.needed, values, 0.0)


def _structure(spec: StructureSpec, evaluator: Evaluator) -> Structure:
    if spec.function != "latent":
        return read_structure(spec, evaluator)
    site, species = spec.arguments[0].tree, evaluator.coding.get("community", evaluator.frame.community)
    if not species:
        raise FormulaError("latent() is for a community. Set options.community, or write (1 | site).")
    if not isinstance(site, ast.Name):
        raise FormulaError("latent() takes the name of a column, as in latent(site, rank = 2).")
    evaluator.coding["community"] = species
    sites, kinds = (_grouping(RandomSpec((name,), None), evaluator) for name in (site.id, species))
    points, labels = sites.codes[:, None].astype(float), Labels(sites.levels, sites.codes)
    return Structure(spec, points, kinds.levels, kinds.codes, sites.multipliers, labels)


def _random_terms(spec: RandomSpec, formula: Formula, evaluator: Evaluator) -> list[RandomTerm]:
    """One for each column of the slope. As in the fixed part, a factor has a baseline after an intercept."""
    term, needed = _grouping(spec, evaluator), evaluator.frame.needed
    if spec.slope is None:
        return [term]
    text, values = spec.slope.text, evaluator.evaluate(spec.slope)
    if isinstance(values, Labels):
        _refuse_oversize([[0]], [values], needed.size)
        before = [
            other for other in formula.random[: formula.random.index(spec)] if other.place == spec.place
        ]
        has_baseline = any(
            other.slope is None or isinstance(evaluator.evaluate(other.slope), Labels) for other in before
        )
        first = 1 if has_baseline else 0
        slopes = {f"{text}[{x}]": values.codes == k for k, x in enumerate(values.levels) if k >= first}
    elif values.ndim == 2:
        slopes = {f"{text}[{k + 1}]": column for k, column in enumerate(values.T)}
    else:
        slopes = {text: values}
    return [
        replace(term, name=f"{name}|{':'.join(spec.groups)}", multipliers=np.where(needed, column, 0.0))
        for name, column in slopes.items()
    ]


def _grouping(spec: RandomSpec, evaluator: Evaluator) -> RandomTerm:
    needed, columns = evaluator.frame.needed, [evaluator.column(name) for name in spec.groups]
    orders = [evaluator.levels_in_use(column) for column in columns]
    keys = np.column_stack([column.labels.recode(order)[needed] for column, order in zip(columns, orders)])
    codes = np.zeros(len(keys), np.int64)
    for order, key in zip(orders, keys.T):
        _, first, codes = np.unique(codes * len(order) + key, return_index=True, return_inverse=True)
    distinct = keys[first].tolist()
    present = Labels([":".join(order[k] for order, k in zip(orders, key)) for key in distinct], codes.ravel())
    if len(set(present.levels)) < len(present.levels):
        raise FormulaError(
            f'labels of {listed(spec.groups)} hold ":", so their pairs are ambiguous. Rename them.'
        )
    levels = evaluator.coding.setdefault(f"groups: {spec.groups}", present.levels)
    all_codes = np.zeros(needed.size, np.int64)
    all_codes[needed] = present.recode(levels)
    return RandomTerm(spec.name, levels, all_codes, needed.astype(float), spec)
