"""The likelihoods of a `spatial_field` point: Poisson counts, and counts from one closed population.

Each includes the priors of the coefficients and corrections, and writes these into the values.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.elementary import digamma, exp
from mcmc_engine.kernels.jit import Generator, Integers, Matrix, Vector, kernel
from mcmc_engine.kernels.lanes import add_dots, add_rows, at, copy, fill, rescale
from mcmc_engine.kernels.prior_table import HIGH, LOW, log_law
from mcmc_engine.kernels.spatial_field import Places
from mcmc_engine.kernels.spatial_survey import (
    Coefficients,
    Corrections,
    Landscape,
    Sites,
    add_knots,
    log_coefficient_prior,
    poisson_counts,
    predict,
    pull_back_coverage,
    set_coverage,
)


class OpenCounts(NamedTuple):
    places: Places
    sites: Sites
    coefficients: Coefficients
    corrections: Corrections
    tangents: Matrix  # (corrections, sites): their columns of a, which coverage stands in for
    values: Vector
    spare: Vector  # takes the gradient when none is wanted


@kernel
def open_counts(point: Vector, gradient: Vector, data: OpenCounts) -> float:
    places, (tilted, count) = data.places, data.tangents.shape
    by_point, x = at(gradient if gradient.size else data.spare, 0), at(point, places.corrections)
    noise, predictor = at(point, places.noise), at(point, places.predictor)
    latent = at(by_point, places.noise)
    total, lift = set_coverage(data.corrections, data.sites, x, data.values)
    prior, by_lift = log_coefficient_prior(
        data.coefficients, at(point, places.border), lift, at(by_point, places.border), data.values
    )
    for i in range(count):
        latent[i] = predictor[i] + noise[i] - lift
    add_rows(latent, count if tilted else 0, -1.0, x, 1, at(data.tangents, 0), count, tilted)
    total += prior + poisson_counts(data.sites, latent)
    if gradient.size:
        copy(at(by_point, places.predictor), count, 1.0, latent)
        for i in range(count):
            by_lift -= latent[i]
        add_dots(at(by_point, places.corrections), tilted, -1.0, latent, count, at(data.tangents, 0), count)
        pull_back_coverage(data.corrections, data.sites, by_lift, at(by_point, places.corrections))
    return total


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
    prior: Matrix  # of N, in one row; a law of −1 is 1/N
    slot: int
    values: Vector
    shares: Matrix  # π at the last evaluation, (times, cells)
    seen: Vector  # the share of the population that each time's survey sees
    work: Vector  # (cells,)
    spare: Vector


@kernel
def _set_shares(point: Vector, data: ClosedCounts) -> tuple[float, float]:
    """Return Σ count × log π, and what log N has beyond the level."""
    places, sites, (knots, cells) = data.places, data.sites, data.landscape.basis.shape
    coefficients, total, beyond = at(point, places.border), 0.0, 0.0
    for k in range(data.times.size):
        t, share, loose = data.times[k], at(data.shares, k * cells), at(point, places.loose_noise + k * cells)
        first, stop, noise = sites.first[t], sites.first[t + 1], at(data.work, 0)
        predict(data.landscape, t, coefficients, share)
        add_knots(data.landscape, at(point, t * knots), share)
        copy(noise, cells, 1.0, loose)
        for i in range(first, stop):
            noise[sites.cell[i]] = point[places.noise + i]
            total += sites.count[i] * (share[sites.cell[i]] + point[places.noise + i])
        typical, whole, seen = share[sites.cell[first]], 0.0, 0.0
        for s in range(cells):
            weight = exp(share[s] + noise[s] + data.log_area[s] - typical)
            share[s] = weight
            whole += weight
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


@kernel
def _pull_back_shares(gradient: Vector, data: ClosedCounts, population: float, by_beyond: float) -> None:
    places, sites, (knots, cells) = data.places, data.sites, data.landscape.basis.shape
    design, by_coefficients = data.landscape.design, at(gradient, places.border)
    for k in range(data.times.size):
        t, share, by_cell = (
            data.times[k],
            at(data.shares, k * cells),
            at(gradient, places.loose_noise + k * cells),
        )
        missed, lifted = max(population - data.totals[k], 0.0), by_beyond * data.importance[k]
        odds = missed / (1.0 - data.seen[k]) if missed else 0.0
        copy(by_cell, cells, odds * data.seen[k] - data.totals[k] + lifted, share)
        for i in range(sites.first[t], sites.first[t + 1]):
            sites.by_coverage[i] = -odds * share[sites.cell[i]]
            by_cell[sites.cell[i]] += sites.count[i] + sites.by_coverage[i] * sites.coverage[i]
        add_dots(at(gradient, t * knots), knots, 1.0, by_cell, cells, at(data.landscape.basis, 0), cells)
        add_dots(
            by_coefficients,
            design.shape[0],
            1.0,
            by_cell,
            cells,
            at(design, t * cells),
            design.shape[1] * cells,
        )
        for j in range(data.averages.shape[1]):
            gradient[t * knots + j if j < knots else places.border + j - knots] -= (
                lifted * data.averages[k, j]
            )
        for i in range(sites.first[t], sites.first[t + 1]):
            gradient[places.noise + i], by_cell[sites.cell[i]] = by_cell[sites.cell[i]], 0.0


@kernel
def closed_counts(point: Vector, gradient: Vector, data: ClosedCounts) -> float:
    """The multinomial likelihood, with each cell's N summed out. The gradient ignores the rounding of N."""
    places, sites, is_free = data.places, data.sites, data.prior[0, LOW] < data.prior[0, HIGH]
    by_point, level = (
        at(gradient if gradient.size else data.spare, 0),
        places.border + data.coefficients.slots.size,
    )
    total, lift = set_coverage(data.corrections, sites, at(point, places.corrections), data.values)
    total += log_coefficient_prior(
        data.coefficients, at(point, places.border), 0.0, at(by_point, places.border), data.values
    )[0]
    counted, beyond = _set_shares(point, data)
    size = math.exp(point[level] + beyond - lift) if is_free else data.prior[0, LOW]
    population, by_size = size // 1.0 + (size % 1.0 >= 0.5), 0.0
    data.values[data.slot] = population
    if is_free and data.prior[0, 0] < 0:
        total += math.log(size / population) if population else -math.inf
    elif is_free:
        density, slope = log_law(data.prior, 0, size)
        total, by_size = total + density + math.log(size), slope + 1.0 / size
    for k in range(data.times.size):
        missed, t = population - data.totals[k], data.times[k]
        total += math.lgamma(population + 1.0) - math.lgamma(missed + 1.0) if missed >= 0 else -math.inf
        log_unseen = math.log1p(-data.seen[k])
        total += missed * log_unseen if missed > 0 else 0.0
        if gradient.size and is_free:
            by_size += digamma(size + 1.0) - digamma(max(size - data.totals[k], 0.0) + 1.0) + log_unseen
        for i in range(sites.first[t], sites.first[t + 1]):
            sites.expected[i] = size * data.shares[k, sites.cell[i]] * sites.coverage[i]
    if gradient.size:
        if is_free:
            gradient[level] += by_size * size
        _pull_back_shares(gradient, data, size, by_size * size)
        pull_back_coverage(data.corrections, sites, -by_size * size, at(gradient, places.corrections))
    return total + counted


class FieldMeans(NamedTuple):
    places: Places
    landscape: Landscape
    coefficients: Vector
    point: Vector
    static: Vector  # (cells,) scratch
    out: Vector  # (cells,)


@kernel
def field_means(rng: Generator, t: int, data: FieldMeans) -> None:
    """Each cell's log intensity at time t, before its noise. Times must be asked for in order."""
    places, (knots, cells), out = data.places, data.landscape.basis.shape, at(data.out, 0)
    predict(data.landscape, t, at(data.coefficients, 0), out)
    if places.static == places.slack:
        add_knots(data.landscape, at(data.point, t * knots), out)
        return
    if t == 0:
        fill(at(data.static, 0), cells, 0.0)
        add_knots(data.landscape, at(data.point, places.static), at(data.static, 0))
    level = data.point[t]
    for s in range(cells):
        out[s] += data.static[s] + level
