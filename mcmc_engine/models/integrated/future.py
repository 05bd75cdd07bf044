"""The coming years: their rates, drawn through the formulas' terms, and the population that follows."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.design import Design
from mcmc_engine.kernels.compiler.jit import Array, Matrix, Vector
from mcmc_engine.kernels.numerics.quantiles import count_quantiles
from mcmc_engine.models.integrated.arithmetic import Pick, evaluate
from mcmc_engine.models.integrated.life_cycle import LifeCycle
from mcmc_engine.models.integrated.rates import Demography
from mcmc_engine.terms.base import ReadDraws

LARGEST_MEAN = 1e15  # a population that explodes stops growing here


class Future:
    """Step 0 leaves the last year of the counts. covariates, by step, replace the table's unless NaN."""

    def __init__(
        self, demography: Demography, years: int, covariates: Mapping[str, Vector] | None = None
    ) -> None:
        assert demography.cycle is not None
        self._demography, self.cycle, self.years = demography, demography.cycle, years
        self._picks: dict[str, list[Pick]] = {}
        for pick in self.cycle.picks:
            self._picks.setdefault(pick.rate, []).append(pick)
        self.designs = {name: self._design(name, covariates or {}) for name in self._picks}
        self._slopes = {pick: demography.density_slope(pick) for pick in self.cycle.picks}

    def _design(self, name: str, covariates: Mapping[str, Vector]) -> Design:
        demography = self._demography
        group, age = np.repeat(
            [demography.factors.group_and_age(pick) for pick in self._picks[name]], self.years, 0
        ).T
        step = np.tile(np.arange(self.years), len(self._picks[name]))
        frame, _ = demography.frame(name, group, age, demography.counted_years[-1] + step)
        for covariate, values in covariates.items():
            tabled = frame.column(covariate)
            otherwise = tabled.labels.numbers() if tabled else np.nan
            frame.add_numbers(covariate, np.where(np.isnan(values[step]), otherwise, values[step]))
        try:
            return demography.rates[name].rate.design.apply(frame)
        except InputError as error:
            raise UnknownFutureError(name, error) from None

    def predictors(self, read: ReadDraws, seed: int) -> dict[Pick, Matrix]:
        """(draw, step) on the link scale, at the reference density, with fresh effects for new years."""
        found: dict[Pick, Matrix] = {}
        for number, (name, design) in enumerate(self.designs.items()):
            rate = self._demography.rates[name].rate
            coefficients = read(rate.coefficients.name)
            total = design.offset + coefficients @ design.matrix.T
            for place, term in enumerate(rate.terms):
                own_seed = np.random.SeedSequence([seed, number, place]).generate_state(1)[0]
                total += term.predict(design, read, int(own_seed)).draws(slice(0, design.frame.size))
            found.update(zip(self._picks[name], np.split(total, len(self._picks[name]), axis=1)))
        return found

    def rates(
        self, predictors: Mapping[Pick, Matrix], read: ReadDraws, step: int, stages: Matrix
    ) -> dict[Pick, Vector]:
        """On their own scales, for populations of these stages, (draw, stage)."""
        demography, rates = self._demography, {}
        density = stages[:, self.cycle.counted.stages].sum(axis=1) / demography.reference - 1
        for pick in self.cycle.picks:
            predictor = predictors[pick][:, step]
            if (entry := self._slopes[pick]) is not None:
                predictor = predictor + read("density_coef")[:, entry] * density
            rates[pick] = demography.rates[pick.rate].rate.inverse_link(predictor)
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
