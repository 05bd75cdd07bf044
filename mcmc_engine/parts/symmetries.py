"""Where a likelihood may have another mode, given one: what the search for modes tries first.

A symmetry is given as the values of some parameters, by name, at the suspected mode. The search holds those
while it fits all others to them, and then lets go. So it is enough to say what one rate would be there.
"""

from collections.abc import Iterator

import numpy as np

from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.parameters import Parameters, Rate

Symmetry = dict[str, Vector]


def complement(rate: Rate, values: Vector) -> Symmetry:
    """A probability p becomes 1 − p in every row.

    For detection, abundance times the odds of p then gives the same expected counts. For survival, a
    population that lasts becomes one that is replaced.
    """
    parameters = [rate.coefficients, *(term.effects for term in rate.terms if term.effects)]
    return {parameter.name: -parameter.of(values) for parameter in parameters}


def reversed_slopes(rate: Rate, values: Vector) -> Symmetry:
    """The rate is the same at the mean covariates, and changes the other way around them."""
    coefficients = rate.coefficients.of(values)
    flipped = -coefficients
    flipped[rate.design.intercepts] = (
        coefficients[rate.design.intercepts] + 2 * rate.column_means @ coefficients
    )
    return {rate.coefficients.name: flipped}


def at_level(rate: Rate, level: float) -> Symmetry:
    """The rate has this linear predictor in every row, but for offsets and random terms."""
    coefficients = np.zeros(len(rate.design.names))
    coefficients[rate.design.intercepts] = level - rate.offset_mean
    return {rate.coefficients.name: coefficients}


def usual_symmetries(parameters: Parameters, values: Vector) -> Iterator[Symmetry]:
    """Those of any model in which a rate of detection multiplies a rate of the population.

    Such rates can trade their effects, so the later of two log rates that share a covariate is reversed too.
    """
    earlier: set[str] = set()
    for rate in parameters.rates.values():
        slopes = {name for j, name in enumerate(rate.design.names) if j not in rate.design.intercepts}
        if rate.link == "logit":
            yield complement(rate, values)
        if slopes and (rate.link == "logit" or slopes & earlier):
            yield reversed_slopes(rate, values)
        earlier |= slopes
