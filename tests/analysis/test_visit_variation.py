"""The test for detection that varies by visit, against the same sums in plain NumPy, and in a verdict."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import model_of

import mcmc_engine
from mcmc_engine.analysis.visit_variation import visit_variation


def counts_with(sd, sites, seed=3):
    rng = np.random.default_rng(seed)
    animals = rng.negative_binomial(2, 0.25, (sites, 1))
    return rng.binomial(animals, special.expit(rng.normal(0.4, sd, (sites, 4))))


def config_of(counts, mixture):
    site, visit = np.indices(counts.shape).reshape(2, -1)
    table = pd.DataFrame({"site": site, "visit": visit, "count": counts.ravel()})
    table = table.sample(frac=1, random_state=1)
    return {"model": "nmixture", "data": {"counts": table}, "options": {"mixture": mixture}}


def test_the_score_is_that_of_a_plain_sum():
    counts, rate, p = counts_with(0.7, 60), 7.0, 0.45
    animals = np.arange(150)[:, None, None]
    weights = stats.poisson.pmf(animals[:, 0], rate) * stats.binom.pmf(counts, animals, p).prod(axis=2)
    weights /= weights.sum(axis=0)
    errors = counts - animals * p
    score = (weights * (errors**2 - animals * p * (1 - p)).sum(axis=2)).sum(axis=0)
    others = np.column_stack([animals.ravel() @ weights - rate, (weights * errors.sum(axis=2)).sum(axis=0)])
    left = score - others @ np.linalg.lstsq(others, score, rcond=None)[0]

    model = model_of(config_of(counts, "poisson"))
    means = {"abundance_coef": np.log([rate]), "detection_coef": special.logit([p])}
    found = visit_variation(
        model, model.unit_of_repeat_visits(), means, dict.fromkeys(means, np.full(1, 0.1))
    )
    assert found.z == pytest.approx(left.sum() / np.linalg.norm(left), rel=0.01)


@pytest.mark.parametrize("sd", [0, 0.9])
def test_the_verdict_tells_what_the_general_checks_miss(sd, tmp_path):
    config = config_of(counts_with(sd, 300), "negative_binomial")
    config["sampling"] = {"chains": 1, "warmup": 300, "draws": 500, "seed": 1}
    verdict = mcmc_engine.run(config, tmp_path / "run.h5", quiet=True).verdict()
    assert [warning.code for warning in verdict.warnings] == (["detection_varies"] if sd else [])
