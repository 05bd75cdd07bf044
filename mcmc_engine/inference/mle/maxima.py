"""The maxima of a likelihood, from the modes of its posterior."""

from typing import NamedTuple

import numpy as np

from mcmc_engine.inference.starts import find_modes
from mcmc_engine.inference.target import Target
from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.samplers import modes

_SAME_HEIGHT = 1e-4  # two climbs that end this near have met one maximum, or one ridge


class Maximum(NamedTuple):
    position: Vector
    log_likelihood: float


def find_maxima(target: Target, likelihood: modes.LogDensity) -> list[Maximum]:
    """Highest first. From a posterior mode, a climb neither wanders along a ridge nor meets absurd rates."""
    rng, ends = np.random.default_rng(0), []
    for start in find_modes(Target(target.model), rng, tolerance=1e-2).modes:
        position = modes.climb(likelihood, start.position, start.metric, 1e-10)[0]
        mode = modes.find_mode(likelihood, position, rng, tolerance=1e-10)
        ends.append(Maximum(mode.position, mode.log_density))
    maxima: list[Maximum] = []
    for end in sorted(ends, key=lambda end: -end.log_likelihood):
        if not maxima or maxima[-1].log_likelihood - end.log_likelihood > _SAME_HEIGHT:
            maxima.append(end)
    return maxima
