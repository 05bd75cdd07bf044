"""Proposals from a mixture, for a posterior with a shoulder that no transport map straightens."""

import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from support import SHARED, needs_shared

import mcmc_engine
from mcmc_engine.inference import mixture_choice
from mcmc_engine.samplers.mixture import MixtureStep
from mcmc_engine.samplers.mixture_fitting import fit_mixture
from mcmc_engine.samplers.modes import find_mode
from mcmc_engine.storage.reader import RunFile
from mcmc_engine.toolkit import Density, kernel


@kernel
def log_corner(point, gradient, width):
    """x − y is N(0, 3²), and the data fix only eˣ + eʸ: a thin ridge with a corner, and two long arms."""
    gap, total = point[0] - point[1], math.exp(point[0]) + math.exp(point[1])
    level = math.log(total) / width
    if gradient.size:
        for i in range(2):
            gradient[i] = -level / width * math.exp(point[i]) / total - (1 - 2 * i) * gap / 9
    return -0.5 * level**2 - gap**2 / 18


def test_a_thin_ridge_with_a_corner_is_drawn_whole():
    density, position, rng = Density(log_corner, 0.05), np.zeros(2), np.random.default_rng(1)
    mixture, cost = fit_mixture(density, find_mode(density, position.copy(), rng), [], rng)
    assert cost < 3
    step, draws = MixtureStep(density, position), np.zeros((10_000, 2))
    step.start(mixture, 4, rng)
    for draw in draws:
        step.update()(rng, -1)
        draw[:] = position
    # The map to (x − y, log(eˣ + eʸ)) has a Jacobian of 1, so those are independent normals.
    assert stats.kstest((draws[:, 0] - draws[:, 1]) / 3, "norm").statistic < 0.02
    assert stats.kstest(np.logaddexp(*draws.T) / 0.05, "norm").statistic < 0.02


@needs_shared
def test_an_open_population_that_may_last_or_be_replaced(tmp_path):
    config = SHARED / "hard/open_two_modes/config.yaml"
    whole = mcmc_engine.run(config, tmp_path / "whole.h5", quiet=True)
    assert whole.verdict().converged
    # By importance sampling from a wide, fixed proposal.
    assert (whole["survival_coef"] > 1).mean() == pytest.approx(0.20, abs=0.03)
    mcmc_engine.run(config, tmp_path / "part.h5", settings={"sampling.draws": 500}, quiet=True)
    resumed = mcmc_engine.resume(tmp_path / "part.h5", 1000, quiet=True)
    np.testing.assert_array_equal(resumed["survival_coef"], whole["survival_coef"])


@needs_shared
def test_folded_modes_keep_their_shares_under_a_mixture(tmp_path, monkeypatch):
    monkeypatch.setattr(mixture_choice, "_misses_mass", lambda *_: True)
    config = SHARED / "cases/mirror_mode/config.yaml"
    whole = mcmc_engine.run(config, tmp_path / "whole.h5", quiet=True)
    assert any(name.startswith("tuning/0.mixture/") for name, *_ in RunFile(whole.path).manifest)
    words = [sys.executable, SHARED / "check_case.py", config.parent, whole.path]
    assert subprocess.run(words, capture_output=True).returncode == 0
    mcmc_engine.run(config, tmp_path / "part.h5", settings={"sampling.draws": 500}, quiet=True)
    resumed = mcmc_engine.resume(tmp_path / "part.h5", 1000, quiet=True)
    np.testing.assert_array_equal(resumed["detection_coef"], whole["detection_coef"])
