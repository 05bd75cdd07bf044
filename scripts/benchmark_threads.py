"""Time one chain on one core and on two, for likelihoods that are summed in blocks."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmark_captures import write_study
from manual import markdown_table, publish

import mcmc_engine


def closed_counts(sites: int) -> dict[str, Any]:
    rng = np.random.default_rng(1)
    site, visit = np.indices((sites, 3)).reshape(2, -1)
    cover, wind = rng.normal(size=sites).round(2), rng.normal(size=site.size).round(2)
    region = rng.normal(0, 0.3, 100)[np.arange(sites) % 100]
    animals = rng.poisson(np.exp(1.5 + 0.5 * cover + region))
    count = rng.binomial(animals[site], 1 / (1 + np.exp(0.5 * wind)))
    counts = pd.DataFrame({"site": site, "visit": visit, "count": count, "wind": wind})
    return {
        "model": "nmixture",
        "data": {"counts": counts.assign(cover=cover[site], region=site % 100)},
        "formulas": {"abundance": "~ cover + (1 | region)", "detection": "~ wind"},
    }


def open_counts(sites: int, periods: int = 10) -> dict[str, Any]:
    rng = np.random.default_rng(1)
    cover = rng.normal(size=sites).round(2)
    animals = [rng.poisson(np.exp(1.5 + 0.3 * cover))]
    for _ in range(periods - 1):
        animals.append(rng.binomial(animals[-1], 0.7) + rng.poisson(np.exp(0.3 + 0.3 * cover)))
    site, period, visit = np.indices((sites, periods, 2)).reshape(3, -1)
    count = rng.binomial(np.array(animals)[period, site], 0.5)
    counts = pd.DataFrame({"site": site, "period": period, "visit": visit, "count": count})
    return {
        "model": "open_nmixture",
        "data": {"counts": counts.assign(cover=cover[site])},
        "formulas": {"abundance": "~ cover", "recruitment": "~ cover", "detection": "~ factor(period)"},
    }


def seconds_of(config: Any, output: Path, threads: int, draws: int) -> float:
    """Wall time from reading the tables to the last draw."""
    settings = {"sampling.chains": 1, "sampling.seed": 1, "sampling.warmup": draws, "sampling.draws": draws}
    began = time.perf_counter()
    mcmc_engine.run(config, output, settings=settings, overwrite=True, threads=threads, quiet=True)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="and as many iterations of warm-up")
    parser.add_argument("--write", action="store_true", help="put the table in the manual")
    given, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        studies = {
            "`nmixture`, 20,000 sites in 100 regions": closed_counts(20_000),
            "`open_nmixture`, 500 sites over 10 periods": open_counts(500),
            "`cjs`, 20,000 animals with a weight each": write_study(Path(scratch), 20_000),
        }
        for name, config in studies.items():
            output = Path(scratch) / "run.h5"
            seconds_of(config, output, 2, 10)  # compiles
            one, two = (seconds_of(config, output, threads, given.draws) for threads in (1, 2))
            rows.append((name, f"{one:.1f}", f"{two:.1f}", f"**{one / two:.2f}**"))
    header = ["One chain", "One core, s", "Two cores, s", "Gain"]
    publish("benchmarks.md", "threads", markdown_table(header, rows), given.write)


if __name__ == "__main__":
    main()
