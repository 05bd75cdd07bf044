"""What the analysis commands ask of a fit: likelihoods by site, replicate counts, warnings and maps."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mcmc_engine.errors import listed
from mcmc_engine.kernels.jit import Generator, Matrix, Vector
from mcmc_engine.models.base import Maps

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.model import Spatiotemporal
    from mcmc_engine.trace import Trace

_SWING = 3.0  # the ratio of adjacent totals that few populations manage
_CARRIED = 0.25  # the share of a total that is too much to rest on extrapolation
_NODES = np.linspace(-9, 9, 91)


def log_poisson_lognormal(counts: Vector, log_means: Vector, sd: float) -> Vector:
    """log E[exp(count × η − exp η)] for η ~ N(log_mean, sd²), by the trapezoid rule around its mode."""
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
    terms = counts[:, None] * nodes - np.exp(nodes) - 0.5 * precision * (nodes - log_means[:, None]) ** 2
    top, weights = terms.max(axis=1), width * stretch * (_NODES[1] - _NODES[0]) / (sd * np.sqrt(2 * np.pi))
    return top + np.log((weights * np.exp(terms - top[:, None])).sum(axis=1))


def _last_noise_sd(model: "Spatiotemporal", values: Vector) -> float:
    selects = model.options.process == "resource_selection"
    return model.value("observation_precision" if selects else "noise_precision", values) ** -0.5


def _log_animals(model: "Spatiotemporal", draw: Mapping[str, Any]) -> Vector:
    return np.ravel(draw["log_intensity"]) + model.grid.log_area[model.transects.site_cell]


def site_log_likelihoods(model: "Spatiotemporal", values: Vector, draw: Mapping[str, Any]) -> Vector:
    from scipy.special import gammaln

    transects, coverage = model.transects, model.transects.coverage(values)
    whole = transects.by_site(coverage)
    split = transects.counts * np.log(coverage / whole[transects.site]) - gammaln(transects.counts + 1)
    log_means = _log_animals(model, draw) + np.log(whole)
    return transects.by_site(split) + log_poisson_lognormal(
        transects.site_counts, log_means, _last_noise_sd(model, values)
    )


def replicate_counts(
    model: "Spatiotemporal", values: Vector, draw: Mapping[str, Any], rng: Generator
) -> tuple[Vector, Vector]:
    """Each site's expected count, and a new one with new noise. A closed population keeps each time's total."""
    transects, sd = model.transects, _last_noise_sd(model, values)
    logs = _log_animals(model, draw) + np.log(transects.by_site(transects.coverage(values)))
    noisy = logs + rng.normal(0, sd, logs.size)
    if not model.population:
        return np.exp(logs + sd**2 / 2), rng.poisson(np.exp(np.minimum(noisy, 40))).astype(float)
    expected, counts = np.zeros((2, logs.size))
    for t in np.unique(transects.site_time):
        now = slice(transects.first[t], transects.first[t + 1])
        total, (smooth, rough) = (
            transects.site_counts[now].sum(),
            (np.exp(x[now] - x[now].max()) for x in (logs, noisy)),
        )
        expected[now], counts[now] = (
            total * smooth / smooth.sum(),
            rng.multinomial(int(total), rough / rough.sum()),
        )
    return expected, counts


def _cell_draws(trace: "Trace") -> Matrix:
    """(time, draw, cell)."""
    draws = trace["abundance"].to_numpy()
    return np.moveaxis(draws.reshape(-1, *draws.shape[2:]), 1, 0)


def maps(model: "Spatiotemporal", trace: "Trace", title: str) -> Maps:
    median, low, high = np.stack(
        [np.quantile(draws, [0.5, 0.025, 0.975], axis=0) for draws in _cell_draws(trace)], 1
    )
    return Maps(
        title, model.grid.places[:, 0], model.grid.places[:, 1], model.timeline.times, median, low, high
    )


def swing_warnings(model: "Spatiotemporal", trace: "Trace") -> list[str]:
    times, totals = model.timeline.times, np.median(trace["total_abundance"].to_numpy(), axis=(0, 1)) + 5
    # A long gap may hold a larger change.
    swings = np.abs(np.diff(np.log(totals))) / np.maximum(np.diff(model.timeline.positions), 1)
    if not (swings > np.log(_SWING)).any():
        return []
    worst = int(swings.argmax())
    factor = max(totals[worst] / totals[worst + 1], totals[worst + 1] / totals[worst])
    return [
        f"The median total swings {factor:.3g}-fold between times {times[worst]} and {times[worst + 1]}, which "
        "may reflect where the surveys went and not the animals. If the population is closed, use the process "
        "ideal_free; otherwise give temporal_precision a prior that favours larger values."
    ]


def extrapolation_warnings(model: "Spatiotemporal", trace: "Trace") -> list[str]:
    design, transects = model.regression.rate.design, model.transects
    rows = design.matrix.reshape(len(model.timeline.times), len(model.grid.cells), -1)
    surveyed = rows[transects.site_time, transects.site_cell]
    beyond = (rows < surveyed.min(axis=0)) | (rows > surveyed.max(axis=0))
    outside, area = beyond.any(axis=2), np.exp(model.grid.log_area)
    if not outside.any():
        return []
    # The upper quartile of the draws, since a blow-up spoils the interval long before the median.
    shares = np.array(
        [
            np.quantile(
                draws[:, out].sum(axis=1, dtype=float) / np.maximum(draws.sum(axis=1, dtype=float), 1), 0.75
            )
            for draws, out in zip(_cell_draws(trace), outside)
        ]
    )
    carried = np.where(shares > 2 * (outside @ area) / area.sum(), shares, 0)
    if carried.max() < _CARRIED:
        return []
    worst = int(carried.argmax())
    terms = listed([name for name, flag in zip(design.names, beyond[worst].any(axis=0)) if flag])
    return [
        f"At time {model.timeline.times[worst]}, {outside[worst].sum():,} of the {area.size:,} cells lie outside the "
        f"surveyed range of {terms}, and often carry {carried[worst]:.0%} or more of the total. That is extrapolation: "
        "cap those covariates at their surveyed range, simplify the formula, or leave those cells out."
    ]
