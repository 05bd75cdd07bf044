import subprocess
import sys

import numpy as np
import pytest
from support import EXAMPLES, SHARED, environment, needs_shared

from mcmc_engine.analysis.priors import Learned
from mcmc_engine.inputs.priors import parse_prior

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
