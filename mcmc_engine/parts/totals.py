"""What counts at sites show of a total, with no model."""

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector
from mcmc_engine.parts.results import Total

ALL_COUNTS_ZERO = Finding(
    "all_counts_zero",
    "Every count is zero, so the estimates come from the priors. Read them as upper limits.",
)


def typical_log_abundance(counts: Vector) -> float:
    """Where a search starts: as if half of the animals were seen, and never at none."""
    return float(np.log(2 * counts.mean() + 0.1))


def seen_at_sites(largest: Matrix, counted: Integers, variable: str = "total_abundance") -> Total:
    """largest is (sites, periods), and counted lists the units with a count. The rest are taken as alike."""
    is_counted = np.zeros(largest.shape, bool)
    is_counted.flat[counted] = True
    with np.errstate(invalid="ignore"):
        seen = largest.sum(axis=0) / is_counted.mean(axis=0)
    return Total(variable, seen, "the sites' largest counts come to")
