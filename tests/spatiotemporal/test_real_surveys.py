"""Effort, segments, sds, groups, terms and estimated detection."""

import numpy as np
import pandas as pd
import pytest
from calibrations.spatiotemporal import GENERAL, config, general, on_sds, repeated, survey
from scipy import integrate, stats
from support import SHARED, model_of, needs_shared

import mcmc_engine
from mcmc_engine.errors import InputError
from mcmc_engine.inference.calibration import gradient_error, sample_in_memory, with_tables
from mcmc_engine.kernels.numerics.prior_table import log_prior_of
from mcmc_engine.models.loading import build_model
from mcmc_engine.models.spatiotemporal.simulation import draw_fields

DOLPHINS = SHARED / "hard/gulf_dolphins"


def refusal(study):
    with pytest.raises(InputError) as caught:
        model_of(study)
    return str(caught.value)


def simulated(study, seed=1):
    """The model on data from its own prior, and the values behind them."""
    model, rng = model_of(study), np.random.default_rng(seed)
    draw = model.draw_prior(rng)
    tables = model.simulate(model.parameters.values_from(draw), rng).tables
    model = build_model(with_tables(model.study, tables))
    return model, model.parameters.values_from(draw)


def draws_of(study, draws=1500):
    sampling = {"chains": 1, "warmup": 400, "draws": draws, "seed": 1}
    return {name: x[0] for name, x in sample_in_memory(model_of(study | {"sampling": sampling})).items()}


def bare(**options):
    data = survey(4, (1, 2))
    del data["habitat"]
    return {"model": "spatiotemporal", "data": data, "options": options}


def test_effort_area_and_coordinates_say_what_cell_and_fraction_do():
    study = bare(strip_width=0.2)
    counts, cells = study["data"]["counts"], study["data"]["cells"]
    given = model_of(study | {"options": {}}).transects
    area = counts.pop("fraction") * cells["area"].to_numpy()[counts["cell"]]
    counts[["x", "y"]] = cells.loc[counts.pop("cell"), ["x", "y"]].to_numpy() + np.array([0.4, -0.3])
    counts["effort"] = area / 0.2
    assert "strip_width" in refusal(study | {"options": {}})
    by_length = model_of(study).transects
    counts["surveyed_area"] = area
    for found in (by_length, model_of(study | {"options": {}}).transects):
        np.testing.assert_array_equal(found.place, given.place)
        np.testing.assert_allclose(found.fraction, given.fraction)
    counts["effort"] *= 1000
    assert "same units" in refusal(study)
    counts["x"] *= 1000
    assert "same projection and units" in refusal(study)


@pytest.mark.parametrize("mixture", ["poisson", "negative_binomial"])
def test_a_transect_beyond_its_cell_leaves_a_share_of_its_count_there(mixture):
    study = bare(mixture=mixture)
    study["data"]["cells"]["area"] = 1
    study["data"]["counts"] = pd.DataFrame({"cell": range(16), "count": 800, "fraction": 1.6})
    assert [caution.code for caution in model_of(study).study.cautions] == ["fraction_over_one"]
    found = draws_of(study, 400)
    assert found["total_abundance"].mean() == pytest.approx(8000, rel=0.02)
    inside = stats.binom(16 * 800, 1 / 1.6)
    assert found["realised_total_abundance"].mean() == pytest.approx(inside.mean(), abs=12)
    assert found["realised_total_abundance"].std() == pytest.approx(inside.std(), rel=0.15)


@pytest.mark.parametrize("times", [4, 12])
@pytest.mark.parametrize("process", ["additive", "process_convolution"])
def test_an_sd_is_that_of_its_part_whatever_the_knots_and_times(process, times):
    for part in ("spatial", "temporal") if process == "additive" else ("temporal",):
        study = bare(process=process, knot_intercept_precision=1e12, knot_slope_precision=1e12)
        study["data"] = survey(times, range(times))
        study["priors"] = {"abundance_coef": "fixed(0)", "temporal_sd": "fixed(1e-6)"}
        if process == "additive":
            study["priors"]["spatial_sd"] = "fixed(1e-6)"
        study["priors"][f"{part}_sd"] = "fixed(0.7)"
        model, rng = model_of(study), np.random.default_rng(1)
        values = model.parameters.values_from(model.draw_prior(rng))
        squares = [(draw_fields(model, values, rng).means ** 2).mean() for _ in range(600)]
        assert np.sqrt(np.mean(squares)) == pytest.approx(0.7, rel=0.08)


def test_a_prior_on_an_sd_is_the_density_that_it_implies_for_the_precision():
    model = model_of(on_sds("additive"))
    table, scale = model.sampler(np.zeros(model.parameters.size)).table, model.spreads["spatial"].scale

    def density(precision):
        return np.exp(log_prior_of(table, 2, precision)[0])

    below, above = (
        integrate.quad(density, *ends)[0] for ends in ((0, scale / 0.3**2), (scale / 0.3**2, np.inf))
    )
    assert above / (below + above) == pytest.approx(stats.lognorm(0.4, scale=np.exp(-1)).cdf(0.3), rel=1e-5)
    slope = np.log(density(2.001) / density(1.999)) / 0.002
    assert log_prior_of(table, 2, 2.0)[1] == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("name", GENERAL)
def test_gradient_and_pointwise_likelihood(name):
    """The kernels against finite differences, and against the plain NumPy of the checks."""
    model, values = simulated(GENERAL[name]())
    assert gradient_error(model, points=1) < 1e-5
    whole = model.kernels(values).likelihood(values.copy())
    if not model.options.estimates_detection:
        model._with_means, noisy = lambda *_, **__: noisy, model._with_means(values, with_noise=True)
        model.fields.noise = None  # so that the noise is given, and not summed out
    assert whole == pytest.approx(model.pointwise(values, {}).sum())
    assert all(
        np.isfinite(check.replicated).all() for check in model.replicate(values, {}, np.random.default_rng(1))
    )


@pytest.mark.parametrize("process", ["additive", "resource_selection"])
def test_both_samplers_give_one_posterior(process):
    """Groups of exactly one animal are single animals."""
    study = on_sds(process)
    counts = study["data"]["counts"]
    counts["count"] = counts["groups"] = np.random.default_rng(2).poisson(4 * counts["effort"])
    sweeps = draws_of(study)
    study["options"]["groups"] = True
    study["priors"] |= {"group_size_coef": "fixed(-30)", "group_size_dispersion": "fixed(1)"}
    engine = draws_of(study)
    for name in set(sweeps) & set(engine) - {"lp", "n_steps", "acceptance_rate", "diverging"}:
        if name.endswith(("_sd", "_coef", "abundance")):
            sd = sweeps[name].std(axis=0)
            assert (np.abs(sweeps[name].mean(axis=0) - engine[name].mean(axis=0)) < 0.25 * sd).all(), name
            np.testing.assert_allclose(engine[name].std(axis=0), sd, rtol=0.25, err_msg=name)


def test_repeat_visits_give_abundance_and_no_index(tmp_path):
    study = repeated()
    counts, cells = study["data"]["counts"], study["data"]["cells"]
    del counts["availability"], counts["availability_se"], study["priors"]["detection_coef"]
    rng = np.random.default_rng(1)
    present = rng.poisson(12 * 0.5 * counts["effort"][::3]).repeat(3)
    counts["count"] = rng.binomial(present, 0.6)
    study["sampling"] = {"chains": 1, "warmup": 300, "draws": 300, "seed": 1}
    trace = mcmc_engine.run(study, tmp_path / "run.h5", quiet=True)
    assert np.median(trace["total_abundance"]) == pytest.approx(12 * cells["area"].sum(), rel=0.25)
    assert "index_only" not in [note.code for note in trace.verdict().notes]
    total = trace.total(cells, by="region", realised=True, draws=True)["realised_total"]
    assert total.sizes["draw"] == 300
    np.testing.assert_array_equal(total[0, ::10], trace["region_abundance"][0, ::10])
    expected = trace.total(cells, by="region", draws=True)["expected_total"]
    assert (
        float(expected.mean()) == pytest.approx(float(total.mean()), rel=0.02)
        and expected.std() < total.std()
    )
    counts.loc[0, "effort"] += 1
    assert "visits to one transect" in refusal(study)


def test_what_the_general_sampler_refuses():
    assert "noise_sd" in refusal(config("additive") | {"formulas": {"abundance": "~ ice + (1 | region)"}})
    study = general("additive")
    study["data"]["counts"].loc[0, "groups"] = 5
    assert 'cannot make up "5" groups' in refusal(study)
    study = repeated()
    study["data"]["counts"]["detection"] = 0.5
    assert "count it twice" in refusal(study)
    study = on_sds("additive")
    study["priors"]["noise_precision"] = "gamma(1, 1)"
    assert "Keep one" in refusal(study)


def test_the_default_precision_is_blamed_and_not_the_data(tmp_path):
    study = bare() | {"sampling": {"chains": 1, "draws": 1000, "seed": 1}}
    study["data"]["counts"]["count"] = np.resize([0, 1, 0], len(study["data"]["counts"]))
    warnings = mcmc_engine.run(study, tmp_path / "run.h5", quiet=True).verdict().warnings
    assert any(each.code == "default_precision" and "spatial_sd: half_normal(1)" in each for each in warnings)
    assert not any(each.code == "prior_alone" and "precision" in each for each in warnings)


@needs_shared
def test_the_gulf_dolphins_as_groups_agree_with_dsm(tmp_path):
    """dsm gives 28,462 (13,134 to 61,681)."""
    segments = pd.read_csv(DOLPHINS / "segments.csv").assign(detection=0.5912, detection_se=0.2225)
    study = {
        "model": "spatiotemporal",
        "data": {"cells": str(DOLPHINS / "cells.csv"), "counts": segments},
        "options": {"groups": True, "mixture": "negative_binomial"},
    }
    assert 13_134 < np.median(draws_of(study, 400)["total_abundance"]) < 61_681
