"""The likelihood of a field's point under Poisson counts.

It includes the priors of the coefficients and corrections, and writes these into the values.
"""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Matrix, Vector, bound_kernel
from mcmc_engine.kernels.compiler.simd import at
from mcmc_engine.kernels.numerics.products import add_dots, add_rows, copy
from mcmc_engine.kernels.spatiotemporal.field import Places
from mcmc_engine.kernels.spatiotemporal.survey import (
    Coefficients,
    Corrections,
    Sites,
    log_coefficient_prior,
    poisson_counts,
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


@bound_kernel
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
