"""One site's terms in k: tabulated once, then summed outward from the largest by their ratios."""

import math

import numpy as np

from mcmc_engine.kernels.compiler.jit import Vector, inner_kernel, kernel, scalar_kernel

NEGLIGIBLE = 1e-15
_STIRLING = 1e4  # beyond this, the series' next term is under 1e-14


@kernel
def tabulate(counts: Vector, log_terms: Vector, ratios: Vector) -> None:
    """Fill one site's log c_k and c_k+1 / c_k, multiplying in one factor N − a at a time."""
    largest, growth, moved, size = counts.argmax(), np.empty(ratios.size), np.empty(ratios.size), 1
    top, log_first = counts[largest], 0.0
    ratios[0] = 0.0
    for j in range(counts.size):
        log_first -= math.lgamma(counts[j] + 1.0)
        if j != largest:
            for a in range(int(counts[j])):
                # c'_k = c_k−1 + (k − a) c_k, and growth is c'_k / c_k−1.
                gap = top - a
                log_first += math.log(gap)
                for i in range(size):
                    growth[i] = 1.0 + (gap + i + 1.0) * ratios[i]
                above, shifted = growth[1:], ratios[1:]
                for i in range(size - 1):
                    moved[i] = ratios[i] * above[i] / growth[i]
                ratios[0] = growth[0] / gap
                for i in range(size - 1):
                    shifted[i] = moved[i]
                ratios[size] = 0.0
                size += 1
    log_terms[0] = log_first
    for i in range(1, size):
        log_terms[i] = log_terms[i - 1] + math.log(ratios[i - 1])


@scalar_kernel
def rising(r: float, k: float) -> float:
    """The factor that the mixture adds from term k to term k + 1. r is 0 for the Poisson."""
    return r + k if r > 0.0 else 1.0


@scalar_kernel
def log_rising(r: float, k: float) -> float:
    """log r(r + 1)…(r + k − 1). For a large r the two lgammas would cancel, so Stirling's series is used."""
    if r > _STIRLING:
        return k * math.log(r + k) + (r - 0.5) * math.log1p(k / r) - k - k / (12.0 * r * (r + k))
    return math.lgamma(r + k) - math.lgamma(r) if r > 0.0 else 0.0


@inner_kernel
def largest_term(ratios: Vector, least: float, u: float, r: float) -> int:
    low, high = 0, ratios.size - 1
    while low < high:
        middle = (low + high) // 2
        if ratios[middle] * u * rising(r, least + middle) > 1.0:
            low = middle + 1
        else:
            high = middle
    return low


@inner_kernel
def sum_terms(
    ratios: Vector, least: float, peak: int, u: float, r: float, enough: float
) -> tuple[float, float, float]:
    """Sum terms relative to the peak's, with their moments in k and in digamma(r + k), about the peak.

    If the sum reaches `enough`, stop, and return that term's k in second place.
    """
    total, by_k, by_digamma = 1.0, 0.0, 0.0
    if total >= enough:
        return total, least + peak, 0.0
    term, harmonic = 1.0, 0.0
    for i in range(peak, ratios.size - 1):
        term *= ratios[i] * u * rising(r, least + i)
        total += term
        by_k += term * (i + 1 - peak)
        if r > 0.0:
            harmonic += 1.0 / (r + least + i)
            by_digamma += term * harmonic
        if total >= enough:
            return total, least + i + 1, 0.0
        if term < NEGLIGIBLE:
            break
    term, harmonic = 1.0, 0.0
    for i in range(peak - 1, -1, -1):
        term *= 1.0 / (ratios[i] * u * rising(r, least + i))
        total += term
        by_k += term * (i - peak)
        if r > 0.0:
            harmonic -= 1.0 / (r + least + i)
            by_digamma += term * harmonic
        if total >= enough:
            return total, least + i, 0.0
        if term < NEGLIGIBLE:
            break
    return total, least + peak + by_k / total, by_digamma / total
