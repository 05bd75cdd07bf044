"""The report's tables, with numbers as people read them."""

import itertools
from collections.abc import Collection

import numpy as np
import pandas as pd

from mcmc_engine.analysis.draws import JointDraws, describe_draws, interval_columns, pooled
from mcmc_engine.analysis.goodness import CHECK_DRAWS, Checks
from mcmc_engine.analysis.outputs import readable, readable_probability
from mcmc_engine.analysis.plots.results import plottable_covariates
from mcmc_engine.analysis.plots.style import spoken
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.report.blocks import KeyFigure, TextTable
from mcmc_engine.parameters import Rate
from mcmc_engine.variables import Variable

_LONGEST_OPEN = 16  # a longer table starts folded
_MOST_ROWS = 500
_MOST_WORK = 200_000_000  # multiplications; large designs are averaged over fewer draws
_LEAST_DRAWS, _MOST_DRAWS = 100, 2000  # behind an average rate
_LARGEST_EXPONENT = 700  # beyond it, exp overflows
_ESTIMATE = ("Estimate", "95% interval")
_QUANTITIES = {
    "percent_change": "Change, %",
    "percent_per_step": "Trend, % per {step}",
    "percent_overall": "Trend, % in all",
}


def estimate(row: pd.Series) -> list[str]:
    """The median, and its interval, from a row of any table of estimates."""
    low, high = (row[column] for column in interval_columns(row.index))
    # Quantiles of a count are whole, but for the odd one that falls between two draws.
    is_count = (
        sum(float(value).is_integer() for value in (low, row["q50"], high)) >= 2 and row["q50"] % 0.5 == 0
    )
    return [readable(row["q50"], is_count), f"{readable(low, is_count)} to {readable(high, is_count)}"]


def key_figure(name: str, row: pd.Series) -> KeyFigure:
    value, interval = estimate(row)
    return KeyFigure(name, value, f"95% interval {interval}")


def _text_table(
    title: str, columns: list[str], rows: list[list[str]], labels: int, note: str = ""
) -> TextTable:
    if len(rows) > _MOST_ROWS:
        note += (
            f" These are the first {_MOST_ROWS} of {len(rows):,} rows; the export and derive commands give "
            "all."
        )
    return TextTable(
        title, columns, rows[:_MOST_ROWS], labels, note.strip(), folded=len(rows) > _LONGEST_OPEN
    )


def sentence(text: str) -> str:
    """Only ASCII is capitalised: λ and Λ are different symbols."""
    if not text:
        return ""
    first = text[0].upper() if text[0].isascii() else text[0]
    return f"{first}{text[1:].rstrip('.')}."


def variable_table(trace: Posterior, variable: Variable, forecast: Collection[str] = ()) -> TextTable:
    entries, summary = itertools.product(*variable.dimensions.values()), trace.summary(variable.name)
    rows = [
        [*(label + (" (forecast)" if label in forecast else "") for label in entry), *estimate(row)]
        for entry, (_, row) in zip(entries, summary.iterrows())
    ]
    columns = [*map(spoken, variable.dimensions), *_ESTIMATE]
    return _text_table(
        spoken(variable.name), columns, rows, len(variable.dimensions), sentence(variable.description)
    )


def scalars_table(trace: Posterior, title: str, variables: list[Variable]) -> TextTable:
    rows = [
        [
            spoken(variable.name) + entry.removeprefix(variable.name).replace("[", " [", 1),
            variable.description,
            *estimate(row),
        ]
        for variable in variables
        for entry, row in trace.summary(variable.name).iterrows()
    ]
    return _text_table(title, ["Quantity", "Meaning", *_ESTIMATE], rows, 2)


def derived_table(table: pd.DataFrame) -> TextTable:
    labels = list(table.columns[: table.columns.get_loc("mean")])
    names = {key: text.format(step=table.attrs.get("step", "step")) for key, text in _QUANTITIES.items()}
    level = 100 - 2 * float(interval_columns(table.columns)[0].removeprefix("q"))
    columns, rows = [*map(spoken, labels), "Estimate", f"{level:g}% interval"], []
    for _, row in table.iterrows():
        words = [names.get(row[c], spoken(row[c])) if c == "quantity" else str(row[c]) for c in labels]
        rows.append([*words, *estimate(row)])
    if "p_decline" in table:
        columns.append("Probability of decline")
        for cells, share in zip(rows, table["p_decline"]):
            cells.append(readable_probability(share))
    return _text_table(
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
    draws = JointDraws(trace, int(np.clip(_MOST_WORK // max(work, 1), _LEAST_DRAWS, _MOST_DRAWS)))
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


def rates_table(averages: pd.DataFrame) -> TextTable:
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
    return _text_table(
        "Rates, on their natural scale", ["Rate", "Average", "95% interval", "Range"], rows, 1, note
    )


def coefficients_table(trace: Posterior, rates: list[Rate]) -> TextTable:
    """Slopes and contrasts. Intercepts are left to the table of rates."""
    rows = []
    for rate in (rate for rate in rates if plottable_covariates(rate.design)):
        summary, draws = trace.summary(rate.coefficients.name), pooled(trace, rate.coefficients.name)
        for place, term in enumerate(rate.design.names):
            if place not in rate.design.intercepts:
                row, positive = summary.iloc[place], readable_probability((draws[:, place] > 0).mean())
                quantity = spoken(trace.model.quantity_of(rate.name))
                rows.append([quantity, term, *estimate(row), _multiplier(row["q50"], rate), positive])
    note = (
        "Estimates are on the log scale for rates and the logit scale for probabilities. The multiplier is "
        "the effect of one unit of the term, which for scale() is one standard deviation, or of a level "
        "against the first."
    )
    columns = ["Rate", "Term", *_ESTIMATE, "Multiplier", "Probability above 0"]
    return _text_table("Coefficients", columns, rows, 2, note)


def _multiplier(coefficient: float, rate: Rate) -> str:
    if rate.link == "identity":
        return "–"
    factor = f"× {readable(np.exp(min(coefficient, _LARGEST_EXPONENT)))}"
    return f"{factor} odds" if rate.link == "logit" else factor


def fit_table(trace: Posterior) -> TextTable:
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
    return _text_table(
        "Posterior predictive checks", ["Check", "Statistic", "Finding", "Ratio", "p-value"], rows, 3, note
    )


def sampling_table(trace: Posterior) -> TextTable:
    rows = [
        [
            name,
            *map(readable, row[["mean", "sd", "mcse", "ess_bulk", "ess_tail"]]),
            f"{row['r_hat']:.3f}".replace("nan", "–"),
        ]
        for name, row in trace.summary().iterrows()
    ]
    table = _text_table(
        "Diagnostics of each quantity",
        ["Quantity", "Mean", "SD", "MCSE", "Bulk ESS", "Tail ESS", "R-hat"],
        rows,
        1,
    )
    table.folded = True
    return table
