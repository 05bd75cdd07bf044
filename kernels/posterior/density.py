"""From a sampler's position to a model's values, and the log posterior with its gradient.

The position holds the free scalars, and then each term's standardised coordinates. Scalars, effects and
linear predictors are set in that order. A model's likelihood reads the values and differentiates with
respect to them; the chain rule then runs back through the same steps.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import log_density, pull_back
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.posterior.predictors import Predictors, pull_back_predictors, set_predictors
from mcmc_engine.kernels.posterior.transforms import Derivatives, Scalars, pull_back_scalars, set_scalars

FORWARD, ADJOINT, START, STOP = range(4)  # a term's handles, and its stretch of the position


class PosteriorData(NamedTuple):
    scalars: Scalars
    terms: Integers  # (k, 4)
    predictors: Predictors
    likelihood: int  # a Density's handle
    with_prior: bool  # of the scalars; False for maximum likelihood
    position: Vector  # where the chain stands
    values: Vector
    by_values: Vector
    derivatives: Derivatives


@inner_kernel
def expand(position: Vector, data: PosteriorData) -> float:
    """Fill the values, and return the log prior density of the position."""
    total, terms = set_scalars(position, data.scalars, data.values, data.derivatives), data.terms
    if not data.with_prior:
        total = 0.0
    for k in range(terms.shape[0]):
        total += log_density(terms[k, FORWARD], position[terms[k, START] : terms[k, STOP]], data.values)
    set_predictors(data.predictors, data.values)
    return total


@bound_kernel
def log_posterior(position: Vector, gradient: Vector, data: PosteriorData) -> float:
    values, terms = data.values, data.terms
    total = expand(position, data)
    if not math.isfinite(total):
        return -math.inf
    by_values = data.by_values[: values.size if gradient.size else 0]
    for i in range(by_values.size):
        by_values[i] = 0.0
    total += log_density(data.likelihood, values, by_values)
    if not math.isfinite(total):
        return -math.inf
    if gradient.size:
        pull_back_predictors(data.predictors, by_values)
        for k in range(terms.shape[0] - 1, -1, -1):
            start, stop = terms[k, START], terms[k, STOP]
            pull_back(terms[k, ADJOINT], position[start:stop], values, by_values, gradient[start:stop])
        pull_back_scalars(data.scalars, data.derivatives, data.with_prior, by_values, gradient)
    return total


@bound_kernel
def set_values(position: Vector, _: Vector, data: PosteriorData) -> float:
    return expand(position, data)


@bound_kernel
def refresh_values(rng: Generator, iteration: int, data: PosteriorData) -> None:
    """A move leaves its last proposal in the values; put the chain's own position back."""
    expand(data.position, data)
