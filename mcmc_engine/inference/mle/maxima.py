"""The maxima of a likelihood, from the modes of its posterior."""

from typing import NamedTuple

import numpy as np

from mcmc_engine.inference.mle.laplace import Laplace
from mcmc_engine.inference.starts import find_modes
from mcmc_engine.inference.target import Target
from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.samplers import modes
from mcmc_engine.samplers.metric import DENSE_LIMIT, Metric, pull_back_rows, set_covariance, unit_metric

_SAME_HEIGHT = 1e-4  # two climbs that end this near have met one maximum, or one ridge
_MOST_WITH_EFFECTS = 3  # starts, since each climb is then slow


class Maximum(NamedTuple):
    position: Vector
    log_likelihood: float
    effects: Vector  # the mode of their z


def find_maxima(target: Target) -> tuple[Laplace | None, list[Maximum]]:
    """What integrates out any random effects, and the maxima over the scalars, highest first.

    From a posterior mode, a climb neither wanders along a ridge nor meets absurd rates.
    """
    rng, posterior, ends = np.random.default_rng(0), Target(target.model), []
    starts = find_modes(posterior, rng, tolerance=1e-2).modes
    target.copy_coordinates(posterior)
    laplace = Laplace(target, starts[0].position, rng) if target.coordinates else None
    for start in starts[:_MOST_WITH_EFFECTS] if laplace else starts:
        if laplace:
            laplace.start_at(start.position)
            scalars = start.position[: laplace.size]
            position, height, _ = modes.climb(laplace, scalars, _scalars_metric(start, laplace.size), 1e-7)
            if np.isfinite(height):
                ends.append(Maximum(position, height, laplace.at(position)[1]))
        else:
            position = modes.climb(target.differentiable, start.position, start.metric, 1e-10)[0]
            mode = modes.find_mode(target.differentiable, position, rng, tolerance=1e-10)
            ends.append(Maximum(mode.position, mode.log_density, position[:0]))
    if not ends:
        message = "the random effects have no clear mode, which Laplace's method needs. Use `run`."
        raise target.model.study.error("formulas", message)
    maxima: list[Maximum] = []
    for end in sorted(ends, key=lambda end: -end.log_likelihood):
        if not maxima or maxima[-1].log_likelihood - end.log_likelihood > _SAME_HEIGHT:
            maxima.append(end)
    if laplace:
        laplace.start_at(np.append(maxima[0].position, maxima[0].effects))
    return laplace, maxima


def _scalars_metric(mode: modes.Mode, size: int) -> Metric:
    """That of the first entries of the position, on their own."""
    metric, rows = unit_metric(size), pull_back_rows(mode.metric, np.eye(size, mode.position.size))
    if size <= DENSE_LIMIT:
        set_covariance(metric, rows @ rows.T)
    return metric
