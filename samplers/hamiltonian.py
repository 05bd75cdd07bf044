"""The leapfrog integrator, and the moves that run it for a set time.

One leapfrog step from a fresh momentum is exactly the preconditioned Langevin proposal
x' = x + ε²/2 A Aᵀ ∇log π + ε A z, with its Metropolis–Hastings ratio.
"""

import math

from mcmc_engine.kernels.bound import bound_kernel
from mcmc_engine.kernels.jit import Generator, Matrix, Vector
from mcmc_engine.kernels.linking import inner_kernel
from mcmc_engine.samplers import walker as w
from mcmc_engine.samplers.metric import colour, pull_back

# A phase is four rows of scratch. Momentum and force are in the metric's z coordinates.
POSITION, GRADIENT, MOMENTUM, FORCE = range(4)
_MOST_LEAPS = 64


@inner_kernel
def launch(rng: Generator, walker: w.Walker, phase: Matrix) -> float:
    """Start a trajectory at the walker with a fresh momentum. Return log π − |momentum|² / 2."""
    w.copy(walker.position, phase[POSITION])
    w.copy(walker.gradient, phase[GRADIENT])
    pull_back(walker.metric, walker.gradient, phase[FORCE])
    for i in range(phase.shape[1]):
        phase[MOMENTUM, i] = rng.standard_normal()
    return walker.tally[w.LOG_DENSITY] - 0.5 * w.dot(phase[MOMENTUM], phase[MOMENTUM])


@inner_kernel
def leapfrog(walker: w.Walker, phase: Matrix, step: float, velocity: Vector) -> float:
    """Advance the phase in place, and return the log density there."""
    for i in range(velocity.size):
        phase[MOMENTUM, i] += 0.5 * step * phase[FORCE, i]
    colour(walker.metric, phase[MOMENTUM], velocity)
    for i in range(velocity.size):
        phase[POSITION, i] += step * velocity[i]
    value = w.evaluate(walker, phase[POSITION], phase[GRADIENT])
    pull_back(walker.metric, phase[GRADIENT], phase[FORCE])
    for i in range(velocity.size):
        phase[MOMENTUM, i] += 0.5 * step * phase[FORCE, i]
    walker.tally[w.EVALUATIONS] += 1.0
    return value


@bound_kernel
def hamiltonian_move(rng: Generator, tuning: int, walker: w.Walker) -> None:
    """Integrate for about settings[DURATION]; a duration of 0 is one step, which is Langevin's move."""
    phase, velocity, settings, tally = walker.scratch[:4], walker.scratch[4], walker.settings, walker.tally
    w.begin_move(walker, walker.gradient)
    for _ in range(int(settings[w.REPEATS])):
        # A varying step and length avoid both resonance and spots where one step size always fails.
        step = settings[w.STEP_SIZE] * (0.75 + 0.5 * rng.random())
        leaps = min(max(1, int(settings[w.DURATION] / step + rng.random())), _MOST_LEAPS)
        start, value = launch(rng, walker, phase), 0.0
        for _ in range(leaps):
            value = leapfrog(walker, phase, step, velocity)
            if not math.isfinite(value):
                break
        change = value - 0.5 * w.dot(phase[MOMENTUM], phase[MOMENTUM]) - start
        acceptance = w.acceptance_probability(change)
        if leaps > 1 and not change > -w.DIVERGENCE:
            tally[w.DIVERGED] = 1.0
        if rng.random() < acceptance:
            w.copy(phase[POSITION], walker.position)
            w.copy(phase[GRADIENT], walker.gradient)
            tally[w.LOG_DENSITY] = value
        tally[w.ACCEPTANCE] += acceptance / settings[w.REPEATS]
    w.end_move(walker)
    if tuning >= 0:
        w.tune_step_size(settings, tally)
        w.remember(walker, walker.position, tally[w.EVALUATIONS])
