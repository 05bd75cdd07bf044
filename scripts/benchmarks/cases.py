"""Each reference case beside its peers."""

import statistics
import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from kept import kept
from manual import DOCS, markdown_table, publish, rounded

from benchmarks.measure import SHARED, SLOW_STUDIES, Speed, all_studies, measure_engine, measure_run, name_of
from benchmarks.peers import measure_jags, measure_rivals
from mcmc_engine.errors import InputError

_CONVERGED = 20  # with less ESS than this, a peer's rate is only an upper bound
_ENOUGH_SECONDS = 10  # once our runs of a case have taken this much CPU, it gets no further seed


class PeerBudget(NamedTuple):
    """0 leaves those peers out."""

    jags_seconds: float
    rival_draws: int


@dataclass
class Result:
    name: str
    ours: list[Speed]
    jags: Speed | None
    rivals: dict[str, Speed]
    refusal: str | None = None  # of a study that ends with a diagnosis before it is sampled

    @property
    def rates(self) -> list[float]:
        """A run that disagrees with its reference does not count."""
        return [run.rate for run in self.ours if run.passes is not False]

    def ratio(self, peer: Speed) -> float:
        return statistics.median(self.rates or [0]) / peer.rate

    def cells(self, peer: Speed) -> list[str]:
        """A peer's rate, and the ratio to it."""
        bound = "≥ " if peer.least_ess < _CONVERGED else ""
        return [rounded(peer.rate), f"**{bound}{rounded(self.ratio(peer))}**"]

    def row(self) -> list[str]:
        ours = "none passed"
        if self.rates:
            median, low, high = (rounded(pick(self.rates)) for pick in (statistics.median, min, max))
            ours = f"{median} ({low}–{high})" if len(self.rates) > 1 else median
            if len(self.rates) < len(self.ours):
                ours += f", {len(self.ours) - len(self.rates)} failed"
            if self.ours[0].passes is None:
                ours += " †"
        jags = ["", ""]
        if self.jags:
            jags = self.cells(self.jags)
        seconds = statistics.median(run.cpu_seconds for run in self.ours)
        return [f"`{self.name}`", rounded(seconds), ours, *jags]


def _measure(config: Path, seeds: int, peers: PeerBudget) -> Result:
    began = time.process_time()
    try:
        measure_engine(config, 1, {"sampling.warmup": 20, "sampling.draws": 10, "sampling.chains": 1})
    except InputError as error:
        refusal = Speed(0, 0, "", seconds_to_verdict=time.process_time() - began)
        return Result(name_of(config), [refusal], None, {}, str(error))
    ours: list[Speed] = []
    while len(ours) < seeds and sum(run.cpu_seconds for run in ours) < _ENOUGH_SECONDS:
        ours.append(measure_engine(config, len(ours) + 1))
    jags = measure_jags(config, peers.jags_seconds, 1) if peers.jags_seconds else None
    rivals = measure_rivals(config, peers.rival_draws) if peers.rival_draws else {}
    result = Result(name_of(config), ours, jags, rivals)
    print(*result.row(), result, file=sys.stderr, flush=True)
    return result


def benchmark_cases(names: list[str], seeds: int, peers: PeerBudget, keep: Path | None, write: bool) -> None:
    studies = all_studies()
    results = [kept(keep, name, partial(_measure, studies[name], seeds, peers)) for name in names or studies]
    sampled = [result for result in results if not result.refusal]
    publish("benchmarks.md", "cases", _tables(sampled), write)
    slow = [each for each in results if each.name in {name_of(SHARED / path) for path in SLOW_STUDIES}]
    if slow:
        publish("benchmarks.md", "slow", _times_to_verdict(slow), write)
    if write and peers.jags_seconds:
        _plot(sampled)


def _times_to_verdict(results: list[Result]) -> str:
    """With seed 1. What a command spends around its fit, as in importing, is added to each study."""
    mallard = all_studies()["mallard"]
    unit = min(measure_run(mallard).cpu_seconds for _ in range(3))
    around = unit - min(measure_engine(mallard, 1).seconds_to_verdict for _ in range(3))
    rows = []
    for result in results:
        run = result.ours[0]
        seconds, codes = run.seconds_to_verdict + around, ", ".join(f"`{code}`" for code in run.warnings)
        converged = "refused" if result.refusal else "yes" if run.converged else "no"
        rows.append([f"`{result.name}`", rounded(seconds), rounded(seconds / unit), converged, codes])
    return markdown_table(["Study", "CPU s", "Times a `mallard` command", "Converged", "Warnings"], rows)


def _tables(results: list[Result]) -> str:
    header = ["Case", "CPU s", "ESS/s (range)", "JAGS", "Ratio"]
    parts = [markdown_table(header, [result.row() for result in results])]
    ratios = [result.ratio(result.jags) for result in results if result.jags]
    if ratios and min(ratios) > 0:
        mean = rounded(statistics.geometric_mean(ratios))
        text = f"The geometric mean of the ratios is **{mean}**, and the least is {rounded(min(ratios))}."
        firm = [each.ratio(each.jags) for each in results if each.jags and each.jags.least_ess >= _CONVERGED]
        if 0 < len(firm) < len(ratios):
            text += f' Without those marked "≥", the mean is {rounded(statistics.geometric_mean(firm))}.'
        parts.append(text)
    rivals = [
        [f"`{result.name}`", name, *result.cells(speed)]
        for result in results
        for name, speed in result.rivals.items()
    ]
    if rivals:
        parts.append(markdown_table(["Case", "Rival", "Its ESS/s", "Ratio"], rivals))
    return "\n\n".join(parts)


def _plot(results: list[Result]) -> None:
    from matplotlib.figure import Figure

    results = sorted((result for result in results if result.rates), key=lambda result: max(result.rates))
    figure = Figure(figsize=(8, 1.2 + 0.27 * len(results)), layout="constrained")
    axes = figure.subplots()
    points: dict[str, list[tuple[float, int]]] = {"mcmc-engine": [], "JAGS": []}
    for row, result in enumerate(results):
        points["mcmc-engine"] += [(rate, row) for rate in result.rates]
        for name, speed in {"JAGS": result.jags, **result.rivals}.items():
            if speed:
                points.setdefault(name, []).append((speed.rate, row))
    for (name, pairs), marker in zip(points.items(), "osD^"):
        axes.scatter(*zip(*pairs), marker=marker, label=name, zorder=2, s=24)
    axes.set(xscale="log", xlabel="least bulk ESS per CPU second")
    axes.set_yticks(range(len(results)), [result.name for result in results])
    axes.grid(color="0.9")
    figure.legend(loc="outside upper center", ncols=len(points), frameon=False)
    (DOCS / "images").mkdir(exist_ok=True)
    figure.savefig(DOCS / "images/benchmark.png", dpi=90)
