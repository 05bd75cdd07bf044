"""Adaptive random-walk Metropolis: x' = x + ε A z, with z standard normal."""

from mcmc_engine.kernels.compiler.jit import Generator, bound_kernel
from mcmc_engine.kernels.numerics.vectors import copy
from mcmc_engine.samplers.metric import unwhiten
from mcmc_engine.samplers.state import SamplerState, begin_move, end_move, evaluate, store_in_history
from mcmc_engine.samplers.step_size import acceptance_probability, tune_step_size


@bound_kernel
def random_walk_move(rng: Generator, iteration: int, state: SamplerState) -> None:
    white, proposal, no_gradient = state.scratch[0], state.scratch[1], state.gradient[:0]
    settings, statistics = state.settings, state.statistics
    begin_move(state, no_gradient)
    for _ in range(int(settings["repeats"])):
        for i in range(white.size):
            white[i] = state.tuning["step_size"] * rng.standard_normal()
        unwhiten(state.metric, white, proposal)
        for i in range(white.size):
            proposal[i] += state.position[i]
        proposed = evaluate(state, proposal, no_gradient)
        acceptance = acceptance_probability(proposed - statistics["lp"])
        if rng.random() < acceptance:
            copy(proposal, state.position)
            statistics["lp"] = proposed
        statistics["acceptance_rate"] += acceptance / settings["repeats"]
        statistics["n_steps"] += 1.0
    end_move(state)
    if iteration >= 0:
        tune_step_size(state.tuning, statistics["acceptance_rate"], statistics["diverging"] > 0)
        store_in_history(state, state.position, 0.0)
