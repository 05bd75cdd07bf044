"""Time a batch of 200 species: the overhead beyond sampling, and two cores against one.

Sampling is the time that the chains spend finding the mode, warming up and drawing. All else in the batch is
overhead: reading, splitting, formulas, run files, summaries, verdicts and the table.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from manual import markdown_table, publish

from mcmc_engine import run_batch
from mcmc_engine.inference.chains import Chains
from mcmc_engine.samplers.sweep import Chain

CONFIG = """
model: nmixture
data: {counts: counts.csv, visits: visits.csv, sites: sites.csv}
formulas:
  abundance: ~ scale(elevation) + I(scale(elevation)^2) + scale(forest)RANDOM
  detection: ~ wind
sampling: {seed: 1}
"""


def write_scheme(folder: Path, species: int, sites: int, random: bool) -> Path:
    """Three visits to each site, with a row only where a species was seen."""
    rng, site = np.random.default_rng(1), np.arange(sites).repeat(3)
    elevation, forest = rng.normal(size=(2, sites)).round(3)
    visits = pd.DataFrame({"site": site, "visit": [1, 2, 3] * sites, "wind": rng.integers(0, 5, site.size)})
    records = []
    for number in range(species):
        level, slope, cover = rng.normal([0.5, 0, 0], [1, 0.4, 0.3])
        abundance = rng.poisson(np.exp(level + slope * elevation - 0.2 * elevation**2 + cover * forest))
        counts = rng.binomial(abundance[site], 1 / (1 + np.exp(0.2 * visits["wind"] - rng.normal(0.5, 0.5))))
        records.append(visits[["site", "visit"]].assign(species=f"S{number}", count=counts)[counts > 0])
    covariates = pd.DataFrame({"site": range(sites), "elevation": elevation, "forest": forest})
    for name, table in {"counts": pd.concat(records), "visits": visits, "sites": covariates}.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    (folder / "scheme.yaml").write_text(CONFIG.replace("RANDOM", " + (1 | site)" if random else ""))
    return folder / "scheme.yaml"


def sampling_and_wall_seconds(config: Path) -> tuple[float, float]:
    """Of a whole batch, on one core."""
    spent: list[float] = []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any) -> Any:
            began = time.thread_time()
            result = method(*arguments)
            spent.append(time.thread_time() - began)
            return result

        return wrapper

    with ExitStack() as patches:
        for owner, name in ((Chains, "start"), (Chain, "warm_up"), (Chain, "sample")):
            patches.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        began = time.perf_counter()
        run_batch(config, by="species", threads=1, quiet=True)
        wall = time.perf_counter() - began
    shutil.rmtree(config.with_name("scheme-batch"))
    return sum(spent), wall


def command_seconds(config: Path, cores: int) -> float:
    """The whole command, start-up included, held to that many cores where the system allows."""
    allowed = sorted(os.sched_getaffinity(0))[:cores] if hasattr(os, "sched_getaffinity") else []
    words = [sys.executable, "-m", "mcmc_engine", "batch", str(config), "--by", "species", "--quiet"]
    began = time.perf_counter()
    subprocess.run(
        [*words, "--threads", str(cores)],
        check=True,
        stdout=subprocess.DEVNULL,
        preexec_fn=(lambda: os.sched_setaffinity(0, allowed)) if allowed else None,
    )
    seconds = time.perf_counter() - began
    shutil.rmtree(config.with_name("scheme-batch"))
    return seconds


def measure(folder: Path, species: int, sites: int, random: bool) -> list[str]:
    run_batch(write_scheme(folder, 2, sites, random), folder / "warm", by="species", threads=1, quiet=True)
    config = write_scheme(folder, species, sites, random)
    sampling, wall = sampling_and_wall_seconds(config)
    one, two = (command_seconds(config, cores) for cores in (1, 2))
    design = f"{species} species at {sites} sites"
    if random:
        design += ", with `(1 \\| site)`"
    by_fit = (f"{1000 * seconds / species:.0f}" for seconds in (sampling, wall - sampling))
    return [
        design,
        *by_fit,
        f"**{wall / sampling - 1:.0%}**",
        f"{one:.0f}",
        f"{two:.0f}",
        f"**{one / two:.2f}**",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--species", type=int, default=200)
    parser.add_argument("--sites", type=int, default=267)
    parser.add_argument("--write", action="store_true", help="put the table in the manual")
    given, rows = parser.parse_args(), []
    for random in (False, True):
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(measure(Path(scratch), given.species, given.sites, random))
    header = ["Batch", "Sampling, ms a fit", "All else", "Overhead", "One core, s", "Two cores, s", "Gain"]
    publish("benchmarks.md", "batch", markdown_table(header, rows), given.write)


if __name__ == "__main__":
    main()
