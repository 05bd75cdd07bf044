"""A config's priors inside kernels: a table with a row each, and conjugate draws that honour any prior."""

import math

from mcmc_engine.kernels.compiler.jit import Generator, Matrix, inner_kernel
from mcmc_engine.kernels.numerics import distributions
from mcmc_engine.kernels.numerics.conjugate import draw_precision

FAMILY, FIRST, SECOND, THIRD, LOW, HIGH = range(6)
# A further column, in tables of precisions: if it is c > 0, the distribution is that of the sd √(c / τ).
ON_SD = 6
_MOST_TRIES = 100


@inner_kernel
def _is_on_sd(table: Matrix, row: int) -> bool:
    return table.shape[1] > ON_SD and table[row, ON_SD] > 0.0


@inner_kernel
def as_stated(table: Matrix, row: int, value: float) -> float:
    """A precision as the sd that its prior is on. Any other value stays as it is."""
    return math.sqrt(table[row, ON_SD] / value) if _is_on_sd(table, row) else value


@inner_kernel
def log_prior_of(table: Matrix, row: int, value: float) -> tuple[float, float]:
    """The log density and its derivative. Out of bounds the first is −inf, and the second stays finite."""
    family, stated = int(table[row, FAMILY]), as_stated(table, row, value)
    density, slope = distributions.log_prior(
        family, table[row, FIRST], table[row, SECOND], table[row, THIRD], stated
    )
    if _is_on_sd(table, row):
        density, slope = density - 1.5 * math.log(value), -(0.5 * stated * slope + 1.5) / value
    if table[row, LOW] <= value <= table[row, HIGH] and not math.isnan(density):
        return density, slope
    return -math.inf, slope if math.isfinite(slope) else 0.0


@inner_kernel
def update_precision(
    rng: Generator, table: Matrix, row: int, current: float, rank: float, sum_of_squares: float
) -> float:
    """τ given `rank` normal residuals: conjugate under a Gamma prior, and Metropolis–Hastings otherwise."""
    if table[row, LOW] == table[row, HIGH] or not sum_of_squares > 0.0:
        return current
    if table[row, FAMILY] == distributions.GAMMA and not _is_on_sd(table, row):
        drawn = draw_precision(rng, table[row, FIRST], table[row, SECOND], rank, sum_of_squares)
        return drawn if table[row, LOW] < drawn < table[row, HIGH] else current
    drawn = draw_precision(rng, 1.0, 0.0, rank, sum_of_squares)
    gain = log_prior_of(table, row, drawn)[0] - log_prior_of(table, row, current)[0]
    return drawn if gain > -rng.standard_exponential() else current


@inner_kernel
def update_slope(rng: Generator, table: Matrix, row: int, current: float, mean: float, sd: float) -> float:
    """A bounded value given a normal likelihood: a truncated normal by rejection, corrected for the prior."""
    low, high = table[row, LOW], table[row, HIGH]
    if not low < high:
        return current
    for _ in range(_MOST_TRIES):
        if sd < high - low:
            drawn = mean + sd * rng.standard_normal()
            kept = low < drawn < high
        else:
            drawn, nearest = low + (high - low) * rng.random(), min(max(mean, low), high)
            kept = (drawn - mean) ** 2 - (nearest - mean) ** 2 < 2 * sd * sd * rng.standard_exponential()
        if kept:
            gain = log_prior_of(table, row, drawn)[0] - log_prior_of(table, row, current)[0]
            return drawn if gain > -rng.standard_exponential() else current
    return current
