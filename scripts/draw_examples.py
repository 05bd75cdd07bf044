"""Fit the shipped examples, and put their configs, summaries and pictures into the manual.

The true values in the pictures are those that each config's comments give.
"""

import argparse
import io
import re
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from manual import DOCS, publish
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import mcmc_engine
from mcmc_engine.analysis.plots.style import INK, colour, legend, styled
from mcmc_engine.analysis.verdict import wrapped
from mcmc_engine.cli.results import format_estimate
from mcmc_engine.trace import Trace

CONFIGS = DOCS.parent / "configs"
COLUMNS = ["mean", "sd", "q2.5", "q50", "q97.5"]
INCHES, DPI = (9.0, 3.4), 110
PALETTE_SIZE = 128  # enough for smooth edges, at a third of the bytes of full colour


def mark_truth(ax: Axes, places: Sequence[float], values: Sequence[float]) -> None:
    ax.plot(places, values, "x", color=INK, markersize=6, label="true value", zorder=5)
    legend(ax, loc="upper right", ncols=2, borderaxespad=0)


def retitle(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", color=INK, fontsize="medium", fontweight="bold")


def draw_bands(variables: dict[str, np.ndarray], years: Sequence[int], ax: Axes) -> None:
    """The median and 95% interval of several series, whose draws are (chain, draw, year)."""
    for place, (label, draws) in enumerate(variables.items()):
        low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=(0, 1))
        ax.plot(years, median, "o-", color=colour(place), markersize=3, label=label)
        ax.fill_between(years, low, high, color=colour(place), alpha=0.18, linewidth=0)
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    ax.locator_params(axis="x", integer=True, nbins=6)
    legend(ax, loc="upper right", ncols=3, borderaxespad=0)


def years_of(trace: Trace, variable: str) -> list[int]:
    draws = trace[variable]
    return [int(label) for label in draws[draws.dims[-1]].to_numpy()]


def draw_point_counts(trace: Trace, left: Axes, right: Axes) -> None:
    trace.plot.series(ax=left).set(xlabel="Year", ylabel="Birds at 48 points (simulated survey)")
    trace.plot.effect("detection", "wind", right).set(xlabel="Wind", ylabel="Chance of detection")
    trend = trace.derive("total_abundance", trend=True).iloc[0]
    words = f"Trend {trend['q50']:.1f}% a year (95% interval {trend['q2.5']:.1f}% to {trend['q97.5']:.1f}%)"
    left.text(0.02, 0.06, words.replace("-", "−"), transform=left.transAxes, fontsize="small")


def draw_nmixture(trace: Trace, left: Axes, right: Axes) -> None:
    trace.plot.effect("abundance", "elevation", left).set(xlabel="Elevation (m)", ylabel="Birds on a plot")
    trace.plot.effect("detection", "wind", right).set(xlabel="Wind", ylabel="Chance of detection")


def draw_open(trace: Trace, left: Axes, right: Axes) -> None:
    trace.plot.series("total_abundance", left).set(xlabel="Year", ylabel="Birds at the 40 plots")
    mark_truth(left, range(2019, 2025), [220, 199, 189, 172, 159, 159])
    trace.plot.effect("survival", "snow", right).set(xlabel="Snow", ylabel="Yearly survival")


def draw_known_fate(trace: Trace, left: Axes, right: Axes) -> None:
    trace.plot.series("total_with_marked", left).set(xlabel="Survey", ylabel="Wolves in the 12 packs")
    mark_truth(left, range(1, 10), [77, 76, 67, 91, 79, 72, 99, 79, 69])
    trace.plot.effect("survival", "snow", right).set(xlabel="Snow", ylabel="Survival to the next survey")


def draw_trend(trace: Trace, left: Axes, right: Axes) -> None:
    trace.plot.series("abundance", left).set(xlabel="Year", ylabel="Seals")
    trace.plot.effect("detection", "effort", right).set(xlabel="Effort", ylabel="Chance of detection")


def draw_spatiotemporal(trace: Trace, left: Axes, right: Axes) -> None:
    trace.plot.series("total_abundance", left).set(xlabel="Day", ylabel="Seals in the bay")
    trace.plot.map(8, ax=right).set(xlabel="x", ylabel="y")
    retitle(right, "Seals in each cell on day 8")


def draw_closed_captures(trace: Trace, left: Axes, right: Axes) -> None:
    trace.plot.effect("detection", "weight", left).set(xlabel="Weight (g)", ylabel="Chance of first capture")
    trace.plot.posterior("abundance", right).set(xlabel="Mice", ylabel="Posterior density")
    retitle(right, "Abundance")
    right.axvline(150, color=INK, linestyle="--", linewidth=1, label="true value")
    legend(right)


def draw_cjs(trace: Trace, left: Axes, right: Axes) -> None:
    trace.plot.effect("survival", "frost", left).set(xlabel="Frost", ylabel="Yearly survival")
    trace.plot.effect("recapture", "group", right).set(xlabel="Sex", ylabel="Chance of recapture")


def draw_jolly_seber(trace: Trace, left: Axes, right: Axes) -> None:
    trace.plot.series("abundance", left).set(xlabel="Year", ylabel="Voles")
    styled(right, "Recruits", "Year", "Voles that are new")
    recruits = {"median and 95% interval": trace["recruits"].to_numpy()[..., 1:]}
    draw_bands(recruits, years_of(trace, "recruits")[1:], right)


def draw_robust_design(trace: Trace, left: Axes, right: Axes) -> None:
    styled(left, "Animals alive, and those in the study area", "Period", "Animals")
    animals = {"onsite (abundance)": trace["abundance"].to_numpy(), "alive": trace["alive"].to_numpy()}
    draw_bands(animals, years_of(trace, "alive"), left)
    styled(right, "Dead, or only away?", "Chance of staying away", "Survival", grid="both")
    rates = (trace[name].to_numpy()[:, ::8, -1].ravel() for name in ("staying_away", "survival"))
    right.plot(*rates, ".", color=colour(0), markersize=2.5, alpha=0.5, label="posterior draws")
    right.plot(0.4, 0.85, "x", color=INK, markersize=8, markeredgewidth=2, label="true value")
    legend(right, loc="upper left")


def draw_integrated(trace: Trace, left: Axes, right: Axes) -> None:
    trace.plot.series("abundance", left).set(xlabel="Year", ylabel="Breeding females")
    styled(right, "Where the breeders came from", "Year", "Breeding females")
    sources = {name: trace[name].to_numpy() for name in ("survivors", "recruits", "immigrants")}
    draw_bands(sources, years_of(trace, "recruits"), right)
    legend(right, loc="upper left", ncols=2, borderaxespad=0)


def draw_life_cycle(trace: Trace, left: Axes, right: Axes) -> None:
    styled(left, "Abundance by stage", "Year", "Females")
    stages = trace["stage_abundance"]
    by_stage = {stage: stages.sel(stage=stage).to_numpy() for stage in ("breeder", "yearling", "floater")}
    draw_bands(by_stage, years_of(trace, "stage_abundance"), left)
    trace.plot.posterior("maturing_coef[Intercept]", right).set(
        xlabel="Logit of the chance", ylabel="Density"
    )
    retitle(right, "The chance of maturing")


def draw_distance(trace: Trace, left: Axes, right: Axes) -> None:
    trace.plot.detection("distance", left)
    trace.plot.effect("abundance", "shrubs", right).set(xlabel="Shrub cover", ylabel="Birds within 100 m")


class Example(NamedTuple):
    config: str
    draw: Callable[[Trace, Axes, Axes], None]
    page: str | None = None  # which has a place marked <!-- example -->
    rows: str = ""  # a regular expression, for the start of the summary's rows that the page shows


# By the name of the picture.
EXAMPLES = {
    "result": Example("nmixture/point_counts/config.yaml", draw_point_counts),
    "nmixture": Example("nmixture/config.yaml", draw_nmixture, "models/nmixture.md"),
    "open_nmixture": Example(
        "open_nmixture/config.yaml",
        draw_open,
        "models/open_nmixture.md",
        r"survival|recruitment|total_abundance\[20(19|24|26)",
    ),
    "known_fate_nmixture": Example(
        "known_fate_nmixture/config.yaml",
        draw_known_fate,
        "models/known_fate_nmixture.md",
        r"\w+_coef|total_\w+\[9",
    ),
    "trend_nmixture": Example(
        "trend_nmixture/config.yaml",
        draw_trend,
        "models/trend_nmixture.md",
        r"growth|abundance\[20(15|20|24|26)",
    ),
    "spatiotemporal": Example(
        "spatiotemporal/config.yaml",
        draw_spatiotemporal,
        "models/spatiotemporal.md",
        r"abundance_coef|spatial_sd|total_abundance\[[148]",
    ),
    "closed_captures": Example(
        "closed_captures/config.yaml", draw_closed_captures, "models/closed_captures.md"
    ),
    "cjs": Example("cjs/config.yaml", draw_cjs, "models/cjs.md", r".*frost|.*2015|recapture\["),
    "jolly_seber": Example(
        "jolly_seber/config.yaml",
        draw_jolly_seber,
        "models/jolly_seber.md",
        r"abundance\[201[78]|superpopulation|recruits\[2018|survival$",
    ),
    "robust_design": Example(
        "robust_design/config.yaml",
        draw_robust_design,
        "models/robust_design.md",
        r"(abundance|alive)\[5|.*\[4→5",
    ),
    "integrated": Example(
        "integrated/config.yaml",
        draw_integrated,
        "models/integrated.md",
        r"(survival|productivity|immigration)_coef|abundance\[202[25]",
    ),
    "life_cycle": Example(
        "integrated/life_cycle.yaml",
        draw_life_cycle,
        "models/life-cycles.md",
        r"survival|productivity_coef|maturing|abundance\[20(05|24)",
    ),
    "distance": Example("distance/config.yaml", draw_distance, "protocols.md", r"(?!.*_coef)"),
}


def config_text(path: Path) -> str:
    """The config as its file has it, without the comments and the length of the run."""
    lines = (re.sub(r"\s*#.*", "", line) for line in path.read_text(encoding="utf-8").splitlines())
    return "\n".join(line for line in lines if line and not line.startswith("sampling:"))


def summary_text(trace: Trace, rows: str) -> str:
    summary = trace.summary()
    shown = summary.loc[summary.index.str.match(rows), COLUMNS]
    table = shown.to_string(formatters=dict.fromkeys(COLUMNS, format_estimate))
    return f"{table}\n\n{wrapped([trace.verdict().headline])}"


def save_picture(trace: Trace, example: Example, path: Path) -> None:
    figure = Figure(INCHES, DPI, layout="constrained")
    example.draw(trace, *figure.subplots(1, 2, width_ratios=(3, 2)))
    in_full_colour = io.BytesIO()
    figure.savefig(in_full_colour, format="png")
    picture = Image.open(in_full_colour).convert("RGB")
    picture.quantize(PALETTE_SIZE, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def renew(name: str, runs: Path) -> None:
    example, run_file = EXAMPLES[name], runs / f"{name}.h5"
    if not run_file.exists():
        mcmc_engine.run(CONFIGS / example.config, run_file, threads=1, quiet=True)
    trace = mcmc_engine.open_trace(run_file)
    save_picture(trace, example, DOCS / "images" / f"{name}.png")
    if example.page:
        config, summary = config_text(CONFIGS / example.config), summary_text(trace, example.rows)
        text = (
            f"Without its comments, the config is:\n\n```yaml\n{config}\n```\n\n"
            f"This is part of the summary:\n\n```text\n{summary}\n```"
        )
        publish(example.page, "example", f"\n{text}\n", write=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all: {', '.join(EXAMPLES)}")
    parser.add_argument("--runs", type=Path, help="keep the fits in this folder, and reuse those in it")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXAMPLES):
        parser.error(f"there is no example {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as folder:
        runs = arguments.runs or Path(folder)
        runs.mkdir(parents=True, exist_ok=True)
        for name in arguments.names or EXAMPLES:
            renew(name, runs)


if __name__ == "__main__":
    main()
