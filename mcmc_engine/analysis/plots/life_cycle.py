"""Pictures of a life cycle, and of what follows from it."""

import math
from collections import Counter

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from mcmc_engine.analysis.draws import interval_columns
from mcmc_engine.analysis.plots.style import (
    ACCENT,
    COLOURS,
    GREY,
    INK,
    LIGHT,
    MAIN,
    colour,
    legend,
    plain,
    styled,
    thousands,
)
from mcmc_engine.parts.life_cycle.structure import LifeCycle

_KINDS = {
    "move": (MAIN, "-", "moves"),
    "birth": (ACCENT, "--", "births"),
    "arrival": (COLOURS[2], ":", "arrivals"),
}
_RADIUS, _LOOP = 0.2, 0.26  # of a stage's box and of a loop, where stages stand 1 apart


def graph(cycle: LifeCycle, ax: Axes | None = None) -> Axes:
    """The stages in a row. Numbered flows arch above it to the right, and below it to the left."""
    ax = styled(ax, "The life cycle", grid=None)
    size, seen = len(cycle.stages), Counter[tuple[int | None, int]]()
    font = min(10.0, 700 / ((size + 0.6) * (max(map(len, cycle.stages)) + 4)))
    boxes = []
    for place, name in enumerate(cycle.stages):
        fill = LIGHT if place in cycle.counted.stages else "white"
        box = {"boxstyle": "round,pad=0.6", "facecolor": fill, "edgecolor": INK}
        boxes.append(
            ax.text(place, 0, plain(name), ha="center", va="center", bbox=box, fontsize=font, zorder=3)
        )
    heights = [0.6]
    for number, flow in enumerate(cycle.flows, 1):
        shade, dashes, _ = _KINDS[flow.kind]
        x, y = _path(flow.source, flow.target, seen[flow.source, flow.target])
        seen[flow.source, flow.target] += 1
        ax.plot(x[:-1], y[:-1], color=shade, linestyle=dashes, linewidth=1.3)
        ends = (x[-2], y[-2]), (x[-1], y[-1])
        ax.add_patch(
            FancyArrowPatch(
                *ends, arrowstyle="-|>", mutation_scale=12, color=shade, shrinkA=0, shrinkB=0, zorder=4
            )
        )
        at = 0 if flow.source is None else len(x) // 2
        badge = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": shade}
        ax.text(x[at], y[at], str(number), ha="center", va="center", fontsize=7.5, color=INK, bbox=badge)
        heights.append(np.abs(y).max() + 0.1)
    for kind, (shade, dashes, name) in _KINDS.items():
        if any(flow.kind == kind for flow in cycle.flows):
            ax.plot([], [], color=shade, linestyle=dashes, label=name)
    ax.set(xlim=(-0.6, size - 0.3), ylim=(-max(heights), max(heights)))
    ax.set_axis_off()
    legend(ax, loc="upper left")
    return ax


def _path(source: int | None, target: int, earlier: int) -> tuple[np.ndarray, np.ndarray]:
    """From the edge of one box to that of another. earlier flows between the same two push it outwards."""
    along, edge = np.linspace(0, 1, 41), 0.11
    if source is None:
        return target + (0.3 + 0.12 * earlier) * (1 - along) + 0.08, -edge - 0.4 * (1 - along)
    arch = np.sin(math.pi * along)
    if source == target:
        swell = _LOOP * (1 + 0.6 * earlier)
        x = (
            target
            + 0.1
            + 0.06 * (2 * along - 1)
            - 0.3 * swell * np.sin(2 * math.pi * along)
            + 0.3 * swell * arch
        )
        return x, edge + 1.2 * swell * arch
    side, span = math.copysign(1, target - source), abs(target - source)
    start, stop = source + side * _RADIUS / (1 + span), target - side * _RADIUS / (1 + span)
    return start + (stop - start) * along, side * (edge + (0.2 * span - 0.1 + 0.14 * earlier) * arch)


def ranked(table: pd.DataFrame, title: str, x: str, ax: Axes | None = None) -> Axes:
    """Medians and 95% intervals of a table's rows, the largest at the top."""
    ax, table = styled(ax, title, x, grid="x"), table.sort_values("q50")
    places, median = np.arange(len(table)), table["q50"]
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.errorbar(median, places, xerr=[median - table["q2.5"], table["q97.5"] - median], fmt="o", color=MAIN)
    ax.set_yticks(places, list(map(plain, table["of"])))
    ax.set_ylim(-0.6, len(table) - 0.4)
    return ax


def futures(by_year: pd.DataFrame, column: str, title: str, ax: Axes | None = None) -> Axes:
    """One line for each scenario. The median has its interval, which the table's other quantiles give."""
    ax = styled(ax, title, "Year")
    low, high = interval_columns(by_year.columns)
    lines, names = [], []
    for place, (name, rows) in enumerate(by_year.groupby("scenario", sort=False)):
        shade = colour(place - 1) if place else GREY
        lines += ax.plot(rows["year"], rows[column], color=shade)
        names.append(plain(name))
        if column == "q50":
            ax.fill_between(rows["year"], rows[low], rows[high], color=shade, alpha=0.12, linewidth=0)
    ax.xaxis.get_major_locator().set_params(integer=True, nbins=6)  # type: ignore[call-arg]
    ax.yaxis.set_major_formatter(thousands())
    ax.set_ylim(bottom=0)
    legend(ax, handles=lines, labels=names)
    return ax
