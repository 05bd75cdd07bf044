import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mcmc_engine.analysis.goodness import Check, numbers_of
from mcmc_engine.cli import execute
from mcmc_engine.parts.results import Replicate


def test_the_checks_catch_poisson_on_overdispersed_counts(clumped):
    wrong, right = (trace.goodness_of_fit() for trace in clumped)
    assert (wrong["p_value"] < 0.005).all()
    assert (wrong["ratio"] > 1.5).all()
    assert right["p_value"].between(0.1, 0.9).all()


def test_quantile_residuals_are_normal_under_the_right_model_only(clumped):
    wrong, right = (trace.residuals().query("check == 'site totals'")["quantile"] for trace in clumped)
    assert stats.kstest(wrong, "norm").pvalue < 0.001
    assert stats.kstest(right, "norm").pvalue > 0.05


def test_tallies_give_what_the_stored_replicates_would():
    rng, observed, expected = np.random.default_rng(1), np.array([0.0, 3, 12]), np.array([0.5, 4, 6])
    replicates = rng.poisson(expected, (2000, 3)).astype(float)
    check = Check(Replicate("x", observed, expected, replicates[0], "chi_square"))
    for some in np.split(replicates, [1, 700]):
        check.add([numbers_of(Replicate("x", observed, expected, each, "chi_square")) for each in some])
    fresh, real = (((data - expected) ** 2 / expected).sum(axis=-1) for data in (replicates, observed))
    assert check.p_value == pytest.approx((fresh > real).mean() + (fresh == real).mean() / 2)
    residuals = check.residuals(rng)
    np.testing.assert_allclose(residuals["pearson"], (observed - expected) / replicates.std(axis=0))
    shares = stats.norm.cdf(residuals["quantile"])
    assert (shares > stats.poisson.cdf(observed - 1, expected) - 0.03).all()
    assert (shares < stats.poisson.cdf(observed, expected) + 0.03).all()


def test_the_command_says_that_the_model_does_not_fit(clumped, tmp_path, capsys):
    assert (
        execute(["gof", str(clumped[0].path), "--residuals", str(tmp_path / "r.csv"), "--draws", "200"]) == 0
    )
    assert "The model does not fit" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "r.csv")["check"].value_counts().to_dict() == {
        "counts": 300,
        "site totals": 100,
    }
