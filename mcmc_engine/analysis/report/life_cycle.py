"""The report's sections on a life cycle and its scenarios."""

import numpy as np
import pandas as pd

from mcmc_engine.analysis.draws import describe_draws
from mcmc_engine.analysis.life_cycle.actions import ScenariosLike
from mcmc_engine.analysis.life_cycle.history import DRAWS, History, has_life_cycle
from mcmc_engine.analysis.life_cycle.scenarios import Scenarios, compare_scenarios
from mcmc_engine.analysis.life_cycle.sensitivity import LEAST_STEPS, ltre, sensitivities
from mcmc_engine.analysis.outputs import readable, readable_probability
from mcmc_engine.analysis.plots import life_cycle as plots
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.report.blocks import Block, Gallery, Section, Text, TextTable, sections_of
from mcmc_engine.analysis.report.tables import estimate

_LEVEL = 0.95


def _cell(row: pd.Series) -> str:
    value, interval = estimate(row)
    return f"{value} ({interval})"


def _cells(table: pd.DataFrame, quantity: str) -> dict[str, str]:
    return {row["of"]: _cell(row) for _, row in table[table["quantity"] == quantity].iterrows()}


def _columns(title: str, subject: str, columns: dict[str, dict[str, str]], note: str = "") -> TextTable:
    names = list(next(iter(columns.values())))
    rows = [[name, *(cells.get(name, "–") for cells in columns.values())] for name in names]
    return TextTable(title, [subject, *columns], rows, note=note)


def sections(trace: Posterior, actions: ScenariosLike | None) -> list[Section]:
    contents = {}
    if actions is not None:
        contents["Scenarios"] = _scenarios(compare_scenarios(trace, actions, _LEVEL, DRAWS))
    if has_life_cycle(trace):
        contents["The life cycle"] = _cycle(trace)
    return sections_of(contents)


def _cycle(trace: Posterior) -> list[Block]:
    history, matrix = trace.once(History), sensitivities(trace, _LEVEL)
    cycle, by_flow = history.cycle, _cells(matrix, "flow_elasticity")
    caption = "Abundance is the sum of the shaded stages. The table below gives each numbered flow."
    flows = [
        [f"{number}. {name}", flow.text, by_flow.get(name, "–")]
        for number, (name, flow) in enumerate(zip(cycle.flow_names(), cycle.flows), 1)
    ]
    last = describe_draws(history.stages[:, :, -1], _LEVEL)
    stages = {
        "In the last year": {name: _cell(row) for name, (_, row) in zip(cycle.stages, last.iterrows())},
        "Stable share": _cells(matrix, "stable_share"),
        "Reproductive value": _cells(matrix, "reproductive_value"),
    }
    rates = {
        name: _cells(matrix, key)
        for name, key in (("Mean", "mean_rate"), ("Sensitivity", "sensitivity"), ("Elasticity", "elasticity"))
    }
    growth = (
        f"The projection matrix has a growth rate of {_cells(matrix, 'growth_rate')['']} a year. "
        f"{matrix.attrs['note']} Brackets hold 95% intervals."
    )
    meaning = "An elasticity is the percentage by which the growth rate rises when the rate rises by 1%."
    pictures = Gallery("half")
    blocks: list[Block] = [
        Gallery("wide", caption).add("The life cycle", plots.graph, cycle, height=3.0),
        TextTable("Flows", ["Flow", "Chance or mean", "Elasticity"], flows, labels=2),
        Text(growth),
        _columns("Stages", "Stage", stages),
        _columns("What growth responds to", "Rate", rates, meaning),
        pictures,
    ]
    _add_ranked(pictures, matrix, "elasticity", "What growth responds to", "Elasticity")
    if history.steps >= LEAST_STEPS:
        table = ltre(trace, _LEVEL)
        _add_ranked(pictures, table, "share", "What made growth vary", "Share of the variance")
        parts = {
            "Contribution": _cells(table, "contribution"),
            "Share of the variance": _cells(table, "share"),
        }
        blocks.append(_columns(table.attrs["title"], "Source", parts, table.attrs["note"]))
    return blocks


def _add_ranked(gallery: Gallery, table: pd.DataFrame, quantity: str, title: str, x: str) -> None:
    rows = table[(table["quantity"] == quantity) & np.isfinite(table["q50"])]
    if len(rows):
        gallery.add(title, plots.ranked, rows, title, x)


def _scenarios(scenarios: Scenarios) -> list[Block]:
    year, risks = scenarios.table["year"].iloc[0], {"p_decline": "Decline", "p_extinct": "Extinct"}
    risk, risk_title = "p_extinct", "Probability of extinction"
    if scenarios.threshold is not None:
        under = f"under {readable(scenarios.threshold, scenarios.threshold % 1 == 0)}"
        risk, risk_title = "p_below_threshold", f"Probability of having been {under}"
        risks[risk] = f"Ever {under}"
    outcomes = [
        [row["scenario"], _cell(row), *(readable_probability(row[key]) for key in risks)]
        for _, row in scenarios.table.iterrows()
    ]
    pairs = [
        [row["scenario"], row["against"], _cell(row), *map(readable_probability, row[["p_more", "p_fewer"]])]
        for _, row in scenarios.pairs.iterrows()
    ]
    gallery = Gallery("half", "Left: medians, with their intervals.")
    gallery.add("Abundance under each scenario", plots.futures, scenarios.by_year, "q50", "Abundance")
    gallery.add(risk_title, plots.futures, scenarios.by_year, risk, risk_title)
    probabilities = "The columns after abundance are probabilities."
    return [
        Text(" ".join(scenarios.notes)),
        gallery,
        TextTable(f"In {year}", ["Scenario", "Abundance", *risks.values()], outcomes, note=probabilities),
        TextTable(
            f"One against another, in {year}",
            ["Scenario", "Against", "Animals gained", "Probability of more", "Probability of fewer"],
            pairs,
            labels=2,
        ),
    ]
