"""What a headline covers, and why the sites' trend may differ from the model's."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mcmc_engine.analysis.derived import Quantities, derive, trend_along
from mcmc_engine.analysis.landscape.from_rates import FromRates, settled_by_axes
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.prediction import read_new_rows, typical_values
from mcmc_engine.errors import InputError, listed
from mcmc_engine.parts.predicted_abundance import PredictedAbundance

_PER_AREA = re.compile(r"\bper (\w+²|ha|hectare)(?!\w)")
_PLACES = {"site": "at", "cell": "in"}
# Two trends are worth explaining if they differ by this share of the sites' sd, and by this many points.
_APART_SDS, _APART_POINTS = 0.5, 0.2


def scope_of(trace: Posterior, name: str) -> str:
    """Such as "at the 267 sites" for a total, or "per km²" for a density; empty for all else."""
    variables = trace.model.variables
    own = next((variable for variable in variables if variable.name == name), None)
    if own and (unit := _PER_AREA.search(own.description)):
        return unit[0]
    if "total" not in name:
        return ""
    for variable in variables:
        for axis in _PLACES.keys() & variable.dimensions.keys():
            count = len(variable.dimensions[axis])
            return (
                f"{_PLACES[axis]} the {count:,} {axis}s" if count > 1 else f"{_PLACES[axis]} the one {axis}"
            )
    return ""


def signed_percent(value: float) -> str:
    return f"{value:+.1f}%".replace("-", "−")


def _typical_trend(trace: Posterior, rule: PredictedAbundance, ends: Sequence[str]) -> pd.Series:
    """That of a site with typical covariates, and no random effects."""
    typical = {
        name: value
        for rate in rule.every_rate
        for name, value in typical_values(rate.design).items()
        if settled_by_axes(rule, rate, name) is None
    }
    source = FromRates(trace, rule, read_new_rows(typical or {"row": 1}), "zero", realised=False)
    series = np.hstack([block.animals for block in source.blocks()])
    ((axis, labels),) = rule.axes.items()
    series = np.broadcast_to(series, (len(series), len(labels))).reshape(trace.chains, -1, len(labels))
    return (
        trend_along(trace, Quantities({"": series}, {axis: list(labels)}, "A site"), axis, list(ends))
        .table(0.95)
        .iloc[0]
    )


def trend_explanation(trace: Posterior, variable: str, ends: Sequence[str]) -> str:
    """Empty where the two trends agree, or the model has none of its own."""
    rule = trace.model.predicted_abundance()
    if not isinstance(rule, PredictedAbundance) or not rule.has_expectation or len(rule.axes) != 1:
        return ""
    try:
        typical = _typical_trend(trace, rule, ends)
    except InputError:  # as where a formula is undefined at the typical values
        return ""
    table = derive(trace, variable, between=ends, trend=True).table(0.95)
    sites = table.iloc[0]
    if abs(sites["q50"] - typical["q50"]) < max(_APART_SDS * sites["sd"], _APART_POINTS):
        return ""
    opening = (
        f"The total {scope_of(trace, variable)} changes by {signed_percent(sites['q50'])} a "
        f"{table.attrs['step']}."
    )
    if typical["sd"] < 1e-9 and abs(typical["q50"]) < 1e-9:
        return (
            f"{opening} The model itself has no trend, so it pulls each {next(iter(rule.axes))} towards "
            "the same level, and the true change may be larger. To estimate it, put time in the formula."
        )
    low, median, high = (signed_percent(typical[q]) for q in ("q2.5", "q50", "q97.5"))
    return (
        f"{opening} The model's own trend, for a typical site, is {median} ({low} to {high}). "
        f"{' '.join(_reasons(rule))} Quote the first for these sites, and the second for a typical one."
    )


def _reasons(rule: PredictedAbundance) -> list[str]:
    reasons = []
    terms = [each.name for rate in rule.rates for term in rate.random_terms for each in term.effect_sets()]
    if terms:
        reasons.append(
            f"The total includes the random effects ({listed(dict.fromkeys(terms))}), which the "
            "model's trend leaves out, and the sites with most animals weigh most in it."
        )
    covariates = [
        name
        for rate in rule.rates
        for name in typical_values(rate.design)
        if settled_by_axes(rule, rate, name) is None
    ]
    if covariates:
        reasons.append(
            f"Each site has its own {listed(dict.fromkeys(covariates))}, which the typical site holds fixed."
        )
    return [
        *reasons,
        "The total also follows the counts wherever they depart from the model, if only by chance.",
    ]
