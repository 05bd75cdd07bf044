"""What counts at sites show of a total, with no model."""

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Matrix
from mcmc_engine.parts.results import Total


def seen_at_sites(largest: Matrix, counted: Integers, variable: str = "total_abundance") -> Total:
    """largest is (sites, periods), and counted lists the units with a count. The rest are taken as alike."""
    is_counted = np.zeros(largest.shape, bool)
    is_counted.flat[counted] = True
    with np.errstate(invalid="ignore"):
        seen = largest.sum(axis=0) / is_counted.mean(axis=0)
    return Total(variable, seen, "the sites' largest counts come to")
