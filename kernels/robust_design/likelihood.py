"""The log-likelihood of all histories, and its gradient."""

import math

from mcmc_engine.kernels.compiler.jit import Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.numerics.elementary import digamma, expit, log, softplus
from mcmc_engine.kernels.robust_design.data import (
    BetaPrior,
    Pooled,
    RobustData,
    Work,
    clear,
)
from mcmc_engine.kernels.robust_design.detection import (
    chance_seen,
    pull_back_detection,
    pull_back_runs,
    set_exposures,
    set_runs,
    sum_runs,
)
from mcmc_engine.kernels.robust_design.movement import (
    pull_back_moves,
    pull_back_segments,
    set_moves,
    set_segments,
)


@inner_kernel
def set_factors(values: Vector, data: RobustData) -> int:
    """Fill the moves and every factor. Return the number of nodes."""
    set_moves(values, data.dynamics, data.work.moves)
    width = set_exposures(values, data)
    set_segments(data.pooled.segments, width, data.work)
    return width


@inner_kernel
def _condition_on_first_captures(pooled: Pooled, width: int, differentiate: bool, work: Work) -> float:
    total = 0.0
    for i in range(pooled.first_capture_counts.size):
        factor, count = (
            pooled.segments.size + pooled.first_capture_exposures[i],
            pooled.first_capture_counts[i],
        )
        seen = chance_seen(factor, width, work.mass, work.log_factor)
        total -= count * log(seen)
        if differentiate:
            for q in range(width):
                share, missed = count * work.mass[q] / seen, work.onsite[factor * width + q]
                work.weight[factor * width + q] += share * missed
                work.by_log_mass[q] -= share * (1.0 - missed)
    return total


@inner_kernel
def _log_beta_prior(values: Vector, gradient: Vector, beta: BetaPrior) -> float:
    total, log_scale, by_a, by_b = 0.0, 0.0, 0.0, 0.0
    for j in range(beta.period.size):
        t, x = beta.period[j], values[beta.logits.start + j]
        a, b, missed = values[beta.a.start + t], values[beta.b.start + t], softplus(x)
        if j == 0 or t != beta.period[j - 1]:
            log_scale, both = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b), digamma(a + b)
            by_a, by_b = both - digamma(a), both - digamma(b)
        total += log_scale + a * x - (a + b) * missed
        if gradient.size:
            gradient[beta.logits.start + j] += a - (a + b) * expit(x)
            gradient[beta.a.start + t] += by_a + x - missed
            gradient[beta.b.start + t] += by_b - missed
    return total


@bound_kernel
def log_likelihood(values: Vector, gradient: Vector, data: RobustData) -> float:
    work, pooled, logits = data.work, data.pooled, values[data.detection.start : data.detection.stop]
    width, total = set_factors(values, data), 0.0
    if width == 1:
        for i in range(pooled.factor_counts.size):
            work.weight[i] = pooled.factor_counts[i]
        for i in range(pooled.factor_counts.size):
            total += pooled.factor_counts[i] * work.log_factor[i]
    else:
        total = set_runs(pooled.runs, width, work) + sum_runs(pooled.runs, width, work)
        if gradient.size:
            pull_back_runs(pooled.runs, width, work)
    for row in range(logits.size):
        total += pooled.captures[row] * logits[row]
    total += _condition_on_first_captures(pooled, width, gradient.size > 0, work)
    if gradient.size:
        clear(work.by_move)
        pull_back_segments(pooled.segments, width, work)
        pull_back_moves(values, gradient, data.dynamics, work.moves, work.by_move)
        pull_back_detection(values, gradient, width, data)
    return total + _log_beta_prior(values, gradient, data.beta)
