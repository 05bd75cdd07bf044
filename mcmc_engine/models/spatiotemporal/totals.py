"""The fitted totals and maps: their pictures, and warnings when they are not to be believed."""

from typing import TYPE_CHECKING

import numpy as np

from mcmc_engine.errors import Finding, listed
from mcmc_engine.kernels.compiler.jit import Matrix
from mcmc_engine.parts.results import Maps
from mcmc_engine.variables import Draws

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.base import GridModel

_SWING = 3.0  # the ratio of adjacent totals that few populations manage
_FEW = 5  # animals added to each total, so that a swing among very few does not count
_STILL = 5.0  # τ_d d² / 2 between neighbours, beyond which under 1% as many move as stay
_DWARFING = 10.0  # times the plain expansion of the counts
_CARRIED = 0.25  # the share of a total that is too much to rest on extrapolation


def _cell_draws(trace: Draws, variable: str = "abundance") -> Matrix:
    """(time, draw, cell)."""
    draws = trace[variable].to_numpy()
    return np.moveaxis(draws.reshape(-1, *draws.shape[2:]), 1, 0)


def maps(model: "GridModel", trace: Draws, title: str, variable: str) -> Maps:
    median, low, high = np.stack(
        [np.quantile(draws, [0.5, 0.025, 0.975], axis=0) for draws in _cell_draws(trace, variable)], 1
    )
    return Maps(
        title, model.grid.places[:, 0], model.grid.places[:, 1], model.timeline.labels, median, low, high
    )


def swing_warnings(model: "GridModel", trace: Draws) -> list[str]:
    times, totals = model.timeline.labels, np.median(trace["total_abundance"].to_numpy(), axis=(0, 1)) + _FEW
    # A long gap may hold a larger change.
    swings = np.abs(np.diff(np.log(totals))) / np.maximum(np.diff(model.timeline.positions), 1)
    if not (swings > np.log(_SWING)).any():
        return []
    worst = int(swings.argmax())
    factor = max(totals[worst] / totals[worst + 1], totals[worst + 1] / totals[worst])
    return [
        Finding(
            "total_swings",
            f"The median total swings {factor:.3g}-fold between times {times[worst]} and {times[worst + 1]}, "
            "which may reflect where the surveys went and not the animals. If the population is closed, use "
            "the process ideal_free; otherwise give temporal_sd a prior that favours smaller values.",
        )
    ]


def expansion_warnings(model: "GridModel", trace: Draws) -> list[str]:
    """Against the density on the ground that was surveyed, times the whole area."""
    if model.options.estimates_detection or model.has_groups:  # the counts alone then give no density
        return []
    transects, area = model.transects, np.exp(model.grid.log_area)
    typical = {name: np.median(trace[name].to_numpy(), axis=(0, 1)) for name in model.parameters.all}
    coverage = transects.by_site(transects.coverage(model.parameters.values_from(typical)))
    expansion = transects.counts.sum() / (coverage @ area[transects.site_cell]) * area.sum()
    total = np.median(trace["total_abundance"].to_numpy(), axis=(0, 1))[transects.site_time].mean()
    if not total > _DWARFING * expansion:
        return []
    return [
        Finding(
            "total_dwarfs_data",
            f"The total is about {total:,.0f}, and the density on the ground surveyed would give only "
            f"{expansion:,.0f}. Where most counts are zero and a few are large, as with schools or flocks, "
            "the noise becomes so wide that its unseen tail makes the total. Give the groups, with "
            "options.groups, "
            "or set options.mixture to negative_binomial.",
        )
    ]


def extrapolation_warnings(model: "GridModel", trace: Draws) -> list[str]:
    design, transects = model.rate.design, model.transects
    rows = design.matrix.reshape(len(model.timeline.labels), len(model.grid.cells), -1)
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
        Finding(
            "extrapolation",
            f"At time {model.timeline.labels[worst]}, {outside[worst].sum():,} of the {area.size:,} cells "
            f"lie outside the surveyed range of {terms}, and often carry {carried[worst]:.0%} or more of "
            "the total. That is extrapolation: cap those covariates at their surveyed range, simplify the "
            "formula, or leave those cells out.",
        )
    ]


def stillness_warnings(model: "GridModel", trace: Draws) -> list[str]:
    name = "dispersal_sd" if "dispersal_sd" in model.parameters.all else "dispersal_precision"
    if name not in model.parameters.all or model.parameters.all[name].priors[0].is_fixed:
        return []
    median = np.median(trace[name])
    if (median**-2 if name == "dispersal_sd" else median * model.grid.spacing**2) / 2 < _STILL:
        return []
    return [
        Finding(
            "no_movement",
            "The chains found next to no movement, so only the first time's habitat shapes the maps. Sparse "
            "counts may fit as well with movement and more lasting noise, and chains seldom cross between "
            "the two. Fit again with the prior lognormal(-0.3, 0.25) on dispersal_sd, and compare "
            "the totals.",
        )
    ]
