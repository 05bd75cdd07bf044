"""Effective draws per CPU second on a reference case, here and in JAGS."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mcmc_engine import diagnostics
from mcmc_engine.fitting import fit
from mcmc_engine.inputs.study import load_study
from mcmc_engine.models.base import build_model

SHARED = Path(__file__).resolve().parents[3] / "shared"


@dataclass
class Speed:
    least_ess: float
    cpu_seconds: float
    slowest: str
    passes: bool | None = None  # check_case.py's answer, for our own runs

    @property
    def rate(self) -> float:
        return self.least_ess / self.cpu_seconds


def case_variables(case: Path) -> list[str]:
    return list(json.loads((case / "reference.json").read_text())["variables"])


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
        speed = speed_of({name: trace._file.read(name) for name in case_variables(case)}, seconds)
        check = subprocess.run([sys.executable, SHARED / "check_case.py", case, path], capture_output=True)
    speed.passes = check.returncode == 0
    return speed


def measure_jags(case: Path, seconds: float, seed: int) -> Speed:
    """One chain for about that much CPU, a tenth of it warm-up. Building the model is not counted."""
    if not shutil.which("Rscript"):
        sys.exit("The JAGS peer needs R: apt install jags r-cran-rjags r-cran-yaml")
    with tempfile.TemporaryDirectory() as folder:
        command = ["Rscript", SHARED / "peers/run_jags.R", case, seconds, folder, seed]
        result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
        if result.returncode:
            sys.exit(f"JAGS failed (it needs: apt install jags r-cran-rjags r-cran-yaml):\n{result.stderr}")
        table = pd.read_csv(Path(folder) / "draws.csv")
        spent = float((Path(folder) / "cpu_seconds.txt").read_text())
    names = table.columns.str.replace(r"\[.*", "", regex=True)
    draws = {
        name: table.loc[:, names == name].to_numpy()[None] for name in case_variables(case) if name in names
    }
    return speed_of(draws, spent)
