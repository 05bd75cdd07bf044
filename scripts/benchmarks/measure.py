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
SLOW_STUDIES = (
    "hard/open_low_detection/config.yaml",
    "hard/open_two_modes/config.yaml",
    "hard/open_runaway/config.yaml",
    "hard/open_one_huge_count/config.yaml",
    "hard/woodpecker_open/autoregressive.yaml",
    "hard/woodpecker_open/random_effects.yaml",
    "hard/woodpecker_open/gompertz.yaml",
    "hard/many_levels/config.yaml",
    "hard/great_tit/overdispersed.yaml",
    "cases/hoopoe/config.yaml",
    "cases/peregrine/two_classes.yaml",
)

# A child starts with its parent's peak memory, so commands are launched from a small process.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - began, used.ru_maxrss / 1024, used.ru_utime + used.ru_stime)
sys.exit(status)
"""


@dataclass
class Speed:
    least_ess: float
    cpu_seconds: float
    slowest: str
    passes: bool | None = None  # check_case.py's answer, for our own runs of a case with a reference
    seconds_to_verdict: float = 0.0  # of CPU, for our own runs
    converged: bool = False
    warnings: tuple[str, ...] = ()  # their codes

    @property
    def rate(self) -> float:
        return self.least_ess / self.cpu_seconds


class Cost(NamedTuple):
    seconds: float  # wall time
    megabytes: float  # peak resident memory
    cpu_seconds: float


def name_of(config: Path) -> str:
    return config.parent.name if config.stem == "config" else f"{config.parent.name}/{config.stem}"


def all_studies() -> dict[str, Path]:
    """The config of each case and of each slow study, by its name."""
    configs = [*sorted(SHARED.glob("cases/*/config.yaml")), *(SHARED / path for path in SLOW_STUDIES)]
    return {name_of(config): config for config in configs}


def _has_reference(config: Path) -> bool:
    return config.stem == "config" and config.with_name("reference.json").exists()


def case_variables(config: Path) -> list[str]:
    """Those of its reference or, if it has none, the headline variables of its model."""
    if _has_reference(config):
        return list(json.loads(config.with_name("reference.json").read_text())["variables"])
    model = build_model(load_study(config))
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


def measure_engine(config: Path, seed: int, settings: dict[str, object] | None = None) -> Speed:
    """Counts all threads' CPU from the search for a start to the last write. Compile beforehand."""
    model = build_model(load_study(config, {"sampling.seed": seed, **(settings or {})}))
    with tempfile.TemporaryDirectory() as folder:
        path, began = Path(folder) / "run.h5", time.process_time()
        trace = fit(model, path, quiet=True)
        seconds = time.process_time() - began
        verdict = trace.verdict()
        to_verdict = time.process_time() - began
        speed = speed_of(
            {name: posterior_of(trace).file.read(name) for name in case_variables(config)}, seconds
        )
        speed.seconds_to_verdict, speed.converged = to_verdict, verdict.converged
        speed.warnings = tuple(dict.fromkeys(warning.code for warning in verdict.warnings))
        if _has_reference(config):
            words = [sys.executable, SHARED / "check_case.py", config.parent, path]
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
