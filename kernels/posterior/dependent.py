"""The weights and roots (sequential.py) of autoregressions, spatial fields and correlated effects."""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.numerics.elementary import exp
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


class FieldData(NamedTuple):
    """The weights and log roots are cubic B-splines in the log of the range, and level beyond its ends."""

    sequence: Sequence
    slot: int  # of the range
    lowest: float  # the log range at knot 1
    spacing: float
    weights: Matrix  # spline coefficients, (knots, edges)
    log_roots: Matrix  # (knots, nodes)


@inner_kernel
def _locate(data: FieldData, reach: float) -> tuple[int, float, float]:
    """The first of the four knots that count, the way from the second to the third, and its derivative."""
    place, last = (math.log(reach) - data.lowest) / data.spacing, data.log_roots.shape[0] - 4
    if not place > 0.0:
        return 0, 0.0, 0.0
    if place >= last + 1:
        return last, 1.0, 0.0
    return int(place), place - int(place), 1.0 / (data.spacing * reach)


@inner_kernel
def _interpolate(table: Matrix, knot: int, t: float, out: Vector) -> None:
    a, b, c, d = table[knot], table[knot + 1], table[knot + 2], table[knot + 3]
    s = 1.0 - t
    of_a, of_d = s * s * s / 6, t * t * t / 6
    of_b, of_c = 2 / 3 - t * t + 3 * of_d, 2 / 3 - s * s + 3 * of_a
    for k in range(out.size):
        out[k] = of_a * a[k] + of_b * b[k] + of_c * c[k] + of_d * d[k]


@inner_kernel
def _pull_back_interpolation(table: Matrix, knot: int, t: float, by_out: Vector) -> float:
    a, b, c, d = table[knot], table[knot + 1], table[knot + 2], table[knot + 3]
    s, total = 1.0 - t, 0.0
    of_a, of_b, of_c, of_d = -s * s / 2, 1.5 * t * t - 2 * t, 2 * s - 1.5 * s * s, t * t / 2
    for k in range(by_out.size):
        total += by_out[k] * (of_a * a[k] + of_b * b[k] + of_c * c[k] + of_d * d[k])
    return total


@bound_kernel
def set_field(standard: Vector, values: Vector, data: FieldData) -> float:
    sequence = data.sequence
    knot, t, _ = _locate(data, values[data.slot])
    _interpolate(data.weights, knot, t, sequence.weights)
    _interpolate(data.log_roots, knot, t, sequence.roots)
    for i in range(sequence.roots.size):
        sequence.roots[i] = exp(sequence.roots[i])
    return set_sequence(standard, values, sequence)


@bound_kernel
def pull_back_field(
    standard: Vector, values: Vector, by_values: Vector, by_standard: Vector, data: FieldData
) -> None:
    sequence = data.sequence
    pull_back_sequence(standard, values, by_values, by_standard, sequence)
    knot, t, t_by_range = _locate(data, values[data.slot])
    for i in range(sequence.roots.size):
        sequence.by_roots[i] *= sequence.roots[i]
    by_t = _pull_back_interpolation(data.weights, knot, t, sequence.by_weights)
    by_t += _pull_back_interpolation(data.log_roots, knot, t, sequence.by_roots)
    by_values[data.slot] += by_t * t_by_range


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
