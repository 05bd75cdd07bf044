"""The priors, transforms and random effects that the engine wraps around every likelihood."""

import numpy as np
import pytest
from scipy import special, stats
from support import EXAMPLES, model_of

from mcmc_engine.inference.calibration import gradient_error
from mcmc_engine.inference.target import Target
from mcmc_engine.samplers.modes import with_numerical_gradient

EXAMPLE = EXAMPLES / "nmixture/config.yaml"
RICH = {
    "options.mixture": "NB",
    "formulas.abundance": "~ elevation * habitat + offset(log(elevation / 500)) + (1 | site)",
    "formulas.detection": "~ 0 + visit + wind + (1 + wind || habitat)",
    "priors.detection_coef": {"visit[2]": "logit_uniform(0.1, 0.9)", "visit[3]": "student_t(3, 0, 1)"},
    "priors.detection_sd": ["half_t(3, 1)", "fixed(0.2)"],
}


def standardised_target(settings):
    target = Target(model_of(EXAMPLE, settings))
    target.find_mode(np.random.default_rng(1))
    return target


def implied_log_prior(target, position):
    """The density that the position's implies for the free values, by a numerical Jacobian."""
    effects = [slot for term in target.model.parameters.terms for slot in range(*term.effects.span)]
    slots, steps = [*target.layout.scalars.slots, *effects], 1e-6 * np.eye(position.size)
    jacobian = [
        (target.values_at(position + s)[slots] - target.values_at(position - s)[slots]) / 2e-6 for s in steps
    ]
    log_prior = target.density(position) - target.kernels.likelihood(target.values_at(position))
    return log_prior - np.linalg.slogdet(jacobian)[1]


def assert_prior_is(target, log_density):
    rng, gaps = np.random.default_rng(2), []
    for _ in range(3):
        position = target.position + 0.4 * rng.standard_normal(target.position.size)
        implied, values = implied_log_prior(target, position), target.values_at(position)
        gaps.append(implied - log_density({n: p.of(values) for n, p in target.model.parameters.all.items()}))
    assert np.ptp(gaps) < 1e-6


def on_logit(law):
    return lambda x: law.logpdf(special.expit(x)) + special.log_expit(x) + special.log_expit(-x)


@pytest.mark.parametrize(
    ("text", "log_density"),
    [
        ("normal(1, 2)", stats.norm(1, 2).logpdf),
        ("student_t(3, 1, 2)", stats.t(3, 1, 2).logpdf),
        ("half_normal(2)", stats.halfnorm(0, 2).logpdf),
        ("half_t(4, 0.3)", stats.t(4, 0, 0.3).logpdf),
        ("exponential(3)", stats.expon(0, 1 / 3).logpdf),
        ("gamma(3, 2)", stats.gamma(3, 0, 1 / 2).logpdf),
        ("beta(2, 5)", stats.beta(2, 5).logpdf),
        ("uniform(-1, 3)", stats.uniform(-1, 4).logpdf),
        ("lognormal(1, 0.5)", stats.lognorm(0.5, 0, np.e).logpdf),
        ("logit_beta(2, 5)", on_logit(stats.beta(2, 5))),
        ("logit_uniform(0.8, 1)", on_logit(stats.uniform(0.8, 0.2))),
        ("logit_uniform(0, 0.4)", on_logit(stats.uniform(0, 0.4))),
    ],
)
def test_each_prior_has_its_density_and_gradient(text, log_density):
    model = model_of(EXAMPLE, {"priors.detection_coef": text, "priors.abundance_coef": "fixed(0.5)"})
    assert_prior_is(Target(model), lambda named: log_density(named["detection_coef"]).sum())
    assert gradient_error(model) < 1e-6


def test_the_default_intercept_prior_holds_at_the_mean_covariates():
    formula = "~ elevation + offset(log(elevation))"
    model = model_of(EXAMPLE, {"formulas.abundance": formula, "priors.detection_coef": "fixed(0)"})
    elevation = model.study.tables["sites"].numbers("elevation")

    def log_density(named):
        intercept, slope = named["abundance_coef"]
        level = intercept + slope * elevation.mean() + np.log(elevation).mean()
        return stats.norm(0, 5).logpdf(level) + stats.norm(0, float(f"{2.5 / elevation.std():.3g}")).logpdf(
            slope
        )

    assert_prior_is(Target(model), log_density)


def test_standardised_effects_are_normal_given_their_sd():
    fixed = {"priors.abundance_coef": "fixed(1)", "priors.detection_coef": "fixed(0)"}
    target = standardised_target({"formulas.abundance": "~ (1 | site)", **fixed})
    assert target.coordinate_state["0.information"].min() > 0

    def log_density(named):
        (sd,) = named["abundance_sd"]
        return stats.halfnorm.logpdf(sd) + stats.norm(0, sd).logpdf(named["abundance_effects"]).sum()

    assert_prior_is(target, log_density)


def test_gradient_and_predictors_with_everything_at_once():
    target = standardised_target(RICH)
    position = target.position + 0.2 * np.random.default_rng(1).standard_normal(target.position.size)
    exact, differenced = np.zeros((2, position.size))
    target.density(position, exact)
    with_numerical_gradient(target.density)(position, differenced)
    assert exact == pytest.approx(differenced, rel=1e-5, abs=1e-6)
    values = target.values_at(position)
    for rate in target.model.parameters.rates.values():
        assert rate.of(values) == pytest.approx(rate.linear_predictor(values))
