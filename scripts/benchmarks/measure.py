"""Effective draws per CPU second on a reference case, and the cost of whole commands."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcmc_engine.analysis import diagnostics
from mcmc_engine.models.loading import build_model, load_study
from mcmc_engine.running import fit
from mcmc_engine.trace import posterior_of

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
ENGINE = [sys.executable, "-m", "mcmc_engine"]

# A child starts with its parent's peak memory, so commands are launched from a small process.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
sys.exit(status)
"""


@dataclass
class Speed:
    least_ess: float
    cpu_seconds: float
    slowest: str
    passes: bool | None = None  # check_case.py's answer, for our own runs of a case with a reference

    @property
    def rate(self) -> float:
        return self.least_ess / self.cpu_seconds


class Cost(NamedTuple):
    seconds: float  # wall time
    megabytes: float  # peak resident memory


def case_variables(case: Path) -> list[str]:
    """Those of its reference or, if it has none, the headline variables of its model."""
    if (case / "reference.json").exists():
        return list(json.loads((case / "reference.json").read_text())["variables"])
    model = build_model(load_study(case / "config.yaml"))
    free = {parameter.name: parameter.variable for parameter, _ in model.parameters.free_entries()}
    return [variable.name for variable in (*free.values(), *model.variables) if variable.headline]


def speed_of(draws: dict[str, np.ndarray], cpu_seconds: float) -> Speed:
    """draws are (chain, draw, ...) by name. A chain that never moved has one effective draw."""
    least = {}
    for name, values in draws.items():
        by_quantity = np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0).astype(float)
        ess = diagnostics.summarise(by_quantity)[:, diagnostics.COLUMNS.index("ess_bulk")]
        least[name] = np.nan_to_num(ess, nan=1.0).min()
    slowest = min(least, key=least.__getitem__)
    return Speed(float(least[slowest]), cpu_seconds, slowest)


def measure_engine(case: Path, seed: int, settings: dict[str, object] | None = None) -> Speed:
    """Counts all threads' CPU from the search for a start to the last write. Compile beforehand."""
    model = build_model(load_study(case / "config.yaml", {"sampling.seed": seed, **(settings or {})}))
    with tempfile.TemporaryDirectory() as folder:
        path, began = Path(folder) / "run.h5", time.process_time()
        trace = fit(model, path, quiet=True)
        seconds = time.process_time() - began
        speed = speed_of(
            {name: posterior_of(trace).file.read(name) for name in case_variables(case)}, seconds
        )
        if (case / "reference.json").exists():
            words = [sys.executable, SHARED / "check_case.py", case, path]
            speed.passes = subprocess.run(words, capture_output=True).returncode == 0
    return speed


def measure_command(*words: Any, **variables: Any) -> Cost:
    environment = {
        **os.environ,
        "PYTHONPATH": str(ROOT),
        **{key: str(value) for key, value in variables.items()},
    }
    command = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, words)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{' '.join(command[4:])} failed:\n{result.stderr}")
    return Cost(*map(float, result.stdout.split()))


def measure_run(config: Path, *settings: str, cold: bool = False) -> Cost:
    """The whole `run` command; with an empty compile cache if cold."""
    with tempfile.TemporaryDirectory() as folder:
        words = [
            *ENGINE,
            "run",
            config,
            "-o",
            Path(folder) / "run.h5",
            *(f"--set={text}" for text in settings),
        ]
        return measure_command(*words, **({"MCMC_ENGINE_CACHE": folder} if cold else {}))
