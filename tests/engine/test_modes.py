"""The search for modes, and the sampling of several in their true shares."""

import math
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import SHARED, assert_matches_reference, model_of, needs_shared

import mcmc_engine
from mcmc_engine.inference.calibration import sample_in_memory
from mcmc_engine.inference.chains import Chains
from mcmc_engine.models import registry
from mcmc_engine.samplers.modes import with_numerical_gradient
from mcmc_engine.toolkit import DensityModel, TableSpec, kernel, register_model

# Three normals of unequal weights and widths, in x and in y − x² / 10, so that each is bent.
BUMPS = pd.DataFrame({"weight": [0.15, 0.6, 0.25], "centre": [-4.0, 0.5, 5.0], "sd": [0.5, 0.15, 0.8]})


@kernel
def log_bumps(values, gradient, data):
    weights, centres, sds = data
    x, bent, total, by_x = values[0], values[1] - values[0] ** 2 / 10, 0.0, 0.0
    for k in range(weights.size):
        term = weights[k] / sds[k] * math.exp(-0.5 * ((x - centres[k]) / sds[k]) ** 2)
        total += term
        by_x -= term * (x - centres[k]) / sds[k] ** 2
    if not total > 0.0:
        return -math.inf
    if gradient.size:
        gradient[0], gradient[1] = by_x / total + 4 * bent * x / 5, -4 * bent
    return math.log(total) - 2 * bent**2


class Bumps(DensityModel):
    name = "bumps"
    tables: ClassVar = {"bumps": TableSpec(("weight", "centre", "sd"))}
    priors: ClassVar = {"x": "uniform(-9, 9)", "y": "normal(0, 1000)"}
    log_likelihood = log_bumps
    has_gradient = True


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    register_model(Bumps)


def bumps(**sampling):
    return {"model": "bumps", "data": {"bumps": BUMPS}, "sampling": {"seed": 1, "chains": 2, **sampling}}


def mirrored(seed, mixture="poisson"):
    """Cover raises abundance and hides the animals, which the first climb often gets backwards."""
    rng = np.random.default_rng(seed)
    cover = rng.normal(size=80)
    animals = rng.poisson(np.exp(3 + cover)) * (rng.random(80) > (0.0 if mixture == "poisson" else 0.3))
    site, visit = np.indices((80, 3)).reshape(2, -1)
    count = rng.binomial(animals[site], special.expit(1.2 - 1.5 * cover[site]))
    return {
        "model": "nmixture",
        "data": {
            "counts": pd.DataFrame({"site": site, "visit": visit, "count": count, "cover": cover[site]})
        },
        "formulas": {"abundance": "~ cover", "detection": "~ cover"},
        "options": {"mixture": mixture},
        "sampling": {"seed": seed, "chains": 1, "warmup": 200, "draws": 200},
    }


@pytest.mark.parametrize("sampler", ["auto", "nuts", "random_walk"])
def test_three_modes_are_drawn_in_their_true_shares(sampler):
    draws = sample_in_memory(model_of(bumps(sampler=sampler, draws=5000)))
    x, y = draws["x"].ravel(), draws["y"].ravel()
    for cut in (-4.5, -4, -2, 0.4, 0.6, 2, 4.5, 6):
        exact = BUMPS["weight"] @ stats.norm.cdf(cut, BUMPS["centre"], BUMPS["sd"])
        assert (x < cut).mean() == pytest.approx(exact, abs=0.025)
    assert (y - x**2 / 10).std() == pytest.approx(0.5, rel=0.05)


def test_the_masses_are_estimated_and_the_folded_gradient_is_right():
    chains = Chains(model_of(bumps()))
    chains.start()
    shares = sorted(math.exp(mode["log_share"]) for mode in chains.search["modes"])
    np.testing.assert_allclose(shares, [0.15, 0.25, 0.6], atol=0.03)
    density, (exact, differenced) = chains.chains[1].folding.density, np.zeros((2, 2))
    for point in np.random.default_rng(1).normal(0, 2, (10, 2)):
        density(point, exact)
        with_numerical_gradient(density)(point, differenced)
        np.testing.assert_allclose(exact, differenced, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("mixture", ["poisson", "zero_inflated_poisson"])
def test_run_and_mle_take_the_right_side_of_a_mirror(mixture):
    for seed in range(1, 7):
        config = mirrored(seed, mixture)
        assert sample_in_memory(model_of(config))["abundance_coef"][..., 1].mean() == pytest.approx(
            1, abs=0.3
        )
        estimates = mcmc_engine.fit_mle(config).estimates["estimate"]
        assert estimates["abundance_coef[cover]"] == pytest.approx(1, abs=0.3)


@pytest.fixture(scope="module")
def drifting():
    """Counts that rise and then fall: a growing population ever harder to see, or the reverse."""
    rng, time, animals = np.random.default_rng(3), np.repeat(np.arange(15) - 7, 2), [300]
    for _ in range(14):
        animals.append(rng.poisson(1.14 * animals[-1]))
    counts = rng.binomial(np.repeat(animals, 2), special.expit(0.3 - 0.26 * time))
    table = pd.DataFrame({"period": time + 8, "visit": [1, 2] * 15, "count": counts, "time": time})
    return {
        "model": "trend_nmixture",
        "data": {"counts": table},
        "formulas": {"detection": "~ time"},
        "sampling": {"seed": 1, "chains": 2, "warmup": 300, "draws": 600},
    }


def test_rival_explanations_are_told_later_and_a_resumed_run_is_the_same(drifting, tmp_path):
    whole = mcmc_engine.run(drifting, tmp_path / "whole.h5", quiet=True)
    mcmc_engine.run(drifting, tmp_path / "part.h5", settings={"sampling.draws": 250}, quiet=True)
    mcmc_engine.resume(tmp_path / "part.h5", 600, quiet=True)
    later = mcmc_engine.open_trace(tmp_path / "part.h5")
    for name in ("growth", "abundance", "mode"):
        np.testing.assert_array_equal(later[name], whole[name])
    assert 0.1 < (later["growth"] > 1).mean() < 0.9
    (warning,) = (warning for warning in later.verdict().warnings if warning.code == "several_modes")
    assert "two rival explanations" in warning and "growth ≈" in warning and "second observer" in warning


def test_pilots_do_not_merge_real_modes(drifting, monkeypatch):
    # As if there were many effects, which have neither a transport map nor independence proposals.
    for module in ("inference.chains", "samplers.transport"):
        monkeypatch.setattr(f"mcmc_engine.{module}.DENSE_LIMIT", 0)
    terms = {
        "formulas": {"detection": "~ time + (1 | visit)"},
        "priors": {"detection_sd": "half_normal(0.1)"},
    }
    chains = Chains(model_of(drifting | terms | {"sampling": {"seed": 1, "sampler": "nuts"}}))
    chains.start()
    growth = sorted(mode["parameters"]["growth"][0] for mode in chains.search["modes"])
    assert chains.search["sampled"] == 2 and growth[0] < 1 < growth[-1]


def test_mle_tells_of_a_second_maximum(drifting):
    assert "several_maxima" in [warning.code for warning in mcmc_engine.fit_mle(drifting).warnings]


@needs_shared
@pytest.mark.parametrize("case", ["mirror_mode", "trend_two_modes", "wide_priors"])
def test_cases_with_a_false_mode(case, tmp_path):
    assert_matches_reference(case, tmp_path)


@needs_shared
@pytest.mark.parametrize("recruitment", ["eigenvector", "one_step_back"])
def test_a_far_mode_of_the_robust_design_is_sampled(recruitment):
    """The second has an exchange chain, which folds the position anew in each sweep."""
    settings = {"sampling.chains": 1, "options.recruitment": recruitment}
    draws = sample_in_memory(model_of(SHARED / "hard/robust_far_mode/config.yaml", settings))
    far = (draws["superpopulation"] > 1000).mean()
    if recruitment == "eigenvector":
        assert far == pytest.approx(0.93, abs=0.04)
    else:
        assert "mode" in draws and 0 < far < 1
