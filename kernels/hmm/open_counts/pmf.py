"""Probabilities of counts, one at a time, and the rules for windows and strides."""

import functools
import math

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.compiler.simd import WIDTH, larger, load, max_of, splat
from mcmc_engine.kernels.numerics.elementary import exp, log

TAIL = 1e-8  # the posterior mass that a window may leave out
NO_MASS = 1e-14  # a probability at an edge, under which no tail is looked for
TINY = 1e-300  # stands for a rate of 0 under a logarithm
_LAST_TERM = 5e-9  # of a sum over survivors, relative to its largest


@functools.cache
def log_factorials() -> Vector:
    """The table that `log_factorial` reads."""
    return np.fromiter(map(math.lgamma, range(1, 8193)), float)


@scalar_kernel
def stirling(n: float) -> float:
    """log n!, to 1e-13 from n = 100."""
    inverse = 1.0 / n
    return (n + 0.5) * log(n) - n + 0.9189385332046727 + inverse * (1 / 12 - inverse * inverse * (1 / 360))


@scalar_kernel
def log_factorial(table: Vector, n: float) -> float:
    return table[np.uint64(np.int64(n))] if n < table.size else stirling(n)


@scalar_kernel
def as_float(index: int) -> float:
    """Few processors convert vectors of 64-bit integers, so `float` would stop a loop from becoming SIMD."""
    return np.float64(np.int32(index))


@inner_kernel
def add_log_factorials(table: Vector, times: float, first: float, stride: float, logs: Vector) -> None:
    """Add times × log (first + i × stride)! to each entry i."""
    last = first + stride * (logs.size - 1)
    if max(first, last) >= table.size:
        if min(first, last) >= 100.0:
            for i in range(logs.size):
                logs[i] += times * stirling(first + stride * as_float(i))
        else:
            for i in range(logs.size):
                logs[i] += times * log_factorial(table, first + stride * i)
    elif stride == 1.0:
        run = table[int(first) :]
        for i in range(logs.size):
            logs[i] += times * run[i]
    else:
        at, step = np.uint64(int(first)), np.uint64(int(stride))
        for i in range(logs.size):
            logs[i] += times * table[at]
            at += step


@scalar_kernel
def stride_for(variance: float) -> float:
    """The longest stride h at which h × every h-th term gives a sum to about 1e-8.

    The error is near exp(−variance × (1 − cos(2π / h))), for any sum of independent trials.
    """
    return np.floor(math.sqrt(max(variance - 7.0, 1.0)))


@scalar_kernel
def holds_tail(edge: float, inner: float) -> bool:
    """Whether the mass beyond a window is negligible, given its last probability and the one before."""
    return edge < NO_MASS or edge * edge < TAIL * (inner - edge)


@scalar_kernel
def likeliest_survivors(before: float, after: float, odds: float) -> tuple[float, float]:
    """The mode and about the variance of S, given S + G = after.

    S ~ Binomial(before, ω), G ~ Poisson(μ), and odds = μ(1 − ω) / ω.
    """
    gap = math.sqrt((before - after) ** 2 + odds * (2.0 * (before + after) + odds + 4.0))
    mode = np.ceil(2.0 * (before * after - odds) / (before + after + odds + gap + TINY))
    mode = max(0.0, min(mode, before, after))
    return mode, 1.0 / (1.0 / (mode + 1.0) + 1.0 / (before - mode + 1.0) + 1.0 / (after - mode + 1.0))


@scalar_kernel
def _split_term(table: Vector, before: float, after: float, survivors: float, log_odds: float) -> float:
    others = log_factorial(table, before - survivors) + log_factorial(table, after - survivors)
    return -survivors * log_odds - log_factorial(table, survivors) - others


@scalar_kernel
def _next_split(before: float, after: float, survivors: float, step: float, odds: float) -> float:
    """The chance of one survivor more or fewer, as `step` says, over that of so many."""
    lower = min(survivors, survivors + step)
    rise, fall = (before - lower) * (after - lower), odds * (lower + 1.0)
    return rise / max(fall, TINY) if step > 0.0 else fall / rise


@inner_kernel
def log_transition(
    table: Vector, before: float, after: float, survival: float, mean: float
) -> tuple[float, float]:
    """log P(Binomial(before, survival) + Poisson(mean) = after), and the survivors expected given that."""
    mean = max(mean, TINY)
    log_mean = log(mean)
    if survival == 0.0:
        return after * log_mean - mean - log_factorial(table, after), 0.0
    log_death = log(max(1.0 - survival, TINY))
    log_odds = log_mean + log_death - log(max(survival, TINY))
    odds = mean * (1.0 - survival) / survival
    mode, variance = likeliest_survivors(before, after, min(odds, 1e100))
    stride, top = stride_for(variance), _split_term(table, before, after, mode, log_odds)
    total, moment, most = 1.0, 0.0, min(before, after)
    for step in (stride, -stride):
        survivors, term = mode + step, 1.0
        while 0.0 <= survivors <= most and term > _LAST_TERM:
            if stride == 1.0:
                term *= _next_split(before, after, survivors - step, step, odds)
            else:
                term = exp(_split_term(table, before, after, survivors, log_odds) - top)
            total, moment = total + term, moment + term * (survivors - mode)
            survivors += step
    common = log_factorial(table, before) + before * log_death + after * log_mean - mean
    return common + top + log(total * stride), mode + moment / total


@inner_kernel
def draw_survivors(rng: Generator, before: float, after: float, survival: float, mean: float) -> float:
    """S, given that S ~ Binomial(before, survival) and Poisson(mean) recruits add up to `after`."""
    if survival == 0.0:
        return 0.0
    odds = min(max(mean * (1.0 - survival) / survival, TINY), 1e100)
    mode, _ = likeliest_survivors(before, after, odds)
    enough, total = math.inf, 1.0
    for _ in range(2):  # to find the total, then to walk to a random share of it
        total = 1.0
        if total >= enough:
            break
        for step in (1.0, -1.0):
            survivors, term = mode, 1.0
            while 0.0 <= survivors + step <= min(before, after) and term > 1e-13:
                term *= _next_split(before, after, survivors, step, odds)
                survivors += step
                total += term
                if total >= enough:
                    return survivors
        enough = rng.random() * total
    return mode


@inner_kernel
def exponentiate(logs: Vector) -> float:
    """Turn logarithms into weights whose largest is 1, and return the logarithm of that one."""
    tops, whole = splat(-math.inf), logs.size // WIDTH * WIDTH
    for i in range(0, whole, WIDTH):
        tops = larger(tops, load(logs, i))
    top = max_of(tops)
    for i in range(whole, logs.size):
        top = max(top, logs[i])
    for i in range(logs.size):
        logs[i] = exp(logs[i] - top)
    return top


@inner_kernel
def pick(rng: Generator, weights: Vector) -> int:
    """An index, with probability in proportion to its weight."""
    rest, last = 0.0, 0
    for i in range(weights.size):
        rest += weights[i]
    rest *= rng.random()
    for i in range(weights.size):
        last = i if weights[i] > 0.0 else last
        rest -= weights[i]
        if rest < 0.0:
            break
    return last
