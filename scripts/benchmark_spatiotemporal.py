"""The spatiotemporal processes on the spotted seal survey, and how their cost grows.

seals: a whole `run` of each process. times: a sweep against the number of times.
cells: a whole, short `run` of process_convolution on 1,000 and 10,000 cells at 50 times.
"""

import argparse
import json
import resource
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
from mcmc_engine.inference.chains import Chains
from mcmc_engine.models.loading import build_model, load_study

PROCESSES = ("additive", "process_convolution", "resource_selection", "ideal_free")
SEALS = SHARED / "cases/seals_additive/config.yaml"
_RUN_COLUMNS = ["Wall s", "CPU s", "Peak MB", "File MB", "Largest R-hat", "Least bulk ESS"]
_SHORT_RUN = {"chains": 2, "warmup": 200, "draws": 300, "seed": 1}
Table = tuple[list[str], list[list[str]]]


def _simulated(process: str, width: int, height: int, times: int) -> dict[str, Any]:
    """A tenth of the cells is surveyed at each time."""
    rng, cell = np.random.default_rng(1), np.arange(width * height)
    cells = pd.DataFrame({"cell": cell, "x": cell // height, "y": cell % height})
    habitat = pd.DataFrame({"cell": np.tile(cell, times), "time": np.repeat(np.arange(times), cell.size)})
    wave = np.sin(6 * (habitat["cell"] // height) / width + habitat["time"] / 8)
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


def _sweep_seconds(config: dict[str, Any], draws: int) -> float:
    """CPU seconds for a sweep, with its totals and its share of the maps.

    What warm-up would choose is held alike, so that every size makes the same moves.
    """
    chains = Chains(build_model(load_study(config)))
    chains.start()
    (chain,) = chains.chains
    chain.finish_warm_up()
    sampler = chain.target.kernels.steps[0]
    sampler.integrator.tuning["step_size"] = 0.3
    sampler.settings["rounds"] = 1
    if config["options"]["process"] != "resource_selection":
        sampler.settings["walks"] = 1
    began = time.process_time()
    chain.sample(draws)
    return (time.process_time() - began) / draws


def _children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _whole_run(config: Path, process: str, threads: int) -> list[str]:
    """The figures of _RUN_COLUMNS. Compiling is not counted."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.h5"
        mcmc_engine.run(_simulated(process, 5, 5, 4), path.with_name("small.h5"), quiet=True)
        words, before = [f"--set=options.process={process}", f"--threads={threads}"], _children_seconds()
        cost = measure_command(*ENGINE, "run", config, "-o", path, *words)
        costs = cost.seconds, _children_seconds() - before, cost.megabytes, path.stat().st_size / 1e6
        summary = mcmc_engine.open_trace(path).summary()
    diagnostics = f"{summary['r_hat'].max():.3f}", f"{summary['ess_bulk'].min():,.0f}"
    return [*(f"{figure:,.0f}" for figure in costs), *diagnostics]


def seals(processes: list[str], threads: int) -> Table:
    rows = [[f"`{process}`", *_whole_run(SEALS, process, threads)] for process in processes]
    return ["Process", *_RUN_COLUMNS], rows


def times(processes: list[str]) -> Table:
    lengths, rows = (10, 20, 40, 80), []
    for process in processes:
        costs = [_sweep_seconds(_simulated(process, 15, 15, length), 100) for length in lengths]
        power = np.polyfit(np.log(lengths), np.log(costs), 1)[0]
        rows.append([f"`{process}`", *(f"{1000 * seconds:.2f}" for seconds in costs), f"{power:.2f}"])
    return ["ms a sweep, 225 cells", *(f"{length} times" for length in lengths), "Power of times"], rows


def cells(threads: int) -> Table:
    rows = []
    for width, height in ((40, 25), (100, 100)):
        config = _simulated("process_convolution", width, height, 50)
        tables = config["data"]
        config |= {"data": {name: f"{name}.csv" for name in tables}, "sampling": _SHORT_RUN}
        with tempfile.TemporaryDirectory() as folder:
            for name, table in tables.items():
                table.to_csv(Path(folder) / f"{name}.csv", index=False)
            (path := Path(folder) / "config.yaml").write_text(json.dumps(config))
            figures = _whole_run(path, "process_convolution", threads)
        rows.append([f"{width * height:,}", f"{len(tables['counts']):,}", *figures])
    length = "{chains} chains of {warmup} + {draws}".format(**_SHORT_RUN)
    return [f"Cells, at 50 times ({length})", "Counts", *_RUN_COLUMNS], rows


def main() -> None:
    parts = {
        "seals": lambda: seals(given.processes, given.threads),
        "times": lambda: times(given.processes),
        "cells": lambda: cells(given.threads),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--processes", nargs="+", choices=PROCESSES, default=list(PROCESSES))
    parser.add_argument("--threads", type=int, default=2, help="for the whole runs")
    parser.add_argument("--write", action="store_true", help="put the tables into docs/benchmarks.md")
    given = parser.parse_args()
    threadpoolctl.threadpool_limits(1)
    for name in given.parts:
        if name == "seals" and not SEALS.is_file():
            print("The seal survey is not beside this checkout, so it is left out.")
            continue
        publish("benchmarks.md", f"spatiotemporal-{name}", markdown_table(*parts[name]()), given.write)


if __name__ == "__main__":
    main()
