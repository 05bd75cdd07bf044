"""Independence Metropolis–Hastings from a multivariate t, and the fitting of that t.

With weights w = posterior / proposal, a proposal is accepted with probability min(1, w' / w). The
weighted proposals of warm-up are an importance sample, which refits the t and rates the sampler.
"""

import math

import numpy as np

from mcmc_engine.kernels.handles import log_density
from mcmc_engine.kernels.jit import Generator, Vector, kernel
from mcmc_engine.samplers import walker as w
from mcmc_engine.samplers.metric import colour, colour_rows, set_covariance, whiten_rows

_DEGREES_TRIED = (4, 6, 10, 16, 24)  # even, so that a chi-square is a short sum of exponentials


@kernel
def _log_t(squared_radius: float, degrees: float, dimension: int) -> float:
    return -0.5 * (degrees + dimension) * math.log1p(squared_radius / degrees)


@kernel
def _squared_radius(walker: w.Walker, scaled: Vector) -> float:
    metric = walker.metric
    for i in range(scaled.size):
        scaled[i] = (walker.position[i] - walker.centre[i]) / metric.scale[i]
    for k in range(metric.rank[0]):
        along = w.dot(metric.directions[k], scaled) * metric.stretch[k] / (1.0 + metric.stretch[k])
        for i in range(scaled.size):
            scaled[i] -= along * metric.directions[k, i]
    return w.dot(scaled, scaled)


@kernel
def independence_move(rng: Generator, tuning: int, walker: w.Walker) -> None:
    white, proposal, no_gradient = walker.scratch[0], walker.scratch[1], walker.gradient[:0]
    tally, degrees, repeats = walker.tally, walker.settings[w.DEGREES], int(walker.settings[w.REPEATS])
    w.begin_move(walker, no_gradient)
    weight = tally[w.LOG_DENSITY] - _log_t(_squared_radius(walker, white), degrees, white.size)
    for _ in range(repeats):
        product = 1.0
        for _ in range(int(degrees) // 2):
            product *= 1.0 - rng.random()
        spread = math.sqrt(degrees / (-2.0 * math.log(product)))
        for i in range(white.size):
            white[i] = spread * rng.standard_normal()
        colour(walker.metric, white, proposal)
        for i in range(white.size):
            proposal[i] += walker.centre[i]
        proposed = log_density(walker.density, proposal, no_gradient)
        proposed_weight = proposed - _log_t(w.dot(white, white), degrees, white.size)
        acceptance = w.acceptance_probability(proposed_weight - weight)
        if tuning >= 0 and not walker.conditional:
            w.remember(walker, proposal, proposed_weight)
        if rng.random() < acceptance:
            w.copy(proposal, walker.position)
            tally[w.LOG_DENSITY], weight = proposed, proposed_weight
        tally[w.ACCEPTANCE] += acceptance / repeats
        tally[w.EVALUATIONS] += 1.0
    if tuning >= 0 and walker.conditional:
        w.remember(walker, walker.position, 0.0)


def _normalised(log_weights: Vector) -> Vector:
    finite = np.isfinite(log_weights)
    if not finite.any():
        return np.zeros(log_weights.size)
    weights = np.exp(np.where(finite, log_weights - log_weights[finite].max(), -np.inf))
    return weights / weights.sum()


def proposals_per_effective_draw(log_weights: Vector) -> float:
    """The mean of (1 + r) / (1 − r) over the posterior, r being the chance of staying put."""
    weights = np.sort(_normalised(log_weights))
    if not weights.any():
        return math.inf
    count, below = weights.size, np.cumsum(weights) - weights
    used = weights > 0
    leaving = (below[used] / weights[used] + (count - np.arange(count))[used]) / count
    return float(weights[used] @ (2 / leaving - 1))


def refit_proposal(walker: w.Walker, points: Vector, log_weights: Vector, evidence: float) -> float:
    """Blend the t, worth `evidence` draws, with an importance sample. Return what it is then worth."""
    weights, size = _normalised(log_weights), walker.position.size
    if not weights.any():
        return evidence
    effective = 1 / (weights @ weights)
    trust, degrees = effective / (effective + evidence), walker.settings[w.DEGREES]
    white = whiten_rows(walker.metric, points - walker.centre)
    old_log_t = _log_t_density((white**2).sum(axis=1), degrees, size)
    mean = trust * weights @ white
    white = white - mean
    covariance = trust * (white.T * weights) @ white + (1 - trust) * np.eye(size)
    radii = (np.linalg.solve(covariance, white.T) * white.T).sum(axis=0)
    # Choose the tails that give the least variance of weights on this sample.
    costs = [
        weights**2 @ np.exp(np.minimum(old_log_t - _log_t_density(radii, tried, size), 50))
        for tried in _DEGREES_TRIED
    ]
    if effective > 5 * size:
        walker.settings[w.DEGREES] = _DEGREES_TRIED[int(np.argmin(costs))]
    walker.centre[:] += colour_rows(walker.metric, mean)
    set_covariance(walker.metric, covariance)
    return evidence + effective


def _log_t_density(squared_radii: Vector, degrees: float, size: int) -> Vector:
    constant = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2) - size / 2 * math.log(degrees)
    return constant - (degrees + size) / 2 * np.log1p(squared_radii / degrees)
