"""The hidden Markov kernels against enumeration of every path."""

import itertools

import numpy as np
import pytest
from scipy import stats

from mcmc_engine.kernels.hmm.finite import (
    differentiate_chain,
    draw_chain_path,
    filter_chain,
    new_hidden_chain,
)

SIZES = [(1, 2), (2, 1), (4, 2), (4, 3)]


def random_chain(times, states):
    rng, chain = np.random.default_rng(times), new_hidden_chain(times, states)
    chain.initial[:] = rng.dirichlet(np.ones(states))
    chain.transitions[:] = rng.dirichlet(np.full(states, 3), (times - 1, states))
    chain.emissions[:] = rng.uniform(0.2, 2, (times, states))
    if states > 2:
        chain.emissions[1, -1] = chain.transitions[0, 0, 1] = 0
    return chain


def path_weights(chain):
    times, states = chain.emissions.shape
    weights, t = np.zeros((states,) * times), np.arange(times)
    for path in itertools.product(range(states), repeat=times):
        moves = chain.transitions[t[:-1], np.array(path)[:-1], np.array(path)[1:]]
        weights[path] = chain.initial[path[0]] * moves.prod() * chain.emissions[t, path].prod()
    return weights


@pytest.mark.parametrize("size", SIZES)
def test_likelihood_and_every_derivative(size):
    chain = random_chain(*size)
    likelihood = path_weights(chain).sum()
    assert filter_chain(chain) == pytest.approx(np.log(likelihood), abs=1e-12)
    differentiate_chain(chain)
    for name in ("initial", "transitions", "emissions"):
        array = getattr(chain, name)
        for index in np.ndindex(array.shape):
            # The likelihood is linear in each entry, so a step of 1 gives the slope exactly.
            array[index] += 1
            slope = path_weights(chain).sum() / likelihood - 1
            array[index] -= 1
            assert getattr(chain, f"by_{name}")[index] == pytest.approx(slope, abs=1e-9)


@pytest.mark.parametrize("size", [(1, 2), (4, 2), (3, 3)])
def test_paths_follow_their_posterior(size):
    chain, rng = random_chain(*size), np.random.default_rng(1)
    weights = path_weights(chain)
    counts, possible = np.zeros(weights.shape), weights > 0
    filter_chain(chain)
    for _ in range(8000):
        counts[tuple(draw_chain_path(rng, chain))] += 1
    assert not counts[~possible].any()
    assert stats.chisquare(counts[possible], 8000 * weights[possible] / weights.sum()).pvalue > 0.001


@pytest.mark.parametrize("emission", [1e-250, 1e-3, 1e30])
def test_a_long_chain_neither_underflows_nor_overflows(emission):
    chain = random_chain(3000, 2)
    chain.emissions[:] = emission
    assert filter_chain(chain) == pytest.approx(3000 * np.log(emission), rel=1e-12)


def test_impossible_data():
    chain = random_chain(4, 2)
    chain.emissions[2] = 0
    assert filter_chain(chain) == -np.inf
