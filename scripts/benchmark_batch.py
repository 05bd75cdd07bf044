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
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

from mcmc_engine import run_batch
from mcmc_engine.chains import Chains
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
    (folder / "scheme.yaml").write_text(CONFIG.replace("RANDOM", " + (1 | site)" * random))
    return folder / "scheme.yaml"


def measure_overhead(config: Path) -> None:
    spent: list[float] = []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any) -> Any:
            began = time.thread_time()
            result = method(*arguments)
            spent.append(time.thread_time() - began)
            return result

        return wrapper

    for owner, name in ((Chains, "start"), (Chain, "warm_up"), (Chain, "sample")):
        setattr(owner, name, timed(getattr(owner, name)))
    wall, cpu = time.perf_counter(), time.process_time()
    table = run_batch(config, by="species", threads=1, quiet=True)
    wall, cpu, sampling = time.perf_counter() - wall, time.process_time() - cpu, sum(spent)
    shutil.rmtree(config.with_name("scheme-batch"))
    print(f"fits: {table.drop_duplicates('species')['status'].value_counts().to_dict()}")
    print(f"sampling {sampling:.1f} s, CPU {cpu:.1f} s, wall {wall:.1f} s")
    for name, total in (("CPU", cpu), ("wall", wall)):
        extra = total - sampling
        print(f"{name} overhead: {extra / sampling:.1%} of sampling, {extra / total:.1%} of all (aim: 20%)")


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--species", type=int, default=200)
    parser.add_argument("--sites", type=int, default=267)
    parser.add_argument("--random", action="store_true", help="add site effects, which make a slower fit")
    parser.add_argument("--overhead-only", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        run_batch(
            write_scheme(folder, 4, arguments.sites, arguments.random),
            folder / "warm",
            by="species",
            threads=1,
            quiet=True,
        )
        config = write_scheme(folder, arguments.species, arguments.sites, arguments.random)
        print(f"{arguments.species} species at {arguments.sites} sites, with the default sampling")
        measure_overhead(config)
        if not arguments.overhead_only:
            one, two = (command_seconds(config, cores) for cores in (1, 2))
            print(f"one core {one:.1f} s, two cores {two:.1f} s: {one / two:.2f} times as fast (aim: 1.7)")


if __name__ == "__main__":
    main()
