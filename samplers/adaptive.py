"""The step that moves a vector under a log density, and the warm-up that picks and tunes its method."""

import math

import numpy as np

from mcmc_engine.kernels.handles import Density, Update
from mcmc_engine.kernels.jit import Generator, Integers, Vector
from mcmc_engine.samplers import walker as w
from mcmc_engine.samplers.bends import bend, fit_bends
from mcmc_engine.samplers.hamiltonian import hamiltonian_move
from mcmc_engine.samplers.independence import (
    independence_move,
    proposals_per_effective_draw,
    refit_proposal,
)
from mcmc_engine.samplers.metric import DENSE_LIMIT, colour_rows, fit_to_draws, fit_to_gradients
from mcmc_engine.samplers.mode import Peak, with_numerical_gradient
from mcmc_engine.samplers.nuts import nuts_move
from mcmc_engine.samplers.random_walk import random_walk_move
from mcmc_engine.samplers.sweep import WINDOWS, Step

# Checkpoints store a method as its place here, so new ones go at the end.
METHODS = ("independence", "random_walk", "langevin", "hamiltonian", "nuts")
NEEDS_GRADIENT = ("langevin", "hamiltonian", "nuts")
_MOVES = (independence_move, random_walk_move, hamiltonian_move, hamiltonian_move, nuts_move)

_INDEPENDENCE_LIMIT = 40  # dimensions beyond which no t fits well enough to be worth a trial
_GRADIENT_COST = 4.5  # proposals for an effective draw, beyond which NUTS is the safer choice
_MEMORY = -0.5  # measured: beyond this, means gain and tails lose
_QUARTER_TURN = 1.7  # a little over π / 2, the time in which a standard normal forgets its start


class AdaptiveStep(Step):
    """Moves `position` in place. Call `start` before the first sweep, unless restoring a checkpoint.

    conditional says that other steps of the sweep change the density. may_estimate[0] is set to 1
    while the method is independence, for which an unbiased estimate of the density is enough.
    """

    has_history = True

    def __init__(
        self,
        density: Density,
        position: Vector,
        method: str = "auto",
        conditional: bool = False,
        has_gradient: bool = True,
        target_acceptance: float = 0.8,
        may_estimate: Integers | None = None,
    ) -> None:
        self._density, self._automatic = density, method == "auto"
        self._has_gradient, self._target_acceptance = has_gradient, target_acceptance
        self._walker = walker = w.new_walker(density.handle, position, conditional)
        self._updates: dict[str, Update] = {}
        self._method, self._evidence = np.zeros(1, np.int64), np.zeros(1)
        self._may_estimate = np.zeros(1, np.int64) if may_estimate is None else may_estimate
        self._gradient_cost = _GRADIENT_COST * (
            1 if may_estimate is None else 2
        )  # an estimate is far cheaper
        self.tally = walker.tally
        self.state = {
            "result": position,
            "position": walker.position,
            "gradient": walker.gradient,
            "centre": walker.centre,
            "settings": walker.settings,
            "tally": walker.tally,
            "method": self._method,
            "may_estimate": self._may_estimate,
            "evidence": self._evidence,
            **walker.metric._asdict(),
            **{f"bend_{name}": array for name, array in walker.bends._asdict().items() if name != "places"},
        }
        self._worth_a_trial = position.size <= _INDEPENDENCE_LIMIT and not conditional
        if self._automatic:
            method = "independence" if self._worth_a_trial else self._fallback()
        self._adopt(method)

    @property
    def method(self) -> str:
        return METHODS[self._method[0]]

    def update(self) -> Update:
        if self.method not in self._updates:
            self._updates[self.method] = Update(_MOVES[self._method[0]], self._walker)
        return self._updates[self.method]

    def start(self, peak: Peak, rng: Generator, like: "AdaptiveStep | None" = None) -> None:
        """Take the peak's shape, and stand somewhat further from it than a typical draw.

        like is a step that has started from the same peak, whose bends need not be fitted again.
        """
        walker, size = self._walker, peak.position.size
        for ours, theirs in zip(walker.metric, peak.metric):
            np.copyto(ours, theirs)
        if like is not None:
            for ours, theirs in zip(walker.bends, like._walker.bends):
                np.copyto(ours, theirs)
        elif walker.bends.drivers.size:
            density = self._density if self._has_gradient else with_numerical_gradient(self._density)
            fit_bends(walker.bends, density, peak.position, peak.metric)
        walker.centre[:] = peak.position
        offset = 1.5 * colour_rows(walker.metric, rng.standard_normal(size))
        for shrink in (*0.7 ** np.arange(40), 0):
            walker.result[:] = walker.position[:] = peak.position + shrink * offset
            bend(walker.bends, walker.result)
            if self._density(walker.result) > peak.log_density - 10 - 3 * size:
                break
        self._may_estimate[0] = self.method == "independence"

    def end_window(self, window: int) -> None:
        walker = self._walker
        points, gradients, numbers = w.recall(walker)
        w.settle_step_size(walker.settings)
        diverged, walker.settings[w.MISHAPS] = walker.settings[w.MISHAPS] > 0, 0
        if len(points) < 10 or window == WINDOWS - 1:
            return
        if self.method == "independence":
            self._retune_independence(window, points, numbers)
        elif self.method == "random_walk":
            fit_to_draws(walker.metric, points)
        else:
            settled = len(points) // 3 if window == 0 else 0
            fit_to_gradients(walker.metric, points[settled:], gradients[settled:])
            # Then a set time does as well for less. A posterior that no t would fit is far from normal.
            nearly_normal = numbers.mean() < 9 and not self._worth_a_trial
            cautious = walker.settings[w.TARGET_ACCEPTANCE] > self._target_acceptance
            if diverged and window >= 2:
                walker.settings[w.TARGET_ACCEPTANCE] += 0.6 * (1 - walker.settings[w.TARGET_ACCEPTANCE])
            elif self._automatic and window == WINDOWS - 2 and nearly_normal and not cautious:
                self._adopt("hamiltonian", walker.settings[w.STEP_SIZE])

    def _retune_independence(self, window: int, points: Vector, log_weights: Vector) -> None:
        walker = self._walker
        cost = proposals_per_effective_draw(log_weights)
        if walker.position.size <= DENSE_LIMIT:
            self._evidence[0] = refit_proposal(walker, points, log_weights, self._evidence[0])
        limit = self._gradient_cost if self._has_gradient else 3 * walker.position.size + 5
        # Early windows judge a proposal that has had little fitting, so they are lenient.
        if self._automatic and cost > limit * (4, 2, 1, 1)[window]:
            self._adopt(self._fallback())
        elif window == WINDOWS - 2:
            # A cost much over 2 means heavy tails, where a chain sticks for longer than warm-up showed.
            walker.settings[w.REPEATS] = np.clip(round(3 * min(cost, 100) - 4.5), 1, 12)
            walker.settings[w.MEMORY] = _MEMORY

    def _fallback(self) -> str:
        return "nuts" if self._has_gradient else "random_walk"

    def _adopt(self, method: str, step_size: float | None = None) -> None:
        settings, size = self._walker.settings, self._walker.position.size
        self._method[0] = METHODS.index(method)
        self._may_estimate[0] = 0
        settings[w.STALE], settings[w.DEGREES] = 1, max(6, size // 2)
        settings[w.DURATION] = _QUARTER_TURN if method == "hamiltonian" else 0
        if method == "random_walk":
            settings[w.REPEATS], settings[w.TARGET_ACCEPTANCE] = min(2 * size, 50), 0.234 + 0.2 / size
            w.set_step_size(settings, 2.4 / math.sqrt(size))
        else:
            settings[w.REPEATS] = 1
            settings[w.TARGET_ACCEPTANCE] = 0.574 if method == "langevin" else self._target_acceptance
            w.set_step_size(settings, step_size or size**-0.25)
