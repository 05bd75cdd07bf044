"""The size of a group: 1 + x, where x is negative binomial with mean μ and dispersion k.

    log f(x) = Σ_j<x log((1 + j / k) / (j + 1)) + x log μ − (x + k) log(1 + μ / k),

a form that stays exact as k grows to the Poisson. As a stage, it returns Σ log f of the groups recorded, and
writes the chance of each class of sizes, (classes, rows). The last class holds all that is left.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.numerics.elementary import exp


class Sizes(NamedTuple):
    slots: Integers  # of log μ in the values, by row
    dispersion: int  # the slot of k
    edges: Integers  # the least x of each class
    # The groups recorded: x, the row, and how many.
    extra: Integers
    row_of: Integers
    groups: Vector
    # Scratch, by x.
    log_ways: Vector
    harmonic: Vector  # Σ_j<x 1 / (k + j)


@inner_kernel
def _add_scores(x: int, row: int, weight: float, values: Vector, by_values: Vector, data: Sizes) -> None:
    """Add the gradient of log f(x), times a weight."""
    mean, k = exp(values[data.slots[row]]), values[data.dispersion]
    by_values[data.slots[row]] += weight * k * (x - mean) / (k + mean)
    by_values[data.dispersion] += weight * (data.harmonic[x] - math.log1p(mean / k) + (mean - x) / (k + mean))


@inner_kernel
def _class_moments(size_class: int, log_mean: float, k: float, data: Sizes) -> tuple[float, float, float]:
    """The sums of f, x f and harmonic f over a class."""
    widening = math.log1p(exp(log_mean) / k)
    chance = first = harmonic = 0.0
    for x in range(data.edges[size_class], data.edges[size_class + 1]):
        term = exp(data.log_ways[x] + x * log_mean - (x + k) * widening)
        chance += term
        first += term * x
        harmonic += term * data.harmonic[x]
    return chance, first, harmonic


@bound_kernel
def size_chances(values: Vector, chances: Vector, data: Sizes) -> float:
    k, rows, last = values[data.dispersion], data.slots.size, data.edges.size - 1
    if not k > 0.0:
        return -math.inf
    for x in range(1, data.log_ways.size):
        data.log_ways[x] = data.log_ways[x - 1] + math.log((1.0 + (x - 1) / k) / x)
        data.harmonic[x] = data.harmonic[x - 1] + 1.0 / (k + (x - 1))
    for row in range(rows):
        left = 1.0
        for size_class in range(last):
            chances[size_class * rows + row] = _class_moments(size_class, values[data.slots[row]], k, data)[0]
            left -= chances[size_class * rows + row]
        chances[last * rows + row] = max(left, 0.0)
    total = 0.0
    for j in range(data.extra.size):
        x, log_mean = data.extra[j], values[data.slots[data.row_of[j]]]
        total += data.groups[j] * (data.log_ways[x] + x * log_mean - (x + k) * math.log1p(exp(log_mean) / k))
    return total


@bound_kernel
def pull_back_sizes(
    values: Vector, chances: Vector, by_chances: Vector, by_values: Vector, data: Sizes
) -> None:
    k, rows, last = values[data.dispersion], data.slots.size, data.edges.size - 1
    for j in range(data.extra.size):
        _add_scores(data.extra[j], data.row_of[j], data.groups[j], values, by_values, data)
    for row in range(rows):
        log_mean = values[data.slots[row]]
        mean = exp(log_mean)
        for size_class in range(last):
            weight = by_chances[size_class * rows + row] - by_chances[last * rows + row]
            chance, first, harmonic = _class_moments(size_class, log_mean, k, data)
            excess = (first - mean * chance) / (k + mean)
            by_values[data.slots[row]] += weight * k * excess
            by_values[data.dispersion] += weight * (harmonic - chance * math.log1p(mean / k) - excess)
