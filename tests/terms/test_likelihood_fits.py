"""Maximum likelihood with random terms, its rates and averages; the index; and cross-validation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, logsumexp
from support import ROOT
from term_studies import YEARS, model_of, survey

import mcmc_engine
from mcmc_engine import InputError, average_mle, fit_mle
from mcmc_engine.inference.mle.laplace import Laplace
from mcmc_engine.inference.target import Target

EXAMPLE = ROOT / "configs/nmixture/config.yaml"


def index_config(formula, sites=45, years=4, sd=0.6, **more):
    rng = np.random.default_rng(1)
    site, year = np.indices((sites, years)).reshape(2, -1)
    rate = np.exp(1.5 + rng.normal(0, sd, sites)[site] + rng.normal(0, 0.3, years)[year])
    counts = pd.DataFrame({"site": site, "period": year, "count": rng.poisson(rate), "region": site % 3})
    return {
        "model": "nmixture",
        "data": {"counts": counts},
        "formulas": {"abundance": formula},
        "options": {"index": True},
        **more,
    }


def test_an_index_is_a_poisson_model_and_says_so():
    config = index_config("~ 0 + period")
    fit, counts = fit_mle(config), config["data"]["counts"]
    means = counts.groupby("period")["count"].mean()
    np.testing.assert_allclose(fit.rates()["estimate"], means, rtol=1e-5)
    np.testing.assert_allclose(fit.rates()["se"], np.sqrt(means / 45), rtol=1e-3)
    assert fit.log_likelihood == pytest.approx(
        stats.poisson.logpmf(counts["count"], means[counts["period"]]).sum()
    )
    np.testing.assert_array_equal(fit.abundance()["estimate"][:4], counts.groupby("period")["count"].sum())
    assert [note.code for note in fit.notes] == ["index_not_abundance"]
    with pytest.raises(InputError, match="counted twice"):
        fit_mle(EXAMPLE, settings={"options.index": True})


def test_laplace_with_crossed_effects_matches_a_plain_version():
    config = index_config("~ (1 | site) + (1 | period)")
    fit, counts = fit_mle(config), config["data"]["counts"]
    loads = np.hstack([np.eye(45)[counts["site"]], np.eye(4)[counts["period"]]])

    def solve(theta):
        precision, effects = np.repeat(np.exp(-2 * theta[1:]), [45, 4]), np.zeros(49)
        for _ in range(25):
            rate = np.exp(theta[0] + loads @ effects)
            hessian = loads.T * rate @ loads + np.diag(precision)
            step = np.linalg.solve(
                hessian, loads.T @ (counts["count"].to_numpy() - rate) - precision * effects
            )
            effects += np.clip(step, -1, 1)
        prior = (np.log(precision).sum() - precision @ effects**2) / 2
        value = stats.poisson.logpmf(counts["count"], rate).sum() + prior - np.linalg.slogdet(hessian)[1] / 2
        return value, effects, hessian

    best = optimize.minimize(lambda theta: -solve(theta)[0], [1.5, -0.5, -1])
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(fit.estimates["estimate"], [best.x[0], *np.exp(best.x[1:])], atol=2e-3)
    assert "laplace_approximation" in [note.code for note in fit.notes]

    # A site's own prediction carries the uncertainty of its effect, and their covariance with the intercept.
    _, effects, hessian = solve(best.x)
    rate, row = np.exp(best.x[0] + loads @ effects), loads[0]
    follows = 1 - row @ np.linalg.solve(hessian, loads.T @ rate)
    variance = row @ np.linalg.solve(hessian, row) + (follows * fit.estimates["se"].iloc[0]) ** 2
    predicted = fit.predict({"site": 0, "period": 0}).iloc[0]
    assert predicted["estimate"] == pytest.approx(rate[0], rel=1e-2)
    assert predicted["se"] / predicted["estimate"] == pytest.approx(np.sqrt(variance), rel=0.1)


@pytest.mark.parametrize(
    "formula", ["~ z + (1 + I(period - 2002) | site) + ar1(period)", "~ gp(x, y) + (1 | site:period)"]
)
def test_the_gradient_of_laplaces_approximation_matches_its_differences(formula):
    target = Target(model_of(formula, "~ wind", survey(45, years=YEARS[:3])), with_prior=False)
    rng = np.random.default_rng(1)
    laplace = Laplace(target, target.position, rng)
    scalars = target.position[: laplace.size] + 0.2 * rng.standard_normal(laplace.size)
    exact = np.zeros(laplace.size)
    laplace(scalars, exact)
    steps = 1e-3 * np.eye(laplace.size)
    differenced = [(laplace(scalars + step, None) - laplace(scalars - step, None)) / 2e-3 for step in steps]
    np.testing.assert_allclose(exact, differenced, atol=2e-3)


def test_rates_and_averages():
    fits = [fit_mle(EXAMPLE, settings={"formulas.detection": text}) for text in ("~ wind", "~ wind + visit")]
    intercept, at_calm = fits[0].estimates.loc["detection_coef[Intercept]"], fits[0].predict({"wind": 0})
    np.testing.assert_allclose(
        at_calm[["estimate", "low", "high"]].iloc[0], expit(intercept[["estimate", "low", "high"]]), rtol=1e-4
    )
    average, new = average_mle(fits), {"wind": 1, "visit": 2}
    weights = average.ranking["weight"].sort_index().to_numpy()
    own = pd.concat([fit.predict(new) for fit in fits])
    mean, averaged = weights @ own["estimate"], average.predict(new).iloc[0]
    assert weights.min() > 0.02 and averaged["estimate"] == pytest.approx(mean)
    assert averaged["se"] ** 2 == pytest.approx(weights @ (own["se"] ** 2 + (own["estimate"] - mean) ** 2))
    assert own["low"].min() <= averaged["low"] <= own["low"].max()
    total = average.abundance().loc["total_abundance"]
    assert total["low"] < 219 < total["high"] < 260  # the example's truth


def test_a_rate_that_the_data_cannot_tell_has_no_interval():
    counts = pd.DataFrame({"site": range(40), "visit": 1, "count": np.arange(40) % 5})
    fit = fit_mle({"model": "nmixture", "data": {"counts": counts}})
    assert fit.rates()["se"].isna().all() and fit.abundance()["low"].isna().all()


def test_cross_validation_scores_a_site_with_a_fresh_effect(tmp_path):
    """With the parameters all but known, a site's score is a plain integral over its effect."""
    sampling, runs = {"chains": 1, "warmup": 100, "draws": 100, "seed": 1}, {}
    for name, extra in {"sites": {"abundance_sd": "fixed(0.6)"}, "plain": {}}.items():
        priors = {"abundance_coef": "normal(1.5, 0.001)", **extra}
        config = index_config("~ (1 | site)" if extra else "~ 1", sites=12, priors=priors, sampling=sampling)
        runs[name] = mcmc_engine.run(config, tmp_path / f"{name}.h5", quiet=True)
    result = mcmc_engine.compare(runs, blocks="region", draws=2000)
    counts, grid = config["data"]["counts"]["count"].to_numpy().reshape(12, 4), np.linspace(-5, 5, 401)
    logs = stats.poisson.logpmf(counts[..., None], np.exp(1.5 + 0.6 * grid)).sum(axis=1)
    scores = result.pointwise.query("run == 'sites'")
    np.testing.assert_allclose(scores["elpd_cv"], logsumexp(logs, 1, stats.norm.pdf(grid) / 40), atol=0.3)
    assert result.table.index[0] == "sites" and scores.groupby(np.arange(12) % 3)["fold"].nunique().max() == 1
    assert any("too hopeful for new places" in text for text in mcmc_engine.compare(runs).warnings)
    with pytest.raises(InputError, match="changes within a site"):
        mcmc_engine.compare(runs, blocks="period")
