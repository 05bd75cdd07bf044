"""Takes the skew out of single coordinates, as warm-up's draws show it.

The logarithm of an sd that may be near 0 has a long tail on one side and a wall on the other, and no step
size suits both. The sampler moves y, and the coordinate is x = c + s u(t) with t = (y − c) / s. Here u is the
inverse of Yeo and Johnson's (2000) transformation: |u| = (1 + a |t|)^(1/a) − 1, where a is the power λ above
the centre and 2 − λ below it. The sampler's density includes the Jacobian, so any fit leaves it exact.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel

_CENTRE, _SCALE, _POWER = range(3)
_MOST_COORDINATES = 32
_NOTICEABLE_SKEW = 0.4
# The outermost make a tail normal that is a little longer than an exponential's.
_POWERS = np.linspace(0.4, 1.6, 13)
_SCALES = np.array([0.25, 0.5, 1.0])  # in sds


class Margins(NamedTuple):
    used: Integers  # (1,)
    coordinates: Integers
    shapes: Matrix  # (coordinates, 3): c, s and λ
    slopes: Matrix  # scratch, (coordinates, 2): dx/dy, and the derivative of its logarithm


def straight_margins(candidates: int) -> Margins:
    most = min(candidates, _MOST_COORDINATES)
    return Margins(np.zeros(1, np.int64), np.zeros(most, np.int64), np.zeros((most, 3)), np.zeros((most, 2)))


@inner_kernel
def skew(margins: Margins, position: Vector) -> float:
    """Turn y into x in place, and return the log Jacobian."""
    log_jacobian = 0.0
    for k in range(margins.used[0]):
        i, centre, scale = margins.coordinates[k], margins.shapes[k, _CENTRE], margins.shapes[k, _SCALE]
        side = 1.0 if position[i] >= centre else -1.0
        power = 1.0 + side * (margins.shapes[k, _POWER] - 1.0)
        base = 1.0 + power * abs(position[i] - centre) / scale
        log_slope = (1.0 / power - 1.0) * math.log(base)
        slope = math.exp(log_slope)
        position[i] = centre + side * scale * (slope * base - 1.0)
        margins.slopes[k, 0], margins.slopes[k, 1] = slope, side * (1.0 - power) / (base * scale)
        log_jacobian += log_slope
    return log_jacobian


@inner_kernel
def unskew(margins: Margins, position: Vector) -> None:
    """Turn x into y in place."""
    for k in range(margins.used[0]):
        i, centre, scale = margins.coordinates[k], margins.shapes[k, _CENTRE], margins.shapes[k, _SCALE]
        side = 1.0 if position[i] >= centre else -1.0
        power = 1.0 + side * (margins.shapes[k, _POWER] - 1.0)
        raised = math.expm1(power * math.log1p(abs(position[i] - centre) / scale))
        position[i] = centre + side * scale * raised / power


@inner_kernel
def pull_back_skew(margins: Margins, gradient: Vector) -> None:
    """Turn a gradient at the x that was last made into that of y's density, in place."""
    for k in range(margins.used[0]):
        i = margins.coordinates[k]
        gradient[i] = gradient[i] * margins.slopes[k, 0] + margins.slopes[k, 1]


def _straightened(
    x: Matrix, centre: Vector | float, scale: Vector, power: Vector
) -> tuple[Matrix, Matrix, Matrix]:
    """y, dx/dy, and the derivative of that slope's logarithm by y."""
    side = np.where(x >= centre, 1.0, -1.0)
    own_power, distance = 1 + side * (power - 1), 1 + np.abs(x - centre) / scale
    base = distance**own_power
    return (
        centre + side * scale * (base - 1) / own_power,
        distance / base,
        side * (1 - own_power) / (base * scale),
    )


def straighten_rows(margins: Margins, points: Matrix, gradients: Matrix) -> None:
    """Turn rows of x, and the gradients there, into those of y, in place."""
    own, shapes = margins.coordinates[: margins.used[0]], margins.shapes[: margins.used[0]]
    points[:, own], slopes, by_log_slope = _straightened(points[:, own], *shapes.T)
    gradients[:, own] = gradients[:, own] * slopes + by_log_slope


def skew_rows(margins: Margins, points: Matrix, gradients: Matrix) -> float:
    """The inverse of `straighten_rows`. Return the sum of the rows' log Jacobians."""
    own, shapes = margins.coordinates[: margins.used[0]], margins.shapes[: margins.used[0]]
    centre, scale, power = shapes.T
    side = np.where(points[:, own] >= centre, 1.0, -1.0)
    own_power = 1 + side * (power - 1)
    base = 1 + own_power * np.abs(points[:, own] - centre) / scale
    points[:, own] = centre + side * scale * (base ** (1 / own_power) - 1)
    _, slopes, by_log_slope = _straightened(points[:, own], centre, scale, power)
    gradients[:, own] = (gradients[:, own] - by_log_slope) / slopes
    return float(np.log(slopes).sum())


def fit_margins(margins: Margins, draws: Matrix) -> None:
    """Give the most skewed columns the shapes under which their draws are likeliest to be normal."""
    offsets, sds = draws - draws.mean(axis=0), draws.std(axis=0)
    skews = np.abs((offsets**3).mean(axis=0)) / np.where(sds > 0, sds**3, np.inf)
    chosen = np.argsort(-skews, kind="stable")[
        : min(margins.coordinates.size, (skews > _NOTICEABLE_SKEW).sum())
    ]
    margins.used[0] = chosen.size
    scales, powers = (each.ravel() for each in np.meshgrid(_SCALES, _POWERS))
    for k, i in enumerate(chosen):
        centre = float(np.median(draws[:, i]))
        straight, slopes, _ = _straightened(draws[:, i, None], centre, sds[i] * scales, powers)
        best = (np.log(straight.std(axis=0)) + np.log(slopes).mean(axis=0)).argmin()
        margins.coordinates[k], margins.shapes[k] = i, (centre, sds[i] * scales[best], powers[best])
