"""What a model, or one of its parts, hands to the analyses."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from mcmc_engine.inputs.table import Table
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector


@dataclass
class Simulation:
    tables: dict[str, pd.DataFrame]  # those that changed, in the input format
    truth: dict[str, Any]  # the model's variables, by name


@dataclass
class Replicate:
    """One posterior predictive check at one draw: the data, their expectation, and a fresh set."""

    name: str
    observed: Vector
    expected: Vector
    replicated: Vector
    statistic: Literal["freeman_tukey", "chi_square"] = "freeman_tukey"
    variance: Vector | None = None  # for chi_square; the expectation if None
    labels: Sequence[str] | None = None  # to name each residual
    _: KW_ONLY  # the rest is for the built-in models
    source: tuple[Table, Integers] | None = None  # the table and the rows that the data come from
    has_residuals: bool = True  # not if it only adds up other checks
    cure: str = ""  # what a misfit suggests, and what to try


def variance_of(check: Replicate) -> Vector:
    return check.expected if check.variance is None else check.variance


def chi_square(data: Matrix, expected: Matrix, variances: Matrix) -> Vector:
    """Pearson's χ², along the last axis. What cannot vary adds nothing."""
    squares = (data - expected) ** 2
    return np.divide(squares, variances, out=np.zeros(squares.shape), where=variances > 0).sum(axis=-1)


@dataclass
class Total:
    """A variable that counts animals, beside a number that rests on no model."""

    variable: str
    seen: Vector  # for each entry; NaN where there is no such number
    what: str  # that number is, as in "the animals seen"
    advice: str = (
        "So nearly all of it rests on an estimate of how many were missed, which small faults in the model "
        "can move many-fold. Report relative change only, or add data on detection."
    )


@dataclass
class Series:
    """A picture of a variable with one axis, such as abundance over time, with any data beside it."""

    title: str
    variable: str
    points: Sequence[tuple[str, float]] = ()  # (label on that axis, value)
    points_name: str = "counts"
    forecast_from: str | None = None


@dataclass
class Maps:
    """A picture of a quantity over cells, at each time."""

    title: str
    x: Vector
    y: Vector
    times: Sequence[str]
    median: Matrix  # (time, cell)
    low: Matrix  # the interval
    high: Matrix
    are_sites: bool = False  # points, and not cells that cover the ground
    in_degrees: bool = False
    level: float = 0.95
    outside: Vector | None = None  # whether each cell lies outside the surveyed range of a covariate


@dataclass
class Units:
    """What `pointwise` gives a log-likelihood for. A weight stands for that many identical units."""

    name: str
    labels: Sequence[str]
    weights: Vector | None = None
    _: KW_ONLY  # the rest is for the built-in models
    sites: Sequence[str] = ()  # each unit's, if cross-validation can leave sites out
