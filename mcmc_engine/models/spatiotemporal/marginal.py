"""The posterior of the scalars alone, with every field integrated out, by which rival modes are weighed.

Given the scalars, the log intensities of the surveyed sites are jointly normal. Expectation propagation
(Minka 2001) integrates the counts over them. Laplace's method would not do: with sparse counts its error
grows with the number of sites, and differs between a mode with much noise and one with little.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from mcmc_engine.kernels.compiler.jit import Matrix, Vector
from mcmc_engine.models.spatiotemporal.checks import log_poisson_lognormal
from mcmc_engine.models.spatiotemporal.simulation import move_shares

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.model import Spatiotemporal

_MOST_SITES = 3000  # the cost grows with their cube
_MOST_SITES_BY_CELLS = 20_000_000
_MOST_ROUNDS, _SETTLED = 40, 0.05  # of updates, and the change of the logarithm at which they end
_DAMPING = 0.7  # the share of an update that is taken, since all sites are updated at once
_LEAST_PRECISION = 1e-6


def log_marginal_posterior(model: "Spatiotemporal", values: Vector) -> float:
    """Up to a constant. NaN for a closed population, whose counts are not independent, or a vast survey."""
    transects, sites = model.transects, model.transects.site_counts.size
    if model.population or sites > _MOST_SITES or sites * len(model.grid.cells) > _MOST_SITES_BY_CELLS:
        return math.nan
    coverage = transects.coverage(values)
    whole = transects.by_site(coverage)
    split = float(transects.counts @ np.log(coverage / whole[transects.site]))
    mean, covariance = site_moments(model, values)
    mean = mean + np.log(whole) + model.grid.log_area[transects.site_cell]
    return _log_prior(model, values) + split + log_evidence(transects.site_counts, mean, covariance)


def _log_prior(model: "Spatiotemporal", values: Vector) -> float:
    regression = model.regression
    pairs = list(zip(regression.priors, regression.transform @ values[regression.slots] + regression.shift))
    for parameter in model.parameters.all.values():
        if parameter is not model.rate.coefficients and parameter is not regression.trend:
            pairs += zip(parameter.priors, parameter.of(values))
    return sum(float(prior.log_density(value)) for prior, value in pairs if not prior.is_fixed)


def site_moments(model: "Spatiotemporal", values: Vector) -> tuple[Vector, Matrix]:
    """The prior mean and covariance of the sites' log intensities, with all of their noise."""
    if model.options.process == "resource_selection":
        return _moments_after_movement(model, values)
    time, cell, options = model.transects.site_time, model.transects.site_cell, model.options
    weights, walks = model.grid.basis[:, cell], model.timeline.walk_basis()[time]
    near, together = weights.T @ weights, walks @ walks.T / model.precision("temporal", values)
    if model.has_moving_knots:
        positions = model.timeline.positions[time]
        lines = np.outer(positions, positions) / options.knot_slope_precision
        covariance = near * (1 / options.knot_intercept_precision + lines + together)
    else:
        covariance = near / model.precision("spatial", values) + together
    covariance += np.eye(time.size) / model.precision("noise", values)
    return model.regression.log_intensity(values)[time, cell], covariance


def _moments_after_movement(model: "Spatiotemporal", values: Vector) -> tuple[Vector, Matrix]:
    """Going back in time, `loadings` says how each site depends on the map of that time."""
    from scipy.sparse import csr_array

    transects, habitat = model.transects, model.regression.log_intensity(values)
    (times, cells), count, (to, source, _) = habitat.shape, transects.site_cell.size, model.neighbours
    loadings, on_shocks = np.zeros((cells, count)), np.zeros((times + 1, count))
    loadings[transects.site_cell, np.arange(count)] = 1
    covariance = np.eye(count) / model.precision("observation", values)
    for t in reversed(range(times)):
        later = slice(transects.first[t], count)
        reached = np.ascontiguousarray(loadings[:, later])
        covariance[later, later] += reached.T @ reached / model.precision("noise", values)
        if t:
            on_shocks[t] = model.value("autocorrelation", values) * on_shocks[t + 1]
            on_shocks[t, later] += reached.sum(axis=0)
            shares = move_shares(model, habitat[t], model.precision("dispersal", values))
            loadings[:, later] = csr_array((shares, (source, to)), (cells, cells)) @ reached
    on_knots = model.grid.basis @ loadings
    covariance += on_knots.T @ on_knots / model.precision("spatial", values)
    covariance += on_shocks.T @ on_shocks / model.precision("temporal", values)
    return habitat[0] @ loadings, covariance


def log_evidence(counts: Vector, mean: Vector, covariance: Matrix) -> float:
    """log E[Π exp(count × η − exp η)] for η ~ N(mean, covariance); NaN if the updates do not settle.

    Each count is replaced by a normal observation, `target`, which does to the others what the count does.
    """
    from scipy.linalg import lapack

    precision = counts + min(counts.mean(), 1) + _LEAST_PRECISION
    target, last = np.log(precision) + counts / precision - 1, math.inf
    for _ in range(_MOST_ROUNDS):
        root, failed = lapack.dpotrf(covariance + np.diag(1 / precision), lower=True)
        if failed:
            break
        inverse_root = lapack.dtrtri(root, lower=True)[0]
        white = inverse_root @ (target - mean)
        # Each site's η given the other sites' targets is N(centre, variance), and its own target has `wider`.
        wider = 1 / (inverse_root**2).sum(axis=0)
        centre, variance = target - wider * (white @ inverse_root), np.maximum(wider - 1 / precision, 1e-10)
        logs = [log_poisson_lognormal(counts + more, centre, np.sqrt(variance)) for more in range(3)]
        exchanged = logs[0] + (np.log(wider) + (target - centre) ** 2 / wider) / 2
        evidence = float(exchanged.sum() - np.log(np.diag(root)).sum() - white @ white / 2)
        if abs(evidence - last) < _SETTLED:
            return evidence
        # The slope and curvature of logs[0] in the centre follow from the first two moments of exp η.
        rate = np.exp(logs[1] - logs[0])
        curvature = rate - rate**2 * np.expm1(logs[2] + logs[0] - 2 * logs[1])
        curvature = np.clip(curvature, _LEAST_PRECISION, (1 - 1e-9) / variance)
        wanted = curvature / (1 - curvature * variance)
        kept = (1 - _DAMPING) * precision
        precision, last = kept + _DAMPING * wanted, evidence
        target = (kept * target + _DAMPING * wanted * (centre + (counts - rate) / curvature)) / precision
    return math.nan
