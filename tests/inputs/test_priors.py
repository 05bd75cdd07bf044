import numpy as np
import pytest
from scipy import special, stats

from mcmc_engine.inputs.priors import ARGUMENTS, PriorError, assign_priors, parse_prior

SHARES = np.array([0.05, 0.5, 0.9])
QUANTILES = {
    "normal(-1, 2)": stats.norm(-1, 2).ppf(SHARES),
    "student_t(3, 1, 2.5)": stats.t(3, 1, 2.5).ppf(SHARES),
    "half_normal(2)": stats.halfnorm(scale=2).ppf(SHARES),
    "half_t(1, 5)": stats.halfcauchy(scale=5).ppf(SHARES),
    "exponential(4)": -np.log1p(-SHARES) / 4,
    "gamma(9, 2.5e-2)": stats.gamma(9, scale=40).ppf(SHARES),
    "beta(2, 1)": np.sqrt(SHARES),
    "uniform(-1, 3)": 4 * SHARES - 1,
    "lognormal(6, .5)": np.exp(stats.norm(6, 0.5).ppf(SHARES)),
    "logit_beta(2, 1)": special.logit(np.sqrt(SHARES)),
    "logit_uniform(0.2, 1)": special.logit(0.2 + 0.8 * SHARES),
    "fixed(0.3)": np.full(3, 0.3),
    "fixed_rate(0.3)": np.full(3, 0.3),
}


def test_each_prior_has_the_law_that_its_name_says():
    assert {text.partition("(")[0] for text in QUANTILES} == set(ARGUMENTS) - {"lkj"}  # of a matrix
    for text, expected in QUANTILES.items():
        prior = parse_prior(text)
        np.testing.assert_allclose(prior.quantile(SHARES), expected, atol=1e-9, err_msg=text)
        assert parse_prior(prior.text) == prior


def test_a_prior_is_truncated_to_its_support():
    truncated = parse_prior("normal(1, 2)").within(0, 2)
    np.testing.assert_allclose(truncated.quantile(SHARES), stats.truncnorm(-0.5, 0.5, 1, 2).ppf(SHARES))
    far = parse_prior("normal(-20, 1)").within(0, np.inf)
    np.testing.assert_allclose(far.quantile(SHARES), stats.truncnorm(20, np.inf, -20).ppf(SHARES))
    for text in ("uniform(-2, 0)", "fixed(-1)"):
        with pytest.raises(PriorError, match="allows no value"):
            parse_prior(text).within(0, 1)


def test_arguments_may_be_named_and_names_capitalised():
    assert (
        parse_prior("Normal(sd = 2, mean=-1)")
        == parse_prior("normal(-1, sd=2)")
        == parse_prior("normal(-1, 2)")
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (0.5, r"fixed\(0.5\)"),
        ("normal", "is not a prior"),
        ("norml(0, 1)", 'Did you mean "normal"'),
        ("dnorm(0, 0.01)", "a precision"),
        ("normal(0)", r"does not match normal\(mean, sd\)"),
        ("normal(0, 1,5)", "does not match"),
        ("normal(0, tau=1)", "does not match"),
        ("normal(0, 1/2)", "plain numbers"),
        ("normal(0, 1e999)", "plain numbers"),
        ("gamma(1, 0)", "rate must be above 0"),
        ("uniform(2, 1)", "low must be below high"),
        ("logit_uniform(0, 2)", "are probabilities"),
        ("centred(uniform(0, 1))", "without bounds"),
    ],
)
def test_a_bad_prior_says_why(text, message):
    with pytest.raises(PriorError, match=message):
        parse_prior(text)


def test_one_prior_a_list_or_a_mapping_serves_a_vector():
    def texts(given):
        return [
            prior.text for prior in assign_priors(given, ["Intercept", "I(x^2)"], ["fixed(1)", "fixed(2)"])
        ]

    assert texts(None) == ["fixed(1)", "fixed(2)"]
    assert texts("fixed(3)") == ["fixed(3)", "fixed(3)"]
    assert texts(["fixed(3)", "fixed(4)"]) == ["fixed(3)", "fixed(4)"]
    assert texts({"(Intercept)": "fixed(3)"}) == ["fixed(3)", "fixed(2)"]
    assert texts({"I(x ^ 2)": "fixed(3)"}) == ["fixed(1)", "fixed(3)"]
    for given, message in (
        (["fixed(3)"], "1 priors for 2 entries"),
        ({"intercpt": "fixed(3)"}, 'Did you mean "Intercept"'),
        ({"Intercept": "fixed(3)", "(Intercept)": "fixed(4)"}, "twice"),
    ):
        with pytest.raises(PriorError, match=message):
            texts(given)
