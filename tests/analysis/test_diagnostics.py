import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

from mcmc_engine.analysis import diagnostics


def autoregressive(rng, correlation, shape):
    return signal.lfilter([1], [1, -correlation], rng.standard_normal(shape))


SERIES = {
    "independent": lambda rng: rng.standard_normal((4, 500)),
    "sticky": lambda rng: autoregressive(rng, 0.95, (4, 1000)),
    "antithetic": lambda rng: autoregressive(rng, -0.6, (4, 400)),
    "odd length": lambda rng: autoregressive(rng, 0.5, (3, 301)),
    "heavy tails": lambda rng: rng.standard_cauchy((4, 500)),
    "tied counts": lambda rng: rng.poisson(6, (4, 500)).astype(float),
    "chains apart": lambda rng: rng.standard_normal((4, 300)) + np.arange(4)[:, None],
    "one chain wider": lambda rng: rng.standard_normal((4, 300)) * np.array([1, 1, 1, 4])[:, None],
}


@pytest.mark.parametrize("name", SERIES)
def test_diagnostics_equal_those_of_arviz(name):
    draws = SERIES[name](np.random.default_rng(1))
    ours = dict(zip(diagnostics.COLUMNS, diagnostics.summarise(draws[None])[0]))
    assert ours["r_hat"] == pytest.approx(array_stats.rhat(draws), rel=1e-9)
    assert ours["ess_bulk"] == pytest.approx(array_stats.ess(draws, method="bulk"), rel=1e-6)
    assert ours["ess_tail"] == pytest.approx(
        array_stats.ess(draws, method="tail", prob=(0.05, 0.95)), rel=1e-6
    )
    assert ours["mcse"] == pytest.approx(array_stats.mcse(draws, method="mean"), rel=1e-6)


def test_a_constant_or_a_short_run_has_estimates_but_no_diagnostics():
    for draws in (np.full((1, 4, 100), 3.0), np.random.default_rng(1).standard_normal((1, 4, 5))):
        row = diagnostics.summarise(draws)[0]
        assert row[0] == pytest.approx(draws.mean())
        assert np.isnan(row[5:]).all()
