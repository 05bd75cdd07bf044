"""Every protocol with structured terms in its formulas, and in a community."""

import numpy as np
import pandas as pd
import pytest
from calibrations import protocols as studies
from protocol_studies import PROTOCOLS, simulated, states_at
from support import model_of

from mcmc_engine.inference.calibration import gradient_error

TERMS = ["(1 | site)", "(1 + wind | site) + rw1(period)", "s(wind, k = 5) + ar1(period)", "gp(x, y)"]


def with_term(protocol, term):
    config = studies.open_sites(protocol)
    table = config["data"]["counts"]["path"]
    table["x"], table["y"] = table["site"] % 3, table["site"] // 3
    for rate in config["formulas"]:
        config["formulas"][rate] = f"~ 1 + {term}"
        config["priors"].pop(f"{rate}_coef")
        config["priors"][f"{rate}_sd"] = "half_normal(0.3)"
    return config


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("term", TERMS)
def test_terms_in_the_formulas_of_detection(protocol, term):
    model, draw, _ = simulated(with_term(protocol, term))
    values = model.parameters.values_from(draw)
    for each in model.protocol.sightings.stages:
        rates = [rate for rate in model.parameters.rates.values() if rate.predictor.start in each.slots]
        in_full = np.concatenate([rate.of(values) for rate in rates]).reshape(len(each.slots), -1)
        np.testing.assert_allclose(each.predictors(values)[:, each.place], in_full, rtol=1e-12)
        assert np.unique(in_full[0]).size > 2
    assert gradient_error(model, points=1) < 2e-5


def one_species(config, table, species, draw):
    """The model of one species by itself, and its share of the community's draw."""
    single = config | {"options": {k: v for k, v in config["options"].items() if k != "community"}}
    single["data"] = {"counts": {"path": table, "where": {"species": species}}}
    single["formulas"] = config["formulas"] | {"abundance": "~ 1"}
    single["priors"] = config["priors"] | {"abundance_coef": "normal(1, 1)"}
    model = model_of(single)
    own = {name: draw[name] for name in model.parameters.all}
    own["abundance_coef"] = draw["abundance_coef"][studies.SPECIES.index(species)]
    return model, model.parameters.values_from(own)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("study", [studies.closed, studies.open_sites])
def test_a_community_is_the_sum_of_its_species(protocol, study):
    config = studies.community(study(protocol))
    model, draw, table = simulated(config)
    values = model.parameters.values_from(draw)
    whole = model.kernels(values).likelihood(values)
    apart = [one_species(config, table, species, draw) for species in studies.SPECIES]
    assert whole == pytest.approx(sum(m.kernels(v).likelihood(v) for m, v in apart), abs=1e-5)
    assert whole == pytest.approx(model.pointwise(values, draw).sum(), abs=1e-5)
    assert gradient_error(model, points=1) < 2e-5
    drawn = {name: value[0] for name, value in states_at(model, values, 1).items()}
    truth = model.protocol.simulate(
        drawn["abundance"].ravel().astype(int), values, np.random.default_rng(1)
    ).truth
    for name in set(truth) - {"total_individuals", "individual_density"}:
        assert truth[name].shape[-1] == len(studies.SPECIES)
        np.testing.assert_allclose(drawn[name], truth[name], rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("column", ["species", "taxon"])
@pytest.mark.parametrize("has_visits", [True, False])
def test_a_species_without_a_record_in_a_survey_is_a_zero(column, has_visits):
    birds = pd.DataFrame(
        {"site": [1, 1, 1, 2], column: ["tit", "tit", "wren", "wren"], "distance": [5, 70, 20, 140]}
    )
    data = {"counts": pd.concat([birds, pd.DataFrame({"site": [3]})])}
    if has_visits:
        data = {"counts": birds, "visits": pd.DataFrame({"site": [1, 2, 3]})}
    options = {"community": column, "distance": {"transect": "point", "truncation": 100}}
    formulas = {"distance_scale": f"~ 0 + {column}"}
    model = model_of({"model": "nmixture", "data": data, "options": options, "formulas": formulas})
    assert list(model.protocol.counts) == [2, 1, 0, 0, 0, 0]
    assert "Records beyond 100 were left out: 1." in model.notes()
    values = model.parameters.values_from({"abundance_coef": [1], "distance_scale_coef": np.log([20, 30])})
    radii = states_at(model, values, 1)["effective_radius"][0]
    np.testing.assert_allclose(radii, np.sqrt(2) * np.array([20, 30]), rtol=0.003)
