"""A protocol, as a layer in front of any kernel for binomial counts.

On one visit each of N animals is recorded in cell c with chance π_c, or is missed.
With P = Σπ_c and n = Σy_c,

    p(y | N) = Binomial(n | N, P) × Multinomial(y | n, π / P).

The second factor has no N in it. So a protocol's Transform writes logit P into the values and returns that
factor's logarithm, and the kernel behind it sees plain counts.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import log_density, pull_back, record
from mcmc_engine.kernels.compiler.jit import Generator, Vector, bound_kernel


class Layer(NamedTuple):
    forward: int  # the handles of the protocol's Transform
    adjoint: int
    likelihood: int  # of the counts
    states: int
    values: Vector


@bound_kernel
def layered_likelihood(values: Vector, gradient: Vector, layer: Layer) -> float:
    total = log_density(layer.forward, values, values)
    if not math.isfinite(total):
        return -math.inf
    total += log_density(layer.likelihood, values, gradient)
    if gradient.size and math.isfinite(total):
        pull_back(layer.adjoint, values, values, gradient, gradient)
    return total


@bound_kernel
def layered_states(rng: Generator, out: Vector, layer: Layer) -> None:
    log_density(layer.forward, layer.values, layer.values)
    record(layer.states, rng, out)
