"""The moves that run the leapfrog integrator for a set time.

One leapfrog step from a fresh momentum is exactly the preconditioned Langevin proposal
x' = x + ε²/2 A Aᵀ ∇log π + ε A z, with its Metropolis–Hastings ratio.
"""

import math

from mcmc_engine.kernels.compiler.jit import Generator, bound_kernel
from mcmc_engine.kernels.numerics.vectors import copy
from mcmc_engine.samplers.integrators import (
    GRADIENT,
    POSITION,
    adaptive_leapfrog,
    joint_density,
    leapfrog,
    refresh_momentum,
)
from mcmc_engine.samplers.state import SamplerState, begin_move, end_move, store_in_history
from mcmc_engine.samplers.step_size import acceptance_probability, tune_step_size

_MOST_STEPS = 64
WARM_UP_SHARE = 0.7  # of the duration: warm-up wants variances, for which a quarter turn is best


@bound_kernel
def hamiltonian_move(rng: Generator, iteration: int, state: SamplerState) -> None:
    """Integrate for about settings["duration"]; a duration of 0 is one step, which is Langevin's move."""
    phase, settings, statistics = state.scratch[:4], state.settings, state.statistics
    begin_move(state, state.gradient)
    # A varying step and length avoid both resonance and spots where one step size always fails.
    step = state.tuning["step_size"] * (0.75 + 0.5 * rng.random())
    share = rng.random()
    duration = settings["duration"] * (0.5 + share) * (1.0 if iteration < 0 else WARM_UP_SHARE)
    steps = min(max(1, int(duration / step + share)), _MOST_STEPS)
    refresh_momentum(rng, state, phase)
    value = statistics["lp"]
    start = joint_density(phase, value)
    if settings["duration"]:
        for _ in range(steps):
            value = adaptive_leapfrog(state, phase, step, value, iteration)
            if value == -math.inf:
                break
    else:
        value = leapfrog(state, phase, step, 1, False)
    acceptance = acceptance_probability(joint_density(phase, value) - start)
    if rng.random() < acceptance:
        copy(phase[POSITION], state.position)
        copy(phase[GRADIENT], state.gradient)
        statistics["lp"] = value
    # Split steps count against the step size.
    statistics["acceptance_rate"] = acceptance * steps / statistics["n_steps"]
    end_move(state)
    if iteration >= 0:
        tune_step_size(state.tuning, statistics["acceptance_rate"], statistics["diverging"] > 0)
        store_in_history(state, state.position, statistics["n_steps"])
