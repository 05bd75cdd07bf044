"""The likelihood of a field's point under counts from one closed population.

It includes the priors of the coefficients and corrections, and writes these into the values.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.compiler.simd import at
from mcmc_engine.kernels.numerics.elementary import digamma, exp
from mcmc_engine.kernels.numerics.prior_table import FAMILY, HIGH, LOW, log_prior_of
from mcmc_engine.kernels.numerics.products import add_dots, add_products, copy, fill, rescale
from mcmc_engine.kernels.spatiotemporal.field import Places
from mcmc_engine.kernels.spatiotemporal.survey import (
    Coefficients,
    Corrections,
    Landscape,
    Sites,
    log_coefficient_prior,
    predict,
    pull_back_coverage,
    set_coverage,
)

RECIPROCAL = -1  # the distribution 1 / N, which no other parameter may have
# Beyond this, the difference of two log gammas loses digits, and by 1e15 its noise would make false modes.
_STIRLING_FROM = 1e5
_CELLS_IN_CACHE = 64  # with their rows of the basis, for some tens of knots


class ClosedCounts(NamedTuple):
    """With Z_t = Σ_s exp ω_st, log N is the level in u, plus the mean over times of log Z_t − ā_t·u.

    A site's a is its own row less ā_t, the row of the average animal. So the level is as well known as
    the counts are, however uncertain the unsurveyed cells. N is its continuous stand-in, rounded.
    """

    places: Places
    sites: Sites
    coefficients: Coefficients
    corrections: Corrections
    landscape: Landscape
    log_area: Vector
    times: Integers  # those with a survey
    totals: Vector  # their counts
    importance: Vector  # their weights in that mean
    averages: Matrix  # their ā_t, (times, knots + coefficients)
    prior: Matrix  # of N, in one row
    slot: int
    values: Vector
    shares: Matrix  # π at the last evaluation, (times, cells)
    seen: Vector  # the share of the population that each time's survey sees
    basis_by_cell: Matrix  # K, (cells, knots)
    knot_work: Matrix  # (times, knots)
    work: Vector  # (cells,)
    spare: Vector


@inner_kernel
def _set_shares(point: Vector, data: ClosedCounts) -> tuple[float, float]:
    """Return Σ count × log π, and what log N has beyond the level."""
    places, sites, (knots, cells) = data.places, data.sites, data.landscape.basis.shape
    coefficients, total, beyond = at(point, places.border), 0.0, 0.0
    for k, t in enumerate(data.times):
        predict(data.landscape, t, coefficients, at(data.shares, k * cells))
        copy(at(data.knot_work, k * knots), knots, 1.0, at(point, t * knots))
    shares, weights, basis = at(data.shares, 0), at(data.knot_work, 0), at(data.landscape.basis, 0)
    add_products(shares, cells, data.times.size, cells, 1.0, weights, knots, 1, basis, cells, knots)
    for k in range(data.times.size):
        t, share, loose = data.times[k], at(data.shares, k * cells), at(point, places.loose_noise + k * cells)
        first, stop, noise = sites.first[t], sites.first[t + 1], at(data.work, 0)
        copy(noise, cells, 1.0, loose)
        for i in range(first, stop):
            noise[sites.cell[i]] = point[places.noise + i]
            total += sites.counts[i] * (share[sites.cell[i]] + point[places.noise + i])
        typical, whole, seen = share[sites.cell[first]], 0.0, 0.0
        for s in range(cells):
            share[s] = exp(share[s] + noise[s] + data.log_area[s] - typical)
        for s in range(cells):
            whole += share[s]
        rescale(share, cells, 1.0 / whole)
        for i in range(first, stop):
            seen += share[sites.cell[i]] * sites.coverage[i]
        data.seen[k], log_whole = min(seen, 1.0), typical + math.log(whole)
        total -= data.totals[k] * log_whole
        for j in range(data.averages.shape[1]):
            log_whole -= data.averages[k, j] * (
                point[t * knots + j] if j < knots else coefficients[j - knots]
            )
        beyond += data.importance[k] * log_whole
    return total, beyond


@inner_kernel
def _pull_back_shares(gradient: Vector, data: ClosedCounts, population: float, by_beyond: float) -> None:
    places, sites, (knots, cells) = data.places, data.sites, data.landscape.basis.shape
    design, by_coefficients = data.landscape.design, at(gradient, places.border)
    for k in range(data.times.size):
        t, share = data.times[k], at(data.shares, k * cells)
        by_cell = at(gradient, places.loose_noise + k * cells)
        missed, lifted = max(population - data.totals[k], 0.0), by_beyond * data.importance[k]
        odds = missed / (1.0 - data.seen[k]) if missed else 0.0
        copy(by_cell, cells, odds * data.seen[k] - data.totals[k] + lifted, share)
        for i in range(sites.first[t], sites.first[t + 1]):
            sites.by_coverage[i] = -odds * share[sites.cell[i]]
            by_cell[sites.cell[i]] += sites.counts[i] + sites.by_coverage[i] * sites.coverage[i]
        rows, stride = at(design, t * cells), design.shape[1] * cells
        add_dots(by_coefficients, design.shape[0], 1.0, by_cell, cells, rows, stride)
        for j in range(data.averages.shape[1]):
            gradient[t * knots + j if j < knots else places.border + j - knots] -= (
                lifted * data.averages[k, j]
            )
    by_knots, times = at(data.knot_work, 0), data.times.size
    fill(by_knots, data.knot_work.size, 0.0)
    for first in range(0, cells, _CELLS_IN_CACHE):
        by_cells, basis = at(gradient, places.loose_noise + first), at(data.basis_by_cell, first * knots)
        count = min(_CELLS_IN_CACHE, cells - first)
        add_products(by_knots, knots, times, knots, 1.0, by_cells, cells, 1, basis, knots, count)
    for k, t in enumerate(data.times):
        by_cell = at(gradient, places.loose_noise + k * cells)
        for j in range(knots):
            gradient[t * knots + j] += data.knot_work[k, j]
        for i in range(sites.first[t], sites.first[t + 1]):
            gradient[places.noise + i], by_cell[sites.cell[i]] = by_cell[sites.cell[i]], 0.0


@inner_kernel
def _log_falling_factorial(n: float, counted: float) -> tuple[float, float]:
    """log n! / (n − counted)!, and its derivative in n."""
    missed = n - counted
    if missed < _STIRLING_FROM:
        return math.lgamma(n + 1.0) - math.lgamma(missed + 1.0), digamma(n + 1.0) - digamma(missed + 1.0)
    value = counted * math.log(n) + (missed + 0.5) * math.log1p(counted / missed) - counted
    return value - counted / (12.0 * n * missed), math.log1p(counted / (missed + 0.5))


@bound_kernel
def closed_counts(point: Vector, gradient: Vector, data: ClosedCounts) -> float:
    """The multinomial likelihood, with each cell's N summed out. The gradient ignores the rounding of N."""
    places, sites, is_free = data.places, data.sites, data.prior[0, LOW] < data.prior[0, HIGH]
    by_point = at(gradient if gradient.size else data.spare, 0)
    level = places.border + data.coefficients.slots.size
    total, lift = set_coverage(data.corrections, sites, at(point, places.corrections), data.values)
    total += log_coefficient_prior(
        data.coefficients, at(point, places.border), 0.0, at(by_point, places.border), data.values
    )[0]
    counted, beyond = _set_shares(point, data)
    size = math.exp(point[level] + beyond - lift) if is_free else data.prior[0, LOW]
    population, by_size = size // 1.0 + (size % 1.0 >= 0.5), 0.0
    data.values[data.slot] = population
    if is_free and data.prior[0, FAMILY] == RECIPROCAL:
        total += math.log(size / population) if population else -math.inf
    elif is_free:
        density, slope = log_prior_of(data.prior, 0, size)
        total, by_size = total + density + math.log(size), slope + 1.0 / size
    for k in range(data.times.size):
        missed, t = population - data.totals[k], data.times[k]
        total += _log_falling_factorial(population, data.totals[k])[0] if missed >= 0 else -math.inf
        log_unseen = math.log1p(-data.seen[k])
        total += missed * log_unseen if missed > 0 else 0.0
        if gradient.size and is_free:
            by_size += _log_falling_factorial(size, min(data.totals[k], size))[1] + log_unseen
        for i in range(sites.first[t], sites.first[t + 1]):
            sites.expected[i] = size * data.shares[k, sites.cell[i]] * sites.coverage[i]
    if gradient.size:
        if is_free:
            gradient[level] += by_size * size
        _pull_back_shares(gradient, data, size, by_size * size)
        pull_back_coverage(data.corrections, sites, -by_size * size, at(gradient, places.corrections))
    return total + counted
