"""Whole fits: the reference cases, the examples, and the numbers that a study reports."""

import numpy as np
import pandas as pd
import pytest
from calibrations.spatiotemporal import config, imperfect, survey
from scipy import stats
from support import EXAMPLES, assert_matches_reference, model_of, needs_shared

import mcmc_engine
from mcmc_engine.cli import execute
from mcmc_engine.inference.calibration import sample_in_memory
from mcmc_engine.trace import posterior_of

PROCESSES = ["additive", "process_convolution", "resource_selection", "ideal_free"]


def fit(study, folder, name="run.h5", **sampling):
    study = study | {"sampling": {"chains": 1, "warmup": 200, "draws": 200, "seed": 1} | sampling}
    return mcmc_engine.run(study, folder / name, threads=1, quiet=True)


def draws_of(study, draws=3000):
    found = sample_in_memory(
        model_of(study | {"sampling": {"chains": 1, "warmup": 400, "draws": draws, "seed": 1}})
    )
    return {name: values[0] for name, values in found.items()}


def counted(study, mean=6.0):
    counts = study["data"]["counts"]
    counts["count"] = np.random.default_rng(2).poisson(mean * counts["fraction"] / 0.3)
    return study


def plain(process="additive", times=(1, 2, 3, 4, 5), mean=6.0, **priors):
    study = {
        "model": "spatiotemporal",
        "data": survey(4, times),
        "options": {"process": process},
        "priors": priors,
    }
    return counted(study, mean)


@needs_shared
@pytest.mark.parametrize(
    "case", ["grid_additive", "grid_convolution", "grid_selection", "grid_ideal_free", "seals_additive"]
)
def test_reference_cases(case, tmp_path):
    assert_matches_reference(case, tmp_path)


@pytest.mark.parametrize("name", ["config", *PROCESSES[1:]])
def test_examples_converge_on_their_truth(name, tmp_path):
    trace = mcmc_engine.run(
        EXAMPLES / f"spatiotemporal/{name}.yaml", tmp_path / "run.h5", threads=1, quiet=True
    )
    summary = trace.summary()
    assert summary["r_hat"].max() < 1.015 and summary["ess_bulk"].min() > 400
    ice = summary.loc["abundance_coef[ice]"]
    assert abs(ice["mean"] - (0.2 if name == "resource_selection" else 0.8)) < 3 * ice["sd"]


@pytest.mark.parametrize("process", PROCESSES)
def test_resumed_run_equals_unbroken_and_outputs_add_up(process, tmp_path):
    study = counted(imperfect(process))
    study["options"]["map_stride"] = 3
    whole = fit(study, tmp_path, "whole.h5", draws=90)
    resumed = mcmc_engine.resume(fit(study, tmp_path, draws=40).path, draws=90, quiet=True)
    for name in whole.variables:
        np.testing.assert_array_equal(resumed[name], whole[name], name)

    totals, maps = whole["total_abundance"].values[0], whole["abundance"].values[0]
    np.testing.assert_array_equal(maps.sum(axis=2), totals[::3])
    np.testing.assert_array_equal(whole["region_abundance"].values[0].sum(axis=1), totals)
    west = study["data"]["cells"]["region"] == "west"
    np.testing.assert_array_equal(
        maps[:, :, west].sum(axis=2), whole["region_abundance"].sel(region="west")[0, ::3]
    )
    counts = study["data"]["counts"].groupby(["time", "cell"])["count"].sum()
    assert (whole["realised_abundance"].values >= counts.values).all()
    by_time = counts.groupby("time").sum().reindex(range(1, 6), fill_value=0).values
    assert (whole["realised_total_abundance"].values >= by_time).all()
    picture = posterior_of(whole).model.pictures(whole)[1]
    np.testing.assert_allclose(picture.median, np.median(maps, axis=0))


@pytest.mark.parametrize("process", ["additive", "ideal_free"])
def test_detection_and_its_error_reach_the_totals(process):
    """Under a flat prior on the level, abundance is the index over an independent draw of the product."""
    study = plain(
        process, mean=200, **({"abundance_coef": "normal(0, 100)"} if process == "additive" else {})
    )
    index = np.log(draws_of(study)["total_abundance"][:, 2])
    study["data"]["counts"][["detection", "availability"]] = 0.5, 0.8
    known = np.log(draws_of(study)["total_abundance"][:, 2])
    assert known.mean() - index.mean() == pytest.approx(-np.log(0.4), abs=0.01)
    study["data"]["counts"]["detection_se"] = 0.1
    uncertain = np.log(draws_of(study)["total_abundance"][:, 2])
    detection = stats.beta(12, 12)
    assert detection.std() == pytest.approx(0.1)
    logs = np.log(detection.ppf(np.linspace(0, 1, 20001)[1:-1]) / 0.5)
    assert uncertain.mean() == pytest.approx(known.mean() - logs.mean(), abs=0.025)
    assert uncertain.std() == pytest.approx(np.hypot(known.std(), logs.std()), rel=0.08)


def test_an_index_is_called_one_everywhere(tmp_path, capsys):
    def texts(study, name):
        trace = fit(study, tmp_path, name, draws=20)
        model, printed = posterior_of(trace).model, []
        for verb, *words in (["summary"], ["derive", "total_abundance", "--trend"], ["gof"]):
            assert execute([verb, str(trace.path), *words]) == 0
            printed.append("".join(capsys.readouterr()).replace(str(tmp_path), ""))
        described = [v.description for v in model.variables if "abundance" in v.name]
        return [*printed, *described, *(picture.title for picture in model.pictures(trace))]

    study = plain()
    assert all("index" in text.lower() for text in texts(study, "uncorrected.h5"))
    study["data"]["counts"][["detection", "availability"]] = 1
    assert not any("index" in text.lower() for text in texts(study, "abundance.h5"))


@pytest.mark.parametrize("process", ["additive", "ideal_free"])
def test_a_complete_count_is_the_realised_abundance(process):
    study = plain(process)
    data = pd.DataFrame({"cell": range(16), "time": 2, "count": 20, "fraction": 1.0})
    study["data"]["counts"] = pd.concat([study["data"]["counts"], data])
    found = draws_of(study, 200)
    assert (found["realised_total_abundance"][:, 1] == 320).all()
    assert np.ptp(found["total_abundance"][:, 1]) > 0 or process == "ideal_free"


def test_closed_population_matches_brute_force():
    """With the field switched off, the counts are binomial in the share of the area that was surveyed."""
    study = plain("ideal_free", mean=0.4, noise_precision="fixed(1e8)", temporal_precision="fixed(1e8)")
    study["options"] |= {"knot_intercept_precision": 1e8, "knot_slope_precision": 1e8}
    area, counts = study["data"]["cells"]["area"].to_numpy(), study["data"]["counts"]
    by_time = counts.assign(seen=counts["fraction"] * area[counts["cell"]] / area.sum()).groupby("time").sum()
    sizes = np.arange(1, 300)
    posterior = stats.binom.pmf(by_time["count"], sizes[:, None], by_time["seen"]).prod(axis=1) / sizes
    drawn = draws_of(study, 6000)["population"]
    assert (
        np.abs((drawn[:, None] <= sizes).mean(axis=0) - np.cumsum(posterior) / posterior.sum()).max() < 0.035
    )


def test_dates_give_the_trend_for_each_step(tmp_path):
    days = np.array([0, 7, 14, 42, 49, 70])
    study = plain(times=days)
    counts, area = study["data"]["counts"], study["data"]["cells"]["area"].to_numpy()
    rates = 500 * area[counts["cell"]] * counts["fraction"] * np.exp(0.1 * counts["time"] / 7)
    counts["count"] = np.random.default_rng(1).poisson(rates)
    names = dict(zip(days, "fbdace"))
    dates = {day: str(np.datetime64("2020-02-01") + day) for day in days}
    found = []
    for labels in (dates, names):
        data = {name: table.copy() for name, table in study["data"].items()}
        for name in ("counts", "habitat"):
            data[name]["time"] = data[name]["time"].map(labels)
        if labels is names:
            data["times"] = pd.DataFrame({"time": names.values(), "date": dates.values()})
        found.append(draws_of(study | {"data": data}, 500))
    np.testing.assert_array_equal(found[0]["total_abundance"], found[1]["total_abundance"])
    assert found[0]["trend"].mean() == pytest.approx(0.1, abs=0.01)
    trend = fit(study | {"data": data}, tmp_path).derive("total_abundance", trend=True).set_index("quantity")
    assert trend.loc["percent_overall", "q50"] == pytest.approx(100 * np.expm1(0.1 * 70 / 7), rel=0.1)


@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize("times", [(1,), (1, 2)])
def test_one_or_two_times(process, times):
    study = plain(process, times, mean=30)
    study["data"]["cells"]["area"] = 1
    found = draws_of(study, 400)
    assert ("temporal_precision" in found) == (process == "resource_selection" and len(times) == 2)
    np.testing.assert_allclose(np.median(found["total_abundance"], axis=0), 1600, rtol=0.2)


@pytest.mark.parametrize("process", PROCESSES)
def test_all_zeros_and_huge_counts(process, tmp_path):
    trace = fit(plain(process, mean=0), tmp_path)
    assert np.median(trace["total_abundance"]) < 3
    assert "Every count is zero" in posterior_of(trace).model.warnings(trace)[0]
    study = plain(process, mean=3e6)
    study["data"]["cells"]["area"] = 1
    np.testing.assert_allclose(np.median(draws_of(study, 200)["total_abundance"], axis=0), 1.6e8, rtol=0.25)


def test_row_order_does_not_matter():
    study = counted(imperfect("additive"))
    shuffled = {name: table.sample(frac=1, random_state=1) for name, table in study["data"].items()}
    first, second = draws_of(study, 20), draws_of(study | {"data": shuffled}, 20)
    np.testing.assert_array_equal(first["total_abundance"], second["total_abundance"])


def test_fixed_parameters_stay_fixed():
    study = counted(config("resource_selection"))
    study["priors"] |= {"noise_precision": "fixed(7)", "autocorrelation": "fixed(0)"}
    study["priors"]["abundance_coef"]["ice"] = "fixed(0.1)"
    found = draws_of(study, 50)
    assert (found["noise_precision"] == 7).all() and (found["abundance_coef"][:, 1] == 0.1).all()
    assert not found["autocorrelation"].any() and np.ptp(found["dispersal_precision"]) > 0


def test_warnings_of_swings_and_extrapolation(tmp_path):
    study = plain(mean=20) | {"formulas": {"abundance": "~ ice"}}
    trace = fit(study, tmp_path, "calm.h5")
    assert posterior_of(trace).model.warnings(trace) == []
    counts, habitat = study["data"]["counts"], study["data"]["habitat"]
    ice = counts.merge(habitat, how="left")["ice"]
    counts["count"] = np.random.default_rng(1).poisson(60 * counts["fraction"] * np.exp(ice))
    habitat.loc[(habitat["time"] == 2) & (habitat["cell"] == 5), "ice"] = 6
    trace = fit(study, tmp_path)
    swing, extrapolation = posterior_of(trace).model.warnings(trace)
    assert "swings" in swing and "At time 2" in extrapolation and "range of ice" in extrapolation


@pytest.mark.parametrize(("prior", "warns"), [("gamma(50, 0.5)", True), ("gamma(4, 2)", False)])
def test_no_movement_is_warned_of(prior, warns, tmp_path):
    trace = fit(plain("resource_selection", dispersal_precision=prior), tmp_path)
    assert (
        any("next to no movement" in warning for warning in posterior_of(trace).model.warnings(trace))
        == warns
    )
