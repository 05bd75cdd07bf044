import subprocess
import sys

import numpy as np
import pytest
from support import EXAMPLES, SHARED, environment, needs_shared

from mcmc_engine.analysis.limits import limit_reached
from mcmc_engine.analysis.priors import Learned
from mcmc_engine.inputs.priors import parse_prior
from mcmc_engine.trace import posterior_of

EXAMPLE = EXAMPLES / "nmixture" / "config.yaml"


def test_healthy_runs_draw_no_warning(birds, clumped):
    for trace in (birds, clumped[1]):
        assert trace.verdict().converged
        assert trace.verdict().warnings == []


@needs_shared
@pytest.mark.parametrize(
    ("config", "wanted"),
    [
        ("cases/mallard_negbin/config.yaml", []),
        (
            "cases/mallard/config.yaml",
            ["misfit"],
        ),  # Poisson abundance, where Pearson's χ² is four times too large
        ("hard/great_tit/zip.yaml", ["misfit"]),
        ("hard/great_tit/negative_binomial.yaml", ["prior_sensitive"]),
    ],
)
def test_real_cases_draw_the_warnings_that_they_deserve(fit, config, wanted):
    assert [warning.code for warning in fit(SHARED / config).verdict().warnings] == wanted


def codes(trace):
    return [warning.code for warning in trace.verdict().warnings]


def test_the_verdict_says_what_it_checked(birds, fit):
    verdict = birds.verdict()
    assert [check.code for check in verdict.checked] == ["sampling", "modes", "fit", "priors", "separation"]
    assert not verdict.unchecked and "trusted" not in str(verdict)
    short = fit(EXAMPLE, sampling__draws=30).verdict()
    assert [check.code for check in short.unchecked] == ["modes", "fit", "priors", "separation"]


def test_a_run_warns_of_misfit_by_itself(clumped):
    assert "misfit" in codes(clumped[0])


def test_an_outlying_count_is_named_by_its_line(fit, counts_of, tmp_path):
    table = counts_of(np.random.default_rng(1).poisson(5, 60), 0.6)["data"]["counts"]
    table = table.sample(frac=1, random_state=1, ignore_index=True)
    table.loc[17, "count"] = 33
    table.to_csv(tmp_path / "counts.csv", index=False)
    warnings = fit({"model": "nmixture", "data": {"counts": str(tmp_path / "counts.csv")}}).verdict().warnings
    (outlier,) = (warning for warning in warnings if warning.code == "outlier")
    assert "counts.csv, line 19 (" in outlier and "is 33," in outlier


def test_the_shift_is_that_of_a_new_fit_under_a_weaker_prior(fit, counts_of):
    config = counts_of(np.random.default_rng(1).poisson(8, 25), 0.25)
    fits = [
        fit(config, priors__detection_coef=f"normal(0, {0.7 * np.exp(step / 2):.4f})", sampling__draws=5000)
        for step in (-0.3, 0, 0.3)
    ]
    firm, usual, weak = (trace.summary().loc["detection_coef[Intercept]"] for trace in fits)
    found = fits[1].prior_sensitivity().loc["detection_coef[Intercept]"]
    assert found["prior"] == "detection_coef"
    assert found["shift"] == pytest.approx((weak["mean"] - firm["mean"]) / 0.6 / usual["sd"], abs=0.08)


def test_a_total_that_dwarfs_the_counts(fit, counts_of):
    config = counts_of(np.random.default_rng(1).poisson(200, 40), 0.02)
    assert "total_dwarfs_data" in codes(fit(config, priors__detection_coef="normal(-3.9, 0.1)"))


def test_parameters_that_only_their_priors_separate(fit, counts_of):
    config = counts_of(np.random.default_rng(1).poisson(20, 80), 0.5, visits=1)
    config["data"]["counts"]["twin"] = config["data"]["counts"]["cover"] = np.linspace(-1, 1, 80)
    trace = fit(config | {"formulas": {"abundance": "~ cover + twin"}}, priors__detection_coef="fixed(0)")
    (warning,) = (warning for warning in trace.verdict().warnings if warning.code == "not_separable")
    assert "abundance_coef[cover], abundance_coef[twin]" in warning


@pytest.mark.parametrize(("successes", "limit"), [(0, 0), (40, 1), (3, None), (20, None)])
def test_a_rate_is_at_its_limit_only_if_the_likelihood_peaks_there(birds, successes, limit):
    """The exact posterior of 40 binomial trials, by its quantiles."""
    grid = np.linspace(-12, 12, 4001)
    density = np.exp(successes * grid - 40 * np.logaddexp(0, grid) - (grid / 1.5) ** 2 / 2)
    draws = np.interp(np.linspace(0.0002, 0.9998, 4000), np.cumsum(density) / density.sum(), grid)
    rate = posterior_of(birds).model.parameters.rates["detection"]
    assert limit_reached(Learned("p", "p", parse_prior("normal(0, 1.5)"), draws), rate) == limit


@needs_shared
def test_a_first_period_that_full_capture_bends(fit):
    config = SHARED / "hard/robust_first_period/config.yaml"
    assert codes(fit(config)) == ["first_period_tied"]
    cured = fit(config, formulas__emigration="~ I(time > 0)")
    assert "first_period_tied" not in codes(cured)
    assert cured.summary().loc["abundance[1]", "q50"] > 977  # where first capture's interval begins


def test_a_short_run_is_not_trusted(fit):
    verdict = fit(EXAMPLE, sampling__draws=30).verdict()
    assert not verdict.converged
    assert "Run longer: mcmc-engine resume" in verdict.problems[-1]


def test_a_parameter_that_repeats_its_prior_is_named(fit):
    (warning,) = fit(EXAMPLE, priors__detection_coef={"wind": "normal(-0.25, 0.01)"}).verdict().warnings
    assert "next to nothing about detection_coef[wind]:" in warning


def test_mass_against_a_bound_of_the_prior(fit):
    (warning,) = fit(EXAMPLE, priors__detection_coef={"wind": "uniform(-0.2, 1)"}).verdict().warnings
    assert warning.startswith("detection_coef[wind] piles up against -0.2")
    assert fit(EXAMPLE, priors__detection_coef={"wind": "uniform(-0.6, 30)"}).verdict().warnings == []


def test_a_prior_at_odds_with_the_data(fit):
    warnings = fit(EXAMPLE, priors__detection_coef={"wind": "normal(0.4, 0.1)"}).verdict().warnings
    (warning,) = (warning for warning in warnings if warning.code == "prior_conflict")
    assert "push detection_coef[wind] far into the tail" in warning


def test_faint_detection_with_abundance_running_away(fit, counts_of):
    trace = fit(counts_of(np.random.default_rng(1).poisson(200, 40), 0.01))
    assert any(warning.startswith("Detection may be near zero") for warning in trace.verdict().warnings)
    assert (
        trace.summary().loc["total_abundance", "q97.5"] > 5 * trace.summary().loc["total_abundance", "q2.5"]
    )


def test_a_probability_against_one(fit, counts_of):
    trace = fit(
        counts_of(np.random.default_rng(1).poisson(4, 40), 1.0), priors__detection_coef="normal(0, 5)"
    )
    assert any("detection lies against its bound of 1" in warning for warning in trace.verdict().warnings)


@pytest.mark.parametrize(
    "text",
    [
        *(
            "normal(1, 2)",
            "student_t(3, 1, 2)",
            "half_normal(2)",
            "half_t(3, 2)",
            "exponential(3)",
            "gamma(2, 3)",
        ),
        *("beta(2, 3)", "uniform(-1, 4)", "lognormal(1, 2)", "logit_beta(2, 3)", "logit_uniform(0.2, 0.9)"),
    ],
)
def test_the_prior_share_inverts_scipy_s_quantiles(text):
    prior, shares = parse_prior(text).within(-0.5, np.inf), np.linspace(0.0005, 0.9995, 1000)
    learned = Learned("x", "x", prior, prior.quantile(shares))
    np.testing.assert_allclose(learned.prior_share(learned.draws), shares, atol=1e-9)
    assert learned.overlap() == pytest.approx(1)


def test_the_summary_and_verdict_import_nothing_slow(fit, counts_of):
    code = (
        "import sys; from mcmc_engine.cli import execute; assert execute(['summary', sys.argv[1]]) == 0\n"
        "slow = {'xarray', 'scipy.stats', 'matplotlib', 'arviz', 'arviz_stats'} & set(sys.modules)\n"
        "assert not slow, slow"
    )
    words = [sys.executable, "-c", code, fit(counts_of([3, 5, 2, 8], 0.5)).path]
    result = subprocess.run(words, env=environment(), capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
