"""Parameters flattened into the arrays that the compiled log posterior reads."""

import math
from typing import Any

import numpy as np

from mcmc_engine.inputs.priors import Prior
from mcmc_engine.kernels.jit import Integers, Vector
from mcmc_engine.kernels.posterior import Layout
from mcmc_engine.parameters import Parameter, Parameters


def free_entries(parameters: Parameters) -> list[tuple[Parameter, int]]:
    """The scalars that the engine's sampler moves, in the position's order. Random effects follow them."""
    movable = [parameter for parameter in parameters.all.values() if not parameter.gibbs]
    return [(p, i) for p in movable for i, prior in enumerate(p.priors) if not prior.is_fixed]


def build_layout(parameters: Parameters) -> Layout:
    free = free_entries(parameters)
    priors = [parameter.priors[i] for parameter, i in free]
    slots = [parameter.span.start + i for parameter, i in free]
    bounds = np.array(
        [(prior.low, prior.high, p.scale[i], 0.0) for prior, (p, i) in zip(priors, free)]
    ).reshape(-1, 4)
    centring, means, rates, loadings = [], [], [], []
    columns: list[Vector] = []
    levels: list[Integers] = []
    multipliers: list[Vector] = []
    for rate in parameters.rates.values():
        if rate.coefficients.gibbs:
            continue
        design, first, rows = rate.design, rate.coefficients.span.start, rate.design.frame.size
        for j in design.intercepts:
            if _is_unbounded(rate.coefficients.priors[j]):
                bounds[slots.index(first + j), 3] = rate.offset_mean
                for slope in np.flatnonzero(rate.column_means):
                    centring.append((first + j, first + slope))
                    means.append(rate.column_means[slope])
        rates.append((rate.predictor.start, rows, first, len(design.names), sum(map(len, columns))))
        columns += [design.offset, design.matrix.T.ravel()]
        for term in design.random:
            if term.name in rate.effect_spans:
                effects = rate.effect_spans[term.name].start
                loadings.append((rate.predictor.start, rows, effects, sum(map(len, levels))))
                levels.append(term.codes)
                multipliers.append(term.multipliers)
    groups = [
        group for group in parameters.effect_groups if not parameters.parameter_at(group[1].start).gibbs
    ]
    terms = [(sd, span.start, span.stop - span.start) for sd, span in groups]
    effect_count = sum(count for _, _, count in terms)
    return Layout(
        slots=np.array(slots, np.int64),
        laws=np.array([prior.law for prior in priors], np.int64),
        arguments=np.array([(*prior.arguments, 0, 0, 0)[:3] for prior in priors], float).reshape(-1, 3),
        bounds=bounds,
        centred=np.array([prior.centred for prior in priors], np.int64),
        centring=_table(centring, 2),
        means=np.array(means, float),
        terms=_table(terms, 3),
        information=np.zeros(effect_count),
        pull=np.zeros(effect_count),
        rates=_table(rates, 5),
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


def unconstrain(layout: Layout, scalars: Vector) -> Vector:
    """The position of the free scalars, whose unbounded intercepts are given at the mean covariates."""
    low, high, scale = layout.bounds[:, :3].T
    with np.errstate(all="ignore"):
        above, below = np.log(scalars - low), np.log(high - scalars)
        one_sided = np.where(np.isfinite(low), above, below) - np.log(scale)
        bounded = np.where(np.isfinite(low) & np.isfinite(high), above - below, one_sided)
    return np.where(np.isfinite(low) | np.isfinite(high), bounded, scalars / scale)
