"""Langevin steps for the log-normal noise of Poisson counts, one site at a time."""

import math

from mcmc_engine.kernels.compiler.jit import Generator, Vector, kernel


@kernel
def move_noise(
    rng: Generator, noise: Vector, precision: float, counts: Vector, expected: Vector, information: Vector
) -> None:
    """Move each ε ~ N(0, 1/precision), given a count whose mean is proportional to exp ε.

    expected holds those means now, and is kept up to date. information, about the size of each mean,
    sets the step, and so must not depend on the present ε.
    """
    for i in range(noise.size):
        step = 1.6 / (precision + information[i])
        here, slope = noise[i], counts[i] - expected[i] - precision * noise[i]
        white = rng.standard_normal()
        jump = 0.5 * step * slope + math.sqrt(step) * white
        mean = expected[i] * math.exp(jump)
        back = jump + 0.5 * step * (counts[i] - mean - precision * (here + jump))
        gain = counts[i] * jump - (mean - expected[i]) - precision * jump * (here + 0.5 * jump)
        if gain + 0.5 * (white * white - back * back / step) > -rng.standard_exponential():
            noise[i], expected[i] = here + jump, mean
