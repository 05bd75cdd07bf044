"""The draws of N and of the survivors follow the dense posterior."""

import numpy as np
import pytest
from open.random_chains import RandomChains

from mcmc_engine.kernels.counts import cells as c
from mcmc_engine.kernels.handles import record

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
    chains = RandomChains(form, initial, level, sites=2, removals=initial == c.SCALE)
    assert_draws_are_exact(chains, size)
    assert chains.is_windowed() == (level > 100)


def test_draws_over_a_wide_range_of_small_counts():
    chains = RandomChains(c.STEADY, c.SCALE, 4, sites=2, periods=2, survival=0.97, most_states=1000)
    chains.logits[:] = -3.3
    chains.load()
    assert_draws_are_exact(chains, 1000)
    assert not chains.is_windowed()


def assert_draws_are_exact(chains, size):
    rng = np.random.default_rng(3)
    data, draws = chains.bound.data, []
    for _ in range(DRAWS):
        record(chains.bound.states.handle, rng, data.drawn)
        draws.append(data.drawn.reshape(2, -1)[:, chains.chains.cell])
    animals, survivors = np.array(draws, int).swapaxes(0, 1)
    for site in range(2):
        for t, law in enumerate(chains.exact(site, size)[1]):
            shares = np.bincount(animals[:, site, t], minlength=size) / DRAWS
            assert np.abs(np.cumsum(shares - law)).max() < 2.1 / DRAWS**0.5
            assert ((shares - law) ** 2 / np.maximum(law, 5 / DRAWS)).sum() * DRAWS < 25 + 2 * (
                law > 1e-4
            ).sum()

    # Survival's score is the posterior mean of S − ωM, and its finite differences are tested elsewhere.
    scores = np.zeros(data.inputs.size)
    chains.bound.likelihood(data.inputs, scores)
    excess = survivors[:, :, 1:] - chains.rates[c.SURVIVAL, :, 1:] * (animals - chains.removed)[:, :, :-1]
    error = np.abs(excess.mean(axis=0) - scores[chains.chains.cell[:, 1:]])
    assert (error <= 4.5 * excess.std(axis=0) / DRAWS**0.5 + 1e-5).all()
    assert (survivors <= animals).all()
