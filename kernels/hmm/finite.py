"""A hidden Markov chain over a few states: its likelihood, the gradient, and an exact draw of its path.

The forward pass rescales at each time, so a long chain cannot underflow. With c_t that scale and β_t the
backward message, r_t(j) = emission_t(j) β_t(j) / c_t is the derivative with respect to the predicted chance
of state j, and every other derivative follows from it.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector, kernel, scalar_kernel


class HiddenChain(NamedTuple):
    """T times and K states. The caller fills the first three arrays, and the kernels the rest."""

    initial: Vector  # (K,): P(the first state is k)
    transitions: Matrix  # (T − 1, K, K): P(state j at t + 1 | state i at t), as [t, i, j]
    emissions: Matrix  # (T, K): P(the data at t | state k), and 1 where there are none
    filtered: Matrix  # (T, K): P(state k at t | the data up to t)
    scales: Vector  # (T,): P(the data at t | those before)
    by_initial: Vector  # the log-likelihood's derivative with respect to each entry of initial
    by_transitions: Matrix
    by_emissions: Matrix
    path: Integers  # (T,)


def new_hidden_chain(times: int, states: int) -> HiddenChain:
    shapes = (states,), (times - 1, states, states), (times, states)
    initial, transitions, emissions = (np.zeros(shape) for shape in shapes)
    filtered, scales, path = np.zeros((times, states)), np.zeros(times), np.zeros(times, np.int64)
    derivatives = initial.copy(), transitions.copy(), emissions.copy()
    return HiddenChain(initial, transitions, emissions, filtered, scales, *derivatives, path)


@scalar_kernel
def _predict(chain: HiddenChain, t: int, state: int) -> float:
    if t == 0:
        return chain.initial[state]
    chance = 0.0
    for i in range(chain.initial.size):
        chance += chain.filtered[t - 1, i] * chain.transitions[t - 1, i, state]
    return chance


@kernel
def filter_chain(chain: HiddenChain) -> float:
    """The log-likelihood. The other kernels may follow only if it is finite."""
    times, states = chain.emissions.shape
    log_likelihood, product = 0.0, 1.0
    for t in range(times):
        scale = 0.0
        for j in range(states):
            chain.filtered[t, j] = _predict(chain, t, j) * chain.emissions[t, j]
            scale += chain.filtered[t, j]
        if not scale > 0.0:
            return -math.inf
        chain.scales[t] = scale
        for j in range(states):
            chain.filtered[t, j] /= scale
        # One logarithm serves many times, while their product stays well within range.
        if 1e-100 < scale < 1e100 and 1e-100 < product < 1e100:
            product *= scale
        else:
            log_likelihood += math.log(scale) + math.log(product)
            product = 1.0
    return log_likelihood + math.log(product)


@kernel
def differentiate_chain(chain: HiddenChain) -> None:
    """Fill the derivatives. emissions × by_emissions is then P(state k at t | all the data)."""
    times, states = chain.emissions.shape
    # Each row of by_emissions holds β until its turn comes, and by_initial ends as r at the first time.
    backward, by_predicted = chain.by_emissions, chain.by_initial
    for j in range(states):
        backward[times - 1, j] = 1.0
    for t in range(times - 1, -1, -1):
        for j in range(states):
            share = backward[t, j] / chain.scales[t]
            by_predicted[j] = chain.emissions[t, j] * share
            chain.by_emissions[t, j] = _predict(chain, t, j) * share
        if t > 0:
            for i in range(states):
                total = 0.0
                for j in range(states):
                    chain.by_transitions[t - 1, i, j] = chain.filtered[t - 1, i] * by_predicted[j]
                    total += chain.transitions[t - 1, i, j] * by_predicted[j]
                backward[t - 1, i] = total


@scalar_kernel
def _weight(chain: HiddenChain, t: int, state: int) -> float:
    onward = chain.transitions[t, state, chain.path[t + 1]] if t + 1 < chain.path.size else 1.0
    return chain.filtered[t, state] * onward


@kernel
def draw_chain_path(rng: Generator, chain: HiddenChain) -> Integers:
    """Draw the states given all the data, from the last backwards, into chain.path, which is returned."""
    for t in range(chain.path.size - 1, -1, -1):
        total = 0.0
        for i in range(chain.initial.size):
            total += _weight(chain, t, i)
        rest = total * rng.random()
        for i in range(chain.initial.size):
            weight = _weight(chain, t, i)
            # Rounding may leave a remainder, which must not go to an impossible state.
            if weight > 0.0 and rest >= 0.0:
                chain.path[t] = i
            rest -= weight
    return chain.path
