"""The resource selection process: its density in non-centred form, with the gradient.

    μ_t = w_t ∘ Φ (μ_t−1 / Φ w_t) + γ_t + ε_t,   Φ_ab = exp(−τ_d d_ab² / 2) within the dispersal radius.

So M_t is never formed. The position x holds: a head, which a linear map from warm-up turns into β, the
unconstrained parameters, and α, γ's shocks and the corrections in units of their sds; any further
corrections; ε in units of its sd; and each site's Z, standardised as if its count were normal.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels import laws
from mcmc_engine.kernels.elementary import exp, log
from mcmc_engine.kernels.jit import Generator, Integers, Matrix, Vector, kernel
from mcmc_engine.kernels.lanes import (
    WIDTH,
    Address,
    add_dots,
    add_rows,
    at,
    copy,
    fill,
    load,
    multiply_add,
    splat,
    store_first,
)
from mcmc_engine.kernels.prior_table import HIGH, LOW, log_law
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

NOISE, TEMPORAL, SPATIAL, OBSERVATION, DISPERSAL, AUTOCORRELATION = range(6)
PARAMETERS = 6


class Stencil(NamedTuple):
    """Φ in strips: eight adjacent rows at one distance from the diagonal, which SIMD takes in one step."""

    first: Integers  # each eight rows' first strip
    column: Integers  # where each strip begins in `padded`
    half_squares: Vector  # d² / 2, (strips × 8,); inf where cells are not neighbours
    entries: Vector
    slopes: Vector  # of the entries, in τ_d
    padded: Vector  # scratch: a vector between zeros


@kernel
def _spread(stencil: Stencil, entries: Address, out: Address, cells: int) -> None:
    """out = Φ × the vector in stencil.padded."""
    vector = at(stencil.padded, 0)
    for chunk in range(stencil.first.size - 1):
        even = odd = splat(0.0)
        for e in range(stencil.first[chunk], stencil.first[chunk + 1], 2):
            even = multiply_add(load(entries, WIDTH * e), load(vector, stencil.column[e]), even)
            odd = multiply_add(load(entries, WIDTH * (e + 1)), load(vector, stencil.column[e + 1]), odd)
        store_first(out, WIDTH * chunk, cells - WIDTH * chunk, multiply_add(splat(1.0), even, odd))


class Places(NamedTuple):
    """Where each part of x begins, after the coefficients."""

    parameters: int
    knots: int
    shocks: int
    corrections: int
    noise: int
    sites: int


class Process(NamedTuple):
    """The last evaluation's quantities, each (times, cells) but for the last two."""

    means: Matrix  # μ
    weights: Matrix  # w
    inverse_norms: Matrix  # 1 / Φ w
    arrivals: Matrix  # M_t μ_t−1
    levels: Vector  # γ
    site_noise: Vector  # Z − μ


class Movement(NamedTuple):
    places: Places
    landscape: Landscape
    stencil: Stencil
    sites: Sites
    coefficients: Coefficients
    corrections: Corrections
    table: Matrix  # the priors of the six parameters
    parameters: Vector
    centre: Vector
    colour: Matrix  # head = centre + x @ colour
    head: Vector
    target: Vector
    weight: Vector
    process: Process
    values: Vector
    by_head: Vector
    links: Matrix  # (6, 3) scratch: d value / dx, d log prior / dx, d log likelihood / d value
    latent: Vector  # (sites,) scratch
    work: Matrix  # (4, cells)


@kernel
def _run_forward(data: Movement, noise: Address) -> None:
    (times, cells), places, process, stencil = (
        data.process.means.shape,
        data.places,
        data.process,
        data.stencil,
    )
    coefficients, parameters = at(data.head, 0), data.parameters
    sd, padded, entries = (
        1.0 / math.sqrt(parameters[NOISE]),
        at(stencil.padded, WIDTH),
        at(stencil.entries, 0),
    )
    for e in range(stencil.entries.size):
        entry = exp(-parameters[DISPERSAL] * stencil.half_squares[e])
        # Negligible entries would make subnormal numbers, which are slow.
        stencil.entries[e] = entry if entry > 1e-100 else 0.0
        stencil.slopes[e] = -stencil.half_squares[e] * entry if entry > 1e-100 else 0.0
    mean = at(process.means, 0)
    fill(mean, cells, 0.0)
    add_knots(data.landscape, at(data.head, places.knots), mean)
    predict(data.landscape, np.int64(0), coefficients, at(process.arrivals, 0))
    for s in range(cells):
        mean[s] = process.arrivals[0, s] + mean[s] / math.sqrt(parameters[SPATIAL]) + sd * noise[s]
    for t in range(1, times):
        shock = data.head[places.shocks + t - 1] / math.sqrt(parameters[TEMPORAL])
        level = process.levels[t] = parameters[AUTOCORRELATION] * process.levels[t - 1] + shock
        weight, inverse = at(process.weights, t * cells), at(process.inverse_norms, t * cells)
        before, mean, arrived = mean, at(mean, cells), at(process.arrivals, t * cells)
        predict(data.landscape, t, coefficients, weight)
        typical, fresh = weight[0], at(noise, t * cells)
        for s in range(cells):
            weight[s] = padded[s] = exp(weight[s] - typical)
        _spread(stencil, entries, inverse, cells)
        for s in range(cells):
            inverse[s] = 1.0 / inverse[s]
            padded[s] = before[s] * inverse[s]
        _spread(stencil, entries, arrived, cells)
        for s in range(cells):
            arrived[s] *= weight[s]
            mean[s] = arrived[s] + level + sd * fresh[s]


@kernel
def _pull_back_move(data: Movement, t: int, by_mean: Address) -> None:
    """From the gradient in μ_t to that in μ_t−1, adding to those in β and τ_d."""
    (times, cells), process, stencil = data.process.means.shape, data.process, data.stencil
    padded, entries, slopes = at(stencil.padded, WIDTH), at(stencil.entries, 0), at(stencil.slopes, 0)
    weight, inverse = at(process.weights, t * cells), at(process.inverse_norms, t * cells)
    before, arrived = at(process.means, (t - 1) * cells), at(process.arrivals, t * cells)
    spread, sloped, by_log_weight = at(data.work, cells), at(data.work, 2 * cells), at(data.work, 3 * cells)
    by_dispersal = 0.0
    for s in range(cells):
        padded[s], by_log_weight[s] = weight[s] * by_mean[s], arrived[s] * by_mean[s]
    _spread(stencil, entries, spread, cells)
    _spread(stencil, slopes, sloped, cells)
    for s in range(cells):
        leaving, pulled = before[s] * inverse[s], spread[s] * inverse[s]
        by_dispersal += leaving * sloped[s]
        by_mean[s], padded[s] = pulled, -pulled * leaving
    _spread(stencil, entries, spread, cells)
    _spread(stencil, slopes, sloped, cells)
    for s in range(cells):
        by_dispersal += weight[s] * sloped[s]
        by_log_weight[s] += weight[s] * spread[s]
    data.links[DISPERSAL, 2] += by_dispersal
    design = data.landscape.design
    add_dots(
        at(data.by_head, 0), design.shape[0], 1.0, by_log_weight, cells, at(design, t * cells), times * cells
    )


@kernel
def _run_backward(data: Movement, noise: Address, by_noise: Address) -> None:
    """data.latent holds the gradient in each site's μ."""
    (times, cells), places, sites, links = data.process.means.shape, data.places, data.sites, data.links
    parameters, head, by_head, by_mean = data.parameters, data.head, data.by_head, at(data.work, 0)
    sd, by_level = 1.0 / math.sqrt(parameters[NOISE]), 0.0
    fill(by_mean, cells, 0.0)
    for t in range(times - 1, -1, -1):
        for i in range(sites.first[t], sites.first[t + 1]):
            by_mean[sites.cell[i]] += data.latent[i]
        fresh, by_fresh, total, by_sd = at(noise, t * cells), at(by_noise, t * cells), 0.0, 0.0
        for s in range(cells):
            by_fresh[s] = sd * by_mean[s]
            by_sd += fresh[s] * by_mean[s]
            total += by_mean[s]
        links[NOISE, 2] -= 0.5 * by_sd * sd / parameters[NOISE]
        if t > 0:
            by_level = total + parameters[AUTOCORRELATION] * by_level
            by_head[places.shocks + t - 1] = by_level / math.sqrt(parameters[TEMPORAL])
            links[AUTOCORRELATION, 2] += by_level * data.process.levels[t - 1]
            _pull_back_move(data, t, by_mean)
    design, basis, knot_sd = data.landscape.design, data.landscape.basis, 1.0 / math.sqrt(parameters[SPATIAL])
    add_dots(at(by_head, 0), design.shape[0], 1.0, by_mean, cells, at(design, 0), times * cells)
    add_dots(at(by_head, places.knots), basis.shape[0], knot_sd, by_mean, cells, at(basis, 0), cells)
    for i in range(places.knots, places.corrections):
        which = SPATIAL if i < places.shocks else TEMPORAL
        links[which, 2] -= 0.5 * head[i] * by_head[i] / parameters[which]
        by_head[i] -= head[i]


@kernel
def _set_head(x: Vector, data: Movement) -> float:
    """Return the log prior of the parameters, α and γ, less the standard normal density of x's head."""
    places, head, table, dense, total = data.places, data.head, data.table, data.centre.size, 0.0
    for i in range(head.size):
        head[i] = data.centre[i] if i < dense else x[i]
        total += 0.5 * x[i] * x[i]
    add_rows(at(head, 0), dense, 1.0, at(x, 0), 1, at(data.colour, 0), dense, dense)
    for j in range(PARAMETERS):
        free = head[places.parameters + j]
        if table[j, LOW] == table[j, HIGH]:
            value, stretch, density, slope = table[j, LOW], 0.0, -0.5 * free * free, -free
        else:
            value, stretch, density, slope = laws.constrain(free, table[j, LOW], table[j, HIGH], 1.0)
            prior, by_value = log_law(table, j, value)
            density, slope = density + prior, slope + by_value * stretch
        data.parameters[j], data.links[j, 0], data.links[j, 1], data.links[j, 2] = value, stretch, slope, 0.0
        total += density
    for i in range(places.knots, places.corrections):
        total -= 0.5 * head[i] * head[i]
    return total


@kernel
def movement_excess(x: Vector, gradient: Vector, data: Movement) -> float:
    """The log posterior less that of a standard normal. It fills the process, and writes β to the values."""
    places, sites, process, latent = data.places, data.sites, data.process, data.latent
    head, by_head, white, dense = at(data.head, 0), at(data.by_head, 0), at(x, places.sites), data.centre.size
    fill(by_head, data.by_head.size, 0.0)
    total = _set_head(x, data) + log_coefficient_prior(data.coefficients, head, 0.0, by_head, data.values)[0]
    total += set_coverage(data.corrections, sites, at(head, places.corrections), data.values)[0]
    _run_forward(data, at(x, places.noise))
    for t in range(process.levels.size):
        for i in range(sites.first[t], sites.first[t + 1]):
            latent[i] = process.means[t, sites.cell[i]]
    precision = data.parameters[OBSERVATION]
    for i in range(latent.size):
        variance = 1.0 / (precision + data.weight[i])
        noise = data.weight[i] * variance * (data.target[i] - latent[i]) + math.sqrt(variance) * white[i]
        process.site_noise[i], latent[i] = noise, latent[i] + noise
        total += 0.5 * (log(precision * variance) - precision * noise * noise + white[i] * white[i])
    total += poisson_counts(sites, at(latent, 0))
    if not gradient.size:
        return total
    by_white, by_precision = at(gradient, places.sites), 0.0
    for i in range(latent.size):
        variance, noise = 1.0 / (precision + data.weight[i]), process.site_noise[i]
        by_noise, spread = latent[i] - precision * noise, math.sqrt(variance)
        by_precision += 0.5 * (1.0 / precision - variance - noise * noise)
        by_precision -= by_noise * variance * (noise - 0.5 * spread * white[i])
        by_white[i] = by_noise * spread + white[i]
        latent[i] -= by_noise * data.weight[i] * variance
    data.links[OBSERVATION, 2] = by_precision
    _run_backward(data, at(x, places.noise), at(gradient, places.noise))
    pull_back_coverage(data.corrections, sites, 0.0, at(by_head, places.corrections))
    for j in range(PARAMETERS):
        by_head[places.parameters + j] = data.links[j, 1] + data.links[j, 0] * data.links[j, 2]
    for i in range(data.head.size):
        gradient[i] = x[i] + (0.0 if i < dense else by_head[i])
    add_dots(at(gradient, 0), dense, 1.0, by_head, dense, at(data.colour, 0), dense)
    return total


class MovementMeans(NamedTuple):
    means: Matrix
    out: Vector


@kernel
def movement_means(rng: Generator, t: int, data: MovementMeans) -> None:
    copy(at(data.out, 0), data.out.size, 1.0, at(data.means, t * data.out.size))
