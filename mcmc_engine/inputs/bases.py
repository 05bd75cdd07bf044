"""The columns of poly(), bs() and ns(). `state` keeps what the first values set, such as knots."""

from typing import Any

import numpy as np

from mcmc_engine.inputs.formula_tokens import FormulaError
from mcmc_engine.inputs.table import Vector

LEAST_SIZE = {"poly": 1, "bs": 3, "ns": 2}


def basis_columns(name: str, values: Vector, size: int, state: dict[str, Any]) -> Vector:
    """(values, size)"""
    from formulaic.transforms import basis_spline, poly

    if name == "ns":
        return _natural_spline(values, size, state)
    if name == "poly":
        return np.asarray(poly(values, degree=size, _state=state))
    if "knots" not in state:
        basis_spline(values, knots=_inner_knots(values, size - 3), _state=state)
    return np.column_stack(list(basis_spline(values, df=size, extrapolation="extend", _state=state).values()))


def _inner_knots(values: Vector, count: int) -> list[float]:
    """At quantiles; but if ties put one on an end, which costs a column, at those of the values between."""
    shares = np.linspace(0, 1, count + 2)[1:-1]
    knots = np.quantile(values, shares)
    if count and (knots[0] == values.min() or knots[-1] == values.max()):
        knots = np.quantile(np.unique(values)[1:-1], shares)
    return knots.tolist()


def _natural_spline(values: Vector, df: int, state: dict[str, Any]) -> Vector:
    """R's ns(): B-splines combined so as to be straight beyond the data. formulaic's knots differ."""
    from scipy.interpolate import BSpline

    if "knots" not in state:
        state["knots"] = np.pad(np.quantile(values, np.linspace(0, 1, df + 1)), 3, mode="edge")
    knots = state["knots"]
    if knots[3] == knots[4] or knots[-4] == knots[-5]:
        raise FormulaError("ns() finds too many values tied at one end for its knots. Lower its df.")
    splines = BSpline(knots, np.eye(df + 3)[:, 1:], 3)
    straight = np.linalg.qr(splines(knots[[0, -1]], nu=2).T, mode="complete")[0][:, 2:]
    inside = np.clip(values, knots[0], knots[-1])
    return (splines(inside) + (values - inside)[:, None] * splines(inside, nu=1)) @ straight
