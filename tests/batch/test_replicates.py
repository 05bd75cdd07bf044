"""Simulate-and-fit replicates: the table's arithmetic, and what it says of designs whose merits are known."""

import numpy as np
import pandas as pd
import pytest

import mcmc_engine
from mcmc_engine import InputError, cli, run_batch
from mcmc_engine.batch.tables import performance_table

TRUTH = {"abundance_coef": [1, 0.4, 0], "detection_coef": [0.5]}


def design(sites):
    rng, site = np.random.default_rng(1), np.arange(sites).repeat(3)
    x, idle = rng.normal(size=(2, sites))[:, site]
    counts = pd.DataFrame({"site": site, "visit": [1, 2, 3] * sites, "count": 0, "x": x, "idle": idle})
    sampling = {"chains": 1, "warmup": 200, "draws": 400, "seed": 1}
    formulas = {"abundance": "~ x + idle"}
    return {"model": "nmixture", "data": {"counts": counts}, "formulas": formulas, "sampling": sampling}


def test_arithmetic_against_a_worked_table():
    fits = pd.DataFrame(
        {
            "variable": ["slope"] * 4 + [""],
            "truth": [1, 1, 1, 1, np.nan],
            "mean": [1, 3, -1, 3, np.nan],
            "sd": [1, 2, 3, 2, np.nan],
            "q2.5": [-1, 0.5, -2, 2, np.nan],
            "q97.5": [3, 5, -0.5, 4, np.nan],
            "status": ["converged"] * 3 + ["not converged", "failed"],
        }
    ).assign(config="c", signed=True)
    (row,) = performance_table(fits, None).drop(columns=["config", "variable"]).to_dict("records")
    expected = {
        "truth": 1,
        "estimate": 1.5,
        "bias": 0.5,
        "bias_se": (11 / 12) ** 0.5,
        "rmse": 3**0.5,
        "sd": 2,
    }
    expected |= {"coverage": 0.5, "power": 0.5, "replicates": 4, "converged": 3, "failed": 1}
    assert row == pytest.approx(expected)


def test_a_larger_survey_has_more_power_and_honest_intervals(tmp_path):
    table = run_batch([design(8), design(120)], tmp_path, replicates=30, values=TRUTH, threads=1)
    small, large = (table[table["config"] == name].set_index("variable") for name in "12")
    assert (table["replicates"] == 30).all()
    assert small.loc["abundance_coef[x]", "power"] < 0.6 and large.loc["abundance_coef[x]", "power"] > 0.95
    assert large.loc["abundance_coef[idle]", "power"] < 0.2
    assert np.isnan(large.loc["total_abundance", "power"])
    assert (large["coverage"] >= 0.8).all() and (large["bias"].abs() < 4 * large["bias_se"]).all()
    each = pd.read_csv(tmp_path / "replicates.csv").query("config == 2 and variable == 'total_abundance'")
    assert each["truth"].nunique() > 15
    assert (each["mean"] - each["truth"]).mean() == pytest.approx(large.loc["total_abundance", "bias"])


def test_more_replicates_add_to_the_earlier_ones_which_simulate_can_make_again(tmp_path, capsys):
    for replicates in (2, 3):
        run_batch(design(10), tmp_path, replicates=replicates, values=TRUTH, threads=1)
    assert "2 already done, 1 fitted" in capsys.readouterr().err
    last = pd.read_csv(tmp_path / "replicates.csv").iloc[-1]
    again = mcmc_engine.simulate(design(10), TRUTH, seed=int(last["seed"])).truth.set_index("name")
    assert again.loc[last["variable"], "value"] == last["truth"]


def test_truth_from_a_pilot_study_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert (
        cli.execute(["init", "nmixture"]) == cli.execute(["run", "config.yaml", "-o", "pilot.h5", "-q"]) == 0
    )
    words = "batch config.yaml --replicates 3 --posterior pilot.h5 --value abundance_coef=0.5 --threads 2"
    assert cli.execute(words.split()) == 0
    assert "coverage" in capsys.readouterr().out
    each = pd.read_csv("config-batch/replicates.csv", index_col="variable")["truth"]
    assert (each["abundance_coef[Intercept]"] == 0.5).all()
    drawn = mcmc_engine.open_trace("pilot.h5")["detection_coef"].values.ravel()
    assert all(np.abs(drawn - truth).min() < 1e-12 for truth in each["detection_coef[wind]"])


def test_a_wrong_truth_is_refused_before_any_fit(tmp_path):
    with pytest.raises(InputError, match="abundance_coef"):
        run_batch(design(10), tmp_path / "out", replicates=500, values={"abundance_coef": [1, 2]})
    assert not (tmp_path / "out").exists()
