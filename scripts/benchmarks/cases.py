"""Each reference case beside its peers."""

import statistics
import sys
from dataclasses import dataclass
from typing import NamedTuple

from manual import DOCS, markdown_table, publish, rounded

from benchmarks.measure import SHARED, Cost, Speed, measure_engine, measure_run
from benchmarks.peers import measure_jags, measure_rivals
from mcmc_engine.models.loading import load_config

_CONVERGED = 20  # with less ESS than this, a peer's rate is only an upper bound
_TO_ESS_400 = ("sampling.draws=250", "sampling.target_ess=400")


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
    command: Cost | None = None
    compile_seconds: float | None = None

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
            ours = f"{median} ({low}–{high})"
            if len(self.rates) < len(self.ours):
                ours += f", {len(self.ours) - len(self.rates)} failed"
            if self.ours[0].passes is None:
                ours += ", no reference"
        jags = ["", ""]
        if self.jags:
            jags = self.cells(self.jags)
        command = (
            [f"{self.command.seconds:.1f}", f"{self.command.megabytes:.0f}"] if self.command else ["", ""]
        )
        compiling = "" if self.compile_seconds is None else f"{self.compile_seconds:.0f}"
        return [f"`{self.name}`", ours, *jags, *command, compiling]


def benchmark_cases(names: list[str], seeds: int, peers: PeerBudget, commands: bool, write: bool) -> None:
    results, compiled = [], set()
    for name in names or sorted(path.parent.name for path in SHARED.glob("cases/*/config.yaml")):
        case = SHARED / "cases" / name
        measure_engine(case, 1, {"sampling.draws": 10, "sampling.chains": 1})
        ours = [measure_engine(case, seed) for seed in range(1, seeds + 1)]
        jags = measure_jags(case, peers.jags_seconds, 1) if peers.jags_seconds else None
        result = Result(
            name, ours, jags, measure_rivals(case, peers.rival_draws) if peers.rival_draws else {}
        )
        if commands:
            result.command = measure_run(case / "config.yaml", *_TO_ESS_400)
            model = load_config(case / "config.yaml").model.name
            if model not in compiled:
                compiled.add(model)
                cold = measure_run(case / "config.yaml", *_TO_ESS_400, cold=True)
                result.compile_seconds = cold.seconds - result.command.seconds
        print(*result.row(), result, file=sys.stderr, flush=True)
        results.append(result)
    publish("benchmarks.md", "cases", _tables(results), write)
    if write and peers.jags_seconds:
        _plot(results)


def _tables(results: list[Result]) -> str:
    header = ["Case", "ESS/s (range)", "JAGS", "Ratio", "To ESS 400, s", "Peak MB", "Compile, s"]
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
