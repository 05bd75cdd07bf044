"""Exchange chains: exact draws from a model whose states cannot be summed out, by way of one whose can.

The engine's chain samples the surrogate, π̃(θ) with states s ~ π̃(s | θ). The exact posterior is
π(θ, s) ∝ π̃(θ, s) w(θ, s). A second chain holds a draw of it, and moves only by swapping with the first,
with probability min(1, w(offered) / w(held)). That is Metropolis–Hastings on the pair, so each keeps its
distribution. docs/developers/exchange-chains.md says more.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import Recorder, Update, record
from mcmc_engine.kernels.compiler.jit import Generator, Vector, bound_kernel
from mcmc_engine.kernels.numerics.vectors import copy
from mcmc_engine.samplers.sweep import WINDOWS, State, Step


class Exchange(NamedTuple):
    """What a model gives. offer(rng, out) draws states at the values into out[1:], with log w in out[0]."""

    offer: Recorder
    states: Vector  # where the exact chain's states are kept, for the model to record
    # Where w is an unbiased estimate: what sets its effort after each window of warm-up, and where.
    retune: Callable[[], object] | None = None
    tuning: State | None = None


class _Pair(NamedTuple):
    offer: int
    offered: Vector
    position: Vector  # the surrogate's chain
    values: Vector
    held_position: Vector  # the exact chain
    held_values: Vector
    held_states: Vector
    held_log_weight: Vector  # (1,); −inf before the first sweep


@bound_kernel
def _swap(rng: Generator, iteration: int, pair: _Pair) -> None:
    """It leaves the exact chain's values in place, since those are what is recorded."""
    record(pair.offer, rng, pair.offered)
    log_weight, is_first = pair.offered[0], pair.held_log_weight[0] == -math.inf
    if is_first:
        copy(pair.position, pair.held_position)
    if is_first or log_weight - pair.held_log_weight[0] > -rng.standard_exponential():
        for i in range(pair.position.size):
            pair.held_position[i], pair.position[i] = pair.position[i], pair.held_position[i]
        copy(pair.values, pair.held_values)
        copy(pair.offered[1:], pair.held_states)
        pair.held_log_weight[0] = log_weight
    copy(pair.held_values, pair.values)


class ExchangeStep(Step):
    name = "exchange"

    def __init__(self, exchange: Exchange, position: Vector, values: Vector) -> None:
        held = {
            "held_position": np.zeros(position.size),
            "held_values": np.zeros(values.size),
            "held_states": exchange.states,
            "held_log_weight": np.full(1, -np.inf),
        }
        offered = np.zeros(1 + exchange.states.size)
        super().__init__(Update(_swap, _Pair(exchange.offer.handle, offered, position, values, **held)), held)
        self.state = held | (exchange.tuning or {})
        self._retune = exchange.retune

    def end_window(self, window: int) -> None:
        if self._retune and window < WINDOWS - 1:
            self._retune()
            # A start far in the tails may have a weight that no later offer matches.
            self.state["held_log_weight"][0] = -math.inf

    def export(self) -> State:
        """Nothing: the states are drawn afresh for the exported parameters."""
        return {}
