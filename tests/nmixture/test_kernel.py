"""The likelihood and the draws of N, against a plain sum over N."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import model_of

from mcmc_engine.inference.calibration import gradient_error
from mcmc_engine.inference.target import Target
from mcmc_engine.kernels.compiler.handles import record

MIXTURES = ["poisson", "negative_binomial", "zero_inflated_poisson"]
# Each is (λ, p, visits). The last two are summed over N itself, on a stride or not.
DESIGNS = {
    "sparse": (0.7, 0.4, 3),
    "one visit": (6, 0.5, 1),
    "hidden": (40, 0.03, 4),
    "hundreds": (400, 0.15, 4),
    "many visits": (8, 0.5, 200),
    "thousands": (20_000, 0.1, 3),
    "thousands, nearly all seen": (2000, 0.999, 4),
}


def study(mixture, rate, detection, visits):
    rng, sites = np.random.default_rng(1), 6
    site, visit = np.indices((sites, visits)).reshape(2, -1)
    x, w = rng.normal(size=sites), rng.normal(size=site.size)
    counts = rng.binomial(
        rng.poisson(rate * np.exp(0.2 * x))[site], special.expit(special.logit(detection) + 0.3 * w)
    )
    counts = np.where((site == 0) | ((site == 1) & (visit == 1)), np.nan, counts)
    table = pd.DataFrame({"site": site, "visit": visit, "count": counts, "x": x[site], "w": w})
    formulas = {"abundance": "~ x", "detection": "~ w"}
    model = model_of(
        {
            "model": "nmixture",
            "data": {"counts": table},
            "formulas": formulas,
            "options": {"mixture": mixture},
        }
    )
    named = {"abundance_coef": [np.log(rate), 0.2], "detection_coef": [special.logit(detection), 0.3]}
    values = model.parameters.values_from(named | {"dispersion": 0.7, "zero_inflation": 0.3})
    n = np.arange(int(rate * 70 + 100) if mixture == "negative_binomial" else int(rate * 3 + 60))
    joint = []
    for i, mean in enumerate(rate * np.exp(0.2 * x)):
        prior = (
            stats.nbinom.logpmf(n, 0.7, 0.7 / (0.7 + mean))
            if mixture[0] == "n"
            else stats.poisson.logpmf(n, mean)
        )
        if mixture[0] == "z":
            prior = np.logaddexp(prior + np.log(0.7), np.where(n == 0, np.log(0.3), -np.inf))
        rows = (site == i) & np.isfinite(counts)
        p = special.expit(special.logit(detection) + 0.3 * w[rows])
        reach = min(n.size, int(rate * 6 + 2000)) if rows.any() else 0
        prior[:reach] += stats.binom.logpmf(counts[rows], n[:reach, None], p).sum(axis=1)
        joint.append(prior[: reach or None])
    return model, values, joint


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("mixture", MIXTURES)
def test_likelihood_and_draws_match_a_plain_sum(mixture, design):
    model, values, joint = study(mixture, *DESIGNS[design])
    by_site = [special.logsumexp(terms) for terms in joint[1:]]
    target = Target(model)
    assert target.kernels.likelihood(values) == pytest.approx(sum(by_site), abs=1e-7)
    assert model.pointwise(values, {}) == pytest.approx(by_site, abs=1e-7)

    rng, draws = np.random.default_rng(2), np.zeros((3000, 7))
    target.values[:] = values
    for row in draws:
        record(target.kernels.states.handle, rng, row)
    assert (draws[:, 0] == draws[:, 1:].sum(axis=1)).all()
    for terms, drawn in zip(joint, draws[:, 1:].T.astype(int)):
        chances = special.softmax(terms)
        uniform = np.cumsum(chances)[drawn] - rng.random(drawn.size) * chances[drawn]
        assert stats.kstest(uniform, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("mixture", MIXTURES)
def test_gradient(mixture, design):
    model, values, _ = study(mixture, *DESIGNS[design])
    likelihood, exact = Target(model).kernels.likelihood, np.zeros(values.size)
    likelihood(values, exact)
    for i in [*np.random.default_rng(1).permutation(values.size)[:40], values.size - 1]:
        step = 1e-4 * (np.arange(values.size) == i)
        differenced = (likelihood(values + step) - likelihood(values - step)) / 2e-4
        assert exact[i] == pytest.approx(differenced, rel=1e-5, abs=2e-5)


def test_a_short_sum_that_overflows_is_summed_outward():
    model, values, _ = study("poisson", *DESIGNS["hundreds"])
    values = model.parameters.values_from({"abundance_coef": [12.0, 0.0], "detection_coef": [-8.0, 0.0]})
    likelihood, n = Target(model).kernels.likelihood, np.arange(150_000, 175_000)
    terms = stats.binom.logpmf(model.parts[0].counts[:, None], n, special.expit(-8))
    by_site = [
        terms[model.parts[0].unit_of == i].sum(axis=0) + stats.poisson.logpmf(n, np.exp(12))
        for i in range(1, 6)
    ]
    assert likelihood(values) == pytest.approx(special.logsumexp(by_site, axis=1).sum(), abs=1e-7)
    assert likelihood.data.short.total.max() > 1e290


def test_gradient_through_the_formulas():
    assert gradient_error(study("negative_binomial", *DESIGNS["sparse"])[0]) < 1e-6
