"""Straightens curved ridges and skewed margins, so that a posterior looks normal to the samplers.

Abundance and detection trade off along a curve, which no linear metric can follow. A transport map is a stack
of layers. Each maps the sampler's y to x = y + B(t) + F (A(t) − 1) w, where t is one standardised coordinate
of y, the driver. B is a spline that follows the ridge. Where the ridge widens or narrows, w = G (y − centre)
holds the few directions across it that do so, G F = 1, and the lower triangular A is a spline too.

F leaves the driver alone, so the Jacobian is (1 + B'(t)) det A(t), with B' that of the driver. The posterior
stays exact however well or badly a layer fits. ridges.py does the fitting.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Array, Integers, Matrix, Vector, inner_kernel, kernel
from mcmc_engine.kernels.numerics.vectors import dot
from mcmc_engine.samplers.metric import DENSE_LIMIT

MOST_LAYERS, MOST_AXES = 8, 3
REACH = 5  # the splines are fitted for |t| up to this. Beyond, B is straight and A is constant
KNOTS = 2 * REACH + 1
SCRATCH = ("places", "across")


class TransportMap(NamedTuple):
    used: Integers  # (1,), how many layers are in use; the last is applied first
    drivers: Integers  # (layers,), each one's coordinate
    frames: Matrix  # (layers, 2): the driver's centre and sd
    controls: Array  # (layers, knots, d), of a quadratic B-spline
    ranks: Integers  # (layers,), the directions in w
    axes: Array  # (layers, 2, MOST_AXES, d): the columns of F, and the rows of G
    origins: Matrix  # (layers, MOST_AXES): G × centre
    spreads: Array  # (layers, knots, MOST_AXES²): the controls of A, with logarithms on its diagonal
    # Scratch, for the gradient.
    places: Vector  # (layers,): t
    across: Array  # (layers, 2, MOST_AXES): w, and the gradient by A w


def identity_map(dimension: int) -> TransportMap:
    most = min(MOST_LAYERS, 2 * dimension) if dimension <= DENSE_LIMIT else 0
    return TransportMap(
        used=np.zeros(1, np.int64),
        drivers=np.zeros(most, np.int64),
        frames=np.zeros((most, 2)),
        controls=np.zeros((most, KNOTS, dimension)),
        ranks=np.zeros(most, np.int64),
        axes=np.zeros((most, 2, MOST_AXES, dimension)),
        origins=np.zeros((most, MOST_AXES)),
        spreads=np.zeros((most, KNOTS, MOST_AXES**2)),
        places=np.zeros(most),
        across=np.zeros((most, 2, MOST_AXES)),
    )


@inner_kernel
def _locate(t: float) -> tuple[int, float, float]:
    """The middle of the three controls in play, t's offset from it, and that offset held within ±½."""
    knot = int(min(max(t + REACH + 0.5, 1.0), KNOTS - 2.0)) if math.isfinite(t) else 1
    offset = t + REACH - knot
    return knot, offset, min(max(offset, -0.5), 0.5)


@inner_kernel
def _spline(controls: Matrix, i: int, knot: int, offset: float, held: float) -> tuple[float, float]:
    """Column i's value and slope."""
    middle = controls[knot, i]
    fall, rise = controls[knot - 1, i] - middle, controls[knot + 1, i] - middle
    to_left, to_right = (
        (0.5 - held) * (0.25 + 0.5 * held - offset),
        (0.5 + held) * (0.25 - 0.5 * held + offset),
    )
    return middle + to_left * fall + to_right * rise, (held - 0.5) * fall + (held + 0.5) * rise


@inner_kernel
def apply_layers(transport: TransportMap, position: Vector) -> float:
    """Turn y into x in place, and return the log Jacobian."""
    jacobian = 1.0
    for k in range(transport.used[0] - 1, -1, -1):
        driver, sd, controls = transport.drivers[k], transport.frames[k, 1], transport.controls[k]
        transport.places[k] = (position[driver] - transport.frames[k, 0]) / sd
        knot, offset, held = _locate(transport.places[k])
        across = transport.across[k, 0]
        for a in range(transport.ranks[k]):
            across[a] = dot(transport.axes[k, 1, a], position) - transport.origins[k, a]
        for a in range(transport.ranks[k]):
            moved, axis = -across[a], transport.axes[k, 0, a]
            for b in range(a + 1):
                entry = _spline(transport.spreads[k], a * MOST_AXES + b, knot, offset, held)[0]
                if b == a:
                    entry = math.exp(entry)
                    jacobian *= entry
                moved += entry * across[b]
            for i in range(position.size):
                position[i] += moved * axis[i]
        for i in range(position.size):
            position[i] += _spline(controls, i, knot, offset, held)[0]
        jacobian *= 1.0 + _spline(controls, driver, knot, offset, held)[1] / sd
    return math.log(jacobian)


@inner_kernel
def pull_back_layers(transport: TransportMap, gradient: Vector) -> None:
    """Turn a gradient at the x that was last mapped into that of y's density, in place."""
    for k in range(transport.used[0]):
        driver, sd, controls = transport.drivers[k], transport.frames[k, 1], transport.controls[k]
        knot, offset, held = _locate(transport.places[k])
        across, by_moved, by_t = transport.across[k, 0], transport.across[k, 1], 0.0
        for i in range(gradient.size):
            by_t += gradient[i] * _spline(controls, i, knot, offset, held)[1]
        if offset == held:
            bend = controls[knot - 1, driver] - 2.0 * controls[knot, driver] + controls[knot + 1, driver]
            by_t += bend / (sd + _spline(controls, driver, knot, offset, held)[1])
        for a in range(transport.ranks[k]):
            by_moved[a] = dot(transport.axes[k, 0, a], gradient)
        for b in range(transport.ranks[k]):
            by_across, axis = -by_moved[b], transport.axes[k, 1, b]
            for a in range(b, transport.ranks[k]):
                entry, slope = _spline(transport.spreads[k], a * MOST_AXES + b, knot, offset, held)
                if a == b:
                    by_t += slope
                    entry = math.exp(entry)
                    slope *= entry
                by_across += by_moved[a] * entry
                by_t += by_moved[a] * slope * across[b]
            for i in range(gradient.size):
                gradient[i] += by_across * axis[i]
        gradient[driver] += by_t / sd


@kernel
def apply_map(transport: TransportMap, position: Vector) -> float:
    """`apply_layers`, for Python."""
    return apply_layers(transport, position)


@kernel
def pull_back_map(transport: TransportMap, gradient: Vector) -> None:
    """`pull_back_layers`, for Python."""
    pull_back_layers(transport, gradient)


def invert_map(transport: TransportMap, position: Vector) -> Vector:
    """The y that the map turns into this x."""
    point = position.copy()
    for k in range(transport.used[0]):
        layer = TransportMap._make([np.ones(1, np.int64), *(array[k : k + 1] for array in transport[1:])])
        point = _invert_layer(layer, point)
    return point


def _invert_layer(layer: TransportMap, point: Vector) -> Vector:
    """The driver is found alone. Given it, the layer is linear."""

    def mapped(y: Vector) -> Vector:
        x = y.copy()
        apply_map(layer, x)
        return x

    driver, guess = layer.drivers[0], point.copy()
    centre, sd = layer.frames[0]
    guess[driver] = _invert_driver(layer.controls[0, :, driver], centre, sd, point[driver])
    lacking = point - mapped(guess)
    columns, rows = layer.axes[0, :, : layer.ranks[0]]
    if not columns.size:
        return guess + lacking
    spread = rows @ np.array([mapped(guess + column) - mapped(guess) for column in columns]).T
    return guess + lacking + (np.linalg.solve(spread, rows @ lacking) - rows @ lacking) @ columns


def _invert_driver(controls: Vector, centre: float, sd: float, x: float) -> float:
    """Halfway between two knots the spline has the mean of their controls, and their difference as slope."""
    whole = centre + sd * np.arange(-REACH, REACH + 1) + controls
    ends, slopes = (whole[1:] + whole[:-1]) / 2, np.diff(whole)
    piece = max(int(np.searchsorted(ends, x)) - 1, 0)
    rise, slope = x - ends[piece], slopes[piece]
    bend = slopes[piece + 1] - slope if rise > 0 and piece + 1 < slopes.size else 0.0
    return float(
        centre + sd * (piece + 0.5 - REACH + 2 * rise / (slope + np.sqrt(slope**2 + 2 * bend * rise)))
    )
