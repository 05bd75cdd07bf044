"""A noise e ~ N(0, 1 / τ) at a surveyed site, in units that suit its posterior.

Pretend that the count says e ≈ gap, with some weight. Then e = (weight × gap) / p + white / √p, where
p = τ + weight, leaves white nearly standard normal. Any gap and weight give the exact posterior.
"""

import math

from mcmc_engine.kernels.compiler.jit import scalar_kernel
from mcmc_engine.kernels.numerics.elementary import log


@scalar_kernel
def unwhiten_noise(white: float, gap: float, weight: float, precision: float) -> float:
    variance = 1.0 / (precision + weight)
    return weight * variance * gap + math.sqrt(variance) * white


@scalar_kernel
def whiten_noise(noise: float, gap: float, weight: float, precision: float) -> float:
    return (noise * (precision + weight) - weight * gap) / math.sqrt(precision + weight)


@scalar_kernel
def noise_excess(white: float, noise: float, weight: float, precision: float) -> float:
    """The log prior of white, less a standard normal's."""
    return 0.5 * (log(precision / (precision + weight)) - precision * noise * noise + white * white)


@scalar_kernel
def pull_back_noise(
    by_noise: float, white: float, noise: float, gap: float, weight: float, precision: float
) -> tuple[float, float, float, float]:
    """Add the excess to what has the derivative by_noise. Return those in white, gap, weight and τ."""
    variance, whole = 1.0 / (precision + weight), by_noise - precision * noise
    sd = math.sqrt(variance)
    by_sum = -variance * (0.5 + whole * (noise - 0.5 * sd * white))
    by_precision = by_sum + 0.5 * (1.0 / precision - noise * noise)
    return whole * sd + white, whole * weight * variance, by_sum + whole * gap * variance, by_precision


@scalar_kernel
def weight_through(weight: float, precision: float) -> float:
    """What is left of a weight behind a further noise."""
    return weight * precision / (weight + precision)
