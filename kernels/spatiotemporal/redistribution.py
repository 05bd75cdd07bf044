"""The resource selection process run forwards, and its gradient run backwards.

    μ_1 = X_1 β + K α + ε_1,   μ_t = w_t ∘ Φ (μ_t−1 / Φ w_t) + γ_t + ε_t,   log w_t = X_t β.

So M_t is never formed. Where τ_d is so large that Φ is the identity, so is M_t, and it is skipped.
ε is given in units of its sd, but at surveyed sites as the `white` of site_noise.py.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Matrix, Vector, inner_kernel
from mcmc_engine.kernels.compiler.simd import WIDTH, Address, at
from mcmc_engine.kernels.numerics.elementary import exp
from mcmc_engine.kernels.numerics.products import add_dots, fill
from mcmc_engine.kernels.spatiotemporal.site_noise import (
    noise_excess,
    pull_back_noise,
    unwhiten_noise,
    weight_through,
)
from mcmc_engine.kernels.spatiotemporal.stencil import NEGLIGIBLE, Stencil, set_dispersal, spread
from mcmc_engine.kernels.spatiotemporal.survey import Landscape, Sites, add_knots, predict

NOISE, TEMPORAL, SPATIAL, OBSERVATION, DISPERSAL, AUTOCORRELATION = range(6)
PARAMETERS = 6


class Places(NamedTuple):
    """Where each part of the position begins, after the six parameters. The head is all before ε."""

    knots: int
    levels: int  # γ, from the second time
    coefficients: int
    corrections: int
    noise: int  # ε
    sites: int


class Process(NamedTuple):
    places: Places
    landscape: Landscape
    stencil: Stencil
    nearest: float  # the least d² / 2 between two cells
    parameters: Vector
    head: Vector
    target: Vector  # each count as a normal observation of Z
    weight: Vector
    # At the last evaluation, each (times, cells). All but the means are stale if nothing moved.
    means: Matrix  # μ
    weights: Matrix  # w
    inverse_norms: Matrix  # 1 / Φ w
    arrivals: Matrix  # M_t μ_t−1
    site_shocks: Vector  # ε at each site
    work: Matrix  # (4, cells)


@inner_kernel
def _move(process: Process, t: int) -> None:
    cells, stencil = process.means.shape[1], process.stencil
    padded, entries = at(stencil.padded, WIDTH), at(stencil.entries, 0)
    weight, inverse = at(process.weights, t * cells), at(process.inverse_norms, t * cells)
    before, arrived = at(process.means, (t - 1) * cells), at(process.arrivals, t * cells)
    predict(process.landscape, t, at(process.head, process.places.coefficients), weight)
    typical = weight[0]
    for s in range(cells):
        weight[s] = padded[s] = exp(weight[s] - typical)
    spread(stencil, entries, inverse, cells)
    for s in range(cells):
        inverse[s] = 1.0 / inverse[s]
        padded[s] = before[s] * inverse[s]
    spread(stencil, entries, arrived, cells)
    for s in range(cells):
        arrived[s] *= weight[s]


@inner_kernel
def run_forward(process: Process, sites: Sites, noise: Address) -> float:
    """Return the excess of the sites' ε."""
    total, precision = 0.0, process.parameters[NOISE]
    (times, cells), places, dispersal = process.means.shape, process.places, process.parameters[DISPERSAL]
    sd, moves = 1.0 / math.sqrt(precision), dispersal * process.nearest < NEGLIGIBLE
    if moves:
        set_dispersal(process.stencil, dispersal)
    for t in range(times):
        mean, fresh, arrived = (
            at(process.means, t * cells),
            at(noise, t * cells),
            at(process.arrivals, t * cells),
        )
        if t == 0:
            predict(process.landscape, t, at(process.head, places.coefficients), arrived)
            add_knots(process.landscape, at(process.head, places.knots), arrived)
        elif moves:
            _move(process, t)
        else:
            arrived = at(mean, -cells)
        level = process.head[places.levels + t - 1] if t else 0.0
        for s in range(cells):
            mean[s] = arrived[s] + level + sd * fresh[s]
        for i in range(sites.first[t], sites.first[t + 1]):
            s, weight = sites.cell[i], weight_through(process.weight[i], process.parameters[OBSERVATION])
            shock = unwhiten_noise(fresh[s], process.target[i] - arrived[s] - level, weight, precision)
            process.site_shocks[i], mean[s] = shock, arrived[s] + level + shock
            total += noise_excess(fresh[s], shock, weight, precision)
    return total


@inner_kernel
def _pull_back_move(process: Process, t: int, by_mean: Address, by_coefficients: Address) -> float:
    """From the gradient in μ_t to that in μ_t−1. Add to that in β, and return that in τ_d."""
    (times, cells), stencil, work = process.means.shape, process.stencil, at(process.work, 0)
    padded, entries, slopes = at(stencil.padded, WIDTH), at(stencil.entries, 0), at(stencil.slopes, 0)
    weight, inverse = at(process.weights, t * cells), at(process.inverse_norms, t * cells)
    before, arrived = at(process.means, (t - 1) * cells), at(process.arrivals, t * cells)
    summed, sloped, by_log_weight = at(work, cells), at(work, 2 * cells), at(work, 3 * cells)
    by_dispersal = 0.0
    for s in range(cells):
        padded[s], by_log_weight[s] = weight[s] * by_mean[s], arrived[s] * by_mean[s]
    spread(stencil, entries, summed, cells)
    spread(stencil, slopes, sloped, cells)
    for s in range(cells):
        by_dispersal += before[s] * inverse[s] * sloped[s]
    for s in range(cells):
        pulled = summed[s] * inverse[s]
        by_mean[s], padded[s] = pulled, -pulled * before[s] * inverse[s]
    spread(stencil, entries, summed, cells)
    spread(stencil, slopes, sloped, cells)
    for s in range(cells):
        by_dispersal += weight[s] * sloped[s]
    for s in range(cells):
        by_log_weight[s] += weight[s] * summed[s]
    design = process.landscape.design
    add_dots(
        by_coefficients, design.shape[0], 1.0, by_log_weight, cells, at(design, t * cells), times * cells
    )
    return by_dispersal


@inner_kernel
def run_backward(process: Process, sites: Sites, by_site: Address, noise: Address, gradient: Address) -> None:
    """From the gradient in each site's μ. Add to that in the parameters and the head; set that in ε."""
    (times, cells), places, parameters = process.means.shape, process.places, process.parameters
    sd, by_mean = 1.0 / math.sqrt(parameters[NOISE]), at(process.work, 0)
    by_coefficients = at(gradient, places.coefficients)
    fill(by_mean, cells, 0.0)
    for t in range(times - 1, -1, -1):
        fresh, by_fresh, total, by_sd = at(noise, t * cells), at(gradient, places.noise + t * cells), 0.0, 0.0
        for s in range(cells):
            by_fresh[s] = sd * by_mean[s]
        for s in range(cells):
            by_sd += fresh[s] * by_mean[s]
        for i in range(sites.first[t], sites.first[t + 1]):
            s, shock = sites.cell[i], process.site_shocks[i]
            by_sd -= fresh[s] * by_mean[s]
            gap = process.target[i] - process.means[t, s] + shock
            weight, by_shock = (
                weight_through(process.weight[i], parameters[OBSERVATION]),
                by_mean[s] + by_site[i],
            )
            by_fresh[s], by_gap, by_weight, by_precision = pull_back_noise(
                by_shock, fresh[s], shock, gap, weight, parameters[NOISE]
            )
            by_mean[s] = by_shock - by_gap
            gradient[NOISE] += by_precision
            gradient[OBSERVATION] += by_weight * (weight / parameters[OBSERVATION]) ** 2
        for s in range(cells):
            total += by_mean[s]
        gradient[NOISE] -= 0.5 * by_sd * sd / parameters[NOISE]
        if t > 0:
            gradient[places.levels + t - 1] += total
            if parameters[DISPERSAL] * process.nearest < NEGLIGIBLE:
                gradient[DISPERSAL] += _pull_back_move(process, t, by_mean, by_coefficients)
    design, basis = process.landscape.design, process.landscape.basis
    add_dots(by_coefficients, design.shape[0], 1.0, by_mean, cells, at(design, 0), times * cells)
    add_dots(at(gradient, places.knots), basis.shape[0], 1.0, by_mean, cells, at(basis, 0), cells)
