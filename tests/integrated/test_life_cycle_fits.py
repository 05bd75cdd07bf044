"""Whole fits of declared life cycles, and of year effects."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from calibrations.integrated import study
from calibrations.life_cycle import CONFIGS, flows

import mcmc_engine
from mcmc_engine.inference.calibration import calibration_ranks, sample_in_memory, uniformity
from mcmc_engine.trace import posterior_of
from tests.integrated.test_integrated_kernels import simulated
from tests.support import CASES, EXAMPLES, SHARED, assert_matches_reference, model_of, needs_shared

BIRTHS = "productivity / 2 * survival[0]"
AS_LIFE_CYCLES = {
    "little_owl": {
        "stages": ["adult"],
        "moves": flows("chance", ("adult", "adult", "survival[1]")),
        "births": flows("mean", ("adult", "adult", BIRTHS), ("adult", "adult", "immigration")),
        "counted": ["adult"],
    },
    "lapwing": {
        "stages": ["yearling", "adult"],
        "moves": flows("chance", ("yearling", "adult", "survival[1]"), ("adult", "adult", "survival[1]")),
        "births": flows("mean", ("adult", "yearling", BIRTHS)),
        "counted": ["adult"],
    },
}


@needs_shared
@pytest.mark.parametrize("case", ["hoopoe", "life_cycle"])
def test_case_matches_its_reference(case, tmp_path):
    assert assert_matches_reference(case, tmp_path).verdict().converged


@needs_shared
def test_the_peregrines_converge(tmp_path):
    assert (
        mcmc_engine.run(CASES / "peregrine/config.yaml", tmp_path / "run.h5", quiet=True).verdict().converged
    )


@needs_shared
def test_whole_counts_with_normal_errors_have_a_posterior(tmp_path):
    settings = {"options.observation": "normal"}
    trace = mcmc_engine.run(CASES / "hoopoe/config.yaml", tmp_path / "run.h5", settings=settings, quiet=True)
    assert trace.verdict().converged and trace["observation_sd"].min() >= 0.5


@needs_shared
@pytest.mark.parametrize("case", AS_LIFE_CYCLES)
def test_a_declared_cycle_gives_the_old_posterior(case, tmp_path):
    settings = {"options.life_cycle": AS_LIFE_CYCLES[case], "options.breeding_age": 1}
    trace = mcmc_engine.run(CASES / case / "config.yaml", tmp_path / "run.h5", settings=settings, quiet=True)
    words = [sys.executable, SHARED / "check_case.py", CASES / case, trace.path]
    result = subprocess.run(words, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("name", ["two_sexes_thousands", "crowded_tens", "harvest_tens"])
def test_calibration(name):
    assert uniformity(calibration_ranks(CONFIGS[name](), 20, warmup=150, spacing=3)).min() > 0.01


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    def run(draws, file):
        sampling = {"chains": 2, "warmup": 100, "draws": draws, "seed": 1}
        return mcmc_engine.run(
            CONFIGS["crowded_tens"]() | {"sampling": sampling}, tmp_path / file, quiet=True
        )

    resumed, whole = mcmc_engine.resume(run(21, "short.h5").path, draws=300, quiet=True), run(300, "whole.h5")
    for variable in whole.variables:
        np.testing.assert_array_equal(resumed[variable], whole[variable])
    assert not np.array_equal(*whole["forecast_rates"].values)


@pytest.mark.parametrize(
    "config",
    [
        study(formulas={"immigration": "~ 1"}, forecast=2),
        study(300, breeding_age=3, age_classes=3, length=5, formulas={"immigration": "~ 1"}),
        study(breeding_age=2, formulas={"immigration": "~ (1 | year)"}, forecast=2),
        CONFIGS["gradual_recruitment_tens"](),
    ],
)
def test_abundance_is_survivors_recruits_and_immigrants(config):
    draws = sample_in_memory(
        model_of(config | {"sampling": {"chains": 1, "warmup": 30, "draws": 30, "seed": 1}})
    )
    parts = np.array([draws[name] for name in ("survivors", "recruits", "immigrants")])
    assert np.array_equal(parts.sum(axis=0), draws["abundance"][..., 1:])
    assert parts.min() >= 0 and parts.mean(axis=(1, 2, 3)).min() > 0.5
    assert (draws["survivors"] <= draws["abundance"][..., :-1]).all()


def test_year_effects_give_one_posterior_on_the_lattice_and_in_the_filters():
    config = study(formulas={"productivity": "~ (1 | year)"}, forecast=3)
    model = simulated(config | {"sampling": {"chains": 1, "warmup": 400, "draws": 4000, "seed": 1}})[0]
    filtered, summed = sample_in_memory(model), sample_in_memory(model.for_likelihood())
    assert model.is_filtered and not model.for_likelihood().is_filtered
    for name in ("productivity_sd", "survival_coef", "abundance", "recruits", "forecast_rates"):
        ours, theirs = filtered[name][0], summed[name][0]
        assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.13 * theirs.std(axis=0)), name
    # The first step leaves a year that has nests. Later ones draw their effects afresh.
    rates = np.log(filtered["forecast_rates"][0, :, 1])
    assert rates[:, 0] == pytest.approx(np.log(filtered["productivity"][0, :, -1]))
    fresh = (rates[:, 1:] - filtered["productivity_coef"][0]) / filtered["productivity_sd"][0]
    assert np.cov(fresh.T) == pytest.approx(np.eye(2), abs=0.08)


@pytest.mark.parametrize("formula", ["~ rw1(year)", "~ ar1(year)", "~ s(year, k = 4)"])
def test_a_forecast_goes_through_any_term(formula):
    config = study(length=10, formulas={"productivity": formula}, forecast=4)
    del config["priors"]["productivity_coef"]  # which would also hold for a smooth's slope
    config["data"]["productivity"] = config["data"]["productivity"].assign(
        broods=200, young=np.arange(250, 550, 30)
    )
    draws = sample_in_memory(
        model_of(config | {"sampling": {"chains": 1, "warmup": 200, "draws": 300, "seed": 1}})
    )
    rates = np.log(draws["forecast_rates"][0, :, 1])
    assert rates[:, 0] == pytest.approx(np.log(draws["productivity"][0, :, -1]))
    # The coming year starts from the last, which is far above the mean, and later ones are less certain.
    assert rates[:, 1].mean() > np.log(2.3) and rates[:, 3].std() > 1.1 * rates[:, 1].std()


def test_counts_that_the_cycle_cannot_give_are_reported(tmp_path):
    config = CONFIGS["two_sexes_tens"]() | {"sampling": {"chains": 1, "warmup": 0, "draws": 20, "seed": 1}}
    config["priors"]["initial_rate"] = ["lognormal(3, 0.2)", "fixed(0)"]
    trace = mcmc_engine.run(config, tmp_path / "run.h5", quiet=True)
    assert "counts_unreachable" in [warning.code for warning in posterior_of(trace).model.warnings(trace)]


def test_each_series_has_its_own_check_and_units():
    model, values = simulated(CONFIGS["harvest_tens"]())
    rng = np.random.default_rng(1)
    truth = model.simulate(values, rng).truth
    checks = {check.name: check for check in model.replicate(values, truth, rng)}
    assert list(checks)[2:] == ["counts of adult bag", "counts of juvenile bag", "counts of spring"]
    assert checks["counts of adult bag"].expected == pytest.approx(
        0.8 * np.delete(truth["stage_abundance"][4], 2)
    )
    assert model.pointwise(values, truth).size == len(model.units().labels)


def test_only_the_kalman_likelihood_of_a_declared_cycle_is_maximised():
    config = EXAMPLES / "integrated/heron.yaml"
    cycle = AS_LIFE_CYCLES["lapwing"] | {
        "moves": flows("chance", ("yearling", "adult", "survival[1]"), ("adult", "adult", "survival[2]"))
    }
    declared = {"options.life_cycle": cycle, "options.breeding_age": 1}
    with pytest.raises(mcmc_engine.InputError, match="likelihood: kalman"):
        mcmc_engine.fit_mle(config, settings=declared)
    normal = mcmc_engine.fit_mle(config, settings=declared | {"options.likelihood": "kalman"})
    assert normal.log_likelihood == pytest.approx(mcmc_engine.fit_mle(config).log_likelihood, abs=0.3)


@pytest.mark.parametrize("counts", [[0, 0, 0, 0], [7], [4e7, 4.1e7, 4.2025e7], [9, 5, 2, 1, 0, 0, 0]])
def test_odd_counts_fit(counts):
    cycle = {
        "stages": "a",
        "moves": flows("chance", ("a", "a", 0.5)),
        "births": flows("mean", ("a", "a", "productivity")),
        "counted": "a",
    }
    config = {
        "model": "integrated",
        "data": {"counts": pd.DataFrame({"year": range(len(counts)), "count": counts})},
    }
    sampling = {"chains": 1, "warmup": 200, "draws": 100, "seed": 1}
    abundance = sample_in_memory(model_of(config | {"options": {"life_cycle": cycle}, "sampling": sampling}))[
        "abundance"
    ][0]
    assert np.all(np.abs(abundance.mean(axis=0) - counts) < 3 * np.sqrt(counts) + 1)
