"""One binomial or Poisson flow, proposed from about its own distribution × exp(slope e − ½ curvature e²).

e is the flow's excess over its mean. A narrow proposal lists its terms; a wide one rounds a normal number.
Either comes with the log of an importance weight, which is unbiased over all the integers.
"""

import math

from mcmc_engine.kernels.compiler.jit import Generator, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.hmm.count_errors import LOG_ROOT_TWO_PI, log_factorial

POISSON_TRIALS = -1.0  # in place of a binomial's number of trials
MOST_TERMS = 81
_LARGEST_MEAN = 1e15
_WIDEST_LISTED = 16.0  # a variance; rounding a wider normal adds under 0.006 to that of the log weight
_NEGLIGIBLE = 1e-5  # of the sum of the terms so far
_BEYOND_THE_LIST = 1e-4  # the chance of a draw from the flow's own distribution, which reaches every integer
_STRONGEST_TILT, _LARGEST_LOG_RATIO = 3.0, 200.0


@scalar_kernel
def log_probability(x: float, trials: float, rate: float, log_factorials: Vector) -> float:
    seen = x * math.log(rate) - log_factorial(log_factorials, int(x))
    if trials < 0.0:
        return seen - rate
    ways = log_factorial(log_factorials, int(trials)) - log_factorial(log_factorials, int(trials - x))
    return seen + ways + (trials - x) * math.log(1.0 - rate)


@scalar_kernel
def _moments(trials: float, rate: float) -> tuple[float, float]:
    return (rate, rate) if trials < 0.0 else (trials * rate, trials * rate * (1.0 - rate))


@scalar_kernel
def _list_terms(
    start: float, trials: float, odds: float, log_ratio: float, curvature: float, terms: Vector
) -> tuple[int, int, float]:
    """Fill terms outwards from its middle, which stands for `start`. Return their two ends and their sum.

    log_ratio is the guide's part in the ratio of the term after start to that of start.
    """
    middle, fading = MOST_TERMS // 2, math.exp(-min(curvature, _LARGEST_LOG_RATIO))
    first_ratio = odds * math.exp(max(min(log_ratio, _LARGEST_LOG_RATIO), -_LARGEST_LOG_RATIO))
    # What multiplies the ratio from x to x + 1 is trials − x for a binomial, and 1 for a Poisson.
    room, closing = (1.0, 0.0) if trials < 0.0 else (trials, 1.0)
    high, x, term, ratio, total = middle, start, 1.0, first_ratio, 1.0
    terms[middle] = 1.0
    while high < MOST_TERMS - 1 and term > _NEGLIGIBLE * total:
        term *= ratio * ((room - closing * x) / (x + 1.0))
        high, x, ratio, total = high + 1, x + 1.0, ratio * fading, total + term
        terms[high] = term
    high -= 1 if term == 0.0 else 0
    low, x, term, ratio = middle, start, 1.0, fading / first_ratio
    while low > 0 and x > 0.0 and term > _NEGLIGIBLE * total:
        term *= ratio * (x / (room - closing * (x - 1.0)))
        low, x, ratio, total = low - 1, x - 1.0, ratio * fading, total + term
        terms[low] = term
    return low, high, total


@inner_kernel
def draw_flow(
    rng: Generator,
    trials: float,
    rate: float,
    slope: float,
    curvature: float,
    log_factorials: Vector,
    terms: Vector,
) -> tuple[float, float]:
    """rate is a binomial's chance or a Poisson's mean. A draw with no weight is still a possible one."""
    mean, variance = _moments(trials, rate)
    if not mean < _LARGEST_MEAN:
        return 0.0, -math.inf
    if not variance > 0.0:
        return max(mean, 0.0), 0.0
    # A linear tilt keeps the family. One Newton step from there finds the proposal's centre.
    tilt = max(min(slope / (1.0 + curvature * variance), _STRONGEST_TILT), -_STRONGEST_TILT)
    odds = rate if trials < 0.0 else rate / (1.0 - rate)
    tilted = odds * math.exp(tilt)
    centre, variance = _moments(trials, tilted if trials < 0.0 else tilted / (1.0 + tilted))
    variance /= 1.0 + curvature * variance
    centre += variance * (slope - curvature * (centre - mean) - tilt)
    most = _LARGEST_MEAN if trials < 0.0 else trials
    if not math.isfinite(centre):
        return 0.0, -math.inf
    if variance > _WIDEST_LISTED:
        z, sd = rng.standard_normal(), math.sqrt(variance)
        x = float(math.floor(centre + sd * z + 0.5))
        if not 0.0 <= x <= most:
            return 0.0, -math.inf
        log_proposal = -0.5 * z * z - math.log(sd) - LOG_ROOT_TWO_PI
        return x, log_probability(x, trials, rate, log_factorials) - log_proposal
    start = float(math.floor(max(min(centre, most), 0.0) + 0.5))
    log_ratio = slope - curvature * (start + 0.5 - mean)
    low, high, total = _list_terms(start, trials, odds, log_ratio, curvature, terms)
    offset, uniform = start - MOST_TERMS // 2, rng.random()
    if not math.isfinite(total):
        return start, -math.inf
    if uniform < _BEYOND_THE_LIST:
        x = float(rng.poisson(rate) if trials < 0.0 else rng.binomial(int(trials), rate))
        return x, -math.inf if low <= x - offset <= high else -math.log(_BEYOND_THE_LIST)
    place, left = low, total * (uniform - _BEYOND_THE_LIST) / (1.0 - _BEYOND_THE_LIST)
    while place < high and left >= terms[place]:
        left -= terms[place]
        place += 1
    log_proposal = math.log((1.0 - _BEYOND_THE_LIST) * terms[place] / total)
    return offset + place, log_probability(offset + place, trials, rate, log_factorials) - log_proposal
