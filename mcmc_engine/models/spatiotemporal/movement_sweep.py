"""The sweep for the resource selection process, which interweaves its two forms.

Standardised, everything takes one Hamiltonian move. Centred come the paper's steps: Langevin for Z, the
simulation smoother for μ and γ, a conjugate normal for α, and conjugate draws of the precisions and σ.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import log_density, update
from mcmc_engine.kernels.compiler.jit import (
    Generator,
    Integers,
    Matrix,
    Record,
    Vector,
    bound_kernel,
    inner_kernel,
)
from mcmc_engine.kernels.compiler.simd import at
from mcmc_engine.kernels.numerics.conjugate import draw_normal
from mcmc_engine.kernels.numerics.prior_table import HIGH, LOW, as_stated, update_precision, update_slope
from mcmc_engine.kernels.numerics.products import add_dots, add_rows, copy, fill, rescale
from mcmc_engine.kernels.numerics.vectors import dot
from mcmc_engine.kernels.spatiotemporal.effects import EffectMap, standardise_effects
from mcmc_engine.kernels.spatiotemporal.redistribution import (
    AUTOCORRELATION,
    NOISE,
    OBSERVATION,
    PARAMETERS,
    SPATIAL,
    TEMPORAL,
    Places,
)
from mcmc_engine.kernels.spatiotemporal.site_noise import weight_through, whiten_noise
from mcmc_engine.kernels.spatiotemporal.survey import Sites
from mcmc_engine.samplers.langevin import move_noise
from mcmc_engine.samplers.split_hamiltonian import SplitSampler, split_hamiltonian_move

SETTINGS = ("sweeps", "rounds")  # sweeps of warm-up so far; rounds of moves in a sweep


class State(NamedTuple):
    places: Places
    table: Matrix  # the priors of the parameters
    parameters: Vector
    head: Vector
    means: Matrix
    site_noise: Vector
    x: Vector  # only its ε is state, all in units of its sd; the rest follows from the above


class Sweep(NamedTuple):
    excess: int
    smooth: int
    smoothing_share: float
    state: State
    sites: Sites
    basis: Matrix
    overlaps: Matrix  # KᵀK
    slots: Integers  # the parameters' in the values, or −1
    values: Vector
    effects: EffectMap
    centre: Vector
    whiten: Matrix  # x = (standard − centre) @ whiten
    site_shocks: Vector
    target: Vector
    weight: Vector
    settings: Record
    history: Matrix  # a ring of warm-up's x and gradient, as far as the dense head goes
    knot_work: Matrix  # (knots + 1, knots)
    sampler: SplitSampler


@inner_kernel
def _draw_knots(rng: Generator, state: State, basis: Matrix, overlaps: Matrix, work: Matrix) -> None:
    """α given μ_1, which ε_1 makes up."""
    (knots, cells), root = basis.shape, math.sqrt(state.parameters[NOISE])
    weights, noise = at(state.head, state.places.knots), at(state.x, state.places.noise)
    precision, linear = work[:knots], work[knots]
    add_rows(noise, cells, root, weights, 1, at(basis, 0), cells, knots)
    copy(at(precision, 0), precision.size, state.parameters[NOISE], at(overlaps, 0))
    for k in range(knots):
        precision[k, k] += state.parameters[SPATIAL]
        linear[k] = 0.0
    add_dots(at(linear, 0), knots, root, noise, cells, at(basis, 0), cells)
    draw_normal(rng, precision, linear)
    copy(weights, knots, 1.0, at(linear, 0))
    add_rows(noise, cells, -root, weights, 1, at(basis, 0), cells, knots)


@inner_kernel
def _draw_parameters(rng: Generator, state: State) -> None:
    places, parameters, table = state.places, state.parameters, state.table
    levels, knots = state.head[places.levels : places.coefficients], state.head[places.knots : places.levels]
    noise, old = state.x[places.noise : places.sites], parameters[NOISE]
    lagged = crossed = shocks = 0.0
    for t in range(1, levels.size):
        lagged, crossed = lagged + levels[t - 1] * levels[t - 1], crossed + levels[t - 1] * levels[t]
    if lagged > 0.0:
        sd, current = 1.0 / math.sqrt(lagged * parameters[TEMPORAL]), parameters[AUTOCORRELATION]
        parameters[AUTOCORRELATION] = update_slope(rng, table, AUTOCORRELATION, current, crossed / lagged, sd)
    for t in range(levels.size):
        shock = levels[t] - (parameters[AUTOCORRELATION] * levels[t - 1] if t else 0.0)
        shocks += shock * shock
    for j, rank, squares in (
        (NOISE, noise.size, dot(noise, noise) / old),
        (TEMPORAL, levels.size, shocks),
        (SPATIAL, knots.size, dot(knots, knots)),
        (OBSERVATION, state.site_noise.size, dot(state.site_noise, state.site_noise)),
    ):
        parameters[j] = update_precision(rng, table, j, parameters[j], float(rank), squares)
    rescale(at(noise, 0), noise.size, math.sqrt(parameters[NOISE] / old))


@inner_kernel
def _standardise(sweep: Sweep) -> None:
    """Set x from the rest of the state."""
    state, sites, dense, standard = sweep.state, sweep.sites, sweep.centre.size, at(sweep.sampler.work, 0)
    head, x = state.head, state.x
    for j in range(PARAMETERS):
        low, high, value = state.table[j, LOW], state.table[j, HIGH], state.parameters[j]
        if low < high:
            head[j] = math.log((value - low) / (high - value if high < math.inf else 1.0))
        standard[j] = head[j]
    standardise_effects(sweep.effects, state.parameters, at(head, PARAMETERS), at(standard, PARAMETERS))
    for i in range(dense):
        standard[i] -= sweep.centre[i]
    copy(at(x, 0), head.size, 1.0, at(head, 0))
    fill(at(x, 0), dense, 0.0)
    add_rows(at(x, 0), dense, 1.0, standard, 1, at(sweep.whiten, 0), dense, dense)
    noise, observation, cells = state.parameters[NOISE], state.parameters[OBSERVATION], state.means.shape[1]
    for t in range(sites.first.size - 1):
        for i in range(sites.first[t], sites.first[t + 1]):
            gap, weight = sweep.target[i] - state.means[t, sites.cell[i]], sweep.weight[i]
            x[state.places.sites + i] = whiten_noise(state.site_noise[i], gap, weight, observation)
            j = state.places.noise + t * cells + sites.cell[i]
            shock = x[j] / math.sqrt(noise)
            x[j] = whiten_noise(shock, gap + shock, weight_through(weight, observation), noise)


@inner_kernel
def _centre(state: State, sites: Sites, shocks: Vector) -> None:
    """Put the sites' ε back in units of its sd."""
    root, cells = math.sqrt(state.parameters[NOISE]), state.means.shape[1]
    for t in range(sites.first.size - 1):
        for i in range(sites.first[t], sites.first[t + 1]):
            state.x[state.places.noise + t * cells + sites.cell[i]] = root * shocks[i]


@bound_kernel
def sweep_movement(rng: Generator, iteration: int, sweep: Sweep) -> None:
    state, sites, settings, dense = sweep.state, sweep.sites, sweep.settings, sweep.centre.size
    x, gradient, parameters = state.x, sweep.sampler.work[2], state.parameters
    for turn in range(int(settings["rounds"])):
        _standardise(sweep)
        if not split_hamiltonian_move(rng, iteration, sweep.excess, x, sweep.sampler, turn)[1]:
            log_density(sweep.excess, x, gradient[: x.size if iteration >= 0 else 0])
        if iteration >= 0 and turn == 0:
            row = sweep.history[int(settings["sweeps"]) % sweep.history.shape[0]]
            for i in range(dense):
                row[i], row[dense + i] = x[i], gradient[i] - x[i]
            settings["sweeps"] += 1.0
        _centre(state, sites, sweep.site_shocks)
        move_noise(rng, state.site_noise, parameters[OBSERVATION], sites.counts, sites.expected, sweep.weight)
        if turn == 0 and rng.random() < sweep.smoothing_share:
            update(sweep.smooth, rng, iteration)
        _draw_knots(rng, state, sweep.basis, sweep.overlaps, sweep.knot_work)
        _draw_parameters(rng, state)
    for j in range(PARAMETERS):
        if sweep.slots[j] >= 0:
            sweep.values[sweep.slots[j]] = as_stated(state.table, j, parameters[j])
