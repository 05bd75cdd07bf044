"""The report's tables, with numbers as people read them."""

import itertools
from collections.abc import Collection

import numpy as np
import pandas as pd

from mcmc_engine.analysis.draws import JointDraws, describe_draws, pooled
from mcmc_engine.analysis.goodness import CHECK_DRAWS, Checks
from mcmc_engine.analysis.outputs import readable, readable_probability
from mcmc_engine.analysis.plots.results import plottable_covariates
from mcmc_engine.analysis.plots.style import spoken
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.report.blocks import Grid
from mcmc_engine.parameters import Rate
from mcmc_engine.variables import Variable

_LONGEST_OPEN = 16  # a longer table starts folded
_MOST_ROWS = 500
_MOST_WORK = 200_000_000  # multiplications; large designs are averaged over fewer draws
_ESTIMATE = ("Estimate", "95% interval")
_QUANTITIES = {
    "percent_change": "Change, %",
    "percent_per_step": "Trend, % per {step}",
    "percent_overall": "Trend, % in all",
}


def estimate(row: pd.Series) -> list[str]:
    low, high = (
        row[column]
        for column in row.index
        if column.startswith("q") and column[1].isdigit() and column != "q50"
    )
    # Quantiles of a count are whole, but for the odd one that falls between two draws.
    is_count = (
        sum(float(value).is_integer() for value in (low, row["q50"], high)) >= 2 and row["q50"] % 0.5 == 0
    )
    return [readable(row["q50"], is_count), f"{readable(low, is_count)} to {readable(high, is_count)}"]


def _grid(title: str, columns: list[str], rows: list[list[str]], labels: int, note: str = "") -> Grid:
    if len(rows) > _MOST_ROWS:
        note += (
            f" These are the first {_MOST_ROWS} of {len(rows):,} rows; the export and derive commands give "
            "all."
        )
    return Grid(title, columns, rows[:_MOST_ROWS], labels, note.strip(), folded=len(rows) > _LONGEST_OPEN)


def sentence(text: str) -> str:
    """Only ASCII is capitalised: λ and Λ are different symbols."""
    return (text[0].upper() if text[0].isascii() else text[0]) + text[1:].rstrip(".") + "." if text else ""


def variable_table(trace: Posterior, variable: Variable, forecast: Collection[str] = ()) -> Grid:
    entries, summary = itertools.product(*variable.dimensions.values()), trace.summary(variable.name)
    rows = [
        [*(label + (" (forecast)" if label in forecast else "") for label in entry), *estimate(row)]
        for entry, (_, row) in zip(entries, summary.iterrows())
    ]
    columns = [*map(spoken, variable.dimensions), *_ESTIMATE]
    return _grid(
        spoken(variable.name), columns, rows, len(variable.dimensions), sentence(variable.description)
    )


def scalars_table(trace: Posterior, title: str, variables: list[Variable]) -> Grid:
    rows = [
        [
            spoken(variable.name) + entry.removeprefix(variable.name).replace("[", " [", 1),
            variable.description,
            *estimate(row),
        ]
        for variable in variables
        for entry, row in trace.summary(variable.name).iterrows()
    ]
    return _grid(title, ["Quantity", "Meaning", *_ESTIMATE], rows, 2)


def derived_table(table: pd.DataFrame) -> Grid:
    labels = list(table.columns[: table.columns.get_loc("mean")])
    names = {key: text.format(step=table.attrs.get("step", "step")) for key, text in _QUANTITIES.items()}
    level = 100 - 2 * float(table.columns[table.columns.get_loc("q50") - 1][1:])
    rows = [
        [
            *(names.get(row[c], spoken(row[c])) if c == "quantity" else str(row[c]) for c in labels),
            *estimate(row),
        ]
        + ([readable_probability(row["p_decline"])] if "p_decline" in row else [])
        for _, row in table.iterrows()
    ]
    columns = [
        *map(spoken, labels),
        "Estimate",
        f"{level:g}% interval",
        *(["Probability of decline"] if "p_decline" in table else []),
    ]
    return _grid(
        table.attrs.get("title", "Derived quantities"),
        columns,
        rows,
        len(labels),
        table.attrs.get("note", ""),
    )


def average_rates(trace: Posterior) -> pd.DataFrame:
    """Each rate's mean over its rows, and the least and greatest of the rows' posterior means."""
    rates = [rate for rate in trace.model.parameters.rates.values() if rate.design.frame.needed.any()]
    work = sum(rate.design.matrix.size for rate in rates)
    draws = JointDraws(trace, int(np.clip(_MOST_WORK // max(work, 1), 100, 2000)))
    means, by_row = (
        np.empty((len(draws), len(rates))),
        [np.zeros(rate.design.frame.needed.sum()) for rate in rates],
    )
    for row, (values, _) in zip(means, draws):
        for place, rate in enumerate(rates):
            natural = rate.natural(values)[rate.design.frame.needed]
            row[place] = natural.mean()
            by_row[place] += natural / len(draws)
    ranges = {"least": [rows.min() for rows in by_row], "greatest": [rows.max() for rows in by_row]}
    names = [rate.name for rate in rates]
    quantities = [trace.model.quantity_of(name) for name in names]
    return describe_draws(means).assign(**ranges, quantity=quantities).set_axis(names)


def rates_table(averages: pd.DataFrame) -> Grid:
    rows = [
        [
            spoken(row["quantity"]),
            *estimate(row),
            "constant"
            if np.isclose(row["least"], row["greatest"])
            else f"{readable(row['least'])} to {readable(row['greatest'])}",
        ]
        for _, row in averages.iterrows()
    ]
    note = (
        "Each rate as its formula gives it, averaged over the places and times in the data. The range is "
        "among those."
    )
    return _grid("Rates, on their natural scale", ["Rate", "Average", "95% interval", "Range"], rows, 1, note)


def coefficients_table(trace: Posterior, rates: list[Rate]) -> Grid:
    """Slopes and contrasts. Intercepts are left to the table of rates."""
    rows = []
    for rate in (rate for rate in rates if plottable_covariates(rate.design)):
        summary, draws = trace.summary(rate.coefficients.name), pooled(trace, rate.coefficients.name)
        for place, term in enumerate(rate.design.names):
            if place not in rate.design.intercepts:
                row = summary.iloc[place]
                factor = "–" if rate.link == "identity" else f"× {readable(np.exp(min(row['q50'], 700)))}"
                positive = readable_probability((draws[:, place] > 0).mean())
                rows.append(
                    [
                        spoken(trace.model.quantity_of(rate.name)),
                        term,
                        *estimate(row),
                        factor + (" odds" if rate.link == "logit" else ""),
                        positive,
                    ]
                )
    note = (
        "Estimates are on the log scale for rates and the logit scale for probabilities. The multiplier is "
        "the effect of one unit of the term, which for scale() is one standard deviation, or of a level "
        "against the first."
    )
    columns = ["Rate", "Term", *_ESTIMATE, "Multiplier", "Probability above 0"]
    return _grid("Coefficients", columns, rows, 2, note)


def fit_table(trace: Posterior) -> Grid:
    rows = [
        [
            spoken(name),
            row["statistic"],
            row["finding"],
            readable(row["ratio"]),
            readable_probability(row["p_value"]),
        ]
        for name, row in trace.once(Checks, CHECK_DRAWS).table().iterrows()
    ]
    note = "The ratio is the misfit of the data over that of data simulated from the model; near 1 is good."
    return _grid(
        "Posterior predictive checks", ["Check", "Statistic", "Finding", "Ratio", "p-value"], rows, 3, note
    )


def sampling_table(trace: Posterior) -> Grid:
    rows = [
        [
            name,
            *map(readable, row[["mean", "sd", "mcse", "ess_bulk", "ess_tail"]]),
            f"{row['r_hat']:.3f}".replace("nan", "–"),
        ]
        for name, row in trace.summary().iterrows()
    ]
    grid = _grid(
        "Diagnostics of each quantity",
        ["Quantity", "Mean", "SD", "MCSE", "Bulk ESS", "Tail ESS", "R-hat"],
        rows,
        1,
    )
    grid.folded = True
    return grid
