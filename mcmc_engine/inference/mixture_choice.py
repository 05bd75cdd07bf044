"""Whether the chains of a small posterior that is far from normal should propose from a mixture."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mcmc_engine.inference.model_chain import ModelChain
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.samplers.mixture_fitting import fit_mixture
from mcmc_engine.samplers.modes import Mode
from mcmc_engine.samplers.ridges import REGULAR_COST

_MOST_TILED = 8  # dimensions; a mixture cannot tile more
_LEAST_TILED_DRAWS = 2000  # in all; a shorter run would not repay the fitting
_OVERLOOKED = 4.0  # the log shortfall at which a run would too seldom propose a shoulder
# Proposals for an effective draw: within which a mixture has succeeded, and beyond which one t has no hope.
_BEARABLE_COST, _HOPELESS_COST = 8.0, 16.0
# The same for one t, from which folded modes get a mixture. It costs several times as much to fit there.
_POOR_FOLDED_MAP = 4.0
_MOST_PROPOSALS = 24  # for one draw
_TRIAL_SWEEPS, _TRIAL_DRAWS = 150, 30  # of NUTS, as a mixture's rival
_OFTEN = 0.08  # a share of those draws that diverge


def try_mixture(
    chains: Sequence[ModelChain],
    mode: Mode,
    shoulders: Sequence[Vector],
    new_chain: Callable[[int], ModelChain],
    rng: Generator,
) -> None:
    """The chains have started at the mode. new_chain gives one like them, with so long a warm-up."""
    first, moves = chains[0], [chain.move for chain in chains if chain.move]
    if not (moves and _may_be_tiled(first)):
        return
    moves[0].require_exact_density(True)
    if first.folding:
        shoulders = [first.folding.fold(point) for point in shoulders]
    with np.errstate(all="ignore"):
        missed = [point for point in shoulders if moves[0].log_shortfall(point) > _OVERLOOKED]
        if not _misses_mass(first, missed):
            moves[0].require_exact_density(False)
            return
        mixture, cost = fit_mixture(first.differentiable, mode, missed, rng)
    if not (cost < _BEARABLE_COST or cost < _steps_of_nuts(new_chain(_TRIAL_SWEEPS))):
        moves[0].require_exact_density(False)
        if cost > _HOPELESS_COST:
            for move in moves:
                move.follow_gradients()
        return
    for chain, move in zip(chains, moves):
        move.require_exact_density(True)
        chain.use_mixture().start(mixture, math.ceil(min(cost, _MOST_PROPOSALS)), chain.rng)
        if chain.folding:
            chain.target.position[:] = chain.folding.likeliest_point()
        chain.target.values_at(chain.target.position)


def _may_be_tiled(chain: ModelChain) -> bool:
    target, sampling = chain.target, chain.target.model.study.config.sampling
    is_worth_it = sampling.sampler == "auto" and sampling.chains * sampling.draws >= _LEAST_TILED_DRAWS
    return is_worth_it and target.position.size <= _MOST_TILED and not (chain.is_conditional or target.terms)


def _misses_mass(chain: ModelChain, missed_shoulders: Sequence[Vector]) -> bool:
    assert chain.move is not None
    return bool(missed_shoulders) or chain.move.cost_of_map > (
        _POOR_FOLDED_MAP if chain.folding else REGULAR_COST
    )


def _steps_of_nuts(pilot: ModelChain) -> float:
    """For a draw. Infinite if it often diverges."""
    assert pilot.move is not None
    pilot.move.follow_gradients()
    pilot.finish_warm_up()
    statistics = pilot.take_draws(_TRIAL_DRAWS)
    return math.inf if statistics["diverging"].mean() > _OFTEN else float(statistics["n_steps"].mean())
