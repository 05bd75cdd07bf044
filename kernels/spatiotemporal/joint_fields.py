"""Each process's log intensity μ as a function of the values, and its adjoint, for the general sampler.

All begin with a surface, predictor + Kα_t + γ_t, whose knots α and levels γ are fixed series over time
times effects. The ideal free process then shares out a total, and resource selection moves the first
time's surface through the later times. A place is a cell at a time, numbered time × cells + cell.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel

SURFACE, SHARED_OUT, MOVING = range(3)
_TINY = 1e-300


class Surface(NamedTuple):
    predictor: int  # the slot of the first place's
    basis: Matrix  # K, (cells, knots)
    knot_series: Matrix  # (times, series)
    knot_slots: Integers  # for each series, the first of its effects, one for each knot
    level_series: Matrix  # (times, series)
    level_slots: Integers
    knots: Matrix  # scratch, (times, knots)
    levels: Vector  # scratch, (times,)


class Moves(NamedTuple):
    """ψ_ab = w_b k_ab / Σ_c w_c k_ac is the share of cell a's μ that goes to cell b."""

    first: Integers  # (cells + 1,): each cell's stretch of the pairs
    target: Integers
    half_squares: Vector  # d² / 2, in cell spacings
    dispersal_sd: int  # slots; −1 for a parameter that so few times leave no part to play
    autocorrelation: int
    shocks: int  # of γ, from the second time on
    disturbances: int  # ε, at every place
    closeness: Vector  # scratch: k for each pair
    weights: Vector  # w for each place
    inverse_norms: Vector


class Fields(NamedTuple):
    kind: int
    surface: Surface
    moves: Moves
    log_area: Vector
    population: int  # slots, or −1
    noise_sd: int  # of the last noise
    means: Vector  # μ at each place
    by_means: Vector


@inner_kernel
def _set_surface(values: Vector, surface: Surface, places: Integers, means: Vector) -> None:
    cells, knots = surface.basis.shape
    for t in range(surface.levels.size):
        surface.levels[t] = 0.0
        for j in range(surface.level_slots.size):
            surface.levels[t] += surface.level_series[t, j] * values[surface.level_slots[j]]
        for k in range(knots):
            surface.knots[t, k] = 0.0
        for j in range(surface.knot_slots.size):
            effects, weight = values[surface.knot_slots[j] :], surface.knot_series[t, j]
            for k in range(knots):
                surface.knots[t, k] += weight * effects[k]
    for i in range(places.size):
        t, s, total = places[i] // cells, places[i] % cells, 0.0
        for k in range(knots):
            total += surface.basis[s, k] * surface.knots[t, k]
        means[places[i]] = values[surface.predictor + places[i]] + surface.levels[t] + total


@inner_kernel
def _pull_back_surface(gradient: Vector, surface: Surface, places: Integers, by_means: Vector) -> None:
    cells, knots = surface.basis.shape
    by_knots, by_levels = surface.knots, surface.levels
    for t in range(by_levels.size):
        by_levels[t] = 0.0
        for k in range(knots):
            by_knots[t, k] = 0.0
    for i in range(places.size):
        t, s, slope = places[i] // cells, places[i] % cells, by_means[places[i]]
        gradient[surface.predictor + places[i]] += slope
        by_levels[t] += slope
        for k in range(knots):
            by_knots[t, k] += slope * surface.basis[s, k]
    for t in range(by_levels.size):
        for j in range(surface.level_slots.size):
            gradient[surface.level_slots[j]] += surface.level_series[t, j] * by_levels[t]
        for j in range(surface.knot_slots.size):
            by_effects, weight = gradient[surface.knot_slots[j] :], surface.knot_series[t, j]
            for k in range(knots):
                by_effects[k] += weight * by_knots[t, k]


@inner_kernel
def _log_expected_total(values: Vector, fields: Fields) -> float:
    """Of area × exp μ, which the noise then raises to the population."""
    sd = values[fields.noise_sd] if fields.noise_sd >= 0 else 0.0
    return math.log(values[fields.population]) - 0.5 * sd * sd


@inner_kernel
def _share_out(values: Vector, fields: Fields) -> None:
    cells = fields.log_area.size
    for t in range(fields.surface.levels.size):
        means, top, whole = fields.means[t * cells :], -math.inf, 0.0
        for s in range(cells):
            top = max(top, means[s])
        for s in range(cells):
            whole += math.exp(means[s] + fields.log_area[s] - top)
        shift = _log_expected_total(values, fields) - top - math.log(whole)
        for s in range(cells):
            means[s] += shift


@inner_kernel
def _pull_back_shares(values: Vector, gradient: Vector, fields: Fields) -> None:
    cells, log_total = fields.log_area.size, _log_expected_total(values, fields)
    for t in range(fields.surface.levels.size):
        means, by_means, by_shift = fields.means[t * cells :], fields.by_means[t * cells :], 0.0
        for s in range(cells):
            by_shift += by_means[s]
        for s in range(cells):
            by_means[s] -= by_shift * math.exp(means[s] + fields.log_area[s] - log_total)
        gradient[fields.population] += by_shift / values[fields.population]
        if fields.noise_sd >= 0:
            gradient[fields.noise_sd] -= by_shift * values[fields.noise_sd]


@inner_kernel
def _move(values: Vector, fields: Fields) -> None:
    moves, cells, levels = fields.moves, fields.log_area.size, fields.surface.levels
    for s in range(cells):
        fields.means[s] += values[moves.disturbances + s]
    if levels.size == 1:
        return
    carried = values[moves.autocorrelation] if moves.autocorrelation >= 0 else 0.0
    for pair in range(moves.target.size):
        moves.closeness[pair] = math.exp(-moves.half_squares[pair] / values[moves.dispersal_sd] ** 2)
    for t in range(1, levels.size):
        levels[t] = carried * levels[t - 1] + values[moves.shocks + t - 1]
        preference, weights = values[fields.surface.predictor + t * cells :], moves.weights[t * cells :]
        before, after, top = fields.means[(t - 1) * cells :], fields.means[t * cells :], -math.inf
        for s in range(cells):
            top = max(top, preference[s])
        for s in range(cells):
            weights[s] = math.exp(preference[s] - top) + _TINY
            after[s] = levels[t] + values[moves.disturbances + t * cells + s]
        for a in range(cells):
            norm = 0.0
            for pair in range(moves.first[a], moves.first[a + 1]):
                norm += weights[moves.target[pair]] * moves.closeness[pair]
            moves.inverse_norms[t * cells + a], leaving = 1.0 / norm, before[a] / norm
            for pair in range(moves.first[a], moves.first[a + 1]):
                after[moves.target[pair]] += leaving * weights[moves.target[pair]] * moves.closeness[pair]


@inner_kernel
def _pull_back_moves(values: Vector, gradient: Vector, fields: Fields) -> None:
    moves, cells, levels = fields.moves, fields.log_area.size, fields.surface.levels
    carried = values[moves.autocorrelation] if moves.autocorrelation >= 0 else 0.0
    by_level = by_precision = 0.0
    for t in range(levels.size - 1, 0, -1):
        weights, by_after = moves.weights[t * cells :], fields.by_means[t * cells :]
        by_preference = gradient[fields.surface.predictor + t * cells :]
        by_level *= carried
        for s in range(cells):
            by_level += by_after[s]
            gradient[moves.disturbances + t * cells + s] += by_after[s]
        gradient[moves.shocks + t - 1] += by_level
        if moves.autocorrelation >= 0:
            gradient[moves.autocorrelation] += by_level * levels[t - 1]
        for a in range(cells):
            inverse_norm, average = moves.inverse_norms[t * cells + a], 0.0
            for pair in range(moves.first[a], moves.first[a + 1]):
                b = moves.target[pair]
                average += inverse_norm * weights[b] * moves.closeness[pair] * by_after[b]
            fields.by_means[(t - 1) * cells + a] += average
            for pair in range(moves.first[a], moves.first[a + 1]):
                b = moves.target[pair]
                moved = inverse_norm * weights[b] * moves.closeness[pair] * fields.means[(t - 1) * cells + a]
                by_preference[b] += moved * (by_after[b] - average)
                by_precision -= moved * (by_after[b] - average) * moves.half_squares[pair]
    if levels.size > 1:
        gradient[moves.dispersal_sd] -= 2.0 * by_precision / values[moves.dispersal_sd] ** 3
    for s in range(cells):
        gradient[moves.disturbances + s] += fields.by_means[s]


@inner_kernel
def set_means(values: Vector, fields: Fields, places: Integers) -> None:
    """places are those of the surface: any for SURFACE, all for SHARED_OUT, the first time's for MOVING."""
    _set_surface(values, fields.surface, places, fields.means)
    if fields.kind == SHARED_OUT:
        _share_out(values, fields)
    elif fields.kind == MOVING:
        _move(values, fields)


@inner_kernel
def pull_back_means(values: Vector, gradient: Vector, fields: Fields, places: Integers) -> None:
    """Add what by_means implies to the gradient. set_means must have run just before."""
    if fields.kind == SHARED_OUT:
        _pull_back_shares(values, gradient, fields)
    elif fields.kind == MOVING:
        _pull_back_moves(values, gradient, fields)
    _pull_back_surface(gradient, fields.surface, places, fields.by_means)
