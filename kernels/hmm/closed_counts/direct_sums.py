"""The sum over N at a site with very large counts. Its terms are smooth, so a stride loses nothing."""

import math

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Vector, inner_kernel
from mcmc_engine.kernels.hmm.closed_counts.long_sums import NEGLIGIBLE, log_rising, rising
from mcmc_engine.kernels.numerics.elementary import digamma

_LARGEST_ABUNDANCE = 1e13


@inner_kernel
def _direct_term(counts: Vector, n: float, log_u: float, r: float) -> float:
    total = n * log_u + log_rising(r, n) + (counts.size - 1) * math.lgamma(n + 1.0)
    for count in counts:
        total -= math.lgamma(n - count + 1.0)
    return total


@inner_kernel
def _direct_log_ratio(counts: Vector, n: float, log_u: float, r: float) -> float:
    total = log_u + math.log(rising(r, n) / (n + 1.0))
    for count in counts:
        total -= math.log1p(-count / (n + 1.0))
    return total


@inner_kernel
def sum_directly(counts: Vector, least: float, log_u: float, r: float) -> tuple[float, float, float, float]:
    """The log of the sum over N, without Π y!, then E[N], E[digamma(r + N)] and the mode."""
    low, high = least, least
    while _direct_log_ratio(counts, high, log_u, r) > 0.0:
        low, high = high + 1.0, 2.0 * high
        if high > _LARGEST_ABUNDANCE:
            return -math.inf, 0.0, 0.0, least
    while low < high:
        middle = np.floor((low + high) / 2.0)
        if _direct_log_ratio(counts, middle, log_u, r) > 0.0:
            low = middle + 1.0
        else:
            high = middle
    reach = np.floor(math.sqrt(low - least)) + 1.0
    curvature = (
        _direct_log_ratio(counts, low, log_u, r) - _direct_log_ratio(counts, low + reach, log_u, r)
    ) / reach
    sd = 1.0 / math.sqrt(max(curvature, 1.0 / (low * low)))
    stride = max(1.0, np.floor(sd / 2.0)) if low - least > 9.0 * sd else 1.0
    top, total, by_n, by_digamma = _direct_term(counts, low, log_u, r), 0.0, 0.0, 0.0
    for step in (stride, -stride):
        n, term = low if step > 0.0 else low + step, 1.0
        while n >= least and term > NEGLIGIBLE:
            term = math.exp(_direct_term(counts, n, log_u, r) - top)
            total += term
            by_n += term * n
            by_digamma += term * digamma(r + n) if r > 0.0 else 0.0
            n += step
    return top + math.log(total * stride), by_n / total, by_digamma / total, low


@inner_kernel
def draw_directly(rng: Generator, counts: Vector, least: float, log_u: float, r: float) -> float:
    """By rejection under the envelope that every log-concave distribution lies beneath (Devroye 1987)."""
    log_total, _, _, mode = sum_directly(counts, least, log_u, r)
    top = _direct_term(counts, mode, log_u, r)
    height = math.exp(top - log_total)
    flat = 1.0 + height / 2.0
    while math.isfinite(height):
        beyond = 0.0 if rng.random() * (1.0 + flat) < flat else rng.standard_exponential()
        distance = np.rint((flat + beyond if beyond else flat * rng.random()) / height)
        n = mode + distance if rng.random() < 0.5 else mode - distance
        if n >= least and _direct_term(counts, n, log_u, r) - top + beyond > -rng.standard_exponential():
            return n
    return math.nan
