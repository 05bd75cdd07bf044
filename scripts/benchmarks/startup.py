"""Whole commands on the mallard case, beside importing Numba and beside unmarked."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

from manual import markdown_table, publish, rounded

import mcmc_engine
from benchmarks.measure import ENGINE, ROOT, SHARED, Cost, measure_command, measure_run
from benchmarks.peers import PEERS

_CASE = SHARED / "cases/mallard"
_REPEATS = 7
_OTHER_MODELS = ("open_nmixture", "robust_design", "cjs", "integrated", "spatiotemporal")


def _median(measure: Callable[[], Cost]) -> float:
    return statistics.median(measure().seconds for _ in range(_REPEATS))


def benchmark_startup(write: bool) -> None:
    config, rscript = _CASE / "config.yaml", os.environ.get("UNMARKED_RSCRIPT")
    unmarked = [rscript, PEERS / "unmarked_mallard.R", _CASE]
    seconds = {
        "`mcmc-engine --help`": _median(lambda: measure_command(*ENGINE, "--help")),
        "`run`, cache warm": _median(lambda: measure_run(config)),
        "`mle`, cache warm": _median(lambda: measure_command(*ENGINE, "mle", config)),
    }
    first_runs = {"A first `run`, with an empty cache": config}
    for model in _OTHER_MODELS:
        first_runs[f"The same, on the example of `{model}`"] = ROOT / "configs" / model / "config.yaml"
    # The machine's pace drifts, so the imports are spread among the runs.
    imports: list[float] = []
    for name, path in first_runs.items():
        imports += [measure_command(sys.executable, "-c", "import numba").seconds for _ in range(3)]
        seconds[name] = measure_run(path, cold=True).seconds
    seconds = {'`python -c "import numba"`': statistics.median(imports)} | seconds
    if rscript:
        seconds["An R script that loads unmarked and fits"] = _median(lambda: measure_command(*unmarked, 1))
    baseline = next(iter(seconds.values()))
    rows = [(name, rounded(value), rounded(value / baseline)) for name, value in seconds.items()]
    text = markdown_table(["Command", "Wall seconds", "Ratio to importing Numba"], rows)
    if rscript:
        printed = subprocess.run(
            [*unmarked, str(_REPEATS)], capture_output=True, text=True, check=True
        ).stdout
        theirs, maximum = map(float, printed.split())
        if abs(mcmc_engine.fit_mle(config).log_likelihood - maximum) > 1e-3:
            sys.exit("unmarked found another maximum, so the times are not comparable.")
        began = time.process_time()
        for _ in range(_REPEATS):
            mcmc_engine.fit_mle(config)
        ours = (time.process_time() - began) / _REPEATS
        text += (
            f"\n\nOnce loaded, `fit_mle` takes {ours * 1000:.0f} ms of CPU, reading its files included, and "
            f"unmarked's `pcount` {theirs * 1000:.0f} ms: a ratio of **{rounded(theirs / ours)}**."
        )
    publish("benchmarks.md", "startup", text, write)
