"""The look that all plots share, applied to the axes so that the user's own settings stay as they are."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

INK, GREY, LIGHT = "#22303c", "#6b7782", "#dde2e6"
# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
MAIN, ACCENT = COLOURS[:2]
DOTS_AREA = 9000  # in square points, shared among the places of a map

_LONGEST_LABEL = 60
_CONTROL = re.compile("[\x00-\x1f\ufffe\uffff]")


def plain(text: object) -> str:
    """A user's label, which matplotlib would otherwise read as mathematics between dollar signs."""
    shown = _CONTROL.sub(" ", str(text))
    shown = shown if len(shown) <= _LONGEST_LABEL else shown[: _LONGEST_LABEL - 1] + "…"
    return shown.replace("$", r"\$")


def spoken(name: str) -> str:
    """A variable's name as a heading."""
    return name[:1].upper() + name[1:].replace("_", " ")


def colour(place: int) -> str:
    return COLOURS[place % len(COLOURS)]


def styled(ax: Axes | None, title: str = "", x: str = "", y: str = "", grid: Any = "y") -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelcolor=INK, length=3)
    ax.set_axisbelow(True)
    if grid:
        ax.grid(axis=grid, color=LIGHT, linewidth=0.6)
    ax.set_title(plain(title), loc="left", color=INK, fontsize="medium", fontweight="bold")
    ax.set_xlabel(plain(x), color=INK)
    ax.set_ylabel(plain(y), color=INK)
    return ax


def without_y(ax: Axes) -> None:
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)


def thousands() -> FuncFormatter:
    return FuncFormatter(lambda value, _: f"{value:,.10g}")


def label_x(ax: Axes, places: Any, labels: Sequence[str], room: int = 60) -> None:
    """As many labels as fit in about `room` characters, slanted if they are long and must all show."""
    longest = min(max(map(len, labels), default=1), _LONGEST_LABEL) + 1
    slanted = longest > 5 and longest * len(labels) > room
    step = int(np.ceil(len(labels) * (4 if slanted else longest) / room)) or 1
    turn: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    if slanted and len(labels[::step]) > 12:
        turn = {"rotation": 90, "fontsize": "small"}
    ax.set_xticks(places[::step], [plain(label) for label in labels[::step]], **turn)


def intervals(ax: Axes, places: Any, low: Any, median: Any, high: Any, **keywords: Any) -> None:
    style: dict[str, Any] = {"fmt": "o", "markersize": 4.5, "color": MAIN, "elinewidth": 1.4} | keywords
    ax.errorbar(places, median, [np.subtract(median, low), np.subtract(high, median)], **style)


def legend(ax: Axes, **keywords: Any) -> None:
    ax.legend(**{"frameon": False, "fontsize": "small", "title_fontsize": "small", **keywords})
