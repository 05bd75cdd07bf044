"""Fits the layers of a transport map, by following the ridges of a log density out from its mode.

Along a ridge the driver is held at a series of values, and the other coordinates climb to their mode. The
density there, times the ridge's width, is Laplace's approximation to the driver's marginal density. Each
point is placed at the t that has as much of a standard normal below it.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Array, Matrix, Vector
from mcmc_engine.samplers.independence import proposals_per_effective_draw
from mcmc_engine.samplers.metric import Metric, unwhiten_rows
from mcmc_engine.samplers.modes import LogDensity, climb
from mcmc_engine.samplers.transport import (
    KNOTS,
    MOST_AXES,
    REACH,
    TransportMap,
    apply_map,
    identity_map,
    pull_back_map,
)

_PROBE = 2.5  # the sds from the mode at which a coordinate is tested
# Misfits: how far the log density may miss a normal's there; from which the ridge's width is measured too;
# and from which a coordinate is a rival driver.
_TOLERATED, _WORTH_WIDTHS, _FAR_FROM_NORMAL = 0.25, 0.8, 2.0
_MOST_RIVALS = 3
_CLEARLY_HEAVIER = 0.1  # in log mass, by which a rival must beat the coordinate that fits worst
_MOST_WIDTHS = 40  # dimensions, beyond which widths cost too much
_LEAST_WIDENING = 0.2  # the log of the least change of width that is followed
_WIDEST = 3.0  # the most by which a ridge is taken to widen at once, where its curvature vanishes
_SECANTS = (1.5, 0.4, 0.1)  # sds to either side, over which a width is measured
_TOO_STEEP = 12.0  # a secant's span is shortened while its slope suggests twice this fall
_MOST_SQUEEZE = 0.97  # of a driver by its own layer; at 1 the map would fold
_MOST_POINTS = 4 * REACH  # tried on each side of the mode
_SETTLED = 0.02  # the gain in log density under which a climb to the ridge ends
_BUDGET, _BUDGET_PER_DIMENSION = 500, 70  # evaluations for a map; a climb over a rough density never ends
_PARTS = np.linspace(0, 1, 9)  # of the way from one point to the next, for the integral
_WORTH_A_TRIAL = 3.5  # the misfit from which a map is tried on draws from a t
_TRIAL_DRAWS, _TRIAL_DEGREES = 200, 6
REGULAR_COST = 2.25  # of those draws for an effective one; a normal takes up to 2


class _Ridge(NamedTuple):
    """Its points, in rising order of the driver."""

    points: Matrix
    log_densities: Vector
    gradients: Matrix


class _Layer(NamedTuple):
    """As a TransportMap holds it."""

    driver: int
    sd: float
    controls: Matrix
    axes: Array
    spreads: Matrix
    log_mass: float  # that Laplace's approximation finds along its ridge


@np.errstate(all="ignore")  # a layer that overflows is left out
def fit_map(
    transport: TransportMap, unmapped: LogDensity, centre: Vector, metric: Metric, is_suspect: bool = False
) -> float:
    """Return how many proposals from a t would give an effective draw, or 1 if that is not in doubt.

    It is tried if the density is suspect, or far from normal. If straightening its ridges is not enough,
    their widths are measured too. Those can mislead the later layers, so the better of the two maps is kept.
    """
    worst_misfit = _add_layers(transport, unmapped, centre, metric, with_widths=False)
    if not (is_suspect or worst_misfit > _WORTH_A_TRIAL) or not 1 < centre.size <= _MOST_WIDTHS:
        return 1.0
    trials = [_trial(_behind(transport, unmapped), centre, metric)]
    if proposals_per_effective_draw(trials[0]) < REGULAR_COST:
        return 1.0
    widening = identity_map(centre.size)
    _add_layers(widening, unmapped, centre, metric, with_widths=True)
    trials.append(_trial(_behind(widening, unmapped), centre, metric))
    costs = np.array([proposals_per_effective_draw(logs) for logs in trials])
    # A map that misses some of the mass may look cheap.
    better = int(np.argmin(np.log(costs) - np.logaddexp.reduce(trials, axis=1)))
    if better:
        for ours, theirs in zip(transport, widening):
            np.copyto(ours, theirs)
    return float(costs[better])


def _behind(transport: TransportMap, unmapped: LogDensity) -> LogDensity:
    def density(position: Vector, gradient: Vector | None) -> float:
        mapped = position.copy()
        log_jacobian = apply_map(transport, mapped)
        value = unmapped(mapped, gradient)
        if gradient is not None:
            pull_back_map(transport, gradient)
        return value + log_jacobian

    return density


def _trial(density: LogDensity, centre: Vector, metric: Metric) -> Vector:
    """The log importance weights of draws from a t, which are the same each time."""
    rng, degrees = np.random.default_rng(0), _TRIAL_DEGREES
    white = rng.standard_normal((_TRIAL_DRAWS, centre.size))
    white *= np.sqrt(degrees / rng.chisquare(degrees, (_TRIAL_DRAWS, 1)))
    logs = np.array([density(point, None) for point in centre + unwhiten_rows(metric, white)])
    log_t = -(degrees + centre.size) / 2 * np.log1p((white**2).sum(axis=1) / degrees)
    return np.where(np.isfinite(logs), logs - log_t, -math.inf)


def _add_layers(
    transport: TransportMap, unmapped: LogDensity, centre: Vector, metric: Metric, with_widths: bool
) -> float:
    """Add one for whichever coordinate looks least normal behind the others, for as long as that helps.

    Return the worst misfit before any.
    """
    spent, budget = 0, _BUDGET + _BUDGET_PER_DIMENSION * centre.size

    def counted(position: Vector, gradient: Vector | None) -> float:
        nonlocal spent
        spent += 1
        return unmapped(position, gradient) if spent <= budget else -math.inf

    density = _behind(transport, counted)
    factor = unwhiten_rows(metric, np.eye(centre.size)).T
    lines = factor @ factor.T / np.linalg.norm(factor, axis=1)[:, None]  # the normal's ridges, for one sd

    def misfit(driver: int) -> float:
        ends = [density(centre + t * lines[driver], None) for t in (-_PROBE, _PROBE)]
        return float(sum(abs(end - top + _PROBE**2 / 2) for end in ends)) / 2

    transport.used[0] = 0
    top = density(centre, None)
    misfits = np.array([misfit(driver) for driver in range(centre.size)])
    worst = float(misfits.max())
    for _ in range(2 * centre.size):
        driver = int(misfits.argmax())
        if transport.used[0] == transport.drivers.size or misfits[driver] < _TOLERATED or spent > budget:
            break
        # An earlier layer may have cured this coordinate too.
        known, misfits[driver] = misfits[driver], misfit(driver)
        if misfits[driver] < 0.9 * known:
            continue
        # A ridge that turns a corner can be followed by one coordinate and not by another.
        rivals = [
            i for i in np.argsort(-misfits)[:_MOST_RIVALS] if i == driver or misfits[i] > _FAR_FROM_NORMAL
        ]
        has_widths = misfits[driver] > _WORTH_WIDTHS and with_widths
        layers = [_fit_layer(density, centre, factor, int(i), has_widths) for i in rivals]
        found = [layer for layer in layers if layer is not None]
        for i, layer in zip(rivals, layers):
            if layer is None:
                misfits[i] = 0
        if found and spent <= budget:
            heaviest = max(
                found, key=lambda layer: layer.log_mass + _CLEARLY_HEAVIER * (layer.driver == driver)
            )
            _append(transport, heaviest, centre)
            misfits[heaviest.driver], top = 0, density(centre, None)
            for layer in found:
                if layer is not heaviest:
                    misfits[layer.driver] = misfit(layer.driver)
    return worst


def _append(transport: TransportMap, layer: _Layer, centre: Vector) -> None:
    k, rank = transport.used[0], layer.axes.shape[1]
    transport.drivers[k], transport.frames[k] = layer.driver, (centre[layer.driver], layer.sd)
    transport.controls[k], transport.spreads[k], transport.ranks[k] = layer.controls, layer.spreads, rank
    transport.axes[k, :, :rank], transport.origins[k, :rank] = layer.axes, layer.axes[1] @ centre
    transport.used[0] += 1


def _fit_layer(
    density: LogDensity, centre: Vector, factor: Matrix, driver: int, has_widths: bool
) -> _Layer | None:
    """None if the ridge cannot be followed."""
    sd = float(np.linalg.norm(factor[driver]))
    white = factor[driver] / sd
    line, others = factor @ white, np.linalg.svd(white[None])[2][1:]
    across = others @ factor.T  # rows that leave the driver alone, each of one conditional sd
    across[:, driver] = 0
    ridge = _trace_ridge(density, centre, line, across)
    if ridge is None:
        return None
    chosen = _widening_directions(density, ridge, across) if has_widths else np.zeros((0, len(across)))
    spreads = _spreads_along(density, ridge, chosen @ across)
    masses = _masses(ridge, driver, np.trace(spreads, axis1=1, axis2=2))
    below = np.cumsum(masses)[:-1] / masses.sum()
    if not (below[0] > 0 and below[-1] < 1 and (np.diff(below) > 0).all()):
        return None
    scores, knots = np.array([NormalDist().inv_cdf(share) for share in below]), np.arange(-REACH, REACH + 1)
    controls = np.linalg.solve(_COLLOCATION, _resample(scores, ridge.points) - centre - np.outer(knots, line))
    if not (np.diff(controls[:, driver]) > -_MOST_SQUEEZE * sd).all():
        return None
    # The outer controls are repeated, which holds A constant beyond them.
    inner = np.clip(knots, 1 - REACH, REACH - 1)
    at_knots = np.array([np.interp(inner, scores, entry) for entry in spreads.reshape(len(scores), -1).T]).T
    axes = np.array([chosen @ across, np.linalg.solve(factor.T, (chosen @ others).T).T])
    return _Layer(
        driver, sd, controls, axes, at_knots, math.log(masses.sum() / sd) + ridge.log_densities.max()
    )


def _trace_ridge(density: LogDensity, centre: Vector, line: Vector, across: Matrix) -> _Ridge | None:
    """Points about a standard normal's unit apart in their fall from the top, out to the splines' reach."""

    def settle(guess: Vector) -> tuple[Vector, float, Vector]:
        gradient = np.zeros(centre.size)

        def restricted(moved: Vector, moved_gradient: Vector | None) -> float:
            value = density(guess + moved @ across, gradient)
            if moved_gradient is not None:
                moved_gradient[:] = across @ gradient
            return value

        moved, value, _ = climb(restricted, np.zeros(len(across)), None, _SETTLED, most_steps=25)
        return guess + moved @ across, value, gradient

    middle, sides = settle(centre), []
    top = middle[1]
    for sign in (-1, 1):
        side, depth, step = [middle], 0.0, sign * line
        for _ in range(_MOST_POINTS):
            found = settle(side[-1][0] + step)
            deeper = math.sqrt(2 * max(top - found[1], 0))
            if not deeper < depth + 2:
                step = step / 2
                continue
            step = (found[0] - side[-1][0]) / max(abs(deeper - depth), 0.5)
            side.append(found)
            depth = deeper
            if depth > REACH - 0.5:
                break
        if len(side) < 3 or depth < 2:
            return None
        sides.append(side)
    return _Ridge(*map(np.array, zip(*sides[0][:0:-1], *sides[1])))


def _covariance(density: LogDensity, point: Vector, directions: Matrix) -> Matrix:
    """In units of these directions, from the gradient's change between their two ends.

    The curvature at the point itself would mislead where the ridge is skewed, or another layer has a knot.
    """
    changes, gradients = np.zeros((len(directions), len(directions))), np.zeros((2, point.size))
    for change, direction in zip(changes, directions):
        for length in _SECANTS:
            ends = [density(point + sign * length * direction, at) for sign, at in zip((-1, 1), gradients)]
            if not np.isfinite([*ends, gradients.sum()]).all():
                continue
            change[:] = directions @ (gradients[0] - gradients[1]) / (2 * length)
            if direction @ (gradients[0] - gradients[1]) * length / 2 < _TOO_STEEP:
                break
    values, vectors = np.linalg.eigh((changes + changes.T) / 2)
    return vectors / np.clip(values, _WIDEST**-2, 1e8) @ vectors.T


def _widening_directions(density: LogDensity, ridge: _Ridge, across: Matrix) -> Matrix:
    """Those in which the width has changed most at either side, as combinations of the rows of `across`."""
    falls, top = ridge.log_densities.max() - ridge.log_densities, int(ridge.log_densities.argmax())
    gaps, changes = np.abs(falls - _PROBE**2 / 2), np.zeros((len(across), len(across)))
    for at in (gaps[: top + 1].argmin(), top + gaps[top:].argmin()):
        values, vectors = np.linalg.eigh(_covariance(density, ridge.points[at], across))
        changes += vectors * (np.log(values) / 2) ** 2 @ vectors.T / 2
    sizes, directions = np.linalg.eigh(changes)
    return directions.T[sizes > _LEAST_WIDENING**2][::-1][:MOST_AXES]


def _spreads_along(density: LogDensity, ridge: _Ridge, directions: Matrix) -> Array:
    """At each point the Cholesky factor of the covariance, with logarithms on its diagonal."""
    spreads, rank = np.zeros((len(ridge.points), MOST_AXES, MOST_AXES)), len(directions)
    if not rank:
        return spreads
    top = int(ridge.log_densities.argmax())
    for outwards in (range(top, len(spreads)), range(top - 1, -1, -1)):
        root = np.eye(rank)
        for at in outwards:
            root = root @ np.linalg.cholesky(_covariance(density, ridge.points[at], root.T @ directions))
            spreads[at, :rank, :rank] = np.tril(root, -1) + np.diag(np.log(root.diagonal()))
    return spreads


def _masses(ridge: _Ridge, driver: int, log_widths: Vector) -> Vector:
    """Those before, between and after the points, as multiples of the highest density.

    Between two points the log density is the cubic with their slopes. Beyond the ends it falls straight on.
    """
    places, slopes = ridge.points[:, driver], ridge.gradients[:, driver]
    heights = ridge.log_densities - ridge.log_densities.max()
    gaps, rises, u = np.diff(places)[:, None], np.diff(heights)[:, None], _PARTS
    bulge = (gaps * slopes[:-1, None] - rises) * (1 - u) - (gaps * slopes[1:, None] - rises) * u
    totals = heights + log_widths
    logs = totals[:-1, None] + np.diff(totals)[:, None] * u + np.clip(u * (1 - u) * bulge, -2, 2)
    between = np.trapezoid(np.exp(logs), u) * gaps[:, 0]
    falls = np.maximum(np.abs(np.diff(logs[[0, -1]])[[0, 1], [0, -1]]) / u[1], 0.5) / gaps[[0, -1], 0]
    tails = np.exp(logs[[0, -1], [0, -1]]) / falls
    return np.concatenate([tails[:1], between, tails[1:]])


def _collocation() -> Matrix:
    """The spline's values at the knots, from its controls."""
    matrix = 0.75 * np.eye(KNOTS) + 0.125 * (np.eye(KNOTS, k=1) + np.eye(KNOTS, k=-1))
    matrix[[0, -1]] = np.eye(KNOTS)[[0, -1]]
    return matrix


_COLLOCATION = _collocation()


def _resample(scores: Vector, points: Matrix) -> Matrix:
    """The points at the knots: by the parabola through the nearest three, or straight on past the ends."""
    resampled = np.empty((KNOTS, points.shape[1]))
    for row, t in zip(resampled, range(-REACH, REACH + 1)):
        at = min(max(int(np.abs(scores - t).argmin()), 1), scores.size - 2)
        a, b, c = scores[at - 1 : at + 2]
        before, after = (points[at] - points[at - 1]) / (b - a), (points[at + 1] - points[at]) / (c - b)
        if a <= t <= c:
            row[:] = points[at] + (t - b) * (before + (t - a) * (after - before) / (c - a))
        else:
            row[:] = points[at] + (t - b) * (before if t < a else after)
    return resampled
