"""The sum by generating functions, against dense matrices, finite differences and the other methods."""

from unittest.mock import Mock

import numpy as np
import pytest
from open.random_series import RandomSeries
from open.test_count_draws import assert_draws_are_exact
from scipy import special, stats

from mcmc_engine.kernels.compiler import handles
from mcmc_engine.kernels.compiler.handles import Bound
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.parts.count_series import CountSeries

SHAPES = [
    (form, initial)
    for form in (c.STEADY, c.LINEAR)
    for initial in (c.POISSON, c.NEGATIVE_BINOMIAL, c.ZERO_INFLATED)
]


def by_lineages(form, initial, level, **options):
    return RandomSeries(form, initial, level, **{"most_states": 0, "most_marked": 300} | options)


def with_scores(series):
    scores = np.zeros(series.inputs.size)
    total = series.bound.likelihood(series.inputs, scores)
    by_rate = scores[: 4 * series.bound.data.cells].reshape(4, -1)[
        : 3 if series.form else 2, series.series.cell
    ]
    return [total, *by_rate.ravel(), *scores[4 * series.bound.data.cells :]]


@pytest.mark.parametrize(("form", "initial"), SHAPES)
@pytest.mark.parametrize(("level", "detection", "size"), [(4, 1.0, 70), (50, -3.0, 420)])
def test_the_likelihood_matches_dense_matrices(form, initial, level, detection, size):
    series = by_lineages(form, initial, level, detection=detection)
    expected = sum(series.exact(site, size)[0] for site in range(3))
    assert series.bound.likelihood(series.inputs) == pytest.approx(expected, abs=1e-8)
    assert c.BY_LINEAGES in series.methods() and not series.is_windowed()


@pytest.mark.parametrize(("form", "initial"), SHAPES)
@pytest.mark.parametrize(
    ("level", "detection", "most_marked"), [(5, 0.3, 300), (80, -2.5, 300), (80, -2.5, 45)]
)
def test_the_scores_match_those_over_all_states(form, initial, level, detection, most_marked):
    """With the last, some sites of a batch are left to windows."""
    series = by_lineages(form, initial, level, sites=11, detection=detection, most_marked=most_marked)
    other = RandomSeries(form, initial, level, sites=11, detection=detection, most_states=1000)
    assert with_scores(series) == pytest.approx(with_scores(other), abs=1e-4)
    assert c.BY_LINEAGES in series.methods() and series.is_windowed() == (most_marked == 45)


def test_a_site_of_no_counts_beside_one_of_many_does_not_overflow():
    found = []
    for most_states, most_marked in (0, 300), (1000, -1):
        counts = np.array([70.0, 65.0, 72.0, 68.0, 0.0, 0.0, 0.0, 0.0])
        series = CountSeries(np.ones((2, 4)), np.arange(8), counts, c.STEADY, c.NEGATIVE_BINOMIAL)
        bound = series.bind(most_states, most_marked)
        rates = bound.data.inputs[: c.RATES * bound.data.cells].reshape(c.RATES, -1)
        rates[c.SURVIVAL, series.cell[:, 1:]], rates[c.INFLOW, series.cell] = 0.9, [60.0, 3.0, 3.0, 3.0]
        bound.data.inputs[-1] = 0.5
        found.append(bound.likelihood(bound.data.inputs))
        assert c.BY_WINDOWS not in bound.likelihood.data.choices.method
    assert found[0] == pytest.approx(found[1], abs=1e-6)


def test_a_billion_animals_seldom_seen_give_poisson_counts():
    series = by_lineages(c.STEADY, c.POISSON, 1e9, detection=-20)
    survival, means = series.rates[c.SURVIVAL], series.rates[c.INFLOW].copy()
    for t in range(1, means.shape[1]):
        means[:, t] += survival[:, t] * means[:, t - 1]
    expected = stats.poisson.logpmf(
        series.counts, means.flat[series.unit] * special.expit(series.logits)
    ).sum()
    assert series.bound.likelihood(series.inputs) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("form", "initial"), SHAPES[1:])
def test_draws_follow_the_posterior(form, initial):
    series = by_lineages(form, initial, 12, sites=2, detection=-2.0)
    assert_draws_are_exact(series, 130)
    assert c.BY_LINEAGES in series.methods()


def test_a_draw_is_the_same_whatever_was_evaluated_since():
    series, drawn = by_lineages(c.LINEAR, c.POISSON, 30, detection=-2.0), []
    for detour in (0.0, 0.3):
        series.inputs[-2] += detour
        series.bound.likelihood(series.inputs)
        series.load()
        series.bound.states(np.random.default_rng(1), series.bound.data.drawn)
        drawn.append(series.bound.data.drawn.copy())
    np.testing.assert_array_equal(*drawn)


def test_windows_are_linked_only_once_lineages_overflow(monkeypatch):
    monkeypatch.setattr(handles, "_ADDRESSES", {})  # kernels that another test has linked are never late
    series = by_lineages(c.STEADY, c.POISSON, 60, sites=1, periods=3, detection=1.0, most_marked=1000)
    is_due = series.bound.likelihood.data.windows.link.is_due
    series.bound.likelihood(series.inputs)
    assert is_due[0] and not series.is_windowed()
    series.rates[c.INFLOW] *= 1e-20
    series.load()
    for error, raised in (KeyboardInterrupt, KeyboardInterrupt), (OSError, RuntimeError):
        with monkeypatch.context() as patch, pytest.raises(raised):
            patch.setattr(Bound, "link", Mock(side_effect=error))
            series.bound.likelihood(series.inputs)
    found = series.bound.likelihood(series.inputs)
    assert not is_due[0] and series.is_windowed()
    eager = RandomSeries(c.STEADY, c.POISSON, 60, sites=1, periods=3, detection=1.0, most_states=0)
    eager.inputs[:] = series.inputs
    assert np.isfinite(found) and found == eager.bound.likelihood(eager.inputs)
    series.bound.states(np.random.default_rng(1), series.bound.data.drawn)
    assert (series.bound.data.drawn[series.series.cell] >= series.series.largest).all()
