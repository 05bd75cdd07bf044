"""Whole fits: the reference cases, the paper's maxima, calibration, forecasts and resuming."""

import numpy as np
import pandas as pd
import pytest
from calibrations.integrated import CONFIGS
from reproduce_integrated_paper import TABLE_2, as_in_table_2, fit_lapwing
from scipy.special import expit

import mcmc_engine
from mcmc_engine.inference.calibration import calibration_ranks, sample_in_memory, uniformity
from mcmc_engine.inference.target import Target
from tests.support import CASES, EXAMPLES, assert_matches_reference, model_of, needs_shared


@needs_shared
@pytest.mark.parametrize("case", ["little_owl", "lapwing"])
def test_case_matches_its_reference(case, tmp_path):
    assert_matches_reference(case, tmp_path)


@needs_shared
def test_lapwing_maxima_are_the_papers():
    fit = fit_lapwing()
    assert fit.log_likelihood == pytest.approx(-7379.44, abs=0.01)
    assert ((as_in_table_2(fit)["estimate"] - TABLE_2["paper"]).abs() < 0.1 * TABLE_2["paper se"]).all()
    assert fit_lapwing(observation="lognormal").log_likelihood == pytest.approx(-7380.42, abs=0.01)


@needs_shared
@pytest.mark.parametrize(
    "formulas",
    [
        {},
        {"formulas.productivity": "~ 1"},
        {"formulas.productivity": "~ 1", "formulas.survival": "~ age + sex"},
    ],
)
def test_owl_is_redundant_only_without_productivity_data(formulas):
    config = CASES / "little_owl" / "config.yaml"
    assert not mcmc_engine.fit_mle(config, settings=formulas).redundant
    without = mcmc_engine.fit_mle(config, settings=formulas | {"data.productivity": None})
    assert {name.partition("[")[0] for name in without.redundant} == {"productivity_coef", "immigration_coef"}


def test_three_classes_recover_the_truth():
    draws = sample_in_memory(model_of(EXAMPLES / "integrated" / "heron.yaml", {"sampling.chains": 1}))
    truths = {
        "survival_coef": [-0.4, 0.6, 1.1],
        "reporting_coef": -2,
        "productivity_coef": 0.7,
        "observation_sd": 0.06,
    }
    for name, truth in truths.items():
        mean, sd = draws[name][0].mean(axis=0), draws[name][0].std(axis=0)
        assert np.all(np.abs(mean - truth) < 3 * sd) and np.all(sd < 0.2), name


@pytest.mark.parametrize("name", ["owl", "heron", "nests_and_pairs", "crowded_survival"])
def test_calibration(name):
    ranks = calibration_ranks(CONFIGS[name](), 30, warmup=200, spacing=3)
    assert uniformity(ranks).min() > 0.01


@pytest.mark.parametrize("name", ["histories", "lapwing", "crowded_survival"])
def test_a_resumed_run_equals_an_unbroken_one(name, tmp_path):
    def run(draws, file):
        sampling = {"chains": 1, "warmup": 150, "draws": draws, "seed": 1}
        return mcmc_engine.run(CONFIGS[name]() | {"sampling": sampling}, tmp_path / file, quiet=True)

    resumed, whole = mcmc_engine.resume(run(20, "short.h5").path, draws=50, quiet=True), run(50, "whole.h5")
    for variable in whole.variables:
        np.testing.assert_array_equal(resumed[variable], whole[variable])


def test_a_forecast_reads_future_covariates():
    model, rng = model_of(EXAMPLES / "integrated" / "config.yaml"), np.random.default_rng(1)
    given = {"survival_coef": [-1.3, 1.7, 0.2], "productivity_coef": [0.9, 0.5], "immigration_coef": -2}
    target = Target(model)
    target.values[:] = model.parameters.values_from(given | {"recapture_coef": 0, "initial_rate": 30})
    draws = [target.draw_states(rng) for _ in range(3000)]
    path = np.array([draw["abundance"][-4:] for draw in draws])
    voles = pd.read_csv(EXAMPLES / "integrated" / "years.csv")["voles"].to_numpy()[-3:]
    growth = expit(0.4) + np.exp(-2) + np.exp(0.9 + 0.5 * voles) * expit(-1.3) / 2
    assert path[:, 1:].mean(axis=0) / path[:, :-1].mean(axis=0) == pytest.approx(growth, rel=0.015)
    fallen = np.maximum.accumulate(path[:, 1:] < 20, axis=1)
    assert np.array_equal([draw["below_threshold"] for draw in draws], fallen)
    assert np.array_equal([draw["decline"] for draw in draws], path[:, 1:] < path[:, :1])


def test_each_table_has_a_fit_check_that_is_centred_on_its_expectation():
    model, rng = model_of(CONFIGS["nests_and_pairs"]()), np.random.default_rng(1)
    values = model.parameters.values_from(model.draw_prior(rng))
    rounds = [model.replicate(values, {"abundance": np.full(7, 20)}, rng) for _ in range(400)]
    names = ["recaptures", "nest_success", "productivity", "sex_ratio", "breeding", "counts"]
    assert [check.name for check in rounds[0]] == names
    for checks in zip(*rounds):
        mean, expected = np.mean([check.replicated for check in checks], axis=0), checks[0].expected
        assert np.all(np.abs(mean - expected) < 5 * np.sqrt(expected / 400) + 0.005)


@pytest.mark.parametrize("counts", [[0, 0, 0, 0], [7], [4e7, 4.1e7, 4.2025e7]])
def test_odd_counts_fit(counts):
    table = pd.DataFrame({"year": range(len(counts)), "count": counts})
    sampling = {"chains": 1, "warmup": 100, "draws": 50, "seed": 1}
    config = {"model": "integrated", "data": {"counts": table}, "priors": {"survival_coef": "fixed(0.2)"}}
    abundance = sample_in_memory(model_of(config | {"sampling": sampling}))["abundance"][0]
    assert np.all(np.abs(abundance.mean(axis=0) - counts) < 3 * np.sqrt(counts) + 1)
