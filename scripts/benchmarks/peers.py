"""The other programs that a case is run in. Each is found by an environment variable, and never installed."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import ROOT, SHARED, Speed, case_variables, speed_of

PEERS = ROOT / "scripts/peers"
NUMPYRO_SCRIPTS = {
    "mallard": SHARED / "peers/run_numpyro.py",
    "open_autoregressive": PEERS / "numpyro_open.py",
    "dolphins": SHARED / "peers/run_numpyro.py",
    "little_owl": PEERS / "numpyro_integrated.py",
    "grid_additive": SHARED / "peers/run_numpyro.py",
}
NIMBLE_SCRIPTS = {"mallard": PEERS / "nimble_nmixture.R"}
_RIVAL_DRAWS = 4000


def _run(words: list[Any], needs: str) -> None:
    if not shutil.which(words[0]):
        sys.exit(f"{words[0]} was not found. It needs: {needs}")
    # NIMBLE calls the compilers that stand beside its R.
    environment = {**os.environ, "PATH": os.pathsep.join([str(Path(words[0]).parent), os.environ["PATH"]])}
    result = subprocess.run(list(map(str, words)), capture_output=True, text=True, env=environment)
    if result.returncode:
        sys.exit(f"{result.stderr}\n{words[1]} failed. It needs: {needs}")


def _speed_in(folder: Path, case: Path) -> Speed:
    if (folder / "draws.npz").exists():
        draws = dict(np.load(folder / "draws.npz"))
    else:
        table = pd.read_csv(folder / "draws.csv")
        names = table.columns.str.replace(r"\[.*", "", regex=True)
        draws = {name: table.loc[:, names == name].to_numpy()[None] for name in names.unique()}
    seconds = float((folder / "cpu_seconds.txt").read_text())
    return speed_of({name: draws[name] for name in case_variables(case) if name in draws}, seconds)


def measure_jags(case: Path, seconds: float, seed: int) -> Speed:
    """One chain for about that much CPU, a tenth of it warm-up. Building the model is not counted."""
    with tempfile.TemporaryDirectory() as folder:
        words = [
            shutil.which("Rscript") or "Rscript",
            SHARED / "peers/run_jags.R",
            case,
            seconds,
            folder,
            seed,
        ]
        _run(words, "apt install jags r-cran-rjags r-cran-yaml")
        return _speed_in(Path(folder), case)


def measure_rivals(case: Path) -> dict[str, Speed]:
    """Those that are written for this case, and whose variable is set. Compiling is not counted."""
    commands = {}
    if case.name in NUMPYRO_SCRIPTS and (python := os.environ.get("NUMPYRO_PYTHON")):
        words = [python, PEERS / "time_numpyro.py", NUMPYRO_SCRIPTS[case.name]]
        commands["NumPyro"] = words, "pip install numpyro pandas pyyaml"
    if case.name in NIMBLE_SCRIPTS and (rscript := os.environ.get("NIMBLE_RSCRIPT")):
        commands["NIMBLE"] = [rscript, NIMBLE_SCRIPTS[case.name]], "r-nimble from conda-forge"
    speeds = {}
    for name, (words, needs) in commands.items():
        with tempfile.TemporaryDirectory() as folder:
            _run([*words, case, _RIVAL_DRAWS, folder], needs)
            speeds[name] = _speed_in(Path(folder), case)
    return speeds
