"""Geweke's (2004) test that a sampler leaves the joint distribution of unknowns and data unchanged.

Draw both from the model. Then, in turn, draw new data given the unknowns, and let the sampler move the
unknowns given the data. If it is right, every state still follows the joint distribution, however slowly it
mixes. Many short chains stand in for Geweke's long one, so that no autocorrelation has to be estimated.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mcmc_engine.inference.calibration import with_tables
from mcmc_engine.inference.chains import Chains
from mcmc_engine.inputs.config import ConfigLike
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.models.base import Model
from mcmc_engine.models.loading import build_model, load_study

State = TypeVar("State")
Draw = dict[str, Any]


def geweke_p_values(
    draw_joint: Callable[[Generator], State],
    advance: Callable[[Generator, State], State],
    statistics: Callable[[State], Mapping[str, Any]],
    *,
    chains: int = 200,
    length: int = 20,
    seed: int = 1,
) -> pd.Series:
    """Each statistic's p-value, already multiplied by the number of tests, so any small one is a failure.

    draw_joint(rng) draws a state from the model; advance(rng, state) draws new data and then sweeps;
    statistics(state) names numbers or arrays. Include one that ties unknowns to data, such as a sum of
    squared residuals: nothing else catches a sampler that ignores the data.
    """
    from scipy import stats

    rng = np.random.default_rng(seed)
    rows = [_flatten(statistics(draw_joint(rng))) for _ in range(chains * length)]
    for _ in range(chains):
        state = draw_joint(rng)
        rows.append(_flatten(statistics(state)))
        for _ in range(length):
            state = advance(rng, state)
            rows.append(_flatten(statistics(state)))
    table = pd.DataFrame(rows)

    def p_value(column: pd.Series) -> float:
        if column.isna().any():
            return 0.0
        # Ranks have no heavy tails. Their mean shows a bias, and their distance from ½ a wrong width.
        ranks = column.rank(pct=True).to_numpy()
        scores = [_score(x, chains, length) for x in (ranks, np.abs(ranks - 0.5))]
        return 2 * stats.t.sf(max(scores), chains - 2)

    return (table.apply(p_value) * 2 * table.shape[1]).clip(upper=1)


def _flatten(statistics: Mapping[str, Any]) -> dict[str, float]:
    return {
        f"{name}[{i}]" if np.size(value) > 1 else name: float(entry)
        for name, value in statistics.items()
        for i, entry in enumerate(np.ravel(value))
    }


def _score(series: Vector, chains: int, length: int) -> float:
    """How many standard errors the chains' mean lies from that of the direct draws, which come first."""
    direct, paths = series[: chains * length], series[chains * length :].reshape(chains, length + 1)
    starts, means = paths[:, 0] - direct.mean(), paths[:, 1:].mean(axis=1) - direct.mean()
    # What a slow chain remembers of its start is noise, and is regressed away.
    memory = np.cov(starts, means)[0, 1] / starts.var(ddof=1) if np.ptp(starts) else 0.0
    gaps = means - memory * starts
    variance = gaps.var(ddof=2) / chains + (1 - memory) ** 2 * direct.var() / direct.size
    return abs(gaps.mean()) / np.sqrt(variance + 1e-20)


def geweke_test(
    config: ConfigLike,
    variables: Sequence[str] | None = None,
    *,
    chains: int = 60,
    length: int = 4,
    sweeps: int = 10,
    seed: int = 1,
) -> pd.Series:
    """Geweke's test of a whole model, on a config's survey design and priors, which should be firm.

    It watches the headline variables and the log-likelihood, with p-values as geweke_p_values gives them.
    The sampler starts from the simulated parameters, and from any latent state that a step keeps under
    the name that the simulation's truth gives it. Other latent states must be forgotten within `sweeps`.
    """
    study = load_study(config)
    template = build_model(study)
    stored = [*(parameter.variable for parameter in template.parameters.all.values()), *template.variables]
    watched = variables or [v.name for v in stored if v.headline and v.group != "fields"]

    def new_data(rng: Generator, draw: Draw) -> tuple[Model, Draw]:
        simulation = template.simulate(template.parameters.values_from(draw), rng)
        sampling = {"chains": 1, "warmup": 100, "thin": sweeps, "seed": int(rng.integers(2**31))}
        parameters = {name: draw[name] for name in template.parameters.all}
        return build_model(with_tables(study, simulation.tables, **sampling)), parameters | simulation.truth

    def advance(rng: Generator, state: tuple[Model, Draw]) -> tuple[Model, Draw]:
        model, truth = new_data(rng, state[1])
        swept = _sweep_from(model, truth)
        return model, {name: swept[name] for name in truth if name in swept}

    def statistics(state: tuple[Model, Draw]) -> Draw:
        model, draw = state
        found = {name: draw[name] for name in watched if variables or name in draw}
        return found | _log_likelihood(model, draw)

    def draw_joint(rng: Generator) -> tuple[Model, Draw]:
        return new_data(rng, template.draw_prior(rng))

    return geweke_p_values(draw_joint, advance, statistics, chains=chains, length=length, seed=seed)


def _log_likelihood(model: Model, draw: Draw) -> Draw:
    values = model.parameters.values_from(draw)
    if not isinstance(model.units(), str):
        return {"log_likelihood": model.pointwise(values, draw).sum()}
    kernels = model.kernels(values)
    return {"log_likelihood": kernels.likelihood(values)} if kernels.likelihood and not kernels.steps else {}


def _sweep_from(model: Model, truth: Draw) -> Draw:
    """Tune on the data alone, move the chain to the truth, and take its next draw."""
    chains = Chains(model)
    chains.start(search=False)
    (chain,) = chains.chains
    chain.finish_warm_up()
    chain.stand_at(truth)
    for step in chain.steps:
        for name in step.state.keys() & truth.keys():
            step.state[name][...] = np.reshape(truth[name], step.state[name].shape)
    return {name: draws[0] for name, draws in chain.take_draws(1).items()}
