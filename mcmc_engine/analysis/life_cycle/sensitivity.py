"""The projection matrix at the mean rates, and the transient LTRE of the years that were seen."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from mcmc_engine.analysis.draws import describe_draws
from mcmc_engine.analysis.life_cycle.history import History
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import InputError
from mcmc_engine.kernels.compiler.jit import Array, Matrix, Vector
from mcmc_engine.parts.life_cycle.arithmetic import Pick, evaluate
from mcmc_engine.parts.life_cycle.structure import LifeCycle

LEAST_STEPS = 3  # for a variance between years
REMAINDER = "chance and the rest"
_COMPLEX_STEP = 1e-30


def _derivatives(
    cycle: LifeCycle, rates: Mapping[Pick, Vector], draws: int
) -> Iterator[tuple[Pick, Array, Matrix]]:
    """Of the matrix and of the arrivals, by each rate. A complex step loses no digits."""
    for pick in rates:
        matrix, arrivals = cycle.matrix({**rates, pick: rates[pick] + 1j * _COMPLEX_STEP}, draws)
        yield pick, matrix.imag / _COMPLEX_STEP, arrivals.imag / _COMPLEX_STEP


def _dominant(matrices: Array) -> tuple[Vector, Matrix]:
    """The Perron root of each, and its vector."""
    values, vectors = np.linalg.eig(matrices)
    each, largest = np.arange(len(values)), values.real.argmax(axis=1)
    return values.real[each, largest], np.abs(vectors[each, :, largest])


def _table(
    columns: Mapping[tuple[str, str], Vector], level: float, title: str, notes: list[str]
) -> pd.DataFrame:
    draws = np.column_stack(list(columns.values()))
    defined = np.isfinite(draws).all(axis=1)
    if not defined.all():
        notes = [*notes, f"It is undefined in {1 - defined.mean():.1%} of the draws, which are left out."]
    names = pd.DataFrame(list(columns), columns=["quantity", "of"])
    table = names.join(describe_draws(draws[defined] if defined.any() else draws, level))
    table.attrs = {"title": title, "note": " ".join(notes)}
    return table


def sensitivities(trace: Posterior, level: float) -> pd.DataFrame:
    history = trace.once(History)
    cycle, draws = history.cycle, history.draws
    rates = {pick: yearly.mean(axis=1) for pick, yearly in history.rates().items()}
    matrix, _ = cycle.matrix(rates, draws)
    growth, structure = _dominant(matrix)
    worth, living = _dominant(matrix.transpose(0, 2, 1))[1], np.flatnonzero(cycle.living)
    with np.errstate(all="ignore"):
        structure /= structure[:, living].sum(axis=1, keepdims=True)
        worth /= (worth * structure).sum(axis=1, keepdims=True)
        by_entry = worth[:, :, None] * structure[:, None, :]
        by_rate = {
            pick: (by_entry * change).sum(axis=(1, 2))
            for pick, change, _ in _derivatives(cycle, rates, draws)
            if change.any()
        }
        columns = {("growth_rate", ""): growth}
        columns |= {("stable_share", cycle.stages[i]): structure[:, i] for i in living}
        columns |= {("reproductive_value", cycle.stages[i]): worth[:, i] for i in living}
        columns |= {("mean_rate", str(pick)): rates[pick] for pick in by_rate}
        columns |= {("sensitivity", str(pick)): slope for pick, slope in by_rate.items()}
        columns |= {
            ("elasticity", str(pick)): slope * rates[pick] / growth for pick, slope in by_rate.items()
        }
        for name, flow in zip(cycle.flow_names(), cycle.flows):
            if flow.source is not None:
                slope = by_entry[:, flow.target, flow.source]
                columns["flow_elasticity", name] = slope * evaluate(flow.rate, rates) / growth
    notes = ["Each rate is at its mean over the years of the counts."]
    if any(flow.source is None for flow in cycle.flows):
        notes.append("Arrivals are not in the matrix, so this is the growth of the population without them.")
    if history.population.depends_on_density:
        notes.append("Rates that depend on density are at the densities of those years.")
    return _table(columns, level, "The projection matrix", notes)


def ltre(trace: Posterior, level: float) -> pd.DataFrame:
    """Koons et al. (2016). Growth is that of all living stages: 1ᵀ(A n + c) / 1ᵀn in expectation.

    With s its derivatives at the means over the years, x contributes s_x Σ_y s_y cov(x, y) to its variance.
    """
    history = trace.once(History)
    if history.steps < LEAST_STEPS:
        raise InputError(
            f"{trace.path}: an LTRE compares years, and needs counts that span {LEAST_STEPS + 1}."
        )
    cycle, yearly, living = history.cycle, history.rates(), history.cycle.living
    rates = {pick: values.mean(axis=1) for pick, values in yearly.items()}
    matrix, arrivals = cycle.matrix(rates, history.draws)
    total = history.stages[:, living].sum(axis=1)
    with np.errstate(all="ignore"):
        per_animal = 1 / total[:, :-1]
        structure, realised = history.stages[:, :, :-1] * per_animal[:, None], total[:, 1:] * per_animal
        mean_structure, mean_per_animal = structure.mean(axis=2), per_animal.mean(axis=1)
        # Each source's first-order effect on growth, (draw, step).
        effects = {}
        for pick, of_matrix, of_arrivals in _derivatives(cycle, rates, history.draws):
            slope = (of_matrix[:, living].sum(axis=1) * mean_structure).sum(axis=1)
            slope += of_arrivals[:, living].sum(axis=1) * mean_per_animal
            if slope.any() and np.ptp(yearly[pick], axis=1).any():
                effects[str(pick)] = slope[:, None] * yearly[pick]
        if living.sum() > 1:
            effects["stage structure"] = (matrix[:, living].sum(axis=1)[:, :, None] * structure).sum(axis=1)
        if arrivals.any():
            effects["population size"] = arrivals[:, living].sum(axis=1, keepdims=True) * per_animal
        explained, variance = sum(effects.values(), np.zeros(realised.shape)), realised.var(axis=1, ddof=1)
        explained -= explained.mean(axis=1, keepdims=True)
        parts = {
            name: (effect * explained).sum(axis=1) / (history.steps - 1) for name, effect in effects.items()
        }
        parts[REMAINDER] = variance - sum(parts.values())
        columns = {("variance", "realised growth"): variance}
        columns |= {("contribution", name): part for name, part in parts.items()}
        columns |= {("share", name): part / variance for name, part in parts.items()}
    note = (
        "Growth is that of all stages together. A rate that is the same in every year contributes nothing. "
        f'"{REMAINDER.capitalize()}" is mostly the luck of single births and deaths.'
    )
    return _table(columns, level, "What made growth vary between years (a transient LTRE)", [note])
