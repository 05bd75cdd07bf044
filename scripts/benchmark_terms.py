"""Time and memory of a field, of a community and of many levels, at a tenth and at the whole of a large size.

Each is one chain of the `run` command, on simulated counts with three visits. A small run compiles first.
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.measure import ENGINE, measure_command
from manual import markdown_table, publish, rounded
from scipy.special import expit

import mcmc_engine
from mcmc_engine.inference.target import Target
from mcmc_engine.models.loading import build_model, load_study

Study = tuple[dict[str, pd.DataFrame], dict[str, Any]]  # the tables, and the rest of the config


def _counts(animals: np.ndarray, logits: Any, rng: np.random.Generator) -> pd.DataFrame:
    """animals is (site, species)."""
    site, visit, species = np.indices((len(animals), 3, animals.shape[1])).reshape(3, -1)
    seen = rng.binomial(animals[site, species], expit(np.broadcast_to(logits, animals.shape[1]))[species])
    return pd.DataFrame({"site": site, "visit": visit, "species": species, "count": seen})


def field(size: int, rng: np.random.Generator) -> Study:
    """A Matérn field with an sd of 0.8 and a range of 0.15, as a sum of random waves."""
    places = rng.random((size, 2))
    waves = rng.normal(size=(400, 2)) / np.sqrt(rng.chisquare(3, (400, 1))) * np.sqrt(12) / 0.15
    effects = 0.8 * np.sqrt(2 / 400) * np.cos(places @ waves.T + rng.uniform(0, 2 * np.pi, 400)).sum(axis=1)
    counts = _counts(rng.poisson(np.exp(1 + effects[:, None])), 0.0, rng).drop(columns="species")
    sites = pd.DataFrame({"site": range(size), "x": places[:, 0], "y": places[:, 1]})
    return {"counts": counts, "sites": sites}, {"formulas": {"abundance": "~ gp(x, y)"}}


def community(size: int, rng: np.random.Generator) -> Study:
    cover = rng.normal(size=500)
    animals = rng.poisson(np.exp(rng.normal(-0.5, 1, size) + cover[:, None] * rng.normal(0.2, 0.4, size)))
    formulas = {"abundance": "~ cover + (1 + cover || species)", "detection": "~ 1 + (1 | species)"}
    tables = {"counts": _counts(animals, rng.normal(0, 0.6, size), rng)}
    tables["sites"] = pd.DataFrame({"site": range(500), "cover": cover})
    return tables, {"formulas": formulas, "options": {"community": "species"}}


def levels(size: int, rng: np.random.Generator) -> Study:
    counts = _counts(rng.poisson(np.exp(rng.normal(1, 0.4, (size, 1)))), 0.7, rng).drop(columns="species")
    return {"counts": counts}, {"formulas": {"abundance": "~ (1 | site)"}}


STUDIES = {
    "gp": (field, 10_000, "places"),
    "community": (community, 100, "species"),
    "levels": (levels, 5000, "sites"),
}
TITLES = {"gp": "`gp(x, y)`", "community": "A community at 500 sites", "levels": "An effect for each site"}


def gradient_seconds(config: Path) -> float:
    """The best of several."""
    target, times = Target(build_model(load_study(config))), []
    gradient = np.zeros(target.position.size)
    for _ in range(50):
        began = time.process_time()
        target.density(target.position, gradient)
        times.append(time.process_time() - began)
    return min(times)


def measure(study: Study, draws: int, warmup: int) -> list[str]:
    tables, rest = study
    with tempfile.TemporaryDirectory() as name:
        folder, config = Path(name), Path(name) / "config.yaml"
        for title, table in tables.items():
            table.to_csv(folder / f"{title}.csv", index=False)
        sampling = {"chains": 1, "warmup": warmup, "draws": draws, "seed": 1}
        data = {title: f"{title}.csv" for title in tables}
        config.write_text(json.dumps({"model": "nmixture", "data": data, "sampling": sampling, **rest}))
        gradient = gradient_seconds(config)
        cost = measure_command(*ENGINE, "run", config, "-o", folder / "run.h5")
        trace = mcmc_engine.open_trace(folder / "run.h5")
        steps, least = float(trace["n_steps"].mean()), trace.summary()["ess_bulk"].min()
    return [
        rounded(1000 * gradient),
        f"{steps:.0f}",
        f"{least:.0f}",
        f"{cost.seconds:.0f}",
        f"{cost.megabytes:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; all if none")
    parser.add_argument("--draws", type=int, default=500, help="and as many of warm-up")
    parser.add_argument("--shares", type=float, nargs="+", default=[0.1, 1.0], help="of the whole size")
    parser.add_argument("--write", action="store_true", help="put the table in docs/terms.md")
    given, rows = parser.parse_args(), []
    for name in given.studies or STUDIES:
        simulate, whole, noun = STUDIES[name]
        measure(simulate(whole // 20, np.random.default_rng(1)), 20, 200)
        for size in (round(share * whole) for share in given.shares):
            print(f"{name}, {size:,} {noun} ...", file=sys.stderr, flush=True)
            study = simulate(size, np.random.default_rng(1))
            rows.append([TITLES[name], f"{size:,} {noun}", *measure(study, given.draws, given.draws)])
    header = ["Study", "Size", "Gradient (ms)", "Steps a draw", "Least ESS", "Run (s)", "Peak memory (MB)"]
    publish("terms.md", "scale", markdown_table(header, rows), given.write)


if __name__ == "__main__":
    main()
