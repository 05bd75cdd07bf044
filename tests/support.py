"""What many tests need: where things are, a model from a config, and the command line."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from advice_guard import got_a_fit

import mcmc_engine
from mcmc_engine.inference.calibration import sample_in_memory
from mcmc_engine.models.loading import build_model, load_study

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "configs"
SHARED = ROOT.parent / "shared"
CASES = SHARED / "cases"

needs_shared = pytest.mark.skipif(
    not CASES.is_dir(), reason="the reference cases are not beside this checkout"
)

COMMAND = [sys.executable, "-m", "mcmc_engine"]


def model_of(config, settings=None):
    return build_model(load_study(config, settings))


def tiny_fit(config):
    """The config's model, once a few iterations of one chain have given finite draws."""
    sampling = {"chains": 1, "warmup": 20, "draws": 10, "seed": 1}
    model = model_of(config | {"sampling": config.get("sampling", {}) | sampling})
    draws = sample_in_memory(model)
    not_finite = [name for name, values in draws.items() if not np.isfinite(values).all()]
    assert draws and not not_finite, not_finite
    got_a_fit()
    return model


def environment(**variables):
    """For a child process that must import this checkout."""
    return {**os.environ, "PYTHONPATH": str(ROOT), **{name: str(value) for name, value in variables.items()}}


def command(*arguments, cwd=None, **variables):
    """Run mcmc-engine in a process of its own. cli.execute([...]) does the same in this one, faster."""
    words = [*COMMAND, *map(str, arguments)]
    return subprocess.run(words, cwd=cwd, env=environment(**variables), capture_output=True, text=True)


def assert_matches_reference(case, folder):
    """Fit a reference case as it stands, and return its trace."""
    trace = mcmc_engine.run(CASES / case / "config.yaml", folder / f"{case}.h5", quiet=True)
    words = [sys.executable, SHARED / "check_case.py", CASES / case, trace.path]
    result = subprocess.run(words, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return trace
