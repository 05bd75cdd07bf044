"""What one count says in the Kalman filter, with its derivatives.

The count's expectation has the predicted mean μ and variance v. An update gives the count's log density,
and the numbers `shift` and `shrink` by which the state's mean gains g × shift, and its covariance loses
g gᵀ × shrink. Here g is the state's covariance with that expectation.
"""

import math

from mcmc_engine.kernels.compiler.jit import Matrix, scalar_kernel
from mcmc_engine.kernels.hmm.count_errors import LOG_ROOT_TWO_PI, LOGNORMAL, POISSON

# The rows of an update, and its columns: each number, and then its derivatives.
LOG_DENSITY, SHIFT, SHRINK = range(3)
VALUE, BY_MEAN, BY_VARIANCE, BY_SD = range(4)

LEAST = 1e-6  # of a mean that stands for a variance
_LEAST_DISPERSION = 1e-4  # v / μ, which keeps the gamma's shape finite


@scalar_kernel
def normal_update(family: int, count: float, mean: float, variance: float, sd: float, out: Matrix) -> None:
    """A Poisson count has the variance of its prediction, and a lognormal one is linearised about it."""
    positive, is_free = max(mean, LEAST), 1.0 if mean > LEAST else 0.0
    error, error_by_mean, slope, slope_by_mean = count - mean, -1.0, 1.0, 0.0
    noise, noise_by_mean, noise_by_sd, jacobian = sd * sd, 0.0, 2.0 * sd, 1.0
    if family == POISSON:
        noise, noise_by_mean, noise_by_sd = positive, is_free, 0.0
    elif family == LOGNORMAL:
        slope, jacobian = 1.0 / positive, count
        error, error_by_mean, slope_by_mean = math.log(count * slope), -is_free * slope, -is_free * slope**2
    total = noise + slope * slope * variance
    precision = 1.0 / total
    score = error * precision
    out[LOG_DENSITY, VALUE] = -0.5 * (error * score + math.log(total * jacobian**2)) - LOG_ROOT_TWO_PI
    out[SHIFT, VALUE], out[SHRINK, VALUE] = slope * score, slope * slope * precision
    total_by = (0.0, noise_by_mean + 2.0 * slope * slope_by_mean * variance, slope * slope, noise_by_sd)
    for by in range(BY_MEAN, BY_SD + 1):
        out[LOG_DENSITY, by] = 0.5 * (score * score - precision) * total_by[by]
        out[SHIFT, by] = -slope * score * precision * total_by[by]
        out[SHRINK, by] = -((slope * precision) ** 2) * total_by[by]
    out[LOG_DENSITY, BY_MEAN] -= score * error_by_mean
    out[SHIFT, BY_MEAN] += slope_by_mean * score + slope * precision * error_by_mean
    out[SHRINK, BY_MEAN] += 2.0 * slope * slope_by_mean * precision


@scalar_kernel
def gamma_update(count: float, log_factorial: float, mean: float, variance: float, out: Matrix) -> None:
    """For a Poisson count whose expectation is taken as gamma, so that it is negative binomial.

    This has the skew of small numbers. Stirling's formula stands for the gamma function.
    """
    is_free, mean = 1.0 if mean > LEAST else 0.0, max(mean, LEAST)
    variance = max(variance, 0.0) + _LEAST_DISPERSION * mean
    per_mean, per_variance, precision = 1.0 / mean, 1.0 / variance, 1.0 / (mean + variance)
    shape, per_shape = mean * mean * per_variance, variance * per_mean * per_mean
    gain, widening = math.log(1.0 + count * per_shape), math.log(1.0 + variance * per_mean)
    seen = count * (math.log(mean * mean * precision) - 1.0) - log_factorial
    out[LOG_DENSITY, VALUE] = (shape + count - 0.5) * gain - shape * widening + seen
    by_log_shape = shape * (gain - widening) - count + 0.5 * count / (shape + count)
    by_total, score = -(shape + count) * precision, (count - mean) * precision
    out[SHIFT, VALUE], out[SHRINK, VALUE] = score, precision * (1.0 - score)
    out[LOG_DENSITY, BY_MEAN] = (2.0 * by_log_shape + shape + 2.0 * count) * per_mean + by_total
    out[LOG_DENSITY, BY_VARIANCE] = by_total - by_log_shape * per_variance
    out[SHIFT, BY_MEAN], out[SHIFT, BY_VARIANCE] = -precision * (1.0 + score), -precision * score
    out[SHRINK, BY_MEAN] = 2.0 * score * precision * precision
    out[SHRINK, BY_VARIANCE] = (2.0 * score - 1.0) * precision * precision
    for row in range(3):
        out[row, BY_MEAN] = is_free * (out[row, BY_MEAN] + _LEAST_DISPERSION * out[row, BY_VARIANCE])
        out[row, BY_SD] = 0.0
