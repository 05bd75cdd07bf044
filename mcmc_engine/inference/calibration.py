"""Checks that a model is right: its gradient, and simulation-based calibration (Talts et al. 2018)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from mcmc_engine.inference.chains import Chains
from mcmc_engine.inference.target import Target
from mcmc_engine.inputs.config import ConfigLike
from mcmc_engine.inputs.reading import read_table
from mcmc_engine.inputs.study import Study
from mcmc_engine.models.base import Model
from mcmc_engine.models.loading import build_model, load_study
from mcmc_engine.samplers.modes import with_numerical_gradient

_RANKS = 99


def gradient_error(model: Model | ConfigLike, seed: int = 1, points: int = 3, spread: float = 0.3) -> float:
    """The largest relative gap between the posterior's gradient and finite differences, around the start."""
    model = model if isinstance(model, Model) else build_model(load_study(model))
    target, rng, worst = Target(model), np.random.default_rng(seed), 0.0
    target.values_at(target.position)
    if target.kernels.start:
        target.kernels.start(rng)
    for _ in range(points):
        position = target.position + spread * rng.standard_normal(target.position.size)
        exact, differenced = np.zeros((2, position.size))
        if not np.isfinite(target.density(position, exact)):
            return np.inf
        with_numerical_gradient(target.density)(position, differenced)
        worst = np.max([worst, *(np.abs(exact - differenced) / (1 + np.abs(differenced)))])
    return float(worst)


def with_tables(study: Study, frames: Mapping[str, pd.DataFrame], **sampling: Any) -> Study:
    """The same config on other tables, such as simulated ones, and with other sampling settings."""
    config = replace(study.config, sampling=msgspec.structs.replace(study.config.sampling, **sampling))
    tables = {
        name: read_table(name, frame, config.tables[name], config.origin) for name, frame in frames.items()
    }
    return Study(config, study.tables | tables)


def sample_in_memory(model: Model) -> dict[str, np.ndarray]:
    """Each variable but the fields, (chain, draw, ...), as a run file would hold it."""
    chains, blocks = Chains(model), []
    chains.start()
    for chain in chains.chains:
        chain.finish_warm_up()
        blocks.append(chain.take_draws(model.study.config.sampling.draws))
    names = [variable.name for variable in chains.variables if variable.group != "fields"]
    return {name: np.array([block[name] for block in blocks]) for name in names}


def calibration_ranks(
    config: ConfigLike,
    replicates: int,
    variables: Sequence[str] | None = None,
    *,
    seed: int = 1,
    warmup: int = 400,
    spacing: int = 8,
) -> pd.DataFrame:
    """Draw from the prior, simulate, fit, and place the truth among the draws. A row for each replicate.

    Ranks are scaled to (0, 1) with ties broken at random, so they are uniform if the fit is right.
    """
    template, rng = build_model(load_study(config)), np.random.default_rng(seed)
    studies = (simulated_study(template, rng, warmup, spacing) for _ in range(replicates))
    return pd.DataFrame([ranks_of_truth(model, truth, rng, variables) for model, truth in studies])


def simulated_study(
    template: Model, rng: np.random.Generator, warmup: int = 400, spacing: int = 8
) -> tuple[Model, dict[str, Any]]:
    """The model on data drawn from its prior, set for one short chain, and the truth behind those data."""
    truth = template.draw_prior(rng)
    simulation = template.simulate(template.parameters.values_from(truth), rng)
    sampling = {
        "chains": 1,
        "warmup": warmup,
        "draws": _RANKS,
        "thin": spacing,
        "seed": int(rng.integers(2**31)),
    }
    return build_model(with_tables(template.study, simulation.tables, **sampling)), truth | simulation.truth


def ranks_of_truth(
    model: Model, truth: Mapping[str, Any], rng: np.random.Generator, variables: Sequence[str] | None = None
) -> dict[str, float]:
    """Fit a simulated study. By default each headline variable that has a truth is ranked."""
    draws, ranks = sample_in_memory(model), {}
    stored = [*(parameter.variable for parameter in model.parameters.all.values()), *model.variables]
    for name in variables or [v.name for v in stored if v.headline and v.name in truth and v.name in draws]:
        samples = draws[name].reshape(_RANKS, -1).T
        for i, (sample, true) in enumerate(zip(samples, np.ravel(truth[name]), strict=True)):
            below, tied = (sample < true).sum(), (sample == true).sum()
            ranks[f"{name}[{i}]"] = (below + rng.random() * (tied + 1)) / (_RANKS + 1)
    return ranks


def uniformity(ranks: pd.DataFrame) -> pd.Series:
    """Each column's p-value, already multiplied by the number of tests, so any small one is a failure.

    Kolmogorov–Smirnov tests of the ranks catch a bias, and of their distance from ½ a wrong width.
    """
    from scipy import stats

    def p_value(column: pd.Series) -> float:
        return min(stats.kstest(x, "uniform").pvalue for x in (column, 2 * (column - 0.5).abs()))

    return (ranks.apply(p_value) * 2 * ranks.shape[1]).clip(upper=1)
