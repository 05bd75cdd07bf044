"""The other programs that a case is run in. Each is found by an environment variable, and never installed."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.jags_counts import Program
from benchmarks.measure import ROOT, SHARED, Speed, case_variables, name_of, speed_of
from mcmc_engine.models.loading import build_model, load_config, load_study

PEERS = ROOT / "scripts/peers"
_SURVEYS = (
    "ovenbird",
    "double_observer",
    "wagtail",
    "scrub_jay",
    "woodpecker_trend",
    "warbler_spatial",
    "warbler_community",
)
_CAPTURES = ("dipper", "three_sites", "cottontail")
# For the cases that the shared JAGS models do not cover.
JAGS_MODELS = {
    **dict.fromkeys(_SURVEYS, PEERS / "jags_surveys.R"),
    **dict.fromkeys(_CAPTURES, PEERS / "jags_captures.R"),
    **dict.fromkeys(("open_removal", "trend_two_modes", "peregrine/two_classes"), PEERS / "jags_variants.R"),
}
# These and the slow studies have default priors, so their programs are written from our model.
_WRITTEN = ("mirror_mode", "wide_priors")
NUMPYRO_SCRIPTS = {
    **dict.fromkeys((*_SURVEYS, *_CAPTURES), SHARED / "peers/run_numpyro_surveys.py"),
    "mallard": SHARED / "peers/run_numpyro.py",
    "open_autoregressive": PEERS / "numpyro_open.py",
    "dolphins": SHARED / "peers/run_numpyro.py",
    "little_owl": PEERS / "numpyro_integrated.py",
    "grid_additive": SHARED / "peers/run_numpyro.py",
}
NIMBLE_SCRIPTS = {"mallard": PEERS / "nimble_nmixture.R"}


def run_peer(words: list[Any], needs: str) -> str:
    """What it printed."""
    if not shutil.which(words[0]):
        sys.exit(f"{words[0]} was not found. It needs: {needs}")
    # NIMBLE calls the compilers that stand beside its R.
    environment = {**os.environ, "PATH": os.pathsep.join([str(Path(words[0]).parent), os.environ["PATH"]])}
    result = subprocess.run(list(map(str, words)), capture_output=True, text=True, env=environment)
    if result.returncode:
        sys.exit(f"{result.stderr}\n{words[1]} failed. It needs: {needs}")
    return result.stdout


def _speed_in(folder: Path, config: Path) -> Speed:
    if (folder / "draws.npz").exists():
        draws = dict(np.load(folder / "draws.npz"))
    else:
        table = pd.read_csv(folder / "draws.csv")
        names = table.columns.str.replace(r"\[.*", "", regex=True)
        draws = {name: table.loc[:, names == name].to_numpy()[None] for name in names.unique()}
    seconds = float((folder / "cpu_seconds.txt").read_text())
    return speed_of({name: draws[name] for name in case_variables(config) if name in draws}, seconds)


def _own_jags_program(config: Path) -> str | None:
    if name_of(config) in JAGS_MODELS:
        return f"peers <- {json.dumps(str(SHARED / 'peers'))}\n{JAGS_MODELS[name_of(config)].read_text()}"
    if name_of(config) in _WRITTEN or config.parents[1].name == "hard":
        return Program(build_model(load_study(config))).as_r()
    return None


def measure_jags(config: Path, seconds: float, seed: int) -> Speed:
    """One chain for about that much CPU, a tenth of it warm-up. Building the model is not counted."""
    with tempfile.TemporaryDirectory() as folder:
        driver = SHARED / "peers/run_jags.R"
        text = driver.read_text().replace('"config.yaml"', f'"{config.name}"')
        if program := _own_jags_program(config):
            # The driver takes its model from the file that stands beside it under the model's name.
            Path(folder, f"{load_config(config).model.name}.R").write_text(program)
            # Its batches of 50 sweeps would take minutes on the largest of these, so they are cut to 2.
            driver = Path(folder) / driver.name
            driver.write_text(re.sub(r"\b50\b", "2", text))
        words = [shutil.which("Rscript") or "Rscript", driver, config.parent, seconds, folder, seed]
        run_peer(words, "apt install jags r-cran-rjags r-cran-yaml")
        return _speed_in(Path(folder), config)


def measure_rivals(config: Path, draws: int) -> dict[str, Speed]:
    """Those that are written for this case, and whose variable is set. Compiling is not counted."""
    case, commands = name_of(config), {}
    if case in NUMPYRO_SCRIPTS and (python := os.environ.get("NUMPYRO_PYTHON")):
        words = [python, PEERS / "time_numpyro.py", NUMPYRO_SCRIPTS[case]]
        commands["NumPyro"] = words, "pip install numpyro pandas pyyaml scipy"
    if case in NIMBLE_SCRIPTS and (rscript := os.environ.get("NIMBLE_RSCRIPT")):
        commands["NIMBLE"] = [rscript, NIMBLE_SCRIPTS[case]], "r-nimble from conda-forge"
    speeds = {}
    for name, (words, needs) in commands.items():
        with tempfile.TemporaryDirectory() as folder:
            run_peer([*words, config.parent, draws, folder], needs)
            speeds[name] = _speed_in(Path(folder), config)
    return speeds
