"""Pictures of the terms that vary with a time, a place or a covariate."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from mcmc_engine.analysis.draws import Array, pooled
from mcmc_engine.analysis.plots.style import (
    COLOURS,
    DOTS_AREA,
    GREY,
    colour,
    label_x,
    legend,
    plain,
    spoken,
    styled,
)
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.parameters import Parameters
from mcmc_engine.terms.located import LocatedTerm
from mcmc_engine.terms.smooth import Smooth

_DRAWS = 1000
_CURVE_POINTS = 80
_MOST_BANDS = 4
_EFFECT = "Effect, on the link scale"


def drawn_terms(parameters: Parameters) -> dict[str, dict[str, LocatedTerm | Smooth]]:
    """By rate and name."""
    found = {
        rate.name: {term.name: term for term in rate.terms if isinstance(term, LocatedTerm | Smooth)}
        for rate in parameters.rates.values()
    }
    return {rate: terms for rate, terms in found.items() if terms}


def is_field(term: LocatedTerm | Smooth) -> bool:
    return isinstance(term, LocatedTerm) and term.points.shape[1] > 1


def term_picture(
    trace: Posterior, rate: str, term: LocatedTerm | Smooth, level: str | None, ax: Axes | None
) -> Axes:
    """level chooses one of those of `by`. A map has room for only one."""
    effects, names = term.stored(partial(pooled, trace, most=_DRAWS)), term.rows.copies
    if level is not None or is_field(term):
        effects, names = effects[:, [names.index(level or names[0])]], [level or names[0]]
    title = f"{spoken(rate)}: {term.name}" + (f", {names[0]}" if len(names) == 1 and names[0] else "")
    axes = [argument.text for argument in term.rows.spec.arguments]
    if isinstance(term, Smooth):
        x = np.linspace(term.low, term.high, _CURVE_POINTS)
        curves = term.curves(effects.reshape(-1, term.size), x).reshape(*effects.shape[:2], -1)
        return _curves(
            styled(ax, title, axes[0], "Departure from a line, on the link scale"), x, curves, names
        )
    if is_field(term):
        return _field(
            styled(ax, title, axes[0], axes[1], grid=None), term.points, np.median(effects[:, 0], axis=0)
        )
    ax, times = styled(ax, title, axes[0], _EFFECT), term.points[:, 0]
    if list(term.levels) != [f"{time:.15g}" for time in times]:
        label_x(ax, times, term.levels, room=44)
    elif (times % 1 == 0).all():
        ax.locator_params(axis="x", integer=True, nbins=6)
    if not term.is_fitted[-1]:
        ax.axvspan(times[term.is_fitted][-1], times[-1], color=GREY, alpha=0.12, linewidth=0)
    return _curves(ax, times, effects, names)


def _curves(ax: Axes, x: Array, draws: Array, names: list[str]) -> Axes:
    """draws is (draw, curve, x). Many curves are drawn by their medians alone."""
    ax.axhline(0, color=GREY, linewidth=0.8)
    for k, (low, median, high) in enumerate(
        np.quantile(draws, [0.025, 0.5, 0.975], axis=0).transpose(1, 0, 2)
    ):
        if len(names) <= _MOST_BANDS:
            ax.fill_between(x, low, high, color=colour(k), alpha=0.18, linewidth=0)
        ax.plot(
            x,
            median,
            color=colour(k),
            linewidth=1.8 if len(names) <= _MOST_BANDS else 1,
            label=plain(f" {names[k]}"),
        )
    if 1 < len(names) <= len(COLOURS):
        legend(ax)
    return ax


def _field(ax: Axes, points: Array, medians: Array) -> Axes:
    size = float(np.clip(DOTS_AREA / len(points), 2, 60))
    dots = ax.scatter(
        points[:, 0],
        points[:, 1],
        size,
        medians,
        cmap="RdBu_r",
        norm=CenteredNorm(),
        rasterized=len(points) > 1500,
    )
    dots.set(edgecolor=GREY, linewidth=0.3 if size > 10 else 0)
    ax.set_aspect("equal", "datalim")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=4)
    ax.figure.colorbar(dots, ax=ax, label="Median effect", shrink=0.8).ax.spines[:].set_visible(False)
    return ax
