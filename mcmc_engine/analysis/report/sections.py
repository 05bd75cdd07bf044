"""What the report shows, in the order that a manager needs it."""

import itertools
from collections.abc import Sequence

import pandas as pd

from mcmc_engine.analysis.derived import derive
from mcmc_engine.analysis.goodness import CHECK_DRAWS, Checks
from mcmc_engine.analysis.landscape.totals import Landscape
from mcmc_engine.analysis.outputs import readable_probability
from mcmc_engine.analysis.plots import Plots, community, curves, learned_by_name, pictures_of, results
from mcmc_engine.analysis.plots.style import spoken
from mcmc_engine.analysis.plots.terms import drawn_terms, is_field
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.report import places, tables
from mcmc_engine.analysis.report.blocks import (
    Block,
    Gallery,
    KeyFigure,
    Section,
    Text,
    sections_of,
)
from mcmc_engine.analysis.report.headlines import scope_of, signed_percent, trend_explanation
from mcmc_engine.analysis.timing import in_order_of_time
from mcmc_engine.errors import InputError
from mcmc_engine.parts.curves import Curve
from mcmc_engine.parts.results import Maps, Series
from mcmc_engine.variables import Variable

_LEAST_KEY_FIGURES, _MOST_KEY_FIGURES = 3, 4  # average rates make up the least
_MOST_PRIORS = 12
_MOST_CHAIN_PLOTS = 4
_MOST_EFFECTS = 24


def findings(
    trace: Posterior, derived: Sequence[pd.DataFrame], landscape: Landscape | None
) -> tuple[list[KeyFigure], list[Section]]:
    averages = tables.average_rates(trace)
    contents: dict[str, Sequence[Block]] = {
        "Estimates": _estimates(trace, derived),
        "The whole landscape": places.landscape_blocks(landscape) if landscape else [],
        "Maps": [places.gallery(each) for each in trace.once(pictures_of) if isinstance(each, Maps)],
        "Detection": _detection(trace),
        "Rates and covariates": _rates(trace, averages),
        "Does the model fit?": _fit(trace),
        "What the data added": _priors(trace),
        "Did the sampler converge?": _convergence(trace),
    }
    figures = [*places.key_figures(landscape), *_key_figures(trace, averages)][:_MOST_KEY_FIGURES]
    return figures, sections_of(contents)


def _series(trace: Posterior) -> list[Series]:
    return [picture for picture in trace.once(pictures_of) if isinstance(picture, Series)]


def _main_series(trace: Posterior) -> Series | None:
    return next(iter(_series(trace)), None)


def _headline_variables(trace: Posterior) -> list[Variable]:
    return [variable for variable in trace.model.variables if variable.headline]


def _surveyed(trace: Posterior, series: Series) -> tuple[str, list[str]]:
    """A series' axis, and its labels before any forecast, in order of time."""
    ((axis, labels),) = trace.variable(series.variable).dimensions.items()
    surveyed = list(itertools.takewhile(lambda label: label != series.forecast_from, labels))
    return axis, in_order_of_time(trace, axis, surveyed)


def _forecast_labels(trace: Posterior, variable: Variable) -> Sequence[str]:
    if series := _main_series(trace):
        axis, surveyed = _surveyed(trace, series)
        if list(variable.dimensions) == [axis]:
            return variable.dimensions[axis][len(surveyed) :]
    return ()


def _has_trend(trace: Posterior, series: Series) -> bool:
    summary = trace.summary(series.variable)
    return (
        len(_surveyed(trace, series)[1]) > 1
        and summary["sd"].max() > 0
        and trace.file.read(series.variable).min() >= 0
    )


def _key_figures(trace: Posterior, averages: pd.DataFrame) -> list[KeyFigure]:
    figures = []
    if series := _main_series(trace):
        axis, labels = _surveyed(trace, series)
        when = labels[-1] if len(labels[-1]) > 3 else f"{axis} {labels[-1]}"
        title = f"{series.title} {scope_of(trace, series.variable)}".strip()
        figures.append(
            tables.key_figure(
                f"{title}, {when}", trace.summary(series.variable).loc[f"{series.variable}[{labels[-1]}]"]
            )
        )
        if _has_trend(trace, series):
            ends = labels[0], labels[-1]
            table = derive(trace, series.variable, between=ends, trend=True).table(0.95)
            trend = table.iloc[0]
            low, median, high = (signed_percent(trend[q]) for q in ("q2.5", "q50", "q97.5"))
            name = f"Trend per {table.attrs['step']} {scope_of(trace, series.variable)}".strip()
            figures += [
                KeyFigure(name, median, f"95% interval {low} to {high}"),
                KeyFigure(
                    "Probability of decline",
                    readable_probability(trend["p_decline"]),
                    "that the trend is downward",
                ),
            ]
    scalars = (variable.name for variable in _headline_variables(trace) if not variable.dimensions)
    figures += [
        tables.key_figure(f"{spoken(name)} {scope_of(trace, name)}".strip(), trace.summary(name).iloc[0])
        for name in scalars
    ]
    probabilities = [name for name in averages.index if trace.model.parameters.rates[name].link == "logit"]
    for name in probabilities[: max(_LEAST_KEY_FIGURES - len(figures), 0)]:
        figures.append(tables.key_figure(f"Average {name.replace('_', ' ')}", averages.loc[name]))
    return figures


def _estimates(trace: Posterior, derived: Sequence[pd.DataFrame]) -> list[Block]:
    lead = (
        "Each estimate is a posterior median. Given the model, the truth lies in its interval with "
        "probability 0.95."
    )
    gallery, lesser, variables = Gallery("wide"), Gallery("half"), _headline_variables(trace)
    if species := community.species_of(trace):
        gallery.add("All species", community.all_species, trace, height=max(2.6, 1 + 0.17 * len(species)))
    for series in _series(trace):
        (lesser if gallery.images else gallery).add(
            f"{series.title}, with intervals", results.series, trace, series
        )
    scalars = [variable for variable in variables if not variable.dimensions]
    if scalars and gallery.is_empty:
        name, gallery.caption = scalars[0].name, "The taller the bar, the more probable the value."
        gallery.add(f"The posterior of {name}", results.estimate, trace, name, height=2.6)
    blocks: list[Block] = [Text(lead), gallery, tables.scalars_table(trace, "The population", scalars)]
    main = _main_series(trace)
    if main and _has_trend(trace, main):
        blocks.append(tables.derived_table(_change_and_trend(trace, main)))
        labels = _surveyed(trace, main)[1]
        blocks.append(Text(trend_explanation(trace, main.variable, (labels[0], labels[-1]))))
    if species and len(community.surveyed_periods(trace)) > 1:
        blocks.append(tables.derived_table(community.species_trends(trace)))
    blocks += [*map(tables.derived_table, derived), lesser]
    foremost = [main.variable] if main else [variable.name for variable in variables]
    for variable in sorted(variables, key=lambda variable: variable.name not in foremost):
        if variable.dimensions:
            table = tables.variable_table(trace, variable, _forecast_labels(trace, variable))
            table.folded |= variable.name not in foremost
            blocks.append(table)
    return blocks


def _change_and_trend(trace: Posterior, series: Series) -> pd.DataFrame:
    axis, labels = _surveyed(trace, series)
    parts = [
        derive(trace, series.variable, between=(labels[0], labels[-1]), trend=trend).table(0.95)
        for trend in (False, True)
    ]
    table = pd.concat(parts).query("quantity != 'ratio'")
    note = (
        "Difference and change compare the two ends. The trend is a line through the logarithm of every "
        f"{axis}."
    )
    table.attrs = {
        "step": parts[1].attrs["step"],
        "title": f"Change from {axis} {labels[0]} to {labels[-1]}",
        "note": " ".join([note, *(p.attrs["note"] for p in parts)]),
    }
    return table


def _detection(trace: Posterior) -> list[Block]:
    blocks: list[Block] = []
    for picture in trace.once(pictures_of):
        if isinstance(picture, Curve):
            gallery = Gallery("wide", picture.caption)
            gallery.add(picture.title, curves.curve, picture)
            blocks.append(gallery)
    return blocks


def _rates(trace: Posterior, averages: pd.DataFrame) -> list[Block]:
    parameters = trace.model.parameters
    rates = [parameters.rates[name] for name in averages.index]
    effects = Gallery(
        "half",
        "Medians and 95% intervals, with other covariates at typical values and random effects at zero. "
        "Ticks along the bottom mark the values in the data.",
    )
    pairs = [(rate.name, name) for rate in rates for name in results.plottable_covariates(rate.design)]
    for name, covariate in pairs[:_MOST_EFFECTS]:
        try:
            effects.add(f"{spoken(name)} against {covariate}", trace.once(Plots).effect, name, covariate)
        except InputError:  # as with log(a - b), where a varies and b stays
            effects.caption += (
                f" {spoken(name)} is undefined at some values of {covariate}, so that is not drawn."
            )
    random = Gallery("half", "How far each level stands from the average, with its 95% interval.")
    for name, terms in results.stored_effects(parameters).items():
        for term, stored in terms.items():
            random.add(stored.title, trace.once(Plots).random_effects, name, term)
    structured = Gallery("half", "What varies with time, place or a covariate. Bands are 95% intervals.")
    for name, drawn in drawn_terms(parameters).items():
        for term, each in drawn.items():
            for level in each.rows.copies[:_MOST_EFFECTS] if is_field(each) else [""]:
                structured.add(
                    f"{spoken(name)}: {term} {level}", trace.once(Plots).term, name, term, level or None
                )
    coefficients = {rate.coefficients.name for rate in parameters.rates.values()}
    others = [
        p.variable for p in parameters.all.values() if p.variable.headline and p.name not in coefficients
    ]
    return [
        tables.rates_table(averages),
        effects,
        tables.coefficients_table(trace, rates),
        tables.scalars_table(trace, "Other parameters", others),
        structured,
        random,
    ]


def _fit(trace: Posterior) -> list[Block]:
    checks = trace.once(Checks, CHECK_DRAWS)
    if not checks:
        return [Text("This model offers no check of its fit.")]
    gallery = Gallery(
        "half",
        "Left: each point is one posterior draw. If the model fits, the cloud straddles the line; below "
        "it, the real data fit worse than simulated data. Right: if it fits, the residuals follow the "
        "line, or lie flatter where it has a parameter for nearly every observation.",
    )
    for name in checks:
        gallery.add(f"Predictive check of {name}", trace.once(Plots).fit, name, height=2.7)
        if checks[name].first.has_residuals:
            gallery.add(f"Residuals of {name}", trace.once(Plots).residuals, name, height=2.7)
    return [Text(checks.conclusion()), tables.fit_table(trace), gallery]


def _priors(trace: Posterior) -> list[Block]:
    learned = trace.once(learned_by_name)
    least_informed = sorted(learned, key=lambda name: -learned[name].overlap())[:_MOST_PRIORS]
    caption = "A posterior much narrower than its prior comes from the data. One that follows it does not."
    if len(learned) > _MOST_PRIORS:
        caption += (
            f" These are the {_MOST_PRIORS} of {len(learned):,} parameters that are most like their priors."
        )
    gallery = Gallery("third", caption)
    for name in (name for name in learned if name in least_informed):
        gallery.add(f"Prior and posterior of {name}", trace.once(Plots).posterior, name)
    return [gallery]


def _convergence(trace: Posterior) -> list[Block]:
    summary = trace.summary().dropna(subset="r_hat")
    worst = [*summary["r_hat"].nlargest(2).index, *summary["ess_bulk"].nsmallest(_MOST_CHAIN_PLOTS).index]
    gallery = Gallery(
        "half",
        "The quantities that mixed least well. Chains that agree overlap on the left, and have level bars "
        "on the right.",
    )
    for name in list(dict.fromkeys(worst))[:_MOST_CHAIN_PLOTS]:
        gallery.add(f"Trace of {name}", trace.once(Plots).trace, name, height=2.0)
        gallery.add(f"Ranks of {name}", trace.once(Plots).rank, name, height=2.0)
    return [gallery, tables.sampling_table(trace)]
