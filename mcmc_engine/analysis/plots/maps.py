"""Maps: of sites as dots, and of cells as pixels or squares."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize, PowerNorm
from matplotlib.figure import Figure

from mcmc_engine.analysis.draws import Array
from mcmc_engine.analysis.lattice import lattice_of
from mcmc_engine.analysis.plots.style import ACCENT, DOTS_AREA, GREY, LIGHT, plain, styled, thousands
from mcmc_engine.parts.results import Maps

VIEWS = ("median", "low", "high", "width")
_SHOWN_TIMES = 4
_BRIGHTEST = 0.995  # the quantile at which the colours end, so that one wild cell does not wash out the rest
_SKEWED = 0.25  # of that end, for the median cell


def shown_times(picture: Maps) -> Array:
    return np.unique(np.linspace(0, len(picture.times) - 1, _SHOWN_TIMES).round().astype(int))


def cell_map(picture: Maps, time: int, show: str, ax: Axes | None) -> Axes:
    """One colour scale serves all times. It follows the square root if a few cells hold most animals."""
    values = picture.high - picture.low if show == "width" else getattr(picture, show)
    finite = values[np.isfinite(values)]
    bottom, top = min(0, finite.min(initial=0)), np.quantile(finite, _BRIGHTEST) if finite.size else 1
    is_skewed = finite.size and np.median(finite) < _SKEWED * top
    scale = PowerNorm(0.5 if is_skewed else 1.0, bottom, top if top > bottom else bottom + 1)
    tail = 50 * (1 - picture.level)
    meaning = {
        "median": "median",
        "low": f"{tail:.3g}% limit",
        "high": f"{100 - tail:.3g}% limit",
        "width": f"width of {100 * picture.level:.3g}% interval",
    }
    is_timeless = list(picture.times) in ([""], ["1"])
    ax = styled(ax, meaning[show].capitalize() if is_timeless else picture.times[time], grid=None)
    drawn = _paint(ax, picture, values[time], cmap="magma_r" if show == "width" else "YlGnBu", norm=scale)
    west, east, south, north = *ax.get_xlim(), *ax.get_ylim()
    is_wide = east - west > 1.4 * (north - south) * float(ax.get_aspect())
    bar = ax.figure.colorbar(
        drawn,
        ax=ax,
        label=meaning[show],
        location="bottom" if is_wide else "right",
        shrink=0.75,
        aspect=28,
        extend="max",
        format=thousands(),
    )
    if is_skewed:
        bar.set_ticks(_round_ticks(scale))
    bar.ax.tick_params(labelsize="x-small")
    bar.ax.spines[:].set_visible(False)
    return ax


def _round_ticks(scale: PowerNorm) -> list[float]:
    """About evenly spaced along the bar, which on this scale even numbers are not."""
    even = np.asarray(scale.inverse(np.linspace(0, 0.97, 5)))
    return sorted(tick for tick in {float(f"{value:.1g}") for value in even} if scale(tick) <= 1)


def outside_map(picture: Maps, ax: Axes | None) -> Axes:
    assert picture.outside is not None
    ax = styled(ax, "Outside the surveyed range, in orange", grid=None)
    _paint(ax, picture, picture.outside * 1.0, cmap=ListedColormap([LIGHT, ACCENT]), norm=Normalize(0, 1))
    return ax


def _paint(ax: Axes, picture: Maps, values: Array, **colours: Any) -> Any:
    drawn: Any
    if picture.are_sites:
        order, size = np.argsort(values), np.clip(DOTS_AREA / values.size, 4, 70)
        x, y = picture.x[order], picture.y[order]
        drawn = ax.scatter(
            x, y, size, values[order], edgecolors=GREY, linewidths=0.3, rasterized=True, **colours
        )
    elif lattice := lattice_of(picture.x, picture.y):
        drawn = ax.imshow(lattice.image(values), extent=lattice.extent, interpolation_stage="data", **colours)
        ax.use_sticky_edges = False
    else:
        drawn = PolyCollection(
            _squares(picture), array=values, edgecolors="face", linewidths=0.3, rasterized=True, **colours
        )
        ax.add_collection(drawn)
    ax.margins(0.03)
    ax.autoscale_view()
    ax.set_aspect(1 / max(np.cos(np.radians(picture.y.mean())), 0.1) if picture.in_degrees else 1.0)
    ax.locator_params(nbins=3)
    ax.xaxis.set_major_formatter(thousands())
    ax.yaxis.set_major_formatter(thousands())
    ax.tick_params(labelsize="x-small")
    return drawn


def _squares(picture: Maps) -> Any:
    """As wide as the gap to a cell's fourth neighbour, so that a slanted or uneven grid shows no holes."""
    from scipy.spatial import KDTree

    centres = np.column_stack([picture.x, picture.y])
    neighbour = 4 if len(centres) > 25 else 1
    gaps = KDTree(centres).query(centres[:: -(-len(centres) // 2000)], [neighbour + 1])[0]
    side = np.median(gaps) if len(centres) > 1 else 1.0
    return centres[:, None] + side / 2 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])


def height_over_width(picture: Maps) -> float:
    """Within what suits a page."""
    return float(np.clip(np.ptp(picture.y) / np.ptp(picture.x), 0.3, 1.2)) if np.ptp(picture.x) else 1.0


def map_figure(picture: Maps) -> Figure:
    """Medians beside their uncertainty, for a file of its own."""
    times = shown_times(picture)
    figure = Figure((12, 0.6 + times.size * (1.3 + 4.6 * height_over_width(picture))), layout="compressed")
    figure.suptitle(plain(picture.title), x=0.01, ha="left", fontweight="bold")
    for time, row in zip(times, figure.subplots(times.size, 2, squeeze=False)):
        for show, ax in zip(("median", "width"), row):
            cell_map(picture, time, show, ax)
    return figure
