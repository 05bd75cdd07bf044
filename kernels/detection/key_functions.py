"""Detection functions g(r) of distance sampling, and their integrals over bands.

    half-normal  exp(−r² / 2σ²)        exponential  exp(−r / σ)        hazard rate  1 − exp(−(r / σ)^−b)

Animals lie evenly out to w, the last break, so their distances have the density f(r) = k r^(k−1) / w^k, with
k = 1 beside a line and k = 2 around a point. A band's chance is π = ∫ g f. Since σ is a scale,

    ∂π / ∂log σ = k π − k [(r / w)^k g(r)] between the band's ends.

The hazard rate has no closed form. It is integrated over t = b log(r / σ), in which g = 1 − exp(−e^−t) has
one shape whatever σ and b are, so the rule is as good for a cliff as for a spike.
"""

import math

import numpy as np

from mcmc_engine.kernels.compiler.jit import Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.detection.cells import chance_of_event
from mcmc_engine.kernels.numerics.elementary import exp, log

KEYS = ("half_normal", "exponential", "hazard_rate")
HALF_NORMAL, EXPONENTIAL, HAZARD_RATE = range(3)
LINE, POINT = 1, 2  # k

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_CERTAIN_BELOW = -3.7  # the t under which 1 − g is less than 1e-17
_NEGLIGIBLE = 40.0  # a fall in the log of the integrand, past which nothing is added
# Eight nodes give nine digits on a panel of this width in t at the shoulder, and on the widest in the tail.
_SHOULDER_PANEL, _WIDEST_PANEL = 1.5, 4.0
_MOST_RISE = 6.0  # of the log of the integrand, across a panel
_SERIES_BELOW = 0.01
# Past these, σ / w and b overflow their powers. No data favour them.
_LARGEST_LOG_SCALE, _LARGEST_LOG_SHAPE = 100.0, 20.0


@scalar_kernel
def log_detection(
    key: int, distance: float, log_scale: float, log_shape: float
) -> tuple[float, float, float]:
    """log g at a distance, and its derivatives by log σ and log b."""
    if key == HALF_NORMAL:
        square = (distance * exp(-log_scale)) ** 2
        return -square / 2, square, 0.0
    if key == EXPONENTIAL:
        ratio = distance * exp(-log_scale)
        return -ratio, ratio, 0.0
    shape = exp(log_shape)
    t = shape * (log(distance) - log_scale)
    if t < _CERTAIN_BELOW:
        return 0.0, 0.0, 0.0
    if t > _NEGLIGIBLE:
        return -t, shape, -t
    hazard = exp(-t)
    seen = chance_of_event(hazard)
    slope = hazard * exp(-hazard) / seen
    return log(seen), shape * slope, -t * slope


@inner_kernel
def _half_normal_band(k: int, near: float, far: float, log_scale: Vector, chance: Vector, by: Vector) -> None:
    """near and far are shares of w, and log_scale is log(σ / w); so too below."""
    if k == POINT:
        for i in range(log_scale.size):
            rate = 0.5 * exp(-2.0 * log_scale[i])
            g_near = exp(-rate * near * near)
            fall = g_near * chance_of_event(rate * (far * far - near * near))
            chance[i] = fall / rate
            by[i] = 2.0 * (chance[i] - far * far * (g_near - fall) + near * near * g_near)
        return
    for i in range(log_scale.size):
        inverse = exp(-log_scale[i]) * math.sqrt(0.5)
        low, high = near * inverse, far * inverse
        mass = math.erf(high) - math.erf(low) if low < 1.0 else math.erfc(low) - math.erfc(high)
        chance[i] = mass * (math.sqrt(math.pi) / 2) / inverse
        by[i] = chance[i] - far * exp(-high * high) + near * exp(-low * low)


@inner_kernel
def _exponential_band(k: int, near: float, far: float, log_scale: Vector, chance: Vector, by: Vector) -> None:
    for i in range(log_scale.size):
        scale = exp(log_scale[i])
        x, g_near = (far - near) / scale, exp(-near / scale)
        fall, g_far = chance_of_event(x), g_near * exp(-x)
        if k == LINE:
            chance[i] = scale * g_near * fall
            by[i] = chance[i] - far * g_far + near * g_near
        else:
            series = x * x * (1 / 2 - x * (1 / 3 - x * (1 / 8 - x * (1 / 30 - x * (1 / 144)))))
            moment = series if x < _SERIES_BELOW else fall - x * exp(-x)  # ∫ u e^−u, from 0 to x
            chance[i] = 2.0 * scale * g_near * (near * fall + scale * moment)
            by[i] = 2.0 * (chance[i] - far * far * g_far + near * near * g_near)


@inner_kernel
def _hazard_panel(start: float, width: float, power: float, offset: float) -> tuple[float, float, float]:
    """The integrals of g, −g′ and t g′, each times exp(power t + offset)."""
    total = slope = moment = 0.0
    for node in range(_NODES.size):
        t = start + width * (_NODES[node] + 1.0) / 2
        weight, hazard = _WEIGHTS[node] * exp(power * t + offset), exp(-t)
        seen = chance_of_event(hazard)
        total += weight * seen
        slope += weight * hazard * (1.0 - seen)
        moment -= weight * hazard * (1.0 - seen) * t
    return total * width / 2, slope * width / 2, moment * width / 2


@inner_kernel
def _hazard_band(
    k: int, near: float, far: float, log_scale: float, shape: float
) -> tuple[float, float, float]:
    """π, and its derivatives by log σ and log b. In t, f is a exp(a t) (σ / w)^k, with a = k / b."""
    power, offset = k / shape, k * log_scale
    t, end = shape * (log(near) - log_scale), shape * (log(far) - log_scale)
    if end <= _CERTAIN_BELOW:
        return far**k - near**k, 0.0, 0.0
    chance = by_scale = by_shape = 0.0
    if t < _CERTAIN_BELOW:
        chance, t = max(exp(power * _CERTAIN_BELOW + offset) - near**k, 0.0), _CERTAIN_BELOW
    if power > 1.5:
        t = max(t, end - _NEGLIGIBLE / (power - 1.0))
    elif power < 0.5:
        end = min(end, max(t, 0.0) + _NEGLIGIBLE / (1.0 - power))
    while t < end:
        width = min(_SHOULDER_PANEL + max(t, 0.0) / 2, _WIDEST_PANEL, _MOST_RISE / power)
        total, slope, moment = _hazard_panel(t, min(width, end - t), power, offset)
        chance += power * total
        by_scale += k * slope
        by_shape += power * moment
        t += width
    return chance, by_scale, by_shape


@inner_kernel
def integrate_bands(
    key: int,
    k: int,
    breaks: Vector,
    log_scale: Vector,
    log_shape: Vector,
    chances: Vector,
    by_scale: Vector,
    by_shape: Vector,
) -> bool:
    """Fill each band's π and its derivatives by log σ and log b, all (bands, rows) and flattened.

    breaks are shares of w, from 0 to 1, and log_scale is log(σ / w) by row. log_shape and by_shape serve
    the hazard rate alone. Returns False, having filled nothing, if a row is too extreme to compute.
    """
    rows = log_scale.size
    for i in range(rows):
        if not abs(log_scale[i]) < _LARGEST_LOG_SCALE:
            return False
        if key == HAZARD_RATE and not abs(log_shape[i]) < _LARGEST_LOG_SHAPE:
            return False
    for band in range(breaks.size - 1):
        near, far, first = breaks[band], breaks[band + 1], band * rows
        if key == HALF_NORMAL:
            _half_normal_band(k, near, far, log_scale, chances[first:], by_scale[first:])
        elif key == EXPONENTIAL:
            _exponential_band(k, near, far, log_scale, chances[first:], by_scale[first:])
        else:
            for i in range(rows):
                found = _hazard_band(k, near, far, log_scale[i], exp(log_shape[i]))
                chances[first + i], by_scale[first + i], by_shape[first + i] = found
    return True
