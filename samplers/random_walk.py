"""Adaptive random-walk Metropolis: x' = x + ε A z, with z standard normal."""

from mcmc_engine.kernels.jit import Generator, bound_kernel
from mcmc_engine.samplers import walker as w
from mcmc_engine.samplers.metric import colour


@bound_kernel
def random_walk_move(rng: Generator, tuning: int, walker: w.Walker) -> None:
    white, proposal, no_gradient = walker.scratch[0], walker.scratch[1], walker.gradient[:0]
    settings, tally = walker.settings, walker.tally
    w.begin_move(walker, no_gradient)
    for _ in range(int(settings[w.REPEATS])):
        for i in range(white.size):
            white[i] = settings[w.STEP_SIZE] * rng.standard_normal()
        colour(walker.metric, white, proposal)
        for i in range(white.size):
            proposal[i] += walker.position[i]
        proposed = w.evaluate(walker, proposal, no_gradient)
        acceptance = w.acceptance_probability(proposed - tally[w.LOG_DENSITY])
        if rng.random() < acceptance:
            w.copy(proposal, walker.position)
            tally[w.LOG_DENSITY] = proposed
        tally[w.ACCEPTANCE] += acceptance / settings[w.REPEATS]
        tally[w.EVALUATIONS] += 1.0
    w.end_move(walker)
    if tuning >= 0:
        w.tune_step_size(settings, tally)
        w.remember(walker, walker.position, 0.0)
