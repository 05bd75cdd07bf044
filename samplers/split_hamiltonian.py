"""Hamiltonian moves for a density N(x; 0, I) exp(excess(x)), with the normal part solved exactly.

Under the normal part alone, position and momentum rotate into each other. So only the excess limits the
step, and dimensions of which the data say nothing cost no accuracy (Beskos et al. 2011). One step is a
Langevin proposal.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import log_density
from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Record, Vector, inner_kernel, kernel
from mcmc_engine.kernels.compiler.simd import at
from mcmc_engine.kernels.numerics.normals import fill_normal
from mcmc_engine.kernels.numerics.products import copy
from mcmc_engine.kernels.numerics.vectors import dot
from mcmc_engine.samplers.records import STATISTICS, new_record
from mcmc_engine.samplers.step_size import acceptance_probability, new_tuning, set_step_size, tune_step_size

_MOST_STEPS = 48
_QUARTER_TURN = 1.6  # about π / 2, in which a standard normal forgets its start
LONGEST_STEP = 1.3 * _QUARTER_TURN  # no trajectory is longer
_CAUTIOUS_SHARE, _CAUTIOUS_STEP = 0.04, 0.3
_DIVERGENCE = 1000.0  # the rise in energy that Stan counts as one
_OVERFLOW = 1e100


class SplitSampler(NamedTuple):
    tuning: Record
    statistics: Record  # added up over a sweep's moves
    work: Matrix  # (3, x.size): position, momentum and force


def new_split_sampler(size: int, step_size: float, target_acceptance: float) -> SplitSampler:
    tuning = new_tuning()
    tuning["target_acceptance"] = target_acceptance
    set_step_size(tuning, step_size)
    return SplitSampler(tuning, new_record(*STATISTICS), np.zeros((3, size)))


@kernel
def split_hamiltonian_move(
    rng: Generator, iteration: int, excess: int, x: Vector, sampler: SplitSampler, turn: int
) -> tuple[float, bool]:
    """Move x. Return its excess, and whether it is where the Density `excess` was last evaluated.

    turn counts the moves of this sweep from 0.
    """
    position, momentum, force, size = sampler.work[0], sampler.work[1], sampler.work[2], x.size
    duration, longest = _QUARTER_TURN * (0.8 + 0.4 * rng.random()), sampler.tuning["step_size"]
    # Now and then a much smaller step frees a chain from a spot where the usual one always fails.
    if rng.random() < _CAUTIOUS_SHARE and longest < 1.0:
        longest *= _CAUTIOUS_STEP
    steps = min(math.ceil(duration / longest), _MOST_STEPS)
    step = min(duration / steps, longest)
    cosine, sine = math.cos(step), math.sin(step)
    copy(at(position, 0), size, 1.0, at(x, 0))
    fill_normal(rng, at(momentum, 0), size)
    start = value = log_density(excess, position, force)
    # Rotating conserves |x|² + |p|², so that changes in the kicks alone.
    gained, evaluations = 0.0, 1.0
    for taken in range(steps + 1):
        kick = step if 0 < taken < steps else 0.5 * step
        for i in range(size):
            gained += kick * force[i] * (momentum[i] + 0.5 * kick * force[i])
        for i in range(size):
            here, pushed = position[i], momentum[i] + kick * force[i]
            position[i] = cosine * here + sine * pushed if taken < steps else here
            momentum[i] = cosine * pushed - sine * here
        if taken == steps or not abs(gained) < _OVERFLOW:
            break
        value = log_density(excess, position, force)
        evaluations += 1.0
    is_finite = abs(gained) < _OVERFLOW and math.isfinite(value)
    acceptance = acceptance_probability(value - start - gained) if is_finite else 0.0
    # A finite force and a density of zero mean a prior's bound, and no fault of the integrator.
    diverged = not abs(gained) < _OVERFLOW or (is_finite and start + gained - value > _DIVERGENCE)
    if iteration >= 0:
        tune_step_size(sampler.tuning, acceptance, diverged)
    accepted = rng.random() < acceptance
    if accepted:
        copy(at(x, 0), size, 1.0, at(position, 0))
    reached = value if accepted else start
    _report(sampler.statistics, turn, reached - 0.5 * dot(x, x), acceptance, evaluations, diverged)
    return reached, accepted


@inner_kernel
def _report(
    statistics: Record, turn: int, lp: float, acceptance: float, evaluations: float, diverged: bool
) -> None:
    if turn == 0:
        statistics["acceptance_rate"] = statistics["n_steps"] = statistics["diverging"] = 0.0
    statistics["lp"] = lp
    statistics["acceptance_rate"] += (acceptance - statistics["acceptance_rate"]) / (turn + 1)
    statistics["n_steps"] += evaluations
    if diverged:
        statistics["diverging"] = 1.0
