"""The posterior of the resource selection process, in coordinates that make it nearly standard normal.

A linear map from warm-up turns the start of the position x into the unconstrained parameters, and into
the standard form of the effects: α, γ, β and the corrections. Then come any further corrections, ε, and
each site's Z. At surveyed sites these two are standardised as if the count were normal.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.compiler.simd import Address, at
from mcmc_engine.kernels.numerics import distributions
from mcmc_engine.kernels.numerics.prior_table import HIGH, LOW, log_prior_of
from mcmc_engine.kernels.numerics.products import add_dots, add_rows, copy, fill
from mcmc_engine.kernels.spatiotemporal.effects import EffectMap, pull_back_effects, set_effects
from mcmc_engine.kernels.spatiotemporal.redistribution import (
    AUTOCORRELATION,
    OBSERVATION,
    PARAMETERS,
    SPATIAL,
    TEMPORAL,
    Places,
    Process,
    run_backward,
    run_forward,
)
from mcmc_engine.kernels.spatiotemporal.site_noise import noise_excess, pull_back_noise, unwhiten_noise
from mcmc_engine.kernels.spatiotemporal.survey import (
    Coefficients,
    Corrections,
    Sites,
    log_coefficient_prior,
    poisson_counts,
    pull_back_coverage,
    set_coverage,
)


class Movement(NamedTuple):
    process: Process
    sites: Sites
    coefficients: Coefficients
    corrections: Corrections
    table: Matrix  # the priors of the six parameters
    effects: EffectMap
    centre: Vector
    unwhiten: Matrix  # standard = centre + x @ unwhiten
    site_noise: Vector  # Z − μ
    values: Vector
    # Scratch.
    standard: Vector
    by_head: Vector
    links: Matrix  # (6, 2): the derivatives of each parameter, and of its log prior, in its free form
    gaps: Vector  # (sites,)
    latent: Vector  # (sites,)


@inner_kernel
def _set_parameters(table: Matrix, free: Vector, parameters: Vector, links: Matrix) -> float:
    """Return the log prior of their free forms, which is standard normal for those that are fixed."""
    total = 0.0
    for j in range(PARAMETERS):
        if table[j, LOW] == table[j, HIGH]:
            value, stretch, density, slope = table[j, LOW], 0.0, -0.5 * free[j] * free[j], -free[j]
        else:
            value, stretch, density, slope = distributions.constrain(
                free[j], table[j, LOW], table[j, HIGH], 1.0
            )
            prior, by_value = log_prior_of(table, j, value)
            density, slope = density + prior, slope + by_value * stretch
        parameters[j], links[j, 0], links[j, 1] = value, stretch, slope
        total += density
    return total


@inner_kernel
def _log_effect_prior(places: Places, parameters: Vector, head: Address, gradient: Address) -> float:
    """Of α and γ. Add its gradient, in them and in the parameters."""
    total = 0.0
    for which, first, stop, carried in (
        (SPATIAL, places.knots, places.levels, 0.0),
        (TEMPORAL, places.levels, places.coefficients, parameters[AUTOCORRELATION]),
    ):
        precision, squares = parameters[which], 0.0
        for i in range(first, stop):
            before = head[i - 1] if i > places.levels else 0.0
            shock = head[i] - carried * before
            squares += shock * shock
            gradient[i] -= precision * shock
            if i > places.levels:
                gradient[i - 1] += precision * shock * carried
                gradient[AUTOCORRELATION] += precision * shock * before
        total += 0.5 * ((stop - first) * math.log(precision) - precision * squares)
        gradient[which] += 0.5 * ((stop - first) / precision - squares)
    return total


@inner_kernel
def _observe(data: Movement, white: Address) -> float:
    """Set each Z − μ. Return the excess of these and the counts, whose gradient in Z is left in `latent`."""
    process, sites, latent, noise = data.process, data.sites, data.latent, data.site_noise
    total, precision, weight = 0.0, process.parameters[OBSERVATION], process.weight
    for t in range(sites.first.size - 1):
        for i in range(sites.first[t], sites.first[t + 1]):
            latent[i] = process.means[t, sites.cell[i]]
    for i in range(latent.size):
        data.gaps[i] = process.target[i] - latent[i]
        noise[i] = unwhiten_noise(white[i], data.gaps[i], weight[i], precision)
        latent[i] += noise[i]
    for i in range(latent.size):
        total += noise_excess(white[i], noise[i], weight[i], precision)
    return total + poisson_counts(sites, at(latent, 0))


@bound_kernel
def movement_excess(x: Vector, gradient: Vector, data: Movement) -> float:
    """The log posterior less that of a standard normal. It fills the process, and writes β to the values."""
    process, sites, latent, dense = data.process, data.sites, data.latent, data.centre.size
    places, parameters, size = process.places, process.parameters, process.head.size
    head, standard, white = at(process.head, 0), at(data.standard, 0), at(x, process.places.sites)
    by_head = at(gradient if gradient.size else data.by_head, 0)
    fill(by_head, size, 0.0)
    copy(standard, dense, 1.0, at(data.centre, 0))
    add_rows(standard, dense, 1.0, at(x, 0), 1, at(data.unwhiten, 0), dense, dense)
    copy(head, size, 1.0, at(x, 0))
    copy(head, PARAMETERS, 1.0, standard)
    total = _set_parameters(data.table, data.standard, parameters, data.links)
    total += set_effects(data.effects, parameters, at(standard, PARAMETERS), at(head, PARAMETERS))
    total += _log_effect_prior(places, parameters, head, by_head)
    coefficients, by_coefficients = at(head, places.coefficients), at(by_head, places.coefficients)
    total += log_coefficient_prior(data.coefficients, coefficients, 0.0, by_coefficients, data.values)[0]
    total += set_coverage(data.corrections, sites, at(head, places.corrections), data.values)[0]
    for i in range(size):
        total += 0.5 * x[i] * x[i]
    total += run_forward(process, sites, at(x, places.noise))
    total += _observe(data, white)
    if not gradient.size:
        return total
    for i in range(latent.size):
        gradient[places.sites + i], by_gap, _, by_precision = pull_back_noise(
            latent[i], white[i], data.site_noise[i], data.gaps[i], process.weight[i], parameters[OBSERVATION]
        )
        latent[i] -= by_gap
        by_head[OBSERVATION] += by_precision
    run_backward(process, sites, at(latent, 0), at(x, places.noise), by_head)
    pull_back_coverage(data.corrections, sites, 0.0, at(by_head, places.corrections))
    pull_back_effects(data.effects, parameters, at(standard, PARAMETERS), at(by_head, PARAMETERS), by_head)
    for j in range(PARAMETERS):
        by_head[j] = data.links[j, 1] + data.links[j, 0] * by_head[j]
    for i in range(size):
        data.by_head[i] = by_head[i]
        gradient[i] = x[i] + (0.0 if i < dense else by_head[i])
    add_dots(at(gradient, 0), dense, 1.0, at(data.by_head, 0), dense, at(data.unwhiten, 0), dense)
    return total
