"""The coming years: their rates, drawn through the formulas' terms, and the population that follows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.design import Design
from mcmc_engine.kernels.compiler.jit import Array, Matrix, Vector
from mcmc_engine.kernels.numerics.quantiles import count_quantiles
from mcmc_engine.parameters import Rate
from mcmc_engine.parts.life_cycle.arithmetic import Pick, evaluate
from mcmc_engine.parts.life_cycle.structure import LifeCycle
from mcmc_engine.terms.base import ReadDraws

LARGEST_MEAN = 1e15  # a population that explodes stops growing here


@dataclass
class Future:
    """Step 0 leaves the last year of the counts."""

    cycle: LifeCycle
    years: int
    fitted: Mapping[str, Rate]
    designs: Mapping[str, Design]  # by rate, with a row for each of its picks and then each step
    density_slopes: Mapping[Pick, int | None]  # the entries of density_coef
    reference: float  # the abundance at which density adds nothing

    def predictors(self, read: ReadDraws, seed: int) -> dict[Pick, Matrix]:
        """(draw, step) on the link scale, at the reference density, with fresh effects for new years."""
        found: dict[Pick, Matrix] = {}
        for number, (name, design) in enumerate(self.designs.items()):
            rate, picks = self.fitted[name], [pick for pick in self.cycle.picks if pick.rate == name]
            total = design.offset + read(rate.coefficients.name) @ design.matrix.T
            for place, term in enumerate(rate.terms):
                own_seed = np.random.SeedSequence([seed, number, place]).generate_state(1)[0]
                total += term.predict(design, read, int(own_seed)).draws(slice(0, design.frame.size))
            found.update(zip(picks, np.split(total, len(picks), axis=1)))
        return found

    def rates(
        self, predictors: Mapping[Pick, Matrix], read: ReadDraws, step: int, stages: Matrix
    ) -> dict[Pick, Vector]:
        """On their own scales, for populations of these stages, (draw, stage)."""
        density, rates = stages[:, self.cycle.counted.stages].sum(axis=1) / self.reference - 1, {}
        for pick in self.cycle.picks:
            predictor = predictors[pick][:, step]
            if (entry := self.density_slopes[pick]) is not None:
                predictor = predictor + read("density_coef")[:, entry] * density
            rates[pick] = self.fitted[pick.rate].inverse_link(predictor)
        return rates


class UnknownFutureError(Exception):
    """A rate's formula cannot be carried into the coming years. Whoever asked knows the cure."""

    def __init__(self, rate: str, cause: InputError) -> None:
        super().__init__(rate)
        self.rate, self.problems = rate, cause.problems


class Projection(NamedTuple):
    stages: Array  # (draw, stage, step), after each step
    flows: Array  # (draw, flow, step)
    rates: Array  # (draw, pick, step)


def project(
    cycle: LifeCycle,
    stages: Matrix,
    normals: Array,
    prepare: Callable[[int, Matrix], tuple[Matrix, Mapping[Pick, Vector]]],
) -> Projection:
    """Each flow is the quantile of its own normal number, (draw, flow, step), so that projections pair up.

    prepare(step, stages) gives the stages that the step starts from, and its rates.
    """
    draws, _, years = normals.shape
    shapes = len(cycle.stages), len(cycle.flows), len(cycle.picks)
    projection = Projection(*(np.zeros((draws, size, years)) for size in shapes))
    for step in range(years):
        stages, rates = prepare(step, stages)
        unmoved, chance_left = np.array(stages.T, float, order="C"), np.ones(stages.T.shape)
        for f, flow in enumerate(cycle.flows):
            rate, number = np.broadcast_to(evaluate(flow.rate, rates), draws), np.zeros(draws)
            if flow.kind == "move":
                trials, left = unmoved[flow.source], chance_left[flow.source]
                chance = np.divide(rate, left, out=np.ones(draws), where=rate < left)
                count_quantiles(normals[:, f, step].copy(), trials, chance, number)
                trials -= number
                left -= rate
            else:
                exposure = 1.0 if flow.source is None else stages[:, flow.source]
                mean = np.minimum(np.minimum(rate, LARGEST_MEAN) * exposure, LARGEST_MEAN)
                count_quantiles(normals[:, f, step].copy(), np.full(draws, -1.0), mean, number)
            projection.flows[:, f, step] = number
            projection.stages[:, flow.target, step] += number
        for place, pick in enumerate(cycle.picks):
            projection.rates[:, place, step] = rates[pick]
        stages = projection.stages[:, :, step]
    return projection
