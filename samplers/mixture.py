"""Independence Metropolis–Hastings from a mixture of t distributions.

A few parameters may lie on a thin sheet that is folded, or that widens into a shoulder with much of the mass
and no peak. No transport map straightens that, and a Hamiltonian sampler crawls over it. Many small
components can tile it, and then every proposal may land anywhere on it. mixture_fitting.py finds them.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density, Update, log_density
from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Record, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.numerics.vectors import copy
from mcmc_engine.samplers.records import STATISTICS, fields_of, new_record
from mcmc_engine.samplers.step_size import acceptance_probability
from mcmc_engine.samplers.sweep import State, Step

COMPONENTS = 64
DEGREES = 5.0  # of freedom: tails this heavy reach what the fit has missed


class Mixture(NamedTuple):
    weights: Vector  # (components,)
    centres: Matrix  # (components, d)
    roots: Matrix  # (components × d, d): each one's lower Cholesky factor of its scale matrix


class _Moving(NamedTuple):
    density: int
    mixture: Mixture
    position: Vector
    settings: Record
    statistics: Record
    proposal: Vector  # scratch
    white: Vector  # scratch


@inner_kernel
def _log_mixture(mixture: Mixture, point: Vector, white: Vector) -> float:
    """Up to a constant."""
    size, total = point.size, 0.0
    for k in range(mixture.weights.size):
        radius, volume = 0.0, 1.0
        for i in range(size):
            row, left = mixture.roots[k * size + i], point[i] - mixture.centres[k, i]
            for j in range(i):
                left -= row[j] * white[j]
            white[i] = left / row[i]
            radius, volume = radius + white[i] * white[i], volume * row[i]
        total += mixture.weights[k] / volume * math.exp(-(DEGREES + size) / 2 * math.log1p(radius / DEGREES))
    return math.log(total)


@inner_kernel
def _draw(rng: Generator, mixture: Mixture, point: Vector, white: Vector) -> None:
    size, k, left = point.size, 0, rng.random() - mixture.weights[0]
    while left > 0.0 and k + 1 < mixture.weights.size:
        k += 1
        left -= mixture.weights[k]
    spread = math.sqrt(DEGREES / (2.0 * rng.standard_gamma(DEGREES / 2.0)))
    for i in range(size):
        white[i], point[i] = spread * rng.standard_normal(), mixture.centres[k, i]
        for j in range(i + 1):
            point[i] += mixture.roots[k * size + i, j] * white[j]


@bound_kernel
def _mixture_move(rng: Generator, iteration: int, data: _Moving) -> None:
    statistics, no_gradient = data.statistics, data.white[:0]
    # Nothing is tuned, so warm-up has only to forget the start.
    repeats = int(data.settings["repeats"]) if iteration < 0 else 1
    statistics["acceptance_rate"], statistics["n_steps"] = 0.0, float(repeats)
    weight = statistics["lp"] - _log_mixture(data.mixture, data.position, data.white)
    for _ in range(repeats):
        _draw(rng, data.mixture, data.proposal, data.white)
        proposed = log_density(data.density, data.proposal, no_gradient)
        proposed_weight = proposed - _log_mixture(data.mixture, data.proposal, data.white)
        acceptance = acceptance_probability(proposed_weight - weight)
        if rng.random() < acceptance:
            copy(data.proposal, data.position)
            statistics["lp"], weight = proposed, proposed_weight
        statistics["acceptance_rate"] += acceptance / repeats


class MixtureStep(Step):
    """Moves `position` in place, under a density that no other step changes."""

    name = method = "mixture"
    statistics: Record

    def __init__(self, density: Density, position: Vector) -> None:
        size = position.size
        self._density, self._position = density, position
        self._mixture = Mixture(
            np.zeros(COMPONENTS), np.zeros((COMPONENTS, size)), np.tile(np.eye(size), (COMPONENTS, 1))
        )
        self._settings, self.statistics = new_record("repeats"), new_record(*STATISTICS)
        data = _Moving(
            density.handle, self._mixture, position, self._settings, self.statistics, *np.zeros((2, size))
        )
        state = {"position": position, **self._mixture._asdict()}
        super().__init__(
            Update(_mixture_move, data), state | fields_of(self._settings) | fields_of(self.statistics)
        )

    def export(self) -> State:
        return {}

    def log_density(self) -> float:
        return self._density(self._position)

    def start(self, mixture: Mixture, repeats: int, rng: Generator) -> None:
        """Stand at the centre of a component that is chosen at random."""
        for ours, theirs in zip(self._mixture, mixture):
            ours[...] = theirs
        self._settings["repeats"] = repeats
        self.stand_at(rng.choice(mixture.centres, p=mixture.weights))

    def stand_at(self, position: Vector) -> None:
        self._position[:] = position
        self.statistics["lp"] = self._density(self._position)
