"""Straightens curved ridges and skewed margins, so that a posterior looks normal to the samplers.

Abundance and detection trade off along a curve, which no linear metric can follow. A transport map is a stack
of layers. Each maps the sampler's y to x = y + B(t), where t is one standardised coordinate of y. B is a
spline through the conditional modes, each placed at the t where a standard normal has fallen as far. Its
Jacobian is 1 + B'(t) for that coordinate alone, so the posterior stays exact however well or badly B fits.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel, kernel
from mcmc_engine.samplers.metric import DENSE_LIMIT, Metric, unwhiten_rows
from mcmc_engine.samplers.modes import LogDensity, climb

MOST_LAYERS = 8
_REACH = 5  # B is fitted for |t| up to this, and is straight beyond
_KNOTS = 2 * _REACH + 1
_PROBE = 2.5  # the sds from the mode at which a coordinate is tested
_MOST_SQUEEZE = 0.97  # of a driver by its own layer; at 1 the map would fold
_TOLERATED = 0.25  # how far the log density may miss a normal's there
_BRACKET, _BISECTIONS = 1e6, 70  # in sds; so many halvings narrow it to rounding


class TransportMap(NamedTuple):
    used: Integers  # (1,), how many layers are in use; the last is applied first
    drivers: Integers  # (layers,), each one's coordinate
    frames: Matrix  # (layers, 2): the driver's centre and sd
    controls: Matrix  # (layers × knots, d), of a quadratic B-spline
    places: Vector  # (layers,) scratch: each t, for the gradient


def identity_map(dimension: int) -> TransportMap:
    most = min(MOST_LAYERS, 2 * dimension) if dimension <= DENSE_LIMIT else 0
    controls = np.zeros((most * _KNOTS, dimension))
    return TransportMap(
        np.zeros(1, np.int64), np.zeros(most, np.int64), np.zeros((most, 2)), controls, np.zeros(most)
    )


@inner_kernel
def _locate(t: float) -> tuple[int, float, float]:
    """The middle of the three controls in play, t's offset from it, and that offset held within ±½."""
    knot = int(min(max(t + _REACH + 0.5, 1.0), _KNOTS - 2.0)) if math.isfinite(t) else 1
    offset = t + _REACH - knot
    return knot, offset, min(max(offset, -0.5), 0.5)


@kernel
def apply_map(transport: TransportMap, position: Vector) -> float:
    """Turn y into x in place, and return the log Jacobian."""
    jacobian = 1.0
    for k in range(transport.used[0] - 1, -1, -1):
        driver, sd = transport.drivers[k], transport.frames[k, 1]
        transport.places[k] = (position[driver] - transport.frames[k, 0]) / sd
        knot, offset, held = _locate(transport.places[k])
        left, middle = transport.controls[k * _KNOTS + knot - 1], transport.controls[k * _KNOTS + knot]
        right = transport.controls[k * _KNOTS + knot + 1]
        to_left, to_right = (
            (0.5 - held) * (0.25 + 0.5 * held - offset),
            (0.5 + held) * (0.25 - 0.5 * held + offset),
        )
        for i in range(position.size):
            position[i] += middle[i] + to_left * (left[i] - middle[i]) + to_right * (right[i] - middle[i])
        slope = (held - 0.5) * (left[driver] - middle[driver]) + (held + 0.5) * (
            right[driver] - middle[driver]
        )
        jacobian *= 1.0 + slope / sd
    return math.log(jacobian)


@kernel
def pull_back_map(transport: TransportMap, gradient: Vector, jacobian_weight: float) -> None:
    """Turn a gradient at the x that was last mapped into that of y's density, in place."""
    for k in range(transport.used[0]):
        driver, sd = transport.drivers[k], transport.frames[k, 1]
        knot, offset, held = _locate(transport.places[k])
        left, middle = transport.controls[k * _KNOTS + knot - 1], transport.controls[k * _KNOTS + knot]
        right, by_t = transport.controls[k * _KNOTS + knot + 1], 0.0
        for i in range(gradient.size):
            by_t += gradient[i] * (
                (held - 0.5) * (left[i] - middle[i]) + (held + 0.5) * (right[i] - middle[i])
            )
        if offset == held:
            fall, rise = left[driver] - middle[driver], right[driver] - middle[driver]
            by_t += jacobian_weight * (fall + rise) / (sd + (held - 0.5) * fall + (held + 0.5) * rise)
        gradient[driver] += by_t / sd


def invert_map(transport: TransportMap, position: Vector) -> Vector:
    """The y that the map turns into this x."""
    point = position.copy()
    for k in range(transport.used[0]):
        layer = TransportMap(
            np.ones(1, np.int64),
            transport.drivers[k : k + 1],
            transport.frames[k : k + 1],
            transport.controls[k * _KNOTS : (k + 1) * _KNOTS],
            np.zeros(1),
        )
        point = _invert_layer(layer, point)
    return point


def _invert_layer(layer: TransportMap, point: Vector) -> Vector:
    """A layer's shift depends on its driver alone, which it keeps in order, so bisection finds it."""
    driver, (centre, sd) = layer.drivers[0], layer.frames[0]
    low, high = centre - _BRACKET * sd, centre + _BRACKET * sd
    for _ in range(_BISECTIONS):
        guess = point.copy()
        guess[driver] = (low + high) / 2
        mapped = guess.copy()
        apply_map(layer, mapped)
        if mapped[driver] < point[driver]:
            low = guess[driver]
        else:
            high = guess[driver]
    return point - (mapped - guess)


def fit_map(transport: TransportMap, unmapped: LogDensity, centre: Vector, metric: Metric) -> None:
    """Add a layer for whichever coordinate looks least normal, for as long as that helps.

    Each is fitted behind the earlier ones, but without their Jacobians, which mostly shift the mean.
    """

    def density(position: Vector, gradient: Vector | None) -> float:
        mapped = position.copy()
        apply_map(transport, mapped)
        value = unmapped(mapped, gradient)
        if gradient is not None:
            pull_back_map(transport, gradient, 0.0)
        return value

    factor = unwhiten_rows(metric, np.eye(centre.size)).T
    sds = np.linalg.norm(factor, axis=1)
    lines = factor @ factor.T / sds[:, None]  # row i: the normal's conditional mode per sd of coordinate i

    def misfit(driver: int) -> float:
        ends = [density(centre + t * lines[driver], None) for t in (-_PROBE, _PROBE)]
        return float(sum(abs(end - top + _PROBE**2 / 2) for end in ends)) / 2

    transport.used[0], top = 0, density(centre, None)
    misfits = np.array([misfit(driver) for driver in range(centre.size)])
    for _ in range(2 * centre.size):
        k, driver = transport.used[0], int(misfits.argmax())
        if k == transport.drivers.size or misfits[driver] < _TOLERATED:
            return
        # An earlier layer may have cured this coordinate too.
        known, misfits[driver] = misfits[driver], misfit(driver)
        if misfits[driver] < 0.9 * known:
            continue
        misfits[driver] = 0
        modes = _trace_ridge(density, centre, factor, driver)
        if modes is not None:
            straight = centre + np.arange(-_REACH, _REACH + 1)[:, None] * lines[driver]
            controls = np.linalg.solve(_COLLOCATION, modes - straight)
            if (np.diff(controls[:, driver]) > -_MOST_SQUEEZE * sds[driver]).all():
                transport.controls[k * _KNOTS : (k + 1) * _KNOTS] = controls
                transport.drivers[k], transport.frames[k] = driver, (centre[driver], sds[driver])
                transport.used[0] += 1


def _collocation() -> Matrix:
    """The spline's values at the knots, from its controls."""
    matrix = 0.75 * np.eye(_KNOTS) + 0.125 * (np.eye(_KNOTS, k=1) + np.eye(_KNOTS, k=-1))
    matrix[[0, -1]] = np.eye(_KNOTS)[[0, -1]]
    return matrix


_COLLOCATION = _collocation()


def _trace_ridge(density: LogDensity, centre: Vector, factor: Matrix, driver: int) -> Matrix | None:
    """The conditional modes at which the log density is t² / 2 below the top, for each knot t."""
    white = factor[driver] / np.linalg.norm(factor[driver])
    line = factor @ white
    across, gradient, top = factor - np.outer(line, white), np.zeros(centre.size), density(centre, None)

    def settle(guess: Vector) -> tuple[Vector, float]:
        def restricted(moved: Vector, moved_gradient: Vector | None) -> float:
            value = density(guess + across @ moved, gradient)
            if moved_gradient is not None:
                moved_gradient[:] = gradient @ across
            return value

        moved, value, _ = climb(restricted, np.zeros(centre.size), None, tolerance=0.05, most_steps=25)
        return guess + across @ moved, math.sqrt(2 * max(top - value, 0))

    sides = []
    for sign in (-1, 1):
        points, depths, step = [centre], [0.0], sign * line
        for _ in range(4 * _REACH):
            point, depth = settle(points[-1] + step)
            if not depth < depths[-1] + 2:
                step = step / 2
            elif depth <= depths[-1]:
                return None
            else:
                step = (point - points[-1]) * min(1 / (depth - depths[-1]), 2)
                points.append(point)
                depths.append(depth)
                if depth > _REACH - 0.5:
                    break
        if len(points) < 3:
            return None
        sides.append((sign * np.array(depths), np.array(points)))
    (left_depths, left), (right_depths, right) = sides
    return _resample(np.append(left_depths[:0:-1], right_depths), np.vstack([left[:0:-1], right]))


def _resample(depths: Vector, points: Matrix) -> Matrix:
    """The points at the knots: by the parabola through the nearest three, or straight on past the ends."""
    resampled = np.empty((_KNOTS, points.shape[1]))
    for row, t in zip(resampled, range(-_REACH, _REACH + 1)):
        at = min(max(int(np.abs(depths - t).argmin()), 1), depths.size - 2)
        a, b, c = depths[at - 1 : at + 2]
        before, after = (points[at] - points[at - 1]) / (b - a), (points[at + 1] - points[at]) / (c - b)
        if a <= t <= c:
            row[:] = points[at] + (t - b) * (before + (t - a) * (after - before) / (c - a))
        else:
            row[:] = points[at] + (t - b) * (before if t < a else after)
    return resampled
