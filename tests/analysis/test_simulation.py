import shutil

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES, model_of

import mcmc_engine
from mcmc_engine import InputError, simulate
from mcmc_engine.across_runs import simulator_for
from mcmc_engine.cli import execute

EXAMPLE = EXAMPLES / "nmixture" / "config.yaml"
VALUES = {"abundance_coef": [2, -0.5, -0.3, -0.6], "detection_coef": {"wind": -0.3, "Intercept": 1}}


def values_of(data, variable):
    return data.truth.loc[data.truth["variable"] == variable, "value"].to_numpy()


def test_a_fit_to_saved_tables_recovers_the_truth_beside_them(fit, tmp_path):
    simulate(EXAMPLE, VALUES, seed=1).save(tmp_path / "planned")
    truth = pd.read_csv(tmp_path / "planned" / "truth.csv", index_col="name")
    summary = fit(tmp_path / "planned" / "config.yaml").summary().join(truth)
    assert list(summary["value"][:6]) == [2, -0.5, -0.3, -0.6, 1, -0.3]
    assert ((summary["mean"] - summary["value"]).abs() < 3 * summary["sd"]).all()


def test_counts_have_the_means_of_the_given_values(counts_of):
    data = simulate(
        counts_of(np.zeros(3000, int), 0.5), {"abundance_coef": np.log(8), "detection_coef": -1}, seed=1
    )
    counts, abundance = data.tables["counts"]["count"], values_of(data, "abundance")
    assert abundance.mean() == pytest.approx(8, rel=0.03)
    assert counts.sum() / (3 * abundance.sum()) == pytest.approx(1 / (1 + np.e), rel=0.03)
    assert model_of(data.config).parts[0].counts.sum() == counts.sum()


def test_the_rest_comes_from_the_prior_or_the_posterior(birds, draws_of):
    simulator = simulator_for(
        EXAMPLE, {"abundance_coef": 0}, None, {"priors.detection_coef": "normal(3, 0.5)"}
    )
    sets = [data for data, _ in zip(simulator.data_sets(1), range(100))]
    assert np.mean([values_of(data, "detection_coef") for data in sets]) == pytest.approx(3, abs=0.12)
    assert set(sets[0].truth["source"]) == {"given", "prior", "simulated"}
    data = simulate(birds.path, seed=2)
    joint = np.vstack([draws_of(birds, "abundance_coef"), draws_of(birds, "detection_coef")]).T
    assert (joint == data.truth["value"][:6].to_numpy()).all(axis=1).any()


def test_a_posterior_keeps_its_meaning_on_a_design_with_other_covariates(birds, draws_of):
    sites = pd.DataFrame(
        {
            "site": range(9),
            "elevation": np.linspace(300, 700, 9),
            "habitat": ["forest", "meadow", "meadow"] * 3,
        }
    )
    counts = pd.DataFrame({"site": range(9), "visit": 1, "count": 0, "wind": np.arange(9) % 4})
    plan = {
        "model": "nmixture",
        "data": {"counts": counts, "sites": sites},
        "formulas": birds.config["formulas"],
    }
    data = simulate(plan, posterior=birds, seed=1)
    draw = np.abs(draws_of(birds, "detection_coef")[0] - values_of(data, "detection_coef")[0]).argmin()
    fitted = birds.predict(sites, "abundance", draws=True).values.reshape(-1, 9)[draw]
    np.testing.assert_allclose(
        np.exp(
            model_of(plan).parameters.rates["abundance"].design.matrix @ values_of(data, "abundance_coef")
        ),
        fitted,
    )
    with pytest.raises(InputError, match="other formulas"):
        simulate(plan | {"formulas": {}}, posterior=birds)


def test_the_saved_config_keeps_chosen_priors_and_allows_another_model(fit, tmp_path):
    run = fit(EXAMPLE, options__mixture="NB", priors__detection_coef="normal(0, 3)", sampling__draws=20)
    simulate(run, seed=1).save(tmp_path)
    priors = model_of(tmp_path / "config.yaml", {"options.mixture": "poisson"}).parameters.prior_texts()
    assert priors == {name: run.config["priors"][name] for name in ("abundance_coef", "detection_coef")}


def test_awkward_labels_and_random_effects_survive_the_round_trip(monitored, tmp_path):
    simulate(monitored, seed=1).save(tmp_path)
    assert "'=1+1" in (tmp_path / "sites.csv").read_text(encoding="utf-8")
    assert model_of(tmp_path / "config.yaml").parts[0].counts.size == 180
    flat = simulate(monitored, {"abundance_sd": 0}, seed=1)
    assert not values_of(flat, "abundance_effects").any()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"detection": 1}, 'Did you mean "detection_coef"'),
        ({"detection_coef": [1, 2, 3]}, "each of: Intercept, wind"),
        ({"detection_coef": {"wind": 1}}, "each of: Intercept, wind"),
        ({"detection_coef": "high"}, "give a number"),
        ({"dispersion": -1}, "outside 0 to inf"),
    ],
)
def test_bad_values_are_explained(values, message):
    with pytest.raises(InputError, match=message):
        simulate(EXAMPLE, values, settings={"options.mixture": "negative_binomial"})


def test_the_command_numbers_its_replicates_and_spares_the_real_tables(tmp_path):
    shutil.copytree(EXAMPLE.parent, tmp_path / "real")
    words = [
        "simulate",
        str(tmp_path / "real" / "config.yaml"),
        "--value",
        "abundance_coef=[1, 0, 0, 0]",
        "--seed",
        "5",
    ]
    assert execute([*words, "-o", str(tmp_path / "many"), "--replicates", "2"]) == 0
    second = mcmc_engine.simulate(EXAMPLE, {"abundance_coef": [1, 0, 0, 0]}, seed=6).tables["counts"]["count"]
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "many" / "2" / "counts.csv")["count"], second)
    assert execute([*words, "-o", str(tmp_path / "many" / "2")]) == 2
    assert execute([*words, "-o", str(tmp_path / "real"), "--overwrite"]) == 2
    assert (tmp_path / "real" / "counts.csv").read_bytes() == (EXAMPLE.parent / "counts.csv").read_bytes()
