"""The moves that run the leapfrog integrator for a set time.

One leapfrog step from a fresh momentum is exactly the preconditioned Langevin proposal
x' = x + ε²/2 A Aᵀ ∇log π + ε A z, with its Metropolis–Hastings ratio.
"""

import math

from mcmc_engine.kernels.jit import Generator, bound_kernel
from mcmc_engine.samplers import walker as w
from mcmc_engine.samplers.leapfrog import GRADIENT, POSITION, joint_density, launch, leap, leapfrog

_MOST_LEAPS = 64


@bound_kernel
def hamiltonian_move(rng: Generator, tuning: int, walker: w.Walker) -> None:
    """Integrate for about settings[DURATION]; a duration of 0 is one step, which is Langevin's move."""
    phase, settings, tally = walker.scratch[:4], walker.settings, walker.tally
    w.begin_move(walker, walker.gradient)
    # A varying step and length avoid both resonance and spots where one step size always fails.
    step = settings[w.STEP_SIZE] * (0.75 + 0.5 * rng.random())
    leaps = min(max(1, int(settings[w.DURATION] / step + rng.random())), _MOST_LEAPS)
    launch(rng, walker, phase)
    value = tally[w.LOG_DENSITY]
    start = joint_density(phase, value)
    if settings[w.DURATION]:
        for _ in range(leaps):
            value = leap(walker, phase, step, value, tuning)
            if value == -math.inf:
                break
    else:
        value = leapfrog(walker, phase, step, 1)
    acceptance = w.acceptance_probability(joint_density(phase, value) - start)
    if rng.random() < acceptance:
        w.copy(phase[POSITION], walker.position)
        w.copy(phase[GRADIENT], walker.gradient)
        tally[w.LOG_DENSITY] = value
    # Split steps count against the step size.
    tally[w.ACCEPTANCE] = acceptance * leaps / tally[w.EVALUATIONS]
    w.end_move(walker)
    if tuning >= 0:
        w.tune_step_size(settings, tally)
        w.remember(walker, walker.position, tally[w.EVALUATIONS])
