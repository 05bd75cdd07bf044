"""A simulated population, in plain NumPy and apart from the kernels."""

from typing import Any

import numpy as np

from mcmc_engine.inputs.table import LARGEST_COUNT
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.models.integrated.demography import Demography
from mcmc_engine.models.integrated.outputs import Outputs
from mcmc_engine.parts.life_cycle.arithmetic import Pick, evaluate
from mcmc_engine.parts.life_cycle.structure import LifeCycle

CEILING = LARGEST_COUNT / 100  # on each year's recruits, so that a wild prior still gives a readable table
_WILDEST_PREDICTOR = 30.0  # past this a rate overflows the draws, or a chance rounds to 0 or 1


def simulate_population(
    demography: Demography, outputs: Outputs, values: Vector, rng: Generator
) -> dict[str, Any]:
    """The model's variables of the population, forecast included."""
    cycle, future, known = demography.cycle, outputs.future, outputs.known
    assert cycle is not None

    def read(name: str) -> Any:
        return demography.parameters.all[name].of(values)[None]

    predictors = {pick: values[demography.slots_of(pick)] for pick in cycle.picks}
    coming = future.predictors(read, int(rng.integers(2**63))) if future else {}
    stages = [rng.poisson(np.minimum(demography.initial.of(values), CEILING))]
    flows, history = [], []
    for t in range(known - 1 + (future.years if future else 0)):
        density, rates = stages[-1][list(cycle.counted.stages)].sum() / demography.reference - 1, {}
        for pick in cycle.picks:
            predictor = predictors[pick][t] if t < known - 1 else coming[pick][0, t - known + 1]
            if (entry := demography.density_slope(pick)) is not None:
                predictor += read("density_coef")[0, entry] * density
            predictor = np.clip(predictor, -_WILDEST_PREDICTOR, _WILDEST_PREDICTOR)
            rates[pick] = demography.rates[pick.rate].rate.inverse_link(predictor)
        flows.append(_draw_flows(cycle, stages[-1], rates, rng))
        targets = [flow.target for flow in cycle.flows]
        stages.append(np.bincount(targets, flows[-1], len(cycle.stages)).astype(np.int64))
        history.append(list(rates.values()))
    by_flow = np.array(flows, np.int64).reshape(-1, len(cycle.flows)).T
    truth = outputs.derived(np.array(stages).T[None], by_flow[None], np.array(history[known - 1 :]).T[None])
    return {name: draws[0] for name, draws in truth.items()}


def _draw_flows(cycle: LifeCycle, stages: Integers, rates: dict[Pick, float], rng: Generator) -> Integers:
    numbers = np.zeros(len(cycle.flows), np.int64)
    means = np.array([evaluate(flow.rate, rates) for flow in cycle.flows])
    for stage, animals in enumerate(stages):
        moves = [f for f, flow in enumerate(cycle.flows) if flow.kind == "move" and flow.source == stage]
        chances = np.append(means[moves], max(1 - means[moves].sum(), 0))
        numbers[moves] = rng.multinomial(animals, chances / chances.sum())[:-1]
    for f, flow in enumerate(cycle.flows):
        if flow.kind != "move":
            mean = means[f] if flow.source is None else means[f] * stages[flow.source]
            numbers[f] = rng.poisson(min(mean, CEILING))
    return numbers
