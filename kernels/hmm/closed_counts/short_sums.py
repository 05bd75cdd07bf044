"""The sums over k of many sites at once, by Horner's rule with one SIMD lane for each site.

Sites are ordered by falling number of terms, so those that have a given term come first.
"""

from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector, inner_kernel
from mcmc_engine.kernels.numerics.elementary import log

MOST_TERMS = 256


class ShortSums(NamedTuple):
    least: Vector  # (sites,), the first k
    log_first: Vector  # (sites,), its log c_k
    first_ratio: Integers  # (levels + 1,), into ratios
    ratios: Vector  # level by level, c_k+1 / c_k of each site that has that term
    # Scratch, (sites,). The caller sets odds to u.
    odds: Vector
    total: Vector  # relative to the first term
    by_k: Vector
    by_r: Vector


def arrange(least: Vector, first_term: Integers, log_terms: Vector, ratios: Vector) -> ShortSums:
    """From the sites' own tables, which must be in order of falling length."""
    starts, steps = first_term[:-1], np.diff(first_term) - 1
    levels = [ratios[starts[steps > level] + level] for level in range(steps.max(initial=0))]
    first_ratio = np.cumsum([0, *map(len, levels)], dtype=np.int64)
    scratch = np.zeros((4, least.size))
    return ShortSums(least, log_terms[starts], first_ratio, np.concatenate([np.zeros(0), *levels]), *scratch)


def with_scratch(sums: ShortSums) -> ShortSums:
    """The same tables with scratch of their own, for another chain."""
    return ShortSums(*sums[:4], *np.zeros((4, sums.least.size)))


@inner_kernel
def sum_short(sums: ShortSums, r: float, moments: bool) -> None:
    """Fill total and, if asked, its derivatives with respect to log u and r. They may overflow."""
    total, by_k, by_r, odds, least = sums.total, sums.by_k, sums.by_r, sums.odds, sums.least
    for i in range(total.size):
        total[i], by_k[i], by_r[i] = 1.0, 0.0, 0.0
    for level in range(sums.first_ratio.size - 2, -1, -1):
        ratios = sums.ratios[sums.first_ratio[level] : sums.first_ratio[level + 1]]
        if not moments:
            for i in range(ratios.size):
                total[i] = 1.0 + ratios[i] * odds[i] * (r + least[i] + level if r > 0.0 else 1.0) * total[i]
            continue
        if r > 0.0:
            for i in range(ratios.size):
                by_r[i] = ratios[i] * odds[i] * (total[i] + (r + least[i] + level) * by_r[i])
        for i in range(ratios.size):
            step = ratios[i] * odds[i] * (r + least[i] + level if r > 0.0 else 1.0)
            by_k[i] = step * (total[i] + by_k[i])
            total[i] = 1.0 + step * total[i]


@inner_kernel
def normalise(sums: ShortSums) -> None:
    """Turn total into the log of the sum but for its first power of u, and the derivatives into its own."""
    for i in range(sums.total.size):
        inverse = 1.0 / sums.total[i]
        sums.by_k[i], sums.by_r[i] = sums.least[i] + sums.by_k[i] * inverse, sums.by_r[i] * inverse
    for i in range(sums.total.size):
        sums.total[i] = sums.log_first[i] + log(sums.total[i])


@inner_kernel
def draw_short(rng: Generator, sums: ShortSums, r: float) -> None:
    """After sum_short, leave a draw of each site's k in by_k."""
    left, term, k = sums.total, sums.by_r, sums.by_k
    for i in range(k.size):
        term[i], k[i] = 1.0, sums.least[i]
    if sums.first_ratio.size > 1:
        for i in range(sums.first_ratio[1]):
            left[i] *= rng.random()
    for level in range(sums.first_ratio.size - 1):
        ratios = sums.ratios[sums.first_ratio[level] : sums.first_ratio[level + 1]]
        for i in range(ratios.size):
            left[i] -= term[i]
            term[i] *= ratios[i] * sums.odds[i] * (r + sums.least[i] + level if r > 0.0 else 1.0)
        for i in range(ratios.size):
            k[i] += 1.0 if left[i] > 0.0 else 0.0
