"""Parameters flattened into the arrays that the compiled log posterior reads."""

import math
from typing import Any, NamedTuple

import numpy as np

from mcmc_engine.inputs.priors import Prior, prior_table
from mcmc_engine.kernels.compiler.jit import Integers, Vector
from mcmc_engine.kernels.numerics.prior_table import HIGH, LOW
from mcmc_engine.kernels.posterior.predictors import Predictors
from mcmc_engine.kernels.posterior.transforms import Scalars
from mcmc_engine.parameters import Parameters, Rate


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
    places, loadings = [], []
    columns: list[Vector] = []
    levels: list[Integers] = []
    multipliers: list[Vector] = []
    for rate in rates:
        design, start, rows = rate.design, rate.predictor.start, rate.design.frame.size
        places.append((start, rows, rate.coefficients.span.start, len(design.names), sum(map(len, columns))))
        columns += [design.offset, design.matrix.T.ravel()]
        for term in rate.terms:
            for loading in term.loadings():
                loadings.append((start, rows, loading.first, sum(map(len, levels))))
                levels.append(loading.levels)
                multipliers.append(loading.multipliers)
    return Predictors(
        rates=_table(places, 5),
        columns=np.concatenate([np.zeros(0), *columns]),
        loadings=_table(loadings, 4),
        levels=np.concatenate([np.zeros(0, np.int64), *levels]),
        multipliers=np.concatenate([np.zeros(0), *multipliers]),
    )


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
