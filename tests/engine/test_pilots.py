"""The search by pilot chains: under steps of a model's own, for latent factors, and among false peaks."""

import math
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import CASES, model_of, needs_shared

import mcmc_engine
from mcmc_engine.inference.chains import Chains
from mcmc_engine.inference.landmarks import landmarks_of, standing_apart
from mcmc_engine.models import registry
from mcmc_engine.toolkit import Kernels, Model, Step, TableSpec, Update, kernel, register_model

CENTRES, SDS = np.array([1.0, 5.0]), np.array([0.2, 0.02])  # of log x


@kernel
def draw_within_mode(rng, iteration, data):
    values, centres, sds = data
    side = 1 if math.log(values[0]) > centres.mean() else 0
    values[0] = math.exp(centres[side] + sds[side] * rng.standard_normal())


class Stuck(Model):
    """x is a mixture of two lognormals, and its step never leaves the one that it starts in."""

    name = "stuck"
    tables: ClassVar = {"modes": TableSpec(("weight",))}

    def __init__(self, study):
        super().__init__(study)
        self.weights = study.tables["modes"]["weight"].numbers()
        self.parameters.add("x", "uniform(0, 1000)", start=3.0, gibbs=True)

    def kernels(self, values):
        return Kernels(steps=[Step(Update(draw_within_mode, (values, CENTRES, SDS)))])

    def pilot_starts(self):
        return [{"x": np.array([x])} for x in (2.0, 5.0, 100.0)]

    def log_marginal_posterior(self, values):
        return math.log(self.weights @ stats.lognorm.pdf(values[0], SDS, scale=np.exp(CENTRES)))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    register_model(Stuck)


def stuck(high, folder, **sampling):
    config = {"model": "stuck", "data": {"modes": pd.DataFrame({"weight": [1 - high, high]})}}
    trace = mcmc_engine.run(config | {"sampling": {"seed": 1, **sampling}}, folder / "run.h5", quiet=True)
    return trace, [warning for warning in trace.verdict().warnings if warning.code == "mode_not_sampled"]


@pytest.mark.parametrize(("high", "centre"), [(1e-6, 1.0), (1 - 1e-6, 5.0)])
def test_the_chains_start_in_the_mode_that_holds_the_mass(high, centre, tmp_path):
    trace, warnings = stuck(high, tmp_path)
    np.testing.assert_allclose(np.log(trace["x"]).mean("draw"), centre, atol=0.05)
    assert not warnings and "2 found from 3 starts" in " ".join(trace.verdict().checked)


def test_a_rival_that_cannot_be_sampled_is_named_with_its_share(tmp_path):
    trace, (warning,) = stuck(0.8, tmp_path)
    assert trace["x"].min() > 100 and "one, with x ≈ 14" in warning and "sampled, with x ≈ 2." in warning
    assert float(warning.partition("gives it ")[2].split()[0]) == pytest.approx(0.2, abs=0.05)


def test_a_rival_that_cannot_be_weighed_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(Stuck, "log_marginal_posterior", Model.log_marginal_posterior)
    assert "could not be estimated" in stuck(1e-6, tmp_path)[1][0]


def test_a_short_run_says_that_it_did_not_search(tmp_path):
    trace, _ = stuck(0.8, tmp_path, chains=1)
    assert "modes" in [finding.code for finding in trace.verdict().unchecked]


def test_chains_in_different_modes_are_not_pooled_in_silence(tmp_path, monkeypatch):
    start = Chains.start

    def start_apart(chains):
        start(chains)
        chains.chains[0].target.values[0] = 3.0

    monkeypatch.setattr(Chains, "start", start_apart)
    assert "modes_not_mixed" in [warning.code for warning in stuck(0.8, tmp_path)[0].verdict().warnings]


def community():
    """Three species follow one gradient that nobody measured, and three another."""
    rng = np.random.default_rng(1)
    site, species, visit = np.indices((25, 6, 2)).reshape(3, -1)
    animals = rng.poisson(np.exp(2 + rng.normal(size=(25, 2)).repeat(3, axis=1) * 0.8))
    count = rng.binomial(animals[site, species], 0.8)
    table = pd.DataFrame({"site": site, "species": np.array(list("abcdef"))[species], "visit": visit})
    return {
        "model": "nmixture",
        "data": {"counts": table.assign(count=count)},
        "formulas": {"abundance": "~ 1 + latent(site, rank = 1)"},
        "options": {"community": "species"},
        "priors": {"detection_coef": "fixed(1.4)"},
        "sampling": {"seed": 1},
    }


def test_a_change_of_sign_is_no_other_mode_of_a_factor_but_other_loadings_are():
    parameters, rng = model_of(community()).parameters, np.random.default_rng(1)

    def marks(loadings):
        draws = {name: rng.normal(1, 0.05, (50, each.variable.size)) for name, each in parameters.all.items()}
        draws["abundance_effects"][:, :6] *= loadings
        return landmarks_of(parameters, draws.__getitem__)

    first = np.array([1, 1, 1, 0.1, 0.1, 0.1])
    assert not standing_apart(marks(first), marks(-first))
    assert "the residual variance of a" in standing_apart(marks(first), marks(first[::-1]))


def test_latent_factors_are_searched():
    chains = Chains(model_of(community()))
    chains.start()
    best = chains.search["modes"][0]["landmarks"]
    assert chains.search["starts"] == 3 and max(best[f"the residual variance of {x}"] for x in "ad") > 0.2


@needs_shared
def test_peaks_that_overlapping_terms_make_are_one_mode():
    """Either rw1(period) in abundance or ar1(period) in detection can carry the years' changes."""
    chains = Chains(model_of(CASES / "woodpecker_trend/config.yaml"))
    chains.start()
    assert len(chains.search["modes"]) == 1 and chains.chains[0].folding is None
