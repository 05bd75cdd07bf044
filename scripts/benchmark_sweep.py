"""The CPU time to a verdict, with default settings, on random ordinary designs.

The designs are those of scripts/verdict_studies: all families, with hard designs and wrong models.
"""

import argparse
import itertools
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import kept
import numpy as np
import pandas as pd
from manual import markdown_table, publish, rounded
from measure_verdict import SCENARIOS

import mcmc_engine

_BRIEFLY = {"sampling.chains": 1, "sampling.warmup": 20, "sampling.draws": 10}


def _time_to_verdict(config: Any, settings: dict[str, Any] | None = None) -> float:
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        mcmc_engine.run(config, Path(folder) / "run.h5", settings=settings, threads=1, quiet=True).verdict()
        return time.process_time() - began


def _time_of(number: int, name: str) -> float:
    """A scenario's first design is run briefly beforehand, so that compiling is not timed."""
    config = SCENARIOS[name].make(np.random.default_rng([2, number])).config | {"sampling": {"seed": number}}
    if number < len(SCENARIOS):
        _time_to_verdict(config, _BRIEFLY)
    seconds = _time_to_verdict(config)
    print(f"{number}, {name}: {seconds:.1f} s", file=sys.stderr)
    return seconds


def sweep(designs: int, keep: Path | None, write: bool) -> None:
    rows = [
        (name, kept.kept(keep, f"design {number}", partial(_time_of, number, name)))
        for number, name in zip(range(designs), itertools.cycle(SCENARIOS))
    ]
    table = pd.DataFrame(rows, columns=["scenario", "seconds"])
    figures = [rounded(table["seconds"].quantile(share)) for share in (0.5, 0.99, 1)]
    header = ["Designs", "Median, CPU s", "99th percentile", "Worst", "Its scenario"]
    worst = table["scenario"][table["seconds"].idxmax()]
    publish("benchmarks.md", "sweep", markdown_table(header, [[len(table), *figures, worst]]), write)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=300)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help=kept.HELP)
    parser.add_argument("--write", action="store_true", help="put the table in the manual")
    arguments = parser.parse_args()
    sweep(arguments.designs, arguments.keep, arguments.write)
