"""The weights and roots (sequential.py) of autoregressions and correlated effects."""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Vector, bound_kernel
from mcmc_engine.kernels.posterior.sequential import Sequence, pull_back_sequence, set_sequence


class AutoregressionData(NamedTuple):
    sequence: Sequence
    slot: int  # of the autocorrelation ρ
    gaps: Vector


@bound_kernel
def set_autoregression(standard: Vector, values: Vector, data: AutoregressionData) -> float:
    sequence = data.sequence
    sequence.roots[0] = 1.0
    for k in range(data.gaps.size):
        weight = values[data.slot] ** data.gaps[k]
        sequence.weights[k], sequence.roots[k + 1] = weight, math.sqrt(1.0 - weight * weight)
    return set_sequence(standard, values, sequence)


@bound_kernel
def pull_back_autoregression(
    standard: Vector, values: Vector, by_values: Vector, by_standard: Vector, data: AutoregressionData
) -> None:
    sequence = data.sequence
    pull_back_sequence(standard, values, by_values, by_standard, sequence)
    for k in range(data.gaps.size):
        by_weight = sequence.by_weights[k]
        by_weight -= sequence.by_roots[k + 1] * sequence.weights[k] / sequence.roots[k + 1]
        by_values[data.slot] += by_weight * data.gaps[k] * values[data.slot] ** (data.gaps[k] - 1.0)


class CorrelationData(NamedTuple):
    """The sampler moves partial correlations, which any values in (−1, 1) make a valid matrix.

    They arrive in the correlations' slots, and the forward kernel puts the correlations in their place. Under
    LKJ they are independent, with densities (1 − p²)^exponent (Lewandowski, Kurowicka and Joe 2009).
    """

    sequence: Sequence
    slots: Integers  # by edge
    exponents: Vector
    partials: Vector  # scratch


@bound_kernel
def set_correlated(standard: Vector, values: Vector, data: CorrelationData) -> float:
    sequence, starts, total = data.sequence, data.sequence.graph.starts, 0.0
    factor = sequence.weights
    for i in range(sequence.roots.size):
        length = 1.0  # of the rest of the Cholesky factor's row
        for j in range(i):
            edge = starts[i] + j
            partial = data.partials[edge] = values[data.slots[edge]]
            factor[edge] = partial * length
            length *= math.sqrt(1.0 - partial * partial)
            total += data.exponents[edge] * math.log(1.0 - partial * partial)
            correlation = factor[edge] * sequence.roots[j]
            for k in range(j):
                correlation += factor[starts[i] + k] * factor[starts[j] + k]
            values[data.slots[edge]] = correlation
        sequence.roots[i] = length
    return total + set_sequence(standard, values, sequence)


@bound_kernel
def pull_back_correlated(
    standard: Vector, values: Vector, by_values: Vector, by_standard: Vector, data: CorrelationData
) -> None:
    sequence, starts = data.sequence, data.sequence.graph.starts
    pull_back_sequence(standard, values, by_values, by_standard, sequence)
    for i in range(sequence.roots.size):
        length = sequence.roots[i]
        by_log_length = sequence.by_roots[i] * length
        for edge in range(starts[i + 1] - 1, starts[i] - 1, -1):
            partial = data.partials[edge]
            rest = 1.0 - partial * partial
            length /= math.sqrt(rest)
            by_values[data.slots[edge]] += (
                sequence.by_weights[edge] * length
                - (by_log_length + 2.0 * data.exponents[edge]) * partial / rest
            )
            by_log_length += sequence.by_weights[edge] * sequence.weights[edge]
