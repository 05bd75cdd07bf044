"""The spatiotemporal processes on the spotted seal survey, and how a sweep's cost grows.

seals: a whole `run` of each process, on all cores. times: a sweep against the number of times.
cells: process_convolution from 1,000 to 10,000 cells at 50 times.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import threadpoolctl
from benchmarks.measure import ENGINE, SHARED, measure_command
from manual import markdown_table, publish

import mcmc_engine
from mcmc_engine.chains import Chains
from mcmc_engine.inputs.study import load_study
from mcmc_engine.models.base import build_model

PROCESSES = ("additive", "process_convolution", "resource_selection", "ideal_free")
Table = tuple[list[str], list[tuple[str, ...]]]


def seals(processes: list[str]) -> Table:
    rows: list[tuple[str, ...]] = []
    for process in processes:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "run.h5"
            _sweep_seconds(_simulated(process, 5, 5, 4), 1)  # compiles
            config = SHARED / "cases/seals_additive/config.yaml"
            cost = measure_command(*ENGINE, "run", config, "-o", path, f"--set=options.process={process}")
            summary = mcmc_engine.open_trace(path).summary()
            size = path.stat().st_size / 1e6
        figures = (
            f"{cost.seconds:.0f}",
            f"{cost.megabytes:.0f}",
            f"{size:.0f}",
            f"{summary['r_hat'].max():.3f}",
        )
        rows.append((f"`{process}`", *figures, f"{summary['ess_bulk'].min():,.0f}"))
    return ["Process", "Wall seconds", "Peak MB", "File MB", "Largest R-hat", "Least bulk ESS"], rows


def _simulated(process: str, width: int, height: int, times: int) -> dict[str, Any]:
    """A tenth of the cells is surveyed at each time."""
    rng, cell = np.random.default_rng(1), np.arange(width * height)
    cells = pd.DataFrame({"cell": cell, "x": cell // height, "y": cell % height})
    habitat = pd.DataFrame({"cell": np.tile(cell, times), "time": np.repeat(np.arange(times), cell.size)})
    wave = np.sin(6 * habitat["cell"] // height / width + habitat["time"] / 8)
    habitat["ice"] = rng.normal(0, 0.5, len(habitat)).round(2)
    rate = 0.3 * np.exp(2 + 0.2 * habitat["ice"] + 0.3 * wave + rng.normal(0, 0.3, len(habitat)))
    counts = habitat[["cell", "time"]].assign(count=rng.poisson(rate), fraction=0.3)
    return {
        "model": "spatiotemporal",
        "data": {"cells": cells, "habitat": habitat, "counts": counts.sample(frac=0.1, random_state=1)},
        "formulas": {"abundance": "~ ice"},
        "options": {"process": process},
        "sampling": {"chains": 1, "warmup": 200, "seed": 1},
    }


def _sweep_seconds(config: dict[str, Any], draws: int) -> tuple[float, float]:
    """CPU seconds for a sweep of one round, with its totals and its share of the maps; and its step."""
    from mcmc_engine.samplers import field_sweep, movement_sweep, rotation

    chains = Chains(build_model(load_study(config)))
    chains.start()
    (chain,) = chains.chains
    while chain.warmed < chain.warmup:
        chain.warm_up(chain.warmup)
    settings = next(step.state["settings"] for step in chain.steps if "settings" in step.state)
    selects = config["options"]["process"] == "resource_selection"
    settings[movement_sweep.ROUNDS if selects else field_sweep.ROUNDS] = 1
    began = time.process_time()
    chain.sample(draws)
    return (time.process_time() - began) / draws, settings[rotation.STEP]


def times(processes: list[str]) -> Table:
    lengths, rows = (10, 20, 40, 80), []
    for process in processes:
        costs = [_sweep_seconds(_simulated(process, 15, 15, length), 200) for length in lengths]
        power = np.polyfit(np.log(lengths), np.log([seconds for seconds, _ in costs]), 1)[0]
        figures = [f"{1000 * seconds:.2f} (step {step:.2f})" for seconds, step in costs]
        rows.append((f"`{process}`", *figures, f"{power:.2f}"))
    return ["ms a sweep, 225 cells", *(f"{length} times" for length in lengths), "Power of times"], rows


def cells(processes: list[str]) -> Table:
    rows: list[tuple[str, ...]] = []
    for width, height in ((40, 25), (60, 50), (100, 100)):
        config = _simulated("process_convolution", width, height, 50)
        seconds = _sweep_seconds(config, 100)[0]
        figures = f"{width * height:,}", f"{len(config['data']['counts']):,}", f"{1000 * seconds:.1f}"
        rows.append((*figures, f"{1e6 * seconds / (width * height):.1f}"))
    return ["`process_convolution` cells, at 50 times", "Counts", "ms a sweep", "µs a cell"], rows


def main() -> None:
    parts = {"seals": seals, "times": times, "cells": cells}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--processes", nargs="+", choices=PROCESSES, default=list(PROCESSES))
    parser.add_argument("--write", action="store_true", help="put the tables into docs/benchmarks.md")
    arguments = parser.parse_args()
    threadpoolctl.threadpool_limits(1)
    for name in arguments.parts:
        if name == "seals" and not (SHARED / "cases/seals_additive").is_dir():
            print("The seal survey is not beside this checkout, so it is left out.")
            continue
        table = markdown_table(*parts[name](arguments.processes))
        publish("benchmarks.md", f"spatiotemporal-{name}", table, arguments.write)


if __name__ == "__main__":
    main()
