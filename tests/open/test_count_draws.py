"""The draws of N and of the survivors follow the dense posterior."""

import numpy as np
import pytest
from open.random_series import RandomSeries

from mcmc_engine.kernels.compiler.handles import record
from mcmc_engine.kernels.hmm.open_counts import cells as c

DRAWS = 4000


@pytest.mark.parametrize(
    ("form", "initial", "level", "size"),
    [
        (c.STEADY, c.SCALE, 5, 90),
        (c.LINEAR, c.ZERO_INFLATED, 5, 90),
        (c.STEADY, c.SCALE, 240, 600),
        (c.LINEAR, c.ZERO_INFLATED, 240, 600),
        (c.RICKER, c.NEGATIVE_BINOMIAL, 240, 1300),
    ],
)
def test_draws_follow_the_posterior(form, initial, level, size):
    series = RandomSeries(form, initial, level, sites=2, removals=initial == c.SCALE)
    assert_draws_are_exact(series, size)
    assert series.is_windowed() == (level > 100)


def test_draws_over_a_wide_range_of_small_counts():
    series = RandomSeries(c.STEADY, c.SCALE, 4, sites=2, periods=2, survival=0.97, most_states=1000)
    series.logits[:] = -3.3
    series.load()
    assert_draws_are_exact(series, 1000)
    assert not series.is_windowed()


def assert_draws_are_exact(series, size):
    rng = np.random.default_rng(3)
    data, draws = series.bound.data, []
    for _ in range(DRAWS):
        record(series.bound.states.handle, rng, data.drawn)
        draws.append(data.drawn.reshape(2, -1)[:, series.series.cell])
    animals, survivors = np.array(draws, int).swapaxes(0, 1)
    for site in range(2):
        for t, law in enumerate(series.exact(site, size)[1]):
            shares = np.bincount(animals[:, site, t], minlength=size) / DRAWS
            assert np.abs(np.cumsum(shares - law)).max() < 2.1 / DRAWS**0.5
            assert ((shares - law) ** 2 / np.maximum(law, 5 / DRAWS)).sum() * DRAWS < 25 + 2 * (
                law > 1e-4
            ).sum()

    # Survival's score is the posterior mean of S − ωM, and its finite differences are tested elsewhere.
    scores = np.zeros(data.inputs.size)
    series.bound.likelihood(data.inputs, scores)
    excess = survivors[:, :, 1:] - series.rates[c.SURVIVAL, :, 1:] * (animals - series.removed)[:, :, :-1]
    error = np.abs(excess.mean(axis=0) - scores[series.series.cell[:, 1:]])
    assert (error <= 4.5 * excess.std(axis=0) / DRAWS**0.5 + 1e-5).all()
    assert (survivors <= animals).all()
