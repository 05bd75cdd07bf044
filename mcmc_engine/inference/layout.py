"""Parameters flattened into the arrays that the compiled log posterior reads."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcmc_engine.inputs.design import Design
from mcmc_engine.inputs.priors import Prior, prior_table
from mcmc_engine.kernels.compiler.jit import Integers, Vector
from mcmc_engine.kernels.numerics.prior_table import HIGH, LOW
from mcmc_engine.kernels.posterior.predictors import Predictors
from mcmc_engine.kernels.posterior.transforms import Scalars
from mcmc_engine.parameters import Parameters, Rate
from mcmc_engine.terms.base import Loading

_COLUMN_COST = 0.2  # of a row of a design's column, where that of a loading, or of a copy, is 1


class Layout(NamedTuple):
    """All chains share it, and none changes it."""

    scalars: Scalars
    predictors: Predictors


def build_layout(parameters: Parameters) -> Layout:
    rates = [rate for rate in parameters.rates.values() if not rate.coefficients.gibbs]
    return Layout(_scalars(parameters, rates), _predictors(rates))


def _scalars(parameters: Parameters, rates: list[Rate]) -> Scalars:
    free = parameters.free_entries()
    priors = [parameter.priors[i] for parameter, i in free]
    slots = [parameter.span.start + i for parameter, i in free]
    shifts, centring, means = np.zeros(len(free)), [], []
    for rate in rates:
        first = rate.coefficients.span.start
        for j in rate.design.intercepts:
            if _is_unbounded(rate.coefficients.priors[j]):
                shifts[slots.index(first + j)] = rate.offset_mean
                for slope in np.flatnonzero(rate.column_means):
                    centring.append((first + j, first + slope))
                    means.append(rate.column_means[slope])
    return Scalars(
        slots=np.array(slots, np.int64),
        priors=prior_table(priors),
        scales=np.array([parameter.scale[i] for parameter, i in free], float),
        shifts=shifts,
        centred=np.array([prior.centred for prior in priors], np.int64),
        centring=_table(centring, 2),
        means=np.array(means, float),
    )


def _predictors(rates: list[Rate]) -> Predictors:
    places, loadings, repeats = [], [], []
    columns: list[Vector] = []
    levels: list[Integers] = []
    multipliers: list[Vector] = []
    for rate in rates:
        design, start = rate.design, rate.predictor.start
        own = [loading for term in rate.terms for loading in term.loadings()]
        rows, row_of = _rows_to_compute(design, own)
        if rows.size < row_of.size:
            repeats.append((start, row_of.size, sum(map(len, levels))))
            levels.append(row_of)
            multipliers.append(np.ones(row_of.size))
        first_column = sum(map(len, columns))
        places.append((start, rows.size, rate.coefficients.span.start, len(design.names), first_column))
        columns += [design.offset[rows], design.matrix[rows].T.ravel()]
        for loading in own:
            loadings.append((start, rows.size, loading.first, sum(map(len, levels))))
            levels.append(loading.levels[rows])
            multipliers.append(loading.multipliers[rows])
    return Predictors(
        rates=_table(places, 5),
        columns=np.concatenate([np.zeros(0), *columns]),
        loadings=_table(loadings, 4),
        levels=np.concatenate([np.zeros(0, np.int64), *levels]).astype(np.uint32),
        multipliers=np.concatenate([np.zeros(0), *multipliers]),
        repeats=_table(repeats, 3),
    )


def _rows_to_compute(design: Design, loadings: list[Loading]) -> tuple[Integers, Integers]:
    """The first of each set of like rows if that saves time, else all; and each row's place among them."""
    every = np.arange(design.frame.size)
    cost = len(loadings) + _COLUMN_COST * len(design.names)
    if not loadings or cost <= 1:
        return every, every
    row_of = np.zeros(every.size, np.int64)
    keys = [
        design.offset,
        *design.matrix.T,
        *(x for each in loadings for x in (each.levels, each.multipliers)),
    ]
    for key in keys:
        row_of = pd.factorize(row_of * every.size + pd.factorize(key, use_na_sentinel=False)[0])[0]
        if cost * (row_of.max(initial=0) + 1) + every.size > cost * every.size:
            return every, every
    return np.unique(row_of, return_index=True)[1], row_of


def _table(rows: list[Any], width: int) -> Integers:
    return np.array(rows, np.int64).reshape(-1, width)


def _is_unbounded(prior: Prior) -> bool:
    return prior.low == -math.inf and prior.high == math.inf


def starting_values(parameters: Parameters) -> Vector:
    """A values vector with the fixed entries set, and the others at their guesses."""
    values = np.zeros(parameters.size)
    for parameter in parameters.all.values():
        for i, prior in enumerate(parameter.priors):
            values[parameter.span.start + i] = _guess(prior, parameter.start[i], parameter.scale[i])
    return values


def _guess(prior: Prior, start: float, scale: float) -> float:
    if prior.low < start < prior.high:
        return start
    if math.isfinite(prior.low) and math.isfinite(prior.high):
        return (prior.low + prior.high) / 2
    if _is_unbounded(prior):
        return 0.0
    return prior.low + scale if math.isfinite(prior.low) else prior.high - scale


def unconstrain(scalars: Scalars, values: Vector) -> Vector:
    """The position of the free scalars, whose unbounded intercepts are given at the mean covariates."""
    low, high, scale = scalars.priors[:, LOW], scalars.priors[:, HIGH], scalars.scales
    with np.errstate(all="ignore"):
        above, below = np.log(values - low), np.log(high - values)
        one_sided = np.where(np.isfinite(low), above, below) - np.log(scale)
        bounded = np.where(np.isfinite(low) & np.isfinite(high), above - below, one_sided)
    return np.where(np.isfinite(low) | np.isfinite(high), bounded, values / scale)
