"""Arithmetic on numbers and rates, as in "survival[1] * (1 - maturing)". It is parsed, and never run."""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers
from mcmc_engine.kernels.hmm.stages import arithmetic as codes

_LONGEST = 400  # characters, which also bounds the depth of a tree
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<exp>exp(?=\s*\())"
    r"|(?P<rate>[^\W\d]\w*)(?:\s*\[(?P<levels>[^\][]*)\])?|(?P<symbol>\*\*|[-+*/^()])|(?P<other>\S))"
)
_CODES = {
    ast.Add: codes.ADD,
    ast.Sub: codes.SUBTRACT,
    ast.Mult: codes.MULTIPLY,
    ast.Div: codes.DIVIDE,
    ast.Pow: codes.POWER,
}
_FUNCTIONS: dict[int, Callable[..., Any]] = {
    codes.ADD: operator.add,
    codes.SUBTRACT: operator.sub,
    codes.MULTIPLY: operator.mul,
    codes.DIVIDE: np.divide,
    codes.POWER: np.power,
    codes.EXP: np.exp,
}
_LOADS = {"identity": codes.LOAD, "log": codes.LOAD_LOG, "logit": codes.LOAD_LOGIT}
_ALLOWED = "Write numbers and rates, joined by + - * / ^, brackets and exp()."


class ExpressionError(Exception):
    """Whoever catches it knows the config's line."""


class Pick(NamedTuple):
    """A rate at some levels of its factors, as (factor, level). The factor is "" where none was named."""

    rate: str
    levels: tuple[tuple[str, str], ...] = ()

    def __str__(self) -> str:
        return f"{self.rate}[{', '.join(level for _, level in self.levels)}]" if self.levels else self.rate


@dataclass(frozen=True)
class Operation:
    code: int
    operands: tuple["Expression", ...]


Expression = float | Pick | Operation


def parse_expression(text: str) -> Expression:
    if len(text) > _LONGEST:
        raise ExpressionError(f"this has over {_LONGEST} characters. Shorten it.")
    leaves: list[Expression] = []
    pieces = []
    for token in _TOKEN.finditer(text):
        if token["other"]:
            raise ExpressionError(f'"{token["other"]}" has no meaning in "{text}". {_ALLOWED}')
        if token["number"] or token["rate"]:
            pieces.append(f"leaf{len(leaves)}")
            leaves.append(
                float(token["number"]) if token["number"] else _pick(token["rate"], token["levels"])
            )
        else:
            pieces.append(token["exp"] or token["symbol"].replace("^", "**"))
    try:
        return _expression(ast.parse(" ".join(pieces), mode="eval").body, leaves)
    except (SyntaxError, RecursionError):
        raise ExpressionError(f'"{text}" is not arithmetic. {_ALLOWED}') from None


def _pick(rate: str, levels: str | None) -> Pick:
    if levels is None:
        return Pick(rate)
    if rate == "transition":
        levels = re.sub(r"\s*->\s*", "→", levels)
    pairs = [piece.replace("==", "=").rpartition("=")[::2] for piece in levels.split(",")]
    picked = tuple((factor.strip().casefold(), level.strip().strip("\"'")) for factor, level in pairs)
    if not all(level for _, level in picked):
        raise ExpressionError(f"{rate}[{levels}] lacks a level. Write it as in survival[1, sex = female].")
    return Pick(rate, picked)


def _expression(node: ast.expr, leaves: list[Expression]) -> Expression:
    if isinstance(node, ast.Name):
        return leaves[int(node.id.removeprefix("leaf"))]
    if isinstance(node, ast.BinOp):
        operands = _expression(node.left, leaves), _expression(node.right, leaves)
        return Operation(_CODES[type(node.op)], operands)
    if isinstance(node, ast.UnaryOp):
        operand = _expression(node.operand, leaves)
        return Operation(codes.SUBTRACT, (0.0, operand)) if isinstance(node.op, ast.USub) else operand
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "exp" and len(node.args) == 1:
        return Operation(codes.EXP, (_expression(node.args[0], leaves),))
    raise SyntaxError


def picks_in(*expressions: Expression) -> list[Pick]:
    """Each once, in the order written."""
    found: list[Pick] = []
    for expression in expressions:
        if isinstance(expression, Pick):
            found.append(expression)
        elif isinstance(expression, Operation):
            found += picks_in(*expression.operands)
    return list(dict.fromkeys(found))


def with_picks(expression: Expression, replace: Callable[[Pick], Pick]) -> Expression:
    if isinstance(expression, Operation):
        return Operation(expression.code, tuple(with_picks(each, replace) for each in expression.operands))
    return replace(expression) if isinstance(expression, Pick) else expression


def evaluate(expression: Expression, rates: Mapping[Pick, Any]) -> Any:
    """The rates may be arrays, and complex."""
    if isinstance(expression, Operation):
        with np.errstate(all="ignore"):
            return _FUNCTIONS[expression.code](*(evaluate(each, rates) for each in expression.operands))
    return rates[expression] if isinstance(expression, Pick) else expression


def build_program(
    expressions: Sequence[Expression], slots: Mapping[Pick, Integers], links: Mapping[str, str], years: int
) -> tuple[codes.Program, list[int]]:
    """With each expression's row. slots gives each rate's predictor by year. Like parts share a row."""
    rows: dict[Expression, int] = {}
    operations: list[tuple[int, int, int]] = []
    picks = list(slots)

    def row_of(expression: Expression) -> int:
        if expression not in rows:
            if isinstance(expression, Operation):
                operands = [row_of(each) for each in expression.operands]
                operations.append((expression.code, operands[0], operands[-1]))
            elif isinstance(expression, Pick):
                operations.append((_LOADS[links[expression.rate]], picks.index(expression), 0))
            else:
                operations.append((codes.CONSTANT, 0, 0))
            rows[expression] = len(rows)
        return rows[expression]

    wanted = [row_of(expression) for expression in expressions]
    results = np.zeros((len(rows), years))
    for expression, row in rows.items():
        if isinstance(expression, float):
            results[row] = expression
    table = np.array(list(slots.values()), np.int64).reshape(-1, years)
    return codes.Program(np.array(operations, np.int64), table, results, np.zeros(results.shape)), wanted
