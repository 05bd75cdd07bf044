"""Geweke's test passes right samplers, and fails wrong ones."""

import numpy as np
import pandas as pd
import pytest
from support import model_of

from mcmc_engine.inference.chains import Chains
from mcmc_engine.inference.geweke import geweke_p_values, geweke_test
from mcmc_engine.samplers.state import end_move


def normal_mean_test(move, **keywords):
    """mean ~ N(0, 1) and datum ~ N(mean, 1), so that mean | datum ~ N(datum / 2, 1 / 2)."""

    def with_datum(rng, mean):
        return mean, rng.normal(mean)

    def advance(rng, state):
        mean, datum = with_datum(rng, state[0])
        return move(rng, mean, datum), datum

    def statistics(state):
        return {"mean": state[0], "misfit": (state[1] - state[0]) ** 2}

    return geweke_p_values(lambda rng: with_datum(rng, rng.normal()), advance, statistics, **keywords)


def exact(rng, mean, datum):
    return rng.normal(datum / 2, 0.5**0.5)


def sluggish(rng, mean, datum):
    return exact(rng, mean, datum) if rng.random() < 0.02 else mean


@pytest.mark.parametrize("move", [exact, sluggish])
def test_right_samplers_fail_no_more_often_than_the_level(move):
    least = np.array([normal_mean_test(move, chains=60, length=4, seed=seed).min() for seed in range(100)])
    assert (least < 0.05).mean() <= 0.1


@pytest.mark.parametrize(
    "move",
    [
        lambda rng, mean, datum: rng.normal(datum / 2, 0.6),
        lambda rng, mean, datum: exact(rng, mean, datum) + 0.1,
        lambda rng, mean, datum: rng.normal(),
        lambda rng, mean, datum: np.nan,
    ],
    ids=["too narrow", "biased", "ignores the data", "not a number"],
)
def test_wrong_samplers_fail(move):
    assert normal_mean_test(move).min() < 1e-4


def small_survey():
    site = np.repeat(np.arange(12), 2)
    counts = pd.DataFrame({"site": site, "visit": [1, 2] * 12, "count": 1, "x": 3 + site / 6, "g": site % 3})
    return {
        "model": "nmixture",
        "data": {"counts": counts},
        "formulas": {"abundance": "~ x + (1 | g)"},
        "priors": {
            "abundance_coef": ["centred(normal(1, 0.4))", "normal(0, 0.3)"],
            "abundance_sd": "half_normal(0.4)",
            "detection_coef": "normal(0, 0.7)",
        },
    }


def test_a_chain_can_be_moved_to_any_values():
    model, rng = model_of(small_survey(), {"priors.detection_coef": "normal(0, 3)"}), np.random.default_rng(1)
    chains = Chains(model)
    chains.start()
    chain = chains.chains[0]
    target, state = chain.target, chain.move.sampler
    for _ in range(20):
        draw = model.draw_prior(rng)
        values = model.parameters.values_from(draw)
        chain.stand_at(draw)
        end_move(state)
        np.testing.assert_allclose(target.values_at(target.position), values, atol=1e-6)
    assert not np.allclose(state.position, target.position), "the sampler should have a transport map"


def test_a_built_in_model_passes():
    p_values = geweke_test(small_survey(), chains=30, length=2)
    assert {"abundance_sd", "total_abundance", "log_likelihood"} <= set(p_values.index)
    assert p_values.min() > 0.01
