"""Hamiltonian moves for a density N(x; 0, I) exp(excess(x)), with the normal part solved exactly.

The normal part turns position into momentum, so only the excess limits the step, and dimensions of
which the data say nothing cost no accuracy (Beskos et al. 2011). One step is a Langevin proposal.
"""

import math

from mcmc_engine.kernels.handles import log_density
from mcmc_engine.kernels.jit import Generator, Matrix, Vector, kernel
from mcmc_engine.kernels.lanes import at, copy
from mcmc_engine.kernels.noise import fill_normal

STEP, TUNED = range(2)  # entries of a move's settings
_TARGET_ACCEPTANCE = 0.78
_MOST_LEAPS = 48
_TURN = 1.6  # about π / 2, in which a standard normal forgets its start


@kernel
def rotation_move(
    rng: Generator, tuning: int, excess: int, x: Vector, settings: Vector, work: Matrix
) -> tuple[float, bool]:
    """Move x. Return its excess, and whether it is where the Density `excess` was last evaluated.

    work is (3, x.size). While tuning, the step adapts; set settings[TUNED] to 0 to let it adapt anew.
    """
    position, momentum, force, size = work[0], work[1], work[2], x.size
    duration = _TURN * (0.8 + 0.4 * rng.random())
    # Now and then a much smaller step frees a chain from a spot where the usual one always fails.
    longest = settings[STEP] * (0.3 if rng.random() < 0.04 and settings[STEP] < 1.0 else 1.0)
    leaps = min(math.ceil(duration / longest), _MOST_LEAPS)
    step = min(duration / leaps, longest)
    cosine, sine = math.cos(step), math.sin(step)
    copy(at(position, 0), size, 1.0, at(x, 0))
    fill_normal(rng, at(momentum, 0), size)
    start = value = log_density(excess, position, force)
    # Turning conserves |x|² + |p|², so that changes in the kicks alone.
    gained = 0.0
    for leap in range(leaps + 1):
        kick = step if 0 < leap < leaps else 0.5 * step
        for i in range(size):
            gained += kick * force[i] * (momentum[i] + 0.5 * kick * force[i])
        for i in range(size):
            here, pushed = position[i], momentum[i] + kick * force[i]
            position[i] = cosine * here + sine * pushed if leap < leaps else here
            momentum[i] = cosine * pushed - sine * here
        if leap == leaps or not abs(gained) < 1e100:
            break
        value = log_density(excess, position, force)
    change = value - start - gained if abs(gained) < 1e100 else -math.inf
    acceptance = math.exp(min(change, 0.0)) if math.isfinite(value) and not math.isnan(change) else 0.0
    if tuning >= 0:
        settings[TUNED] += 1.0
        rate = 1.5 * (settings[TUNED] + 3.0) ** -0.6
        settings[STEP] = min(settings[STEP] * math.exp(rate * (acceptance - _TARGET_ACCEPTANCE)), 1.3 * _TURN)
    if rng.random() < acceptance:
        copy(at(x, 0), size, 1.0, at(position, 0))
        return value, True
    return start, False
