"""Run a NumPyro peer, and replace its cpu_seconds.txt by the time that it sampled, compiling left out.

Usage: python time_numpyro.py PEER.py CASE_DIR DRAWS OUT_DIR
"""

import os
import runpy
import sys
import time
from pathlib import Path
from typing import Any

# On one core, wall time is CPU time, and XLA wastes none in waiting threads.
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax  # noqa: E402
from numpyro.infer import MCMC  # noqa: E402

compiling: list[tuple[float, float]] = []
sampling: list[float] = []
untimed_run = MCMC.run


def note_compiling(event: str, seconds: float, **_: Any) -> None:
    if event.startswith("/jax/core/compile"):
        compiling.append((time.perf_counter() - seconds, time.perf_counter()))


def timed_run(mcmc: MCMC, *arguments: Any, **keywords: Any) -> None:
    began = covered = time.perf_counter()
    untimed_run(mcmc, *arguments, **keywords)
    jax.block_until_ready(mcmc.get_samples())
    seconds = time.perf_counter() - began
    for start, end in sorted(compiling):  # they nest
        seconds -= max(0.0, end - max(start, covered))
        covered = max(covered, end)
    sampling.append(seconds)


jax.monitoring.register_event_duration_secs_listener(note_compiling)
MCMC.run = timed_run
sys.argv = sys.argv[1:]
runpy.run_path(sys.argv[0], run_name="__main__")
(Path(sys.argv[3]) / "cpu_seconds.txt").write_text(f"{sum(sampling)}\n")
