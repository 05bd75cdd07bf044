"""The log densities of the priors, up to constants, and the maps from the real line into a support."""

import math

from mcmc_engine.kernels.compiler.jit import inner_kernel
from mcmc_engine.kernels.numerics.elementary import expit, softplus

FLAT, NORMAL, STUDENT_T, GAMMA, BETA, LOGNORMAL, LOGIT_BETA = range(7)


@inner_kernel
def log_prior(family: int, a: float, b: float, c: float, x: float) -> tuple[float, float]:
    """The log density at x, and its derivative. a, b and c are the arguments as a config has them."""
    if family == NORMAL:
        z = (x - a) / b
        return -0.5 * z * z, -z / b
    if family == STUDENT_T:
        z = (x - b) / c
        return -0.5 * (a + 1.0) * math.log1p(z * z / a), -(a + 1.0) * z / (c * (a + z * z))
    if family == GAMMA:
        return (a - 1.0) * math.log(x) - b * x, (a - 1.0) / x - b
    if family == BETA:
        return (a - 1.0) * math.log(x) + (b - 1.0) * math.log1p(-x), (a - 1.0) / x - (b - 1.0) / (1.0 - x)
    if family == LOGNORMAL:
        z = (math.log(x) - a) / b
        return -0.5 * z * z - math.log(x), -(z / b + 1.0) / x
    if family == LOGIT_BETA:
        return a * x - (a + b) * softplus(x), a - (a + b) * expit(x)
    return 0.0, 0.0


@inner_kernel
def constrain(x: float, low: float, high: float, scale: float) -> tuple[float, float, float, float]:
    """Map x into (low, high). Return the value, its derivative, the log Jacobian and its derivative."""
    if low == -math.inf and high == math.inf:
        return scale * x, scale, 0.0, 0.0
    if high == math.inf:
        gap = scale * math.exp(x)
        return low + gap, gap, x, 1.0
    if low == -math.inf:
        gap = scale * math.exp(x)
        return high - gap, -gap, x, 1.0
    share, width = expit(x), high - low
    return low + width * share, width * share * expit(-x), x - 2.0 * softplus(x), 1.0 - 2.0 * share
