"""Pictures that check a run: prior against posterior, how the chains mixed, and how the model fits."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from mcmc_engine.analysis.draws import Array
from mcmc_engine.analysis.goodness import Check
from mcmc_engine.analysis.plots.style import ACCENT, GREY, MAIN, colour, legend, spoken, styled, without_y
from mcmc_engine.analysis.priors import Learned

_RANK_BINS = 20
_HISTOGRAM_BINS = 40
_MOST_TRACE_POINTS = 1000


def posterior(name: str, draws: Array, learned: Learned | None, ax: Axes | None) -> Axes:
    ax = styled(ax, name, "at the mean covariates" if learned and learned.prior.centred else "", grid=None)
    draws = learned.draws if learned else draws[np.isfinite(draws)]
    low, high = np.quantile(draws, [0.001, 0.999])
    if (draws == np.round(draws)).all():  # then each bar holds whole numbers, and as many as the next
        first, width = low - 0.5, np.ceil((high - low + 1) / _HISTOGRAM_BINS)
    else:
        first, width = low, (high - low) / _HISTOGRAM_BINS or 1
    edges = np.arange(first, high + 1.01 * width, width)
    heights = np.histogram(draws, edges)[0] / (draws.size * width)
    ax.stairs(heights, edges, fill=True, color=MAIN, alpha=0.65, label="posterior")
    if learned:
        margin = 0.5 * (high - low) or 1
        grid = np.linspace(max(low - margin, learned.prior.low), min(high + margin, learned.prior.high), 121)
        density = np.diff(learned.prior_share(grid)) / np.diff(grid)
        ax.plot((grid[1:] + grid[:-1]) / 2, density, color=ACCENT, linewidth=1.6, label="prior")
        ax.set_ylim(0, 1.1 * np.clip(density.max(), heights.max(), 3 * heights.max()))
        legend(ax, handlelength=1)
    without_y(ax)
    ax.locator_params(axis="x", nbins=5)
    return ax


def chains(name: str, draws: Array, ax: Axes | None) -> Axes:
    ax = styled(ax, name, "Draw", grid=None)
    shown = np.arange(0, draws.shape[1], -(-draws.shape[1] // _MOST_TRACE_POINTS))
    for chain, values in enumerate(draws):
        ax.plot(shown, values[shown], color=colour(chain), linewidth=0.5, alpha=0.7, rasterized=True)
    ax.margins(x=0)
    return ax


def ranks(name: str, draws: Array, ax: Axes | None) -> Axes:
    """Each chain's share of each slice of the pooled draws (Vehtari et al. 2021)."""
    ax = styled(ax, name, "Rank among all draws", "Chain", grid=None)
    # Ties are broken at random, or a small count would look unmixed.
    order = np.lexsort([np.random.default_rng(0).random(draws.size), draws.ravel()])
    edges = np.linspace(0, draws.size, _RANK_BINS + 1)
    counts = np.array([np.histogram(row, edges)[0] for row in np.argsort(order).reshape(draws.shape)])
    scale = 0.9 / counts.max()
    for chain, row in enumerate(counts):
        ax.stairs(chain + scale * row, edges, baseline=chain, fill=True, color=colour(chain), alpha=0.75)
        ax.axhline(chain + scale * row.mean(), color=GREY, linewidth=0.7, linestyle="--")
    ax.set_yticks(np.arange(len(draws)) + 0.4, map(str, range(len(draws))))
    ax.margins(x=0)
    return ax


def fit(check: Check, ax: Axes | None) -> Axes:
    title = f"{spoken(check.first.name)}: p = {check.p_value:.2f}"
    ax = styled(ax, title, f"Misfit of the data ({check.statistic})", "Misfit of simulated data", grid=None)
    ax.plot(check.observed, check.replicated, ".", color=MAIN, alpha=0.3, markersize=4, rasterized=True)
    both = np.concatenate([check.observed, check.replicated])
    low, high = np.quantile(both[np.isfinite(both)], [0.001, 0.999])
    margin = 0.05 * (high - low) or 1
    ax.plot(*[[low - margin, high + margin]] * 2, color=GREY, linewidth=1)
    ax.set(xlim=(low - margin, high + margin), ylim=(low - margin, high + margin))
    ax.locator_params(nbins=5)
    return ax


def residuals(name: str, table: pd.DataFrame, against: str, ax: Axes | None) -> Axes:
    values, is_normal = table["quantile"].to_numpy(), against == "normal"
    ax = styled(
        ax,
        f"{spoken(name)}: residuals",
        "Normal quantile" if is_normal else "Expected",
        "Quantile residual",
        None,
    )
    if is_normal:
        x, values = ndtri((np.arange(values.size) + 0.5) / values.size), np.sort(values)
        through, slope = (0, 0), 1
    else:
        x = table["expected"].to_numpy()
        through, slope = (x[0], 0), 0
    ax.plot(x, values, ".", color=MAIN, alpha=0.55, markersize=5, rasterized=True)
    ax.set_ylim(min(values.min(), -2) - 0.2, max(values.max(), 2) + 0.2)
    ax.axline(through, slope=slope, color=GREY, linewidth=1)
    ax.locator_params(nbins=5)
    return ax
