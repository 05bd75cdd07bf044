"""Trend, Ricker and Gompertz steps, by states and over windows, against dense matrices and each other."""

import numpy as np
import pytest
from open.random_series import RandomSeries
from open.test_count_kernels import assert_exact

from mcmc_engine.kernels.hmm.open_counts import cells as c

FORMS = [c.LINEAR, c.RICKER, c.GOMPERTZ]


def seldom_seen(form, initial, level, **options):
    return RandomSeries(form, initial, level, survival=0.0, detection=-4.0, **options)


@pytest.mark.parametrize("form", FORMS)
def test_long_ranges_of_states_match_dense_matrices(form):
    series = seldom_seen(form, c.NEGATIVE_BINOMIAL, 15, sites=8, most_states=1000)
    series.shape = 1.5
    series.load()
    assert_exact(series, 420)
    assert max(kept.size.max() for kept in series.bound.likelihood.data.kept) > 100
    assert series.methods() == {c.BY_STATES}


@pytest.mark.parametrize("form", FORMS)
def test_windows_that_reach_from_no_animals_to_hundreds_match_dense_matrices(form):
    series = seldom_seen(form, c.NEGATIVE_BINOMIAL, 25, sites=2, periods=3, most_states=0)
    series.shape = 1.5
    series.load()
    assert_exact(series, 700)
    assert series.is_windowed()


@pytest.mark.parametrize("form", FORMS)
def test_periods_of_equal_rates_share_their_means(form):
    """Two runs of equal rates, with a step between them in which one site differs."""
    found = []
    for most_states in (256, 0):
        series = RandomSeries(form, c.POISSON, 6, periods=7, survival=0.0, most_states=most_states)
        series.rates[:, :, 2:] = series.rates[:, :, 1:2]
        series.rates[c.PER_HEAD, 1, 4:] *= 0.8
        series.load()
        assert_exact(series, 120)
        scores = np.zeros(series.inputs.size)
        series.bound.likelihood(series.inputs, scores)
        by_rate = scores[: c.RATES * series.bound.data.cells].reshape(c.RATES, -1)[:, series.series.cell]
        found.append(by_rate[c.INFLOW : c.CROWDING if form == c.LINEAR else c.RATES])
        assert series.is_windowed() == (most_states == 0)
    assert found[0] == pytest.approx(found[1], abs=1e-5)


@pytest.mark.parametrize("form", [c.RICKER, c.GOMPERTZ])
@pytest.mark.parametrize("growth", [0.05, 1.0, 2.6])
def test_periods_without_counts_keep_their_whole_range(form, growth):
    """Under strong growth, both few animals and many lead to the N that was counted next."""
    series = RandomSeries(form, c.NEGATIVE_BINOMIAL, 12, sites=8, periods=5, survival=0.0, seed=4)
    series.rates[c.PER_HEAD, :, 1:] = np.exp(growth)
    series.rates[c.CROWDING, :, 1:] = growth / (12 if form == c.RICKER else np.log(13))
    series.shape = 1.0
    series.load()
    assert np.unique(series.unit).size < series.removed.size
    assert_exact(series, 450)
