"""A life cycle as a hidden Markov chain on the number of breeders, B.

Survivors of a Poisson number are Poisson, so the pre-breeders sum out in closed form. With first
breeding at age k,

    B(t + 1) = Binomial(B(t), S_k) + Poisson(yearlings born to B(t − k + 1) × S_1 … S_k−1 + immigrants)

k dummy years with B = 0 stand before the first count, and "bear" the initial classes. So the first
year needs no case of its own. Every function here counts years from the first dummy.

The plan holds each year's rates on their link scales. Its last row holds the slopes on density.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.hmm.count_errors import NORMAL, POISSON, log_count_density, log_factorial
from mcmc_engine.kernels.numerics.elementary import exp, expit

# The plan's columns. Survival takes one for each age from 0 to k. A dummy year's productivity is an
# initial rate; that and the noise have no link. NumPy integers spare Numba a copy of a kernel for each.
NOISE, PRODUCTIVITY, IMMIGRATION, SUCCESS, BREEDING, DAUGHTERS, SURVIVAL = cast(list[int], np.arange(7))


class Cycle(NamedTuple):
    order: int  # k
    family: int  # of a count
    counts_pairs: bool
    per_capita: bool  # of immigration
    never_empty: bool  # productivity is that of successful nests
    reference: float  # density is B / reference − 1
    bin_width: int  # 1 is exact
    reach: float  # sums cover this many standard deviations
    counts: Vector  # (years,), NaN where there is none
    start: Vector  # a rough path
    nests: Vector  # with young: the productivity data, where they depend on density
    young: Vector
    log_factorials: Vector
    # Scratch.
    plan: Matrix
    natural: Matrix  # the plan on natural scales, at the reference density
    breeders: Integers  # a drawn path
    arrivals: Integers  # the recruits and immigrants among each year's breeders


@inner_kernel
def set_plan(flat: Vector, cycle: Cycle) -> None:
    plan, natural = cycle.plan.reshape(-1), cycle.natural.reshape(-1)
    for i in range(flat.size):
        plan[i] = flat[i]
    for i in range(flat.size):
        natural[i] = exp(min(plan[i], 700.0))
    for t in range(cycle.plan.shape[0]):
        for column in range(SUCCESS, cycle.plan.shape[1]):
            cycle.natural[t, column] /= 1.0 + cycle.natural[t, column]


@scalar_kernel
def rate_at(cycle: Cycle, t: int, column: int, n: float) -> float:
    slope = cycle.plan[cycle.plan.shape[0] - 1, column]
    if slope == 0.0:
        return cycle.natural[t, column]
    predictor = cycle.plan[t, column] + slope * (n / cycle.reference - 1.0)
    return exp(predictor) if column < SUCCESS else expit(predictor)


@scalar_kernel
def brood_size(rate: float, never_empty: bool) -> float:
    return -rate / math.expm1(-rate) if never_empty else rate


@scalar_kernel
def log_broods(nests: float, young: float, log_rate: float, rate: float, never_empty: bool) -> float:
    """The log-likelihood of Poisson broods, or of zero-truncated ones, but for its constant."""
    return young * log_rate - nests * (rate + math.log(-math.expm1(-rate)) if never_empty else rate)


@scalar_kernel
def set_vital(cycle: Cycle, t: int, n: float, vital: Matrix, row: int) -> None:
    """What n breeders bring about in year t: the expected yearlings, S_1 … S_k, the expected immigrants."""
    k, natural = cycle.order, cycle.natural
    if t < k:
        vital[row, 0], vital[row, k], vital[row, k + 1] = cycle.plan[t, PRODUCTIVITY], 0.5, 0.0
        for age in range(1, k):
            vital[row, age] = 1.0
    else:
        share = natural[t, SUCCESS] * natural[t, BREEDING] * natural[t, DAUGHTERS]
        born = n * share * brood_size(rate_at(cycle, t, PRODUCTIVITY, n), cycle.never_empty)
        for age in range(k + 1):
            vital[row, age] = rate_at(cycle, t, SURVIVAL + age, n)
        vital[row, 0] *= born
        vital[row, k + 1] = rate_at(cycle, t, IMMIGRATION, n) * (n if cycle.per_capita else 1.0)


@scalar_kernel
def local_recruits(vital: Matrix, t: int, order: int) -> float:
    """The expected number that join the breeders after year t, where vital has a row for each year."""
    expected = 1.0
    for age in range(order):
        expected *= vital[t - order + 1 + age, age]
    return expected


@scalar_kernel
def elasticity(cycle: Cycle, t: int, column: int, n: float) -> float:
    """The derivative of the log of a rate's factor in the yearlings, with respect to its predictor."""
    rate = rate_at(cycle, t, column, n)
    if column == PRODUCTIVITY:
        return 1.0 + rate - brood_size(rate, cycle.never_empty)
    return 1.0 - rate


@scalar_kernel
def _credit(cycle: Cycle, t: int, column: int, n: float, score: float, gradient: Matrix) -> None:
    gradient[t, column] += score
    gradient[gradient.shape[0] - 1, column] += score * (n / cycle.reference - 1.0)


@scalar_kernel
def credit_vital(cycle: Cycle, t: int, n: float, scores: Matrix, row: int, gradient: Matrix) -> None:
    """Pass to the plan's gradient the scores of set_vital's numbers: of their logs, but of S_k's logit."""
    k = cycle.order
    if t < k:
        gradient[t, PRODUCTIVITY] += scores[row, 0] / max(cycle.plan[t, PRODUCTIVITY], 1e-300)
    else:
        born = scores[row, 0]
        _credit(cycle, t, PRODUCTIVITY, n, born * elasticity(cycle, t, PRODUCTIVITY, n), gradient)
        _credit(cycle, t, IMMIGRATION, n, scores[row, k + 1], gradient)
        _credit(cycle, t, SURVIVAL + k, n, scores[row, k], gradient)
        for column in range(SUCCESS, SURVIVAL):
            gradient[t, column] += born * (1.0 - cycle.natural[t, column])
        for age in range(k):
            score = scores[row, age] * elasticity(cycle, t, SURVIVAL + age, n)
            _credit(cycle, t, SURVIVAL + age, n, score, gradient)


@scalar_kernel
def visible_share(cycle: Cycle, t: int) -> float:
    return cycle.natural[t, BREEDING] if cycle.counts_pairs else 1.0


@scalar_kernel
def log_count(cycle: Cycle, t: int, n: float) -> float:
    """The log density of year t's count given n breeders; 0 if there is no count."""
    count, expected, sd = cycle.counts[t], n * visible_share(cycle, t), cycle.plan[t, NOISE]
    if math.isnan(count):
        return 0.0
    density = log_count_density(cycle.family, count, expected, sd)
    return density - log_factorial(cycle.log_factorials, int(count)) if cycle.family == POISSON else density


@scalar_kernel
def log_emission(cycle: Cycle, t: int, n: float) -> float:
    """The log density of all the data that depend on year t's breeders."""
    total = log_count(cycle, t, n)
    if cycle.nests[t] > 0.0:
        rate = rate_at(cycle, t, PRODUCTIVITY, n)
        total += log_broods(cycle.nests[t], cycle.young[t], math.log(rate), rate, cycle.never_empty)
    return total


@scalar_kernel
def brood_score(cycle: Cycle, t: int, n: float) -> float:
    return cycle.young[t] - cycle.nests[t] * brood_size(rate_at(cycle, t, PRODUCTIVITY, n), cycle.never_empty)


@scalar_kernel
def count_scores(cycle: Cycle, t: int, n: float) -> tuple[float, float]:
    """The derivatives of log_count with respect to log n, and to the noise."""
    count, expected, sd = cycle.counts[t], n * visible_share(cycle, t), cycle.plan[t, NOISE]
    if math.isnan(count):
        return 0.0, 0.0
    if cycle.family == POISSON:
        return count - expected, 0.0
    error = (count - expected if cycle.family == NORMAL else math.log(count / expected)) / sd
    return error / sd * (expected if cycle.family == NORMAL else 1.0), (error * error - 1.0) / sd


@scalar_kernel
def credit_emission(cycle: Cycle, t: int, n: float, mass: float, gradient: Matrix) -> None:
    by_log_expected, by_noise = count_scores(cycle, t, n)
    gradient[t, NOISE] += mass * by_noise
    if cycle.counts_pairs:
        gradient[t, BREEDING] += mass * by_log_expected * (1.0 - cycle.natural[t, BREEDING])
    if cycle.nests[t] > 0.0:
        _credit(cycle, t, PRODUCTIVITY, n, mass * brood_score(cycle, t, n), gradient)
