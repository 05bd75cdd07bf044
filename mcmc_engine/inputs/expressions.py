"""The value of a formula's factor on a frame, by walking its syntax tree."""

import ast
import re
import unicodedata
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mcmc_engine.errors import Finding, listed, suggestion
from mcmc_engine.inputs.dates import to_day
from mcmc_engine.inputs.formula import ELEMENTWISE, Factor, FormulaError
from mcmc_engine.inputs.frame import Column, Frame
from mcmc_engine.inputs.table import Labels, Vector

_OPERATIONS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_DRESSED_NUMBER = re.compile(r"[-+(]?[\d.,]+ ?([-)%]|°[CF]?|[kcm]?m[2²]?|ha|k?g|min|h|km/h|m/s|mph)?")
_AS_FACTOR = ("C", "factor", "as.factor")
_SECOND_ARGUMENT = {"poly": "degree", "bs": "df", "ns": "df", "relevel": "ref"}


class Evaluator:
    """Evaluates factors for the rows that are needed.

    coding holds what the first evaluation learned: column types, levels, centres, scales and knots.
    With the same coding, new rows are coded as the fitted ones were.
    """

    def __init__(self, frame: Frame, coding: dict[str, Any]) -> None:
        self.frame, self.coding = frame, coding
        self.columns: dict[str, Column] = {}
        self.cautions: list[str] = []
        self._read: list[Column] = []

    def evaluate(self, factor: Factor) -> Labels | Vector:
        """Levels for a categorical factor; else numbers, (rows,) or (rows, k)."""
        self._read = []
        with np.errstate(all="ignore"):
            labels = self._levels(factor.tree)
            if labels is not None:
                return labels
            node = factor.tree
            basis = _function(node) in ("poly", "bs", "ns")
            values = self._basis(node) if basis and isinstance(node, ast.Call) else self._numbers(node)
        self._require_finite(values, factor.text)
        return values

    def _require_finite(self, values: Vector, text: str) -> None:
        bad = self.frame.needed & ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        if bad.any() and self._read:
            message = f"{text} is infinite or undefined here. Correct the value, or change the formula."
            raise self.frame.error(self._read[0], bad, message)
        if bad.any():
            raise FormulaError(f"{text} is infinite or undefined. Change it.")

    def column(self, name: str) -> Column:
        column = self.columns.get(name) or self.frame.column(name)
        if column is None:
            cure = suggestion(name, self.frame.names())
            raise FormulaError(f'there is no column "{name}" in {self.frame.sources()}. {cure}')
        gaps = self.frame.needed & (column.labels.codes < 0)
        if gaps.any():
            raise self.frame.error(column, gaps, "this is empty, but a formula needs it here. Fill it in.")
        self.columns[name] = column
        self._read.append(column)
        return column

    def kind(self, column: Column) -> str:
        """ "factor", "number" or "date". Mostly numbers means numbers with typing errors, not levels."""
        key = f"kind: {column.name}"
        if key not in self.coding:
            labels = Labels(column.labels.levels, column.labels.codes[self.frame.needed])
            if column.is_factor or labels.is_declared:
                self.coding[key] = "factor"
            elif 2 * np.isfinite(labels.numbers()).sum() >= labels.codes.size or _are_measurements(labels):
                self.coding[key] = "number"
            else:
                self.coding[key] = "date" if np.isfinite(labels.days()).all() else "factor"
        return str(self.coding[key])

    def _levels(self, node: ast.expr) -> Labels | None:
        if isinstance(node, ast.Name) and node.id != "pi":
            column = self.column(node.id)
            return self._coded(column) if self.kind(column) == "factor" else None
        if not isinstance(node, ast.Call) or _function(node) not in (*_AS_FACTOR, "relevel"):
            return None
        subject, baseline = _arguments(node)
        labels = (
            self._coded(self.column(subject.id)) if isinstance(subject, ast.Name) else self._levels(subject)
        )
        if labels is None:
            raise FormulaError(f"{_function(node)}() takes the name of a column. Give it one.")
        if _function(node) != "relevel":
            return labels
        baseline = f"{baseline:.15g}" if isinstance(baseline, float) else baseline
        if baseline not in labels.levels:
            raise FormulaError(
                f'relevel() finds no level "{baseline}". {suggestion(baseline, labels.levels)}'
            )
        levels = [baseline, *(level for level in labels.levels if level != baseline)]
        return Labels(levels, labels.recode(levels))

    def levels_in_use(self, column: Column) -> list[str]:
        used = Labels(column.labels.levels, column.labels.codes[self.frame.needed])
        return [used.levels[code] for code in used.used()] if column.is_factor else used.sorted().levels

    def _coded(self, column: Column) -> Labels:
        key = f"levels: {column.name}"
        if key not in self.coding:
            self.coding[key] = self.levels_in_use(column)
        levels = self.coding[key]
        self.cautions += [text for text in _misspellings(column.name, levels) if text not in self.cautions]
        codes = column.labels.recode(levels)
        unseen = self.frame.needed & (codes < 0)
        if unseen.any():
            new = listed(f'"{level}"' for level in dict.fromkeys(column.labels.cells()[unseen]))
            raise self.frame.error(
                column, unseen, f"the fit had no level {new}. Use one of: {listed(levels)}."
            )
        return Labels(levels, codes)

    def _numbers(self, node: ast.expr) -> Vector:
        if isinstance(node, ast.Constant) and isinstance(node.value, float):
            return np.full(self.frame.size, node.value)
        if isinstance(node, ast.Name):
            return self._numeric_column(node.id)
        if isinstance(node, ast.BinOp):
            return _OPERATIONS[type(node.op)](self._numbers(node.left), self._numbers(node.right))
        if isinstance(node, ast.UnaryOp):
            return _OPERATIONS[type(node.op)](self._numbers(node.operand))
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            return self._compare(node.left, node.ops[0], node.comparators[0])
        name = _function(node)
        if isinstance(node, ast.Call) and name == "yday":
            return self._day_of_year(_arguments(node)[0])
        if not isinstance(node, ast.Call) or name not in (*ELEMENTWISE, "I", "scale"):
            raise FormulaError(
                f"{name or 'text or a double comparison'} cannot be part of arithmetic. Simplify it."
            )
        values = self._numbers(_arguments(node)[0])
        if name == "scale":
            key = ast.unparse(node)
            if key not in self.coding:
                sample = self._sample(values, "the covariate inside scale()")
                self.coding[key] = sample.mean(), sample.std(ddof=1)
            return (values - self.coding[key][0]) / self.coding[key][1]
        return values if name == "I" else getattr(np, name)(values)

    def _numeric_column(self, name: str) -> Vector:
        if name == "pi" and self.frame.column(name) is None:
            return np.full(self.frame.size, np.pi)
        column = self.column(name)
        values = column.labels.numbers()
        if self.kind(column) == "date" or (column.is_factor and np.isnan(values).all()):
            days = column.labels.days()
            if self.kind(column) == "date" or np.isfinite(days).any():
                return self._require_dates(column, days)
        bad = self.frame.needed & np.isnan(values)
        if bad.any():
            cure = f"Correct it, or write C({name}) to take the column as a factor."
            raise self.frame.error(column, bad, f'"{column.labels.cells()[bad][0]}" is not a number. {cure}')
        return values

    def _require_dates(self, column: Column, days: Vector) -> Vector:
        bad = self.frame.needed & np.isnan(days)
        if bad.any():
            message = f'"{column.labels.cells()[bad][0]}" is not a date. Write it as 2019-05-31.'
            raise self.frame.error(column, bad, message)
        return days

    def _day_of_year(self, node: ast.expr) -> Vector:
        if not isinstance(node, ast.Name):
            raise FormulaError("yday() takes the name of a column of dates. Give it one.")
        column = self.column(node.id)
        self.kind(column)
        days = self._require_dates(column, column.labels.days())
        dates = np.floor(np.nan_to_num(days)).astype(np.int64).astype("datetime64[D]")
        return np.where(np.isnan(days), np.nan, (dates - dates.astype("datetime64[Y]")).astype(float) + 1)

    def _compare(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Vector:
        operation = _OPERATIONS[type(operator)]
        if isinstance(left, ast.Name) and isinstance(right, ast.Constant) and isinstance(right.value, str):
            column = self.column(left.id)
            if self.kind(column) == "date" and np.isfinite(to_day(right.value)):
                return operation(self._numeric_column(left.id), to_day(right.value)).astype(float)
            labels = self._coded(column)
            if right.value not in labels.levels:
                raise FormulaError(
                    f'{left.id} is never "{right.value}". {suggestion(right.value, labels.levels)}'
                )
            return operation(labels.codes, labels.levels.index(right.value)).astype(float)
        ours, theirs = self._numbers(left), self._numbers(right)
        return np.where(np.isnan(ours + theirs), np.nan, operation(ours, theirs))

    def _sample(self, values: Vector, what: str) -> Vector:
        """The values that set a centre, a scale or knots: one for each unit, if units have only one."""
        self._require_finite(values**2, what)
        sample, known = values[self.frame.needed], np.isfinite(values)
        if self.frame.units is not None:
            _, first, unit = np.unique(self.frame.units[known], return_index=True, return_inverse=True)
            if (values[known] == values[known][first][unit]).all():
                sample = values[known][first]
        if not sample.size or np.ptp(sample) == 0:
            raise FormulaError(f"{what} has the same value throughout, so it explains nothing. Remove it.")
        return sample

    def _basis(self, node: ast.Call) -> Vector:
        from formulaic.transforms import basis_spline, poly

        name, (subject, size) = _function(node), _arguments(node)
        least = {"poly": 1, "bs": 3, "ns": 2}[name]
        if not isinstance(size, float) or not size.is_integer() or not least <= size <= 30:
            raise FormulaError(
                f"{name}() takes a whole {_SECOND_ARGUMENT[name]} from {least} to 30. Change it."
            )
        transforms: dict[str, Callable[..., Any]] = {
            "poly": partial(poly, degree=int(size)),
            "bs": partial(basis_spline, df=int(size), extrapolation="extend"),
            "ns": partial(_natural_spline, df=int(size)),
        }
        values, key = self._numbers(subject), ast.unparse(node)
        if key not in self.coding:
            sample = self._sample(values, f"the covariate inside {name}()")
            if np.unique(sample).size <= size:
                raise FormulaError(
                    f"{name}() needs more than {size:g} distinct values. Lower its {_SECOND_ARGUMENT[name]}."
                )
            transforms[name](sample, _state=self.coding.setdefault(key, {}))
        known = np.isfinite(values)
        basis = transforms[name](values[known], _state=self.coding[key])
        columns = np.full((values.size, int(size)), np.nan)
        columns[known] = (
            np.column_stack(list(basis.values())) if isinstance(basis, dict) else np.asarray(basis)
        )
        return columns


def _natural_spline(values: Vector, df: int, _state: dict[str, Any]) -> Vector:
    """R's ns(): B-splines combined so as to be straight beyond the data. formulaic's knots differ."""
    from scipy.interpolate import BSpline

    if "knots" not in _state:
        _state["knots"] = np.pad(np.quantile(values, np.linspace(0, 1, df + 1)), 3, mode="edge")
    knots = _state["knots"]
    if knots[3] == knots[4] or knots[-4] == knots[-5]:
        raise FormulaError("ns() finds too many values tied at one end for its knots. Lower its df.")
    splines = BSpline(knots, np.eye(df + 3)[:, 1:], 3)
    straight = np.linalg.qr(splines(knots[[0, -1]], nu=2).T, mode="complete")[0][:, 2:]
    inside = np.clip(values, knots[0], knots[-1])
    return (splines(inside) + (values - inside)[:, None] * splines(inside, nu=1)) @ straight


def _are_measurements(labels: Labels) -> bool:
    """Numbers with a unit, or with an accountant's minus, which would otherwise each become a level."""
    texts = [labels.levels[code] for code in labels.used()]
    return len(texts) > 3 and all(map(_DRESSED_NUMBER.fullmatch, texts))


def _misspellings(name: str, levels: list[str]) -> list[str]:
    seen: dict[str, str] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", level).casefold().rstrip(".,;")
        if (twin := seen.setdefault(plain, level)) != level:
            return [
                Finding(
                    "similar_levels",
                    f'"{twin}" and "{level}" are two levels of {name}. If they are one, spell them alike.',
                )
            ]
    return []


def _function(node: ast.expr) -> str:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def _arguments(node: ast.Call) -> tuple[ast.expr, Any]:
    """A call's subject, and the constant that is its second argument, if it takes one."""
    name = _function(node)
    second = _SECOND_ARGUMENT.get(name)
    given = [*node.args, *(keyword.value for keyword in node.keywords)]
    well_named = node.args and all(keyword.arg == second for keyword in node.keywords)
    if well_named and second is None and len(given) == 1:
        return given[0], None
    if well_named and second and len(given) == 2 and isinstance(given[1], ast.Constant):
        return given[0], given[1].value
    raise FormulaError(
        f"{name}() is written as {name}(x{f', {second} = ...' if second else ''}). Correct it."
    )
