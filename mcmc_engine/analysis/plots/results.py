"""Pictures of what was found: series, maps, and the effects of covariates and of random terms."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from mcmc_engine.analysis.draws import Array, pooled
from mcmc_engine.analysis.plots.checks import posterior
from mcmc_engine.analysis.plots.style import (
    ACCENT,
    GREY,
    INK,
    MAIN,
    colour,
    intervals,
    label_x,
    legend,
    plain,
    spoken,
    styled,
    thousands,
)
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.prediction import at_typical_values, covariates_in, observed_values
from mcmc_engine.analysis.timing import timing
from mcmc_engine.inputs.design import Design
from mcmc_engine.parameters import Parameters, Rate
from mcmc_engine.parts.results import Series

_GRID_POINTS = 60
_MOST_CURVES = 4
_MOST_NAMED_LEVELS = 30
_MOST_VECTOR_MARKS = 1500  # more marks than this are drawn as an image, to keep a page small


def series(trace: Posterior, picture: Series, ax: Axes | None) -> Axes:
    ((axis, labels),) = trace.variable(picture.variable).dimensions.items()
    labels, times = list(labels), timing(trace, axis, labels).times
    ax = styled(ax, picture.title, spoken(axis), spoken(picture.variable))
    low, lower, median, upper, high = np.quantile(
        pooled(trace, picture.variable), [0.025, 0.25, 0.5, 0.75, 0.975], 0
    )
    if len(labels) == 1:
        intervals(ax, times, low, median, high, label="median and 95% interval")
    else:
        ax.plot(times, median, "o-", color=MAIN, markersize=4, linewidth=1.8, label="median", zorder=3)
        ax.fill_between(times, lower, upper, color=MAIN, alpha=0.25, linewidth=0)
        ax.fill_between(times, low, high, color=MAIN, alpha=0.15, linewidth=0, label="50% and 95% intervals")
    place = dict(zip(labels, times))
    points = np.array([(place[label], value) for label, value in picture.points if label in place])
    if points.size:
        ax.plot(
            *points.T,
            "D",
            color=ACCENT,
            markersize=3.5,
            alpha=0.85,
            label=plain(picture.points_name),
            zorder=4,
        )
    if picture.forecast_from in labels[1:]:
        first = labels.index(picture.forecast_from)
        ax.axvspan(
            times[first - 1 : first + 1].mean(),
            times[-1],
            color=GREY,
            alpha=0.12,
            linewidth=0,
            label="forecast",
        )
    is_narrow = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi < 4.5
    label_x(ax, times, labels, room=40 if is_narrow else 80)
    bottom = min(0, low.min())
    ax.set_ylim(bottom, bottom + (1.25 if is_narrow else 1.14) * (ax.get_ylim()[1] - bottom))
    ax.yaxis.set_major_formatter(thousands())
    legend(ax, loc="upper right", ncols=2 if is_narrow else 4, borderaxespad=0)
    return ax


def estimate(trace: Posterior, name: str, ax: Axes | None) -> Axes:
    """A scalar's posterior, with its median and 95% interval marked."""
    draws = pooled(trace, name).astype(float)
    ax = posterior(spoken(name), draws, None, ax)
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975])
    ax.axvline(median, color=INK, linewidth=1.5, label="median")
    ax.axvspan(low, high, color=MAIN, alpha=0.1, linewidth=0, label="95% interval", zorder=0)
    ax.xaxis.set_major_formatter(thousands())
    legend(ax)
    return ax


def plottable_covariates(design: Design) -> list[str]:
    return covariates_in(design, design.formula.factors)


def splitting_factor(design: Design, covariate: str) -> str | None:
    """Another factor with few enough levels to draw a curve for each."""
    others = (name for name in plottable_covariates(design) if name != covariate)
    return next((name for name in others if 1 < len(design.levels(name) or ()) <= _MOST_CURVES), None)


def effect(trace: Posterior, rate: Rate, covariate: str, ax: Axes | None) -> Axes:
    design, quantity = rate.design, spoken(trace.model.quantity_of(rate.name))
    ax = styled(ax, f"{quantity} by {covariate}", covariate, quantity)
    levels, observed = design.levels(covariate), observed_values(design, covariate)
    grid = levels or observed.min() + (observed.max() - observed.min()) * np.linspace(0, 1, _GRID_POINTS)
    split = splitting_factor(design, covariate) if not levels or len(levels) > _MOST_CURVES else None
    groups = (split and design.levels(split)) or [""]
    for place, group in enumerate(groups):
        summary = at_typical_values(trace, rate, {covariate: grid, **({split: group} if split else {})})
        low, median, high = summary[["q2.5", "q50", "q97.5"]].to_numpy().T
        if levels:
            shifted = np.arange(len(levels)) + 0.25 * (place - (len(groups) - 1) / 2)
            intervals(ax, shifted, low, median, high, color=colour(place), label=plain(f" {group}"))
        else:
            ax.fill_between(grid, low, high, color=colour(place), alpha=0.18, linewidth=0)
            ax.plot(grid, median, color=colour(place), linewidth=1.8, label=plain(f" {group}"))
    if levels:
        label_x(ax, np.arange(len(levels)), levels, room=44)
        ax.set_xlim(-0.6, len(levels) - 0.4)
    else:
        _rug(ax, observed)
    if split:
        legend(ax, title=plain(split))
    if rate.link != "identity":
        top = ax.get_ylim()[1]
        ax.set_ylim(0, 1 if rate.link == "logit" and top > 0.5 else top)
    ax.yaxis.set_major_formatter(thousands())
    return ax


def _rug(ax: Axes, values: Array) -> None:
    distinct = np.unique(values)
    shown = distinct[:: -(-distinct.size // 200)]
    ax.vlines(shown, 0, 0.025, transform=ax.get_xaxis_transform(), color=INK, alpha=0.4, linewidth=0.7)
    if values.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        ax.locator_params(axis="x", nbins=6, integer=bool((distinct == np.round(distinct)).all()))


class Effects(NamedTuple):
    """Random effects that share an sd, and where they stand in their variable."""

    title: str
    variable: str
    first: int
    levels: list[str]


def stored_effects(parameters: Parameters) -> dict[str, dict[str, Effects]]:
    """By rate and term; for effects outside any formula, by variable and axes."""
    found: dict[str, dict[str, Effects]] = {}
    rate_of = {term: rate.name for rate in parameters.rates.values() for term in rate.terms}
    for term in parameters.terms:
        for name, variable, first, levels in term.effect_sets():
            if term in rate_of:
                owner, title = rate_of[term], f"{spoken(rate_of[term])}: effects of {name}"
            else:
                owner, title = variable, spoken(variable)
            found.setdefault(owner, {})[name] = Effects(title, variable, first, levels)
    return found


def random_effects(trace: Posterior, term: str, effects: Effects, ax: Axes | None) -> Axes:
    """Few levels stay in their order, with their names. Many are sorted by size."""
    levels, draws = effects.levels, pooled(trace, effects.variable, 2000)
    draws = draws.reshape(len(draws), -1)[:, effects.first : effects.first + len(levels)]
    summary, places = np.quantile(draws, [0.025, 0.5, 0.975], axis=0), np.arange(len(levels))
    named = len(levels) <= _MOST_NAMED_LEVELS
    x = term if named else f"{len(levels):,} levels of {term}, in order of effect"
    ax = styled(ax, effects.title, x, "Effect, on the link scale")
    ax.axhline(0, color=GREY, linewidth=0.8)
    if named:
        intervals(ax, places, *summary)
        label_x(ax, places, levels, room=4 * _MOST_NAMED_LEVELS if len(levels) > 12 else 48)
    else:
        low, median, high = summary[:, np.argsort(summary[1])]
        as_image = len(levels) > _MOST_VECTOR_MARKS
        ax.vlines(places, low, high, color=MAIN, alpha=0.35, linewidth=1, rasterized=as_image)
        ax.plot(places, median, ".", color=MAIN, markersize=3, rasterized=as_image)
        ax.set_xticks([])
    return ax
