"""Independence Metropolis–Hastings from a multivariate t, and the fitting of that t.

With weights w = posterior / proposal, a proposal is accepted with probability min(1, w' / w). The
weighted proposals of warm-up are an importance sample, which refits the t and rates the sampler.

After warm-up, a proposal leans away from the present point, z' = ρ z + noise with ρ < 0. The noise is
such that this move leaves the t unchanged, so the acceptance ratio is the same.
"""

import math

import numpy as np

from mcmc_engine.kernels.jit import Generator, Vector, bound_kernel
from mcmc_engine.kernels.linking import inner_kernel
from mcmc_engine.samplers import walker as w
from mcmc_engine.samplers.metric import colour, colour_rows, set_covariance, whiten_rows

_DEGREES_TRIED = (4, 6, 10, 16, 24, 40, 80)


@inner_kernel
def _log_t(squared_radius: float, degrees: float, dimension: int) -> float:
    return -0.5 * (degrees + dimension) * math.log1p(squared_radius / degrees)


@inner_kernel
def _whiten(walker: w.Walker, white: Vector) -> None:
    metric = walker.metric
    for i in range(white.size):
        white[i] = (walker.position[i] - walker.centre[i]) / metric.scale[i]
    for k in range(metric.rank[0]):
        along = w.dot(metric.directions[k], white) * metric.stretch[k] / (1.0 + metric.stretch[k])
        for i in range(white.size):
            white[i] -= along * metric.directions[k, i]


@bound_kernel
def independence_move(rng: Generator, tuning: int, walker: w.Walker) -> None:
    here, white, proposal = walker.scratch[0], walker.scratch[1], walker.scratch[2]
    tally, degrees, repeats = walker.tally, walker.settings[w.DEGREES], int(walker.settings[w.REPEATS])
    memory, no_gradient = walker.settings[w.MEMORY] if tuning < 0 else 0.0, walker.gradient[:0]
    w.begin_move(walker, no_gradient)
    _whiten(walker, here)
    radius = w.dot(here, here)
    weight = tally[w.LOG_DENSITY] - _log_t(radius, degrees, here.size)
    for _ in range(repeats):
        # A t is a normal with a random variance: draw that afresh, or given the present point.
        squares, count = (degrees + radius, degrees + here.size) if memory else (degrees, degrees)
        spread = math.sqrt((1.0 - memory * memory) * squares / (2.0 * rng.standard_gamma(count / 2.0)))
        for i in range(white.size):
            white[i] = memory * here[i] + spread * rng.standard_normal()
        colour(walker.metric, white, proposal)
        for i in range(white.size):
            proposal[i] += walker.centre[i]
        proposed, proposed_radius = w.evaluate(walker, proposal, no_gradient), w.dot(white, white)
        proposed_weight = proposed - _log_t(proposed_radius, degrees, white.size)
        acceptance = w.acceptance_probability(proposed_weight - weight)
        if tuning >= 0 and not walker.conditional:
            w.remember(walker, proposal, proposed_weight)
        if rng.random() < acceptance:
            w.copy(proposal, walker.position)
            w.copy(white, here)
            tally[w.LOG_DENSITY], weight, radius = proposed, proposed_weight, proposed_radius
        tally[w.ACCEPTANCE] += acceptance / repeats
        tally[w.EVALUATIONS] += 1.0
    w.end_move(walker)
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
    effective, degrees = 1 / (weights @ weights), walker.settings[w.DEGREES]
    white = whiten_rows(walker.metric, points - walker.centre)
    old_log_t = _log_t_density((white**2).sum(axis=1), degrees, size)
    mean = effective / (effective + evidence + size) * weights @ white
    white = white - mean
    change = (white.T * weights) @ white - np.eye(size)
    # Follow a change as far as it exceeds what noise would give, as James and Stein do.
    noise = size * (size + 1) / effective
    trust = max(1 - 1.5 * noise / (change**2).sum(), effective / (effective + evidence + 25 * size))
    covariance = np.eye(size) + min(trust, effective / (effective + 2 * size)) * change
    radii = (np.linalg.solve(covariance, white.T) * white.T).sum(axis=0)
    # Choose the tails that give the least variance of weights. A sample understates tails, hence the cap.
    candidates = [tried for tried in _DEGREES_TRIED if tried <= max(16, 2 * size)]
    costs = [
        weights**2 @ np.exp(np.minimum(old_log_t - _log_t_density(radii, tried, size), 50))
        for tried in candidates
    ]
    if effective > 5 * size:
        walker.settings[w.DEGREES] = candidates[int(np.argmin(costs))]
    walker.centre[:] += colour_rows(walker.metric, mean)
    set_covariance(walker.metric, covariance)
    return float(evidence + effective)


def _log_t_density(squared_radii: Vector, degrees: float, size: int) -> Vector:
    constant = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2) - size / 2 * math.log(degrees)
    return constant - (degrees + size) / 2 * np.log1p(squared_radii / degrees)
