"""Independence Metropolis–Hastings from a multivariate t, and the fitting of that t.

With weights w = posterior / proposal, a proposal is accepted with probability min(1, w' / w). The
weighted proposals of warm-up are an importance sample, which refits the t and rates the sampler.

After warm-up, a proposal leans away from the present point, z' = ρ z + noise with ρ < 0. The noise is
such that this move leaves the t unchanged, so the acceptance ratio is the same.
"""

import math

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.numerics.vectors import copy, dot
from mcmc_engine.samplers.metric import set_covariance, unwhiten, unwhiten_rows, whiten_rows
from mcmc_engine.samplers.state import SamplerState, begin_move, end_move, evaluate, store_in_history
from mcmc_engine.samplers.step_size import acceptance_probability

_DEGREES_TRIED = (4, 6, 10, 16, 24, 40, 80)
_NOISE_MARGIN = 1.5  # a change of covariance is followed in full only if it is well over this × its noise
# In effective draws for each dimension: the weights of the old covariance against a change that may be noise
# and against one that is clear, and the fewest from which the tails are chosen.
_DOUBTFUL_INERTIA, _CLEAR_INERTIA, _DRAWS_FOR_TAILS = 25, 2, 5


@inner_kernel
def _log_t(squared_radius: float, degrees: float, dimension: int) -> float:
    return -0.5 * (degrees + dimension) * math.log1p(squared_radius / degrees)


@inner_kernel
def _whiten(state: SamplerState, white: Vector) -> None:
    metric = state.metric
    for i in range(white.size):
        white[i] = (state.position[i] - state.centre[i]) / metric.scale[i]
    for k in range(metric.rank[0]):
        along = dot(metric.directions[k], white) * metric.stretch[k] / (1.0 + metric.stretch[k])
        for i in range(white.size):
            white[i] -= along * metric.directions[k, i]


@bound_kernel
def independence_move(rng: Generator, iteration: int, state: SamplerState) -> None:
    here, white, proposal = state.scratch[0], state.scratch[1], state.scratch[2]
    statistics, degrees, repeats = (
        state.statistics,
        state.settings["degrees_of_freedom"],
        int(state.settings["repeats"]),
    )
    correlation, no_gradient = state.settings["correlation"] if iteration < 0 else 0.0, state.gradient[:0]
    begin_move(state, no_gradient)
    _whiten(state, here)
    radius = dot(here, here)
    weight = statistics["lp"] - _log_t(radius, degrees, here.size)
    for _ in range(repeats):
        # A t is a normal with a random variance: draw that afresh, or given the present point.
        squares, count = (degrees + radius, degrees + here.size) if correlation else (degrees, degrees)
        spread = math.sqrt(
            (1.0 - correlation * correlation) * squares / (2.0 * rng.standard_gamma(count / 2.0))
        )
        for i in range(white.size):
            white[i] = correlation * here[i] + spread * rng.standard_normal()
        unwhiten(state.metric, white, proposal)
        for i in range(white.size):
            proposal[i] += state.centre[i]
        proposed, proposed_radius = evaluate(state, proposal, no_gradient), dot(white, white)
        proposed_weight = proposed - _log_t(proposed_radius, degrees, white.size)
        acceptance = acceptance_probability(proposed_weight - weight)
        if iteration >= 0 and not state.conditional:
            store_in_history(state, proposal, proposed_weight)
        if rng.random() < acceptance:
            copy(proposal, state.position)
            copy(white, here)
            statistics["lp"], weight, radius = proposed, proposed_weight, proposed_radius
        statistics["acceptance_rate"] += acceptance / repeats
        statistics["n_steps"] += 1.0
    end_move(state)
    if iteration >= 0 and state.conditional:
        store_in_history(state, state.position, 0.0)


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


def refit_proposal(state: SamplerState, points: Vector, log_weights: Vector, evidence: float) -> float:
    """Blend the t, worth `evidence` draws, with an importance sample. Return what it is then worth."""
    weights, size = _normalised(log_weights), state.position.size
    if not weights.any():
        return evidence
    effective, degrees = 1 / (weights @ weights), state.settings["degrees_of_freedom"]
    white = whiten_rows(state.metric, points - state.centre)
    old_log_t = _log_t_density((white**2).sum(axis=1), degrees, size)
    mean = effective / (effective + evidence + size) * weights @ white
    white = white - mean
    change = (white.T * weights) @ white - np.eye(size)
    # Follow a change as far as it exceeds what noise would give, as James and Stein do.
    noise = size * (size + 1) / effective
    least_trust = effective / (effective + evidence + _DOUBTFUL_INERTIA * size)
    trust = max(1 - _NOISE_MARGIN * noise / (change**2).sum(), least_trust)
    covariance = np.eye(size) + min(trust, effective / (effective + _CLEAR_INERTIA * size)) * change
    radii = (np.linalg.solve(covariance, white.T) * white.T).sum(axis=0)
    # Choose the tails that give the least variance of weights. A sample understates tails, hence the cap.
    candidates = [tried for tried in _DEGREES_TRIED if tried <= max(16, 2 * size)]
    costs = [
        weights**2 @ np.exp(np.minimum(old_log_t - _log_t_density(radii, tried, size), 50))
        for tried in candidates
    ]
    if effective > _DRAWS_FOR_TAILS * size:
        state.settings["degrees_of_freedom"] = candidates[int(np.argmin(costs))]
    state.centre[:] += unwhiten_rows(state.metric, mean)
    set_covariance(state.metric, covariance)
    return float(evidence + effective)


def _log_t_density(squared_radii: Vector, degrees: float, size: int) -> Vector:
    constant = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2) - size / 2 * math.log(degrees)
    return constant - (degrees + size) / 2 * np.log1p(squared_radii / degrees)
