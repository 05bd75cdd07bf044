"""How a count of a population errs around its expectation, for the lattice and the filters alike."""

import math

import numpy as np

from mcmc_engine.kernels.compiler.jit import Vector, scalar_kernel

POISSON, NORMAL, LOGNORMAL = range(3)
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@scalar_kernel
def log_factorial(table: Vector, n: int) -> float:
    return table[np.uint64(n)] if n < table.size else math.lgamma(n + 1.0)


@scalar_kernel
def log_count_density(family: int, count: float, expected: float, sd: float) -> float:
    """A Poisson count's lacks its −log count!. A lognormal count's expectation is its median."""
    if family == POISSON:
        return (count * math.log(expected) if count > 0.0 else 0.0) - expected
    if family == NORMAL:
        return -0.5 * ((count - expected) / sd) ** 2 - math.log(sd) - LOG_ROOT_TWO_PI
    return -0.5 * (math.log(count / expected) / sd) ** 2 - math.log(sd * count) - LOG_ROOT_TWO_PI
