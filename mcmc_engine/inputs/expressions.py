"""The value of a formula's factor on a frame, by walking its syntax tree."""

import ast
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from mcmc_engine.errors import listed, suggestion
from mcmc_engine.inputs.bases import LEAST_SIZE, basis_columns
from mcmc_engine.inputs.calls import LOGICAL, arguments_of, function_of
from mcmc_engine.inputs.clock import MINUTES_A_DAY, minutes_of, start_of_day
from mcmc_engine.inputs.dates import to_day
from mcmc_engine.inputs.factors import ELEMENTWISE, Factor
from mcmc_engine.inputs.formula_tokens import FormulaError
from mcmc_engine.inputs.frame import Column, Frame
from mcmc_engine.inputs.gaps import cure_for_gap
from mcmc_engine.inputs.labels import as_yaml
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
_FEW_TIMES = 4  # so few times of day are shifts, and so levels


class Evaluator:
    """Evaluates factors for the rows that are needed.

    coding holds what the first evaluation learned: column types, levels, centres, scales and knots.
    With the same coding, new rows are coded as the fitted ones were.
    """

    def __init__(self, frame: Frame, coding: dict[str, Any]) -> None:
        self.frame, self.coding = frame, coding
        self.columns: dict[str, Column] = {}
        self._read: list[Column] = []

    def evaluate(self, factor: Factor) -> Labels | Vector:
        """Levels for a categorical factor; else numbers, (rows,) or (rows, k)."""
        self._read = []
        with np.errstate(all="ignore"):
            labels = self._levels(factor.tree)
            if labels is not None:
                return labels
            node = factor.tree
            basis = function_of(node) in ("poly", "bs", "ns")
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
            raise self.frame.error(
                column, gaps, f"this is empty, but a formula needs it here. {cure_for_gap(column)}"
            )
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
            elif _is_mostly(labels.numbers()) or _are_measurements(labels) or _are_times_of_day(labels):
                self.coding[key] = "number"
            else:
                self.coding[key] = "date" if np.isfinite(labels.days()).all() else "factor"
        return str(self.coding[key])

    def _levels(self, node: ast.expr) -> Labels | None:
        if isinstance(node, ast.Name) and node.id != "pi":
            column = self.column(node.id)
            return self._coded(column) if self.kind(column) == "factor" else None
        if not isinstance(node, ast.Call) or function_of(node) not in (*_AS_FACTOR, "relevel"):
            return None
        subject, given = arguments_of(node)
        if function_of(subject) == "I" and isinstance(subject, ast.Call):
            subject = arguments_of(subject)[0]
        if isinstance(subject, ast.Compare) and not given:
            return Labels(["FALSE", "TRUE"], np.nan_to_num(self._numbers(subject), nan=-1).astype(np.int64))
        labels = (
            self._coded(self.column(subject.id)) if isinstance(subject, ast.Name) else self._levels(subject)
        )
        if labels is None:
            raise FormulaError(f"{function_of(node)}() takes the name of a column. Give it one.")
        if function_of(node) != "relevel":
            return labels
        baseline = given["ref"]
        if not isinstance(baseline, str):
            baseline = str(baseline).upper() if isinstance(baseline, bool) else f"{baseline:.15g}"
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
        name = function_of(node)
        if isinstance(node, ast.Call) and name == "yday":
            return self._day_of_year(arguments_of(node)[0])
        if not isinstance(node, ast.Call) or name not in (*ELEMENTWISE, "I", "scale"):
            raise FormulaError(
                f"{name or 'text or a double comparison'} cannot be part of arithmetic. Simplify it."
            )
        if name == "scale":
            return self._scaled(node)
        values = self._numbers(arguments_of(node)[0])
        return values if name == "I" else getattr(np, name)(values)

    def _numeric_column(self, name: str) -> Vector:
        if name == "pi" and self.frame.column(name) is None:
            return np.full(self.frame.size, np.pi)
        if name in LOGICAL and self.frame.column(name) is None:
            return np.full(self.frame.size, float(LOGICAL[name]))
        column = self.column(name)
        values = column.labels.numbers()
        if np.isnan(values[self.frame.needed]).any():
            values = self._other_numbers(column, values)
        if self.kind(column) == "date" or (column.is_factor and np.isnan(values).all()):
            days = column.labels.days()
            if self.kind(column) == "date" or np.isfinite(days).any():
                return self._require_dates(column, days)
        bad = self.frame.needed & np.isnan(values)
        if bad.any():
            text = column.labels.cells()[bad][0]
            cure = (
                f"Correct it, or write C({name}) to take the column as a factor. If it stands for a missing "
                f'value, add "missing_codes: [{as_yaml(text)}]" to this table\'s entry in the config.'
            )
            raise self.frame.error(column, bad, f'"{text}" is not a number. {cure}')
        return values

    def _other_numbers(self, column: Column, numbers: Vector) -> Vector:
        """TRUE and FALSE as 1 and 0, and times of day as minutes. What is left stays NaN."""
        needed, kind = self.frame.needed, self.kind(column)
        truths, minutes = _truth_values(column.labels), minutes_of(column.labels)
        if np.isfinite(truths[needed]).all():
            return truths
        key, is_time = f"start of day: {column.name}", np.isfinite(minutes[needed])
        if key not in self.coding and not _is_mostly(minutes[needed]):
            return numbers
        start = self.coding.setdefault(key, start_of_day(minutes[needed][is_time]))
        minutes += MINUTES_A_DAY * (minutes < start)
        if kind == "number" and is_time.all():  # so that ranges, plots and predictions are in minutes too
            column.labels = Labels.of_numbers(minutes)
        return minutes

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

    def _scaled(self, node: ast.Call) -> Vector:
        """R's scale(): `center` and `scale` are each TRUE, FALSE or a number."""
        subject, given = arguments_of(node)
        values, key = self._numbers(subject), ast.unparse(node)
        if key not in self.coding:
            sample, centre, scale = self._sample(values, "the covariate inside scale()"), *given.values()
            if isinstance(centre, str) or isinstance(scale, str) or (scale is not False and scale <= 0):
                raise FormulaError("scale() takes TRUE, FALSE or a number, with scale above 0. Change it.")
            spread = sample.std(ddof=1)
            if centre is not True:  # about that centre, as in R
                spread = np.sqrt(np.sum((sample - centre) ** 2) / (sample.size - 1))
            self.coding[key] = (
                sample.mean() if centre is True else float(centre),
                spread if scale is True else scale or 1.0,
            )
        return (values - self.coding[key][0]) / self.coding[key][1]

    def _basis(self, node: ast.Call) -> Vector:
        name, (subject, given) = function_of(node), arguments_of(node)
        (measure, size), least = next(iter(given.items())), LEAST_SIZE[name]
        if not isinstance(size, float) or not size.is_integer() or not least <= size <= 30:
            raise FormulaError(f"{name}() takes a whole {measure} from {least} to 30. Change it.")
        values, key = self._numbers(subject), ast.unparse(node)
        if given.get("raw"):
            return values[:, None] ** np.arange(1, size + 1)
        if key not in self.coding:
            sample = self._sample(values, f"the covariate inside {name}()")
            if np.unique(sample).size <= size:
                raise FormulaError(f"{name}() needs more than {size:g} distinct values. Lower its {measure}.")
            basis_columns(name, sample, int(size), self.coding.setdefault(key, {}))
        known = np.isfinite(values)
        columns = np.full((values.size, int(size)), np.nan)
        columns[known] = basis_columns(name, values[known], int(size), self.coding[key])
        return columns


def _is_mostly(values: Vector) -> bool:
    """Whether at least half are numbers."""
    return bool(2 * np.isfinite(values).sum() >= values.size)


def _are_times_of_day(labels: Labels) -> bool:
    return labels.used().size > _FEW_TIMES and _is_mostly(minutes_of(labels))


def _are_measurements(labels: Labels) -> bool:
    """Numbers with a unit, or with an accountant's minus, which would otherwise each become a level."""
    texts = [labels.levels[code] for code in labels.used()]
    return len(texts) > 3 and all(map(_DRESSED_NUMBER.fullmatch, texts))


def _truth_values(labels: Labels) -> Vector:
    """1 for TRUE, 0 for FALSE, and NaN for all else."""
    return np.array([*(LOGICAL.get(level.upper(), np.nan) for level in labels.levels), np.nan], float)[
        labels.codes
    ]
