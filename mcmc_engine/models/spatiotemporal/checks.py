"""The counts given the smooth fields: their likelihood by site, and replicates of them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Vector

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.base import GridModel
    from mcmc_engine.models.spatiotemporal.model import Spatiotemporal

_NODES = np.linspace(-9, 9, 91)


def log_poisson_lognormal(counts: Vector, log_means: Vector, sd: float | Vector) -> Vector:
    """log E[exp(count × η − exp η)] for η ~ N(log_mean, sd²), by the trapezoid rule around its mode."""
    sds = np.broadcast_to(sd, counts.shape)[:, None]
    precision = sd**-2
    mode = np.minimum(
        np.maximum(log_means, np.log(counts + 1e-300)), np.log(counts + 1 + precision * np.abs(log_means))
    )
    for _ in range(200):
        curvature = np.exp(mode) + precision
        step = (counts - np.exp(mode) - precision * (mode - log_means)) / curvature
        mode += step
        if np.abs(step).max() < 1e-6:
            break
    # The left tail is the prior's, and wider than the curvature says, so the nodes spread outwards.
    stretch, width = np.cosh(_NODES / 4), curvature[:, None] ** -0.5
    nodes = np.minimum(mode[:, None] + width * 4 * np.sinh(_NODES / 4), 700)
    terms = counts[:, None] * nodes - np.exp(nodes) - 0.5 * ((nodes - log_means[:, None]) / sds) ** 2
    top, weights = terms.max(axis=1), width * stretch * (_NODES[1] - _NODES[0]) / (sds * np.sqrt(2 * np.pi))
    return top + np.log((weights * np.exp(terms - top[:, None])).sum(axis=1))


def last_noise_sd(model: "Spatiotemporal", values: Vector) -> float:
    selects = model.options.process == "resource_selection"
    return model.precision("observation" if selects else "noise", values) ** -0.5


def _log_animals(model: "GridModel", draw: Mapping[str, Any]) -> Vector:
    return np.ravel(draw["log_intensity"]) + model.grid.log_area[model.transects.site_cell]


def site_log_likelihoods(model: "GridModel", values: Vector, draw: Mapping[str, Any], sd: float) -> Vector:
    from scipy.special import gammaln

    transects, coverage = model.transects, model.transects.coverage(values)
    whole = transects.by_site(coverage)
    split = transects.counts * np.log(coverage / whole[transects.site]) - gammaln(transects.counts + 1)
    log_means = _log_animals(model, draw) + np.log(whole)
    return transects.by_site(split) + log_poisson_lognormal(transects.site_counts, log_means, sd)


def replicate_counts(
    model: "Spatiotemporal", values: Vector, draw: Mapping[str, Any], rng: Generator
) -> tuple[Vector, Vector]:
    """Each site's expected count, and a new one with new noise. A closed population keeps its totals."""
    transects, sd = model.transects, last_noise_sd(model, values)
    logs = _log_animals(model, draw) + np.log(transects.by_site(transects.coverage(values)))
    noisy = logs + rng.normal(0, sd, logs.size)
    if not model.population:
        return np.exp(logs + sd**2 / 2), rng.poisson(np.exp(np.minimum(noisy, 40))).astype(float)
    expected, counts = np.zeros((2, logs.size))
    for t in np.unique(transects.site_time):
        now = slice(transects.first[t], transects.first[t + 1])
        total = transects.site_counts[now].sum()
        smooth, rough = (np.exp(x[now] - x[now].max()) for x in (logs, noisy))
        expected[now] = total * smooth / smooth.sum()
        counts[now] = rng.multinomial(int(total), rough / rough.sum())
    return expected, counts
