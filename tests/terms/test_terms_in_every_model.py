"""Every term reaches the likelihood of every rate, in each model that takes formulas."""

import numpy as np
import pytest
from support import EXAMPLES, model_of

from mcmc_engine import InputError
from mcmc_engine.inference.target import Target

# Each example's column of times, and those times as numbers.
TIMES = {
    "cjs/multistate": ("period", "time"),
    "cjs/recoveries": ("period", "time"),
    "closed_captures/config": ("period", "time"),
    "jolly_seber/config": ("period", "time"),
    "robust_design/config": ("period", "time"),
    "known_fate_nmixture/config": ("period", "I(period)"),
    "trend_nmixture/config": ("period", "I(period)"),
    "integrated/config": ("year", "year"),
    "integrated/life_cycle": ("year", "year"),
    "spatiotemporal/config": ("time", "I(time)"),
}


@pytest.mark.parametrize("example", TIMES)
def test_all_terms_in_all_rates(example):
    config, (time, number), rng = EXAMPLES / f"{example}.yaml", TIMES[example], np.random.default_rng(1)
    formula = f"~ rw1({time}) + ar1({time}) + gp({time}) + (1 + scale({number}) | {time})"
    formulas = {}
    for name in model_of(config).parameters.rates:
        # The example's groups recruit in two periods only, which is too few to bend.
        bends = "" if name == "recruitment" else f" + rw2({time}) + s({number}, k = 5)"
        formulas[f"formulas.{name}"] = formula + bends
    target = Target(model_of(config, formulas))
    position = target.position + 0.1 * rng.standard_normal(target.position.size)
    gradient, step = np.zeros(position.size), 1e-5 * rng.standard_normal(position.size)
    target.density(position, gradient)
    change = (target.density(position + step) - target.density(position - step)) / 2
    assert change == pytest.approx(gradient @ step, rel=1e-3)
    # The prior alone would give each term's z the gradient −z.
    ends = np.cumsum([target.layout.scalars.slots.size, *(each.size for each in target.coordinates)])
    assert all(np.abs(pull).max() > 1e-6 for pull in np.split(gradient + position, ends)[1:-1])


def test_rows_that_are_alike_share_one_predictor():
    target = Target(
        model_of(
            EXAMPLES / "nmixture/community/config.yaml",
            {"formulas.detection": "~ (1 | species) + (1 | visit)"},
        )
    )
    assert len(target.layout.predictors.repeats) > 0
    values = target.values_at(np.random.default_rng(1).standard_normal(target.position.size))
    for rate in target.model.parameters.rates.values():
        np.testing.assert_allclose(rate.of(values), rate.linear_predictor(values), atol=1e-12)


def test_a_smooth_of_intervals_says_what_has_their_times():
    with pytest.raises(InputError, match=r"names intervals\. The column time"):
        model_of(EXAMPLES / "cjs/config.yaml", {"formulas.survival": "~ s(period)"})
