"""Quantiles of the binomial and Poisson distributions, so that simulations can share their random numbers."""

import math

from mcmc_engine.kernels.compiler.jit import Vector, inner_kernel, kernel

_WIDEST_SUMMED = 100.0  # an sd; beyond it the Cornish–Fisher expansion errs by under 1e-5 in probability
_REACH = 9.0  # sds below the mean at which a sum starts


@inner_kernel
def _quantile(normal: float, trials: float, rate: float) -> float:
    is_poisson = trials < 0.0
    mean, failure = (rate, 1.0) if is_poisson else (trials * rate, 1.0 - rate)
    sd, most = math.sqrt(max(mean * failure, 0.0)), math.inf if is_poisson else trials
    if not sd > 0.0:
        return min(max(mean, 0.0), most)
    if sd > _WIDEST_SUMMED:
        skew = (2.0 * failure - 1.0) * (normal * normal - 1.0) / 6.0
        return min(max(float(math.floor(mean + sd * normal + skew + 0.5)), 0.0), most)
    x = max(float(math.floor(mean - _REACH * (sd + 1.0))), 0.0)
    log_term = x * math.log(rate) - math.lgamma(x + 1.0)
    if is_poisson:
        log_term -= rate
    else:
        log_term += (
            math.lgamma(trials + 1.0) - math.lgamma(trials - x + 1.0) + (trials - x) * math.log1p(-rate)
        )
    term, left = math.exp(log_term), 0.5 * math.erfc(-normal / math.sqrt(2.0))
    while left > term and x < min(most, mean + _REACH * (sd + 2.0)):
        left -= term
        term *= rate / (x + 1.0) * (1.0 if is_poisson else (trials - x) / failure)
        x += 1.0
    return x


@kernel
def count_quantiles(normals: Vector, trials: Vector, rates: Vector, out: Vector) -> None:
    """At Φ(normal): of Binomial(trials, rate), or of Poisson(rate) where trials is negative."""
    for i in range(out.size):
        out[i] = _quantile(normals[i], trials[i], rates[i])
