"""The arguments of a function in a formula, matched by place and by name as R matches them."""

import ast
from typing import Any

from mcmc_engine.inputs.formula_tokens import FormulaError

LOGICAL = {"TRUE": True, "FALSE": False, "T": True, "F": False}
NEEDED = object()
# What each takes after its subject, with the defaults.
PARAMETERS: dict[str, dict[str, Any]] = {
    "poly": {"degree": NEEDED, "raw": False},
    "bs": {"df": NEEDED},
    "ns": {"df": NEEDED},
    "relevel": {"ref": NEEDED},
    "scale": {"center": True, "scale": True},
}


def function_of(node: ast.expr) -> str:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def arguments_of(node: ast.Call) -> tuple[ast.expr, dict[str, Any]]:
    """A call's subject, and the constants that are its other arguments."""
    name = function_of(node)
    parameters = PARAMETERS.get(name, {})
    given = {keyword.arg: keyword.value for keyword in node.keywords}
    unnamed = [parameter for parameter in parameters if parameter not in given]
    fits = bool(node.args) and set(given) <= set(parameters) and len(node.args) <= len(unnamed) + 1
    given |= dict(zip(unnamed, node.args[1:]))
    values = {key: _constant(given[key]) if key in given else usual for key, usual in parameters.items()}
    if not fits or NEEDED in values.values():
        form = "".join(
            f", {key} = {'...' if usual is NEEDED else str(usual).upper()}"
            for key, usual in parameters.items()
        )
        raise FormulaError(f"{name}() is written as {name}(x{form}). Correct it.")
    return node.args[0], values


def _constant(node: ast.expr) -> Any:
    if isinstance(node, ast.Name):
        return LOGICAL.get(node.id, NEEDED)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        value = _constant(node.operand)
        return -value if isinstance(value, float) else NEEDED
    return node.value if isinstance(node, ast.Constant) else NEEDED
