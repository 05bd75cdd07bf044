"""The leapfrog integrator, with steps that split where the posterior curves too sharply for them.

A step is halved until it keeps the energy within a tolerance. It stands only if the way back needs as
many halvings, so that it is reversible and the sampler exact. This is the idea of WALNUTS.

A plain step ε misses the energy of each coordinate by about ε², even for a normal, so in d dimensions
it must shrink as d^−¼. With the drift multiplied by s = √(1 − ε²/4) and the kicks divided by it, the step is
an exact rotation of a standard normal, and only the posterior's departure from one limits ε. Any s leaves
the step reversible and its volume unchanged.
"""

import math

from mcmc_engine.kernels.compiler.jit import Generator, Matrix, inner_kernel
from mcmc_engine.kernels.numerics.vectors import copy, dot
from mcmc_engine.samplers.metric import pull_back, unwhiten
from mcmc_engine.samplers.state import SPARE_PHASE, VELOCITY, SamplerState, evaluate

# A phase is four rows of scratch. Momentum and force are in the metric's z coordinates.
POSITION, GRADIENT, MOMENTUM, FORCE = range(4)

_LEAST_SLOWING = 0.7  # s at a step of a quarter turn, beyond which nothing is gained
_TOLERANCE = 3.0  # well above a tuned step's usual error, so that few steps are split
_HALVINGS = 6
_WARM_UP_HALVINGS = 2  # an untuned step would often be split to the full


@inner_kernel
def copy_phase(source: Matrix, target: Matrix) -> None:
    for row in range(4):
        copy(source[row], target[row])


@inner_kernel
def joint_density(phase: Matrix, log_density: float) -> float:
    """Minus the energy."""
    return log_density - 0.5 * dot(phase[MOMENTUM], phase[MOMENTUM])


@inner_kernel
def refresh_momentum(rng: Generator, state: SamplerState, phase: Matrix) -> None:
    """Start a trajectory at the sampler, with a fresh momentum."""
    copy(state.position, phase[POSITION])
    copy(state.gradient, phase[GRADIENT])
    pull_back(state.metric, state.gradient, phase[FORCE])
    for i in range(phase.shape[1]):
        phase[MOMENTUM, i] = rng.standard_normal()


@inner_kernel
def leapfrog(state: SamplerState, phase: Matrix, time: float, steps: int, rotates: bool) -> float:
    """Advance the phase in place, and return the log density there. The steps are plain unless it rotates."""
    velocity, step, value = state.scratch[VELOCITY], time / steps, 0.0
    slowing = math.sqrt(max(1.0 - step * step / 4, _LEAST_SLOWING**2)) if rotates else 1.0
    kick, drift = 0.5 * step / slowing, step * slowing
    for _ in range(steps):
        for i in range(velocity.size):
            phase[MOMENTUM, i] += kick * phase[FORCE, i]
        unwhiten(state.metric, phase[MOMENTUM], velocity)
        for i in range(velocity.size):
            phase[POSITION, i] += drift * velocity[i]
        value = evaluate(state, phase[POSITION], phase[GRADIENT])
        state.statistics["n_steps"] += 1.0
        if not math.isfinite(value):
            break
        pull_back(state.metric, phase[GRADIENT], phase[FORCE])
        for i in range(velocity.size):
            phase[MOMENTUM, i] += kick * phase[FORCE, i]
    return value


@inner_kernel
def adaptive_leapfrog(
    state: SamplerState, phase: Matrix, step: float, log_density: float, iteration: int
) -> float:
    """Take one step, in as many pieces as it needs. Return the log density, or −inf if the step is void."""
    spare, before = state.scratch[SPARE_PHASE : SPARE_PHASE + 4], joint_density(phase, log_density)
    copy_phase(phase, spare)
    for halvings in range(1 + (_HALVINGS if iteration < 0 else _WARM_UP_HALVINGS)):
        value = leapfrog(state, phase, step, 1 << halvings, True)
        after = joint_density(phase, value)
        if abs(after - before) <= _TOLERANCE:
            for fewer in range(halvings):
                copy_phase(phase, spare)
                back = leapfrog(state, spare, -step, 1 << fewer, True)
                if abs(joint_density(spare, back) - after) <= _TOLERANCE:
                    return -math.inf
            return value
        copy_phase(spare, phase)
    state.statistics["diverging"] = 1.0
    return -math.inf
