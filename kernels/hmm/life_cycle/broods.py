"""Brood sizes that are normal or negative binomial, or that are known only as a minimum.

A row is the total of some broods, each with mean r. The total is Poisson; or negative binomial, with the
size broods × dispersion; or normal, with the variance broods × sd².
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Vector, bound_kernel, inner_kernel, kernel
from mcmc_engine.kernels.hmm.count_errors import LOG_ROOT_TWO_PI
from mcmc_engine.kernels.numerics.elementary import digamma

POISSON, NEVER_EMPTY, NEGATIVE_BINOMIAL, NORMAL = range(4)
_NEGLIGIBLE = 1e-15
_MOST_TERMS = 100_000
_FAR_TAIL = 25.0  # sds beyond which erfc nears underflow


class BroodRows(NamedTuple):
    family: int
    spread_slot: int  # of the dispersion or the sd; −1 if there is neither
    slots: Integers  # of log r
    broods: Vector
    young: Vector
    is_minimum: Integers
    weight: Vector  # how many rows are alike


@inner_kernel
def _log_count(young: float, mean: float, size: float) -> tuple[float, float, float]:
    """With its derivatives by the log of the mean, and by the size. A Poisson's size is infinite."""
    if size == math.inf:
        return young * math.log(mean) - mean - math.lgamma(young + 1.0), young - mean, 0.0
    widening = math.log1p(mean / size)
    ways = math.lgamma(young + size) - math.lgamma(size) - math.lgamma(young + 1.0)
    value = ways + young * (math.log(mean / size) - widening) - size * widening
    excess = (young - mean) / (size + mean)
    return value, size * excess, digamma(young + size) - digamma(size) - widening - excess


@inner_kernel
def _log_at_least(young: float, mean: float, size: float) -> tuple[float, float, float]:
    """The sum runs away from the mean: upwards for the tail itself, or downwards for its complement."""
    if young <= 0.0:
        return 0.0, 0.0, 0.0
    is_upper = young > mean
    x = young if is_upper else young - 1.0
    first, total, by_mean, by_size = _log_count(x, mean, size)[0], 0.0, 0.0, 0.0
    for _ in range(_MOST_TERMS):
        value, of_mean, of_size = _log_count(x, mean, size)
        term = math.exp(value - first)
        total, by_mean, by_size = total + term, by_mean + term * of_mean, by_size + term * of_size
        x += 1.0 if is_upper else -1.0
        if x < 0.0 or not term > _NEGLIGIBLE * total:
            break
    if is_upper:
        return first + math.log(total), by_mean / total, by_size / total
    rest = 1.0 - math.exp(first) * total
    return math.log(rest), -math.exp(first) * by_mean / rest, -math.exp(first) * by_size / rest


@inner_kernel
def _log_normal(young: float, mean: float, sd: float, is_minimum: bool) -> tuple[float, float, float]:
    z = (young - mean) / sd
    log_density = -0.5 * z * z - LOG_ROOT_TWO_PI
    if not is_minimum:
        return log_density - math.log(sd), z * mean / sd, (z * z - 1.0) / sd
    if z > _FAR_TAIL:
        value, hazard = log_density - math.log(z), z + 1.0 / z
    else:
        value = math.log(0.5 * math.erfc(z / math.sqrt(2.0)))
        hazard = math.exp(log_density - value)
    return value, hazard * mean / sd, hazard * z / sd


@inner_kernel
def _log_row(rows: BroodRows, i: int, values: Vector) -> tuple[float, float, float]:
    """With its derivatives by log r, and by the dispersion or the sd."""
    broods, young, spread = rows.broods[i], rows.young[i], values[rows.spread_slot]
    mean = broods * math.exp(values[rows.slots[i]])
    if rows.family == NORMAL:
        root = math.sqrt(broods)
        value, by_rate, by_sd = _log_normal(young, mean, root * spread, rows.is_minimum[i] > 0)
        return value, by_rate, root * by_sd
    size = broods * spread if rows.family == NEGATIVE_BINOMIAL else math.inf
    value, by_rate, by_size = (
        _log_at_least(young, mean, size) if rows.is_minimum[i] else _log_count(young, mean, size)
    )
    if rows.family == NEVER_EMPTY:  # whose rows are single nests
        return value - math.log(-math.expm1(-mean)), by_rate - mean / math.expm1(mean), 0.0
    return value, by_rate, broods * by_size


@bound_kernel
def brood_likelihood(values: Vector, gradient: Vector, rows: BroodRows) -> float:
    total = 0.0
    for i in range(rows.slots.size):
        value, by_rate, by_spread = _log_row(rows, i, values)
        total += rows.weight[i] * value
        if gradient.size:
            gradient[rows.slots[i]] += rows.weight[i] * by_rate
            if rows.spread_slot >= 0:
                gradient[rows.spread_slot] += rows.weight[i] * by_spread
    return total


@kernel
def pointwise_broods(values: Vector, rows: BroodRows, out: Vector) -> None:
    for i in range(out.size):
        out[i] = _log_row(rows, i, values)[0]
