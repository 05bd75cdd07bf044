"""The CPU time to a verdict, with default settings: on random ordinary designs, and on the slow studies.

The designs are those of scripts/verdict_studies: all families, with hard designs and wrong models.
"""

import argparse
import itertools
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.measure import SHARED, SLOW_STUDIES, measure_run, name_of
from manual import markdown_table, publish, rounded
from measure_verdict import SCENARIOS

import mcmc_engine
from mcmc_engine.analysis.verdict import Verdict

_BRIEFLY = {"sampling.chains": 1, "sampling.warmup": 20, "sampling.draws": 10}


def _time_to_verdict(config: Any, settings: dict[str, Any] | None = None) -> tuple[float, Verdict]:
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        verdict = mcmc_engine.run(
            config, Path(folder) / "run.h5", settings=settings, threads=1, quiet=True
        ).verdict()
        return time.process_time() - began, verdict


def sweep(designs: int, write: bool) -> None:
    """A scenario's first design is run twice, so that compiling is not timed."""
    rows = []
    for number, name in zip(range(designs), itertools.cycle(SCENARIOS)):
        config = SCENARIOS[name].make(np.random.default_rng([2, number])).config | {
            "sampling": {"seed": number}
        }
        if number < len(SCENARIOS):
            _time_to_verdict(config, _BRIEFLY)
        rows.append((name, _time_to_verdict(config)[0]))
    table = pd.DataFrame(rows, columns=["scenario", "seconds"])
    figures = [rounded(table["seconds"].quantile(share)) for share in (0.5, 0.99, 1)]
    header = ["Designs", "Median, CPU s", "99th percentile", "Worst", "Its scenario"]
    worst = table["scenario"][table["seconds"].idxmax()]
    publish("benchmarks.md", "sweep", markdown_table(header, [[len(table), *figures, worst]]), write)


def slow_studies(names: list[str], write: bool) -> None:
    mallard = SHARED / "cases/mallard/config.yaml"
    unit, rows = min(measure_run(mallard).cpu_seconds for _ in range(3)), []
    # What a command spends before and after the fit, as in importing, is added to each study.
    overhead = unit - min(_time_to_verdict(mallard)[0] for _ in range(3))
    for name in (name for name in SLOW_STUDIES if not names or any(word in name for word in names)):
        _time_to_verdict(SHARED / name, _BRIEFLY)
        seconds, verdict = _time_to_verdict(SHARED / name)
        codes = ", ".join(f"`{code}`" for code in dict.fromkeys(each.code for each in verdict.warnings))
        study, seconds = name_of(SHARED / name), seconds + overhead
        rows.append(
            [
                f"`{study}`",
                rounded(seconds),
                rounded(seconds / unit),
                "yes" if verdict.converged else "no",
                codes,
            ]
        )
        print(*rows[-1], flush=True)
    header = ["Study", "CPU s", "Times a `mallard` command", "Converged", "Warnings"]
    publish("benchmarks.md", "slow", markdown_table(header, rows), write)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=300, help="0 leaves the sweep out")
    parser.add_argument(
        "--slow", nargs="*", metavar="WORD", help="the slow studies with these in their names, or all"
    )
    parser.add_argument("--write", action="store_true", help="put the tables in the manual")
    arguments = parser.parse_args()
    if arguments.designs:
        sweep(arguments.designs, arguments.write)
    if arguments.slow is not None:
        slow_studies(arguments.slow, arguments.write)
