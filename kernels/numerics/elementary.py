"""exp and log without calls or branches, so that loops over them become SIMD code.

Both are good to a few units in the last place, and both keep NaN and the infinities.
"""

import math

import numpy as np

from mcmc_engine.kernels.compiler.bits import bits_of, float_of
from mcmc_engine.kernels.compiler.jit import scalar_kernel

_LOG2_HIGH = 0.693147180369123816490  # log 2 in two parts: multiples of the first are exact
_LOG2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_SMALLEST_NORMAL = 2.0**-1022


@scalar_kernel
def exp(x: float) -> float:
    """eˣ, flushed to 0 below −708 and to inf above 709."""
    shifted = x * 1.4426950408889634 + _ROUNDER
    power = shifted - _ROUNDER
    r = (x - power * _LOG2_HIGH) - power * _LOG2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
    middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
    high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600 + r * (1 / 6227020800))
    series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
    value = series * float_of((bits_of(shifted) + 1023) << 52)
    value = 0.0 if x < -708.0 else value
    return math.inf if x > 709.0 else value


@scalar_kernel
def log(x: float) -> float:
    """The natural logarithm, with subnormal numbers taken as 0."""
    bits = bits_of(x)
    power = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = float_of(bits - (power << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    z2 = z * z
    z4 = z2 * z2
    low = (1 / 3 + z * (1 / 5)) + z2 * (1 / 7 + z * (1 / 9))
    high = (1 / 11 + z * (1 / 13)) + z2 * (1 / 15 + z * (1 / 17))
    series = 2.0 * s + 2.0 * s * z * (low + z4 * (high + z4 * (1 / 19 + z * (1 / 21))))
    scale = np.float64(np.int32(power))
    value = scale * _LOG2_HIGH + (series + scale * _LOG2_LOW)
    value = value if x < math.inf else x
    value = -math.inf if x < _SMALLEST_NORMAL else value
    return math.nan if x < 0.0 else value


@scalar_kernel
def one_minus_exp(x: float, exp_x: float) -> float:
    """1 − eˣ, given eˣ. Near x = 0 the subtraction would leave only rounding, so a series stands in."""
    series = -x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
    return series if abs(x) < 2e-3 else 1.0 - exp_x


@scalar_kernel
def log1p(x: float) -> float:
    """log(1 + x), for x ≥ 0."""
    total = 1.0 + x
    # The last term restores what rounding 1 + x lost.
    return log(total) + (x - (total - 1.0) if x < 1e-3 else 0.0)


@scalar_kernel
def expit(x: float) -> float:
    """The inverse logit."""
    return 1.0 / (1.0 + exp(-x))


@scalar_kernel
def softplus(x: float) -> float:
    """log(1 + eˣ), which is −log(1 − p) for a logit x."""
    small = exp(-abs(x))
    total = 1.0 + small
    # The last term restores what rounding 1 + small lost.
    return (x if x > 0.0 else 0.0) + log(total) + (small - (total - 1.0))


@scalar_kernel
def digamma(x: float) -> float:
    """The derivative of lgamma, for x > 0."""
    shift = 0.0
    while x < 12.0:
        shift -= 1.0 / x
        x += 1.0
    w = 1.0 / (x * x)
    return (
        shift + math.log(x) - 0.5 / x - w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w / 132))))
    )
