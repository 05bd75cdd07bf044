"""One picture of all the species of a community."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mcmc_engine.analysis.derived import derive
from mcmc_engine.analysis.draws import pooled
from mcmc_engine.analysis.plots.style import ACCENT, GREY, MAIN, plain, styled, thousands
from mcmc_engine.analysis.posterior import Posterior

TOTAL = "total_abundance"


def species_of(trace: Posterior) -> list[str]:
    """None unless the run is of a community."""
    return list(trace.variable(TOTAL).dimensions.get("species", [])) if TOTAL in trace else []


def surveyed_periods(trace: Posterior) -> list[str]:
    periods = list(trace.variable(TOTAL).dimensions.get("period", []))
    return periods[: len(periods) - trace.model.forecast_length()]


def species_trends(trace: Posterior) -> pd.DataFrame:
    table = derive(trace, TOTAL, trend=True, along="period").table(0.95)
    return table[table["quantity"] == "percent_per_step"]


def all_species(trace: Posterior, ax: Axes | None) -> Axes:
    """Each species' total in the last surveyed period, commonest first, with its trend beside it."""
    species, periods, draws = species_of(trace), surveyed_periods(trace), pooled(trace, TOTAL, 4000)
    low, median, high = np.quantile(draws[:, len(periods) - 1] if periods else draws, [0.025, 0.5, 0.975], 0)
    places = np.argsort(np.argsort(median, kind="stable"))
    what = "Index" if trace.config["options"].get("index") else "Animals"
    ax = styled(
        ax, "All species", f"{what} at all sites" + (f", period {periods[-1]}" if periods else ""), grid="x"
    )
    ax.hlines(places, low, high, color=MAIN, linewidth=1.4)
    ax.plot(median, places, "o", color=MAIN, markersize=4.5)
    ax.set_xscale("symlog", linthresh=1)
    ax.xaxis.set_major_formatter(thousands())
    ax.set_yticks(places, map(plain, species), fontsize="small")
    ax.set_ylim(-0.7, len(species) - 0.3)
    if len(periods) > 1 and (room := ax.get_subplotspec()):
        trends = species_trends(trace)
        halves = room.subgridspec(1, 2)
        ax.set_subplotspec(halves[0])
        beside = ax.figure.add_subplot(halves[1], sharey=ax)
        styled(beside, "Trend", f"% per {trends.attrs['step']}", grid="x").tick_params(labelleft=False)
        colours = np.where(trends["q97.5"] < 0, ACCENT, np.where(trends["q2.5"] > 0, MAIN, GREY))
        beside.axvline(0, color=GREY, linewidth=0.8)
        beside.hlines(places, trends["q2.5"], trends["q97.5"], colors=colours.tolist(), linewidth=1.4)
        beside.scatter(trends["q50"], places, 20, colours, zorder=3)
    return ax
