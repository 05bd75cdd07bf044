"""What all spatiotemporal processes share: the landscape, the coefficients' priors and the counts.

A site is one cell at one time in which it was surveyed. Its coverage is the share of its animals that
are counted: the sum over its transects of fraction × detection × availability.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel
from mcmc_engine.kernels.compiler.simd import Address, at
from mcmc_engine.kernels.numerics.elementary import exp, expit
from mcmc_engine.kernels.numerics.prior_table import log_prior_of
from mcmc_engine.kernels.numerics.products import add_rows, copy, fill


class Landscape(NamedTuple):
    base: Matrix  # (times, cells): the offset, with any fixed coefficients
    design: Matrix  # (coefficients, times, cells)
    basis: Matrix  # K transposed, (knots, cells)


@inner_kernel
def predict(landscape: Landscape, t: int, coefficients: Address, out: Address) -> None:
    """out = offset + X_t β."""
    times, cells = landscape.base.shape
    copy(out, cells, 1.0, at(landscape.base, t * cells))
    rows = at(landscape.design, t * cells)
    add_rows(out, cells, 1.0, coefficients, 1, rows, times * cells, landscape.design.shape[0])


@inner_kernel
def add_knots(landscape: Landscape, weights: Address, out: Address) -> None:
    """out += K α."""
    knots, cells = landscape.basis.shape
    add_rows(out, cells, 1.0, weights, 1, at(landscape.basis, 0), cells, knots)


class Coefficients(NamedTuple):
    """Prior j holds for transform[j] · β + shift[j], which covers centred intercepts and Zellner's prior."""

    table: Matrix
    transform: Matrix
    shift: Vector
    intercepts: Vector  # 1 for the coefficients that raise every cell alike
    slots: Integers  # in the values
    current: Vector  # β at the last evaluation


@inner_kernel
def log_coefficient_prior(
    prior: Coefficients, given: Address, lift: float, gradient: Address, values: Vector
) -> tuple[float, float]:
    """Set β = given − lift × intercepts. Add to the gradient; return the density and its slope in lift."""
    size, total, by_lift = prior.slots.size, 0.0, 0.0
    for j in range(size):
        prior.current[j] = values[prior.slots[j]] = given[j] - lift * prior.intercepts[j]
    for row in range(size):
        value = prior.shift[row]
        for j in range(size):
            value += prior.transform[row, j] * prior.current[j]
        density, slope = log_prior_of(prior.table, row, value)
        total += density
        for j in range(size):
            gradient[j] += slope * prior.transform[row, j]
            by_lift -= slope * prior.transform[row, j] * prior.intercepts[j]
    return total, by_lift


class Sites(NamedTuple):
    first: Integers  # (times + 1,): sites are in order of time
    cell: Integers
    counts: Vector
    offset: Vector  # log area, and what is fixed of the linear predictor
    coverage: Vector
    by_coverage: Vector  # the likelihood's derivative
    expected: Vector  # the counts' means at the last evaluation


class Corrections(NamedTuple):
    """The uncertain detections and availabilities, each expit(centre + scale × x) for an x of unit spread.

    The counts fix only the product of these and abundance. A sampler that follows that ridge in a
    straight line moves log p by `tangent` × x; the rest, averaged by `share`, is the lift of its intercept.
    """

    table: Matrix
    shape: Matrix  # (g, 5), with the columns below
    slots: Integers
    current: Vector
    # One entry or row for each transect.
    site: Integers
    known: Vector  # the fraction, times what is known exactly
    counts: Vector
    groups: Integers  # (transects, 2): its detection and its availability, or −1


CENTRE, SCALE, TANGENT, SHARE, LOG_CENTRE = range(5)


@inner_kernel
def _transect_coverage(corrections: Corrections, row: int) -> float:
    coverage = corrections.known[row]
    for kind in range(2):
        if corrections.groups[row, kind] >= 0:
            coverage *= corrections.current[corrections.groups[row, kind]]
    return coverage


@inner_kernel
def set_coverage(corrections: Corrections, sites: Sites, x: Address, values: Vector) -> tuple[float, float]:
    """Return the log prior of x plus Σ count × log coverage over transects, and the lift."""
    shape, total, lift = corrections.shape, 0.0, 0.0
    for g in range(corrections.slots.size):
        p = expit(shape[g, CENTRE] + shape[g, SCALE] * x[g])
        corrections.current[g] = values[corrections.slots[g]] = p
        total += log_prior_of(corrections.table, g, p)[0] + math.log(p * (1.0 - p))
        lift += shape[g, SHARE] * (math.log(p) - shape[g, LOG_CENTRE] - shape[g, TANGENT] * x[g])
    if corrections.slots.size:
        fill(at(sites.coverage, 0), sites.coverage.size, 0.0)
        for row in range(corrections.site.size):
            coverage = _transect_coverage(corrections, row)
            sites.coverage[corrections.site[row]] += coverage
            if corrections.counts[row]:
                total += corrections.counts[row] * math.log(coverage)
    return total, lift


@inner_kernel
def pull_back_coverage(corrections: Corrections, sites: Sites, by_lift: float, gradient: Address) -> None:
    """Add the derivative in x of what set_coverage returned, and of all that reads coverage or lift."""
    shape = corrections.shape
    for g in range(corrections.slots.size):
        p = corrections.current[g]
        by_logit = log_prior_of(corrections.table, g, p)[1] * p * (1.0 - p) + 1.0 - 2.0 * p
        by_logit += by_lift * shape[g, SHARE] * (1.0 - p)
        gradient[g] += shape[g, SCALE] * by_logit - by_lift * shape[g, SHARE] * shape[g, TANGENT]
    if corrections.slots.size:
        for row in range(corrections.site.size):
            by_log = sites.by_coverage[corrections.site[row]] * _transect_coverage(corrections, row)
            for kind in range(2):
                g = corrections.groups[row, kind]
                if g >= 0:
                    gradient[g] += (
                        (by_log + corrections.counts[row]) * shape[g, SCALE] * (1.0 - corrections.current[g])
                    )


@inner_kernel
def poisson_counts(sites: Sites, latent: Address) -> float:
    """The log-likelihood of log intensities less their offset, which its gradient replaces."""
    total, size = 0.0, sites.counts.size
    for i in range(size):
        sites.by_coverage[i] = -exp(sites.offset[i] + latent[i])
    for i in range(size):
        total += sites.counts[i] * latent[i] + sites.by_coverage[i] * sites.coverage[i]
    for i in range(size):
        expected = -sites.by_coverage[i] * sites.coverage[i]
        sites.expected[i], latent[i] = expected, sites.counts[i] - expected
    return total
