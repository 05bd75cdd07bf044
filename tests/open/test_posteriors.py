"""Whole fits: the reference cases, calibration, resuming, the analyses, and data at the edges."""

import numpy as np
import pandas as pd
import pytest
from calibrations.open import CONFIGS
from scipy.special import expit
from support import EXAMPLES, assert_matches_reference, needs_shared

import mcmc_engine
from mcmc_engine.inference.calibration import calibration_ranks, uniformity
from mcmc_engine.trace import posterior_of

MODELS = ["open_nmixture", "known_fate_nmixture", "trend_nmixture"]
SHORT = {"chains": 2, "warmup": 200, "draws": 100, "seed": 1}


@needs_shared
@pytest.mark.parametrize(
    "case", ["warbler_open", "open_autoregressive", "known_fate", "trend", "trend_random"]
)
def test_reference_case(case, tmp_path):
    assert_matches_reference(case, tmp_path)


@pytest.mark.parametrize(
    "name",
    [
        "autoregressive, with immigration",
        "known fates, dispersal and uneven steps",
        "trend model, both effects",
    ],
)
def test_ranks_are_uniform(name):
    assert uniformity(calibration_ranks(CONFIGS[name](), 40, spacing=2, warmup=150)).min() > 0.001


@pytest.mark.parametrize("name", MODELS)
def test_a_resumed_run_equals_the_unbroken_one_and_can_be_checked(name, tmp_path):
    config, settings = (
        EXAMPLES / name / "config.yaml",
        {f"sampling.{key}": value for key, value in SHORT.items()},
    )
    whole = mcmc_engine.run(config, tmp_path / "whole.h5", settings=settings, quiet=True)
    mcmc_engine.run(config, tmp_path / "part.h5", settings=settings | {"sampling.draws": 37}, quiet=True)
    resumed = mcmc_engine.resume(tmp_path / "part.h5", draws=100, quiet=True)
    for variable in whole:
        assert np.array_equal(whole[variable], resumed[variable])

    model, rng = posterior_of(whole).model, np.random.default_rng(1)
    larger = []
    for at in range(0, 100, 4):
        draw = {variable: whole[variable].values[0, at] for variable in whole}
        values = model.parameters.values_from(draw)
        assert model.pointwise(values, draw).shape == (len(model.units().labels),)
        checks = model.replicate(values, draw, rng)
        assert all(len(check.labels) == check.observed.size == check.replicated.size for check in checks)
        misfit = [
            ((x**0.5 - checks[0].expected ** 0.5) ** 2).sum()
            for x in (checks[0].observed, checks[0].replicated)
        ]
        larger.append(misfit[0] > misfit[1])
    assert 0 < np.mean(larger) < 1
    assert not model.warnings(whole)
    assert model.pictures(whole)[0].variable in whole


def fit_counts(model, counts, folder, **more):
    site, period, visit = np.indices(counts.shape).reshape(3, -1)
    table = pd.DataFrame({"site": site, "period": period, "visit": visit, "count": counts.ravel()})
    config = {"model": model, "data": {"counts": table}, "sampling": SHORT, **more}
    return mcmc_engine.run(config, folder / "run.h5", quiet=True)


@pytest.mark.parametrize("model", ["open_nmixture", "trend_nmixture"])
@pytest.mark.parametrize(
    ("counts", "warning"), [(np.zeros((1, 3, 2)), "Every count"), (np.ones((1, 3, 1)), "twice")]
)
def test_data_that_say_little_get_a_warning(model, counts, warning, tmp_path):
    trace = fit_counts(model, counts, tmp_path)
    assert warning in " ".join(posterior_of(trace).model.warnings(trace))


@pytest.mark.parametrize(
    ("model", "sites", "level", "logit"),
    [
        ("open_nmixture", 2, 5000, 0.85),
        ("open_nmixture", 2, 40_000, -3),
        ("trend_nmixture", 1, 2_000_000, 0.85),
        ("trend_nmixture", 1, 40_000, -3),
    ],
)
def test_huge_counts_are_recovered(model, sites, level, logit, tmp_path):
    rng, animals = np.random.default_rng(1), []
    for _ in range(3):
        animals.append(
            rng.binomial(animals[-1], 0.6) + rng.poisson(0.4 * level, sites)
            if animals
            else rng.poisson(level, sites)
        )
    counts = rng.binomial(np.transpose(animals)[:, :, None].repeat(4, axis=2), expit(logit))
    trace = fit_counts(model, counts, tmp_path, priors={"detection_coef": f"normal({logit}, 0.1)"})
    draws = trace["abundance"].values.reshape(-1, sites, 3)
    assert (np.abs(draws.mean(axis=0) - np.transpose(animals)) < 3 * draws.std(axis=0)).all()
    # The prior's sd of log detection, and half as much again.
    assert (draws.std(axis=0) < 0.15 * (1 - expit(logit)) * level).all()
    assert not posterior_of(trace).model.warnings(trace)
