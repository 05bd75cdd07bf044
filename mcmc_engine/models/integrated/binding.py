"""A demography as the arrays that the kernels read, bound for one chain."""

from functools import cache, cached_property
from typing import Any

import numpy as np

from mcmc_engine.kernels.handles import Density, Recorder, Update
from mcmc_engine.kernels.integrated import cycle as life_cycle
from mcmc_engine.kernels.integrated.estimate import draw_normal_path, estimate_likelihood, new_estimator
from mcmc_engine.kernels.integrated.exchange import Exchange, Held, exchange
from mcmc_engine.kernels.integrated.fates import Cells, Trials
from mcmc_engine.kernels.integrated.guide import new_guide
from mcmc_engine.kernels.integrated.kalman import kalman_likelihood
from mcmc_engine.kernels.integrated.likelihood import Broods, Census, IntegratedData, log_likelihood
from mcmc_engine.kernels.integrated.recording import Future, RateRows, Yield, draw_variables
from mcmc_engine.kernels.integrated.small import Small, draw_small, new_small, small_likelihood
from mcmc_engine.kernels.integrated.smoothing import Population, draw_on_lattice, lattice_likelihood
from mcmc_engine.kernels.jit import Integers, Vector
from mcmc_engine.models.base import Kernels
from mcmc_engine.models.integrated.nests import log_factorials
from mcmc_engine.models.integrated.plan import Plan
from mcmc_engine.models.integrated.rates import Demography
from mcmc_engine.samplers.sweep import Step

REACH = 6.0  # standard deviations; the log-likelihood is then good to about 1e-6
_LEAST_ESTIMATED = 30  # below this mean count, no estimate is ever steady enough
_LARGEST_SMALL = 90  # one class of no more is summed over every state
_LAWS = {"poisson": life_cycle.POISSON, "normal": life_cycle.NORMAL, "lognormal": life_cycle.LOGNORMAL}
_NONE = np.zeros(0, np.int64)


@cache
def _factorial_table(bits: int) -> Vector:
    return log_factorials(np.arange(2.0**bits))


class Binding:
    """What all chains share is built once; each call of `kernels` adds fresh scratch."""

    def __init__(self, demography: Demography, plan: Plan | None) -> None:
        self._demography, self._plan = demography, plan
        self._alive: list[Any] = []  # what the kernels know only by its handle

    def _crowded(self, slots: Integers) -> Integers:
        """For each slot that depends on density: its place, its slope's slot, its year in the cycle."""
        demography, found = self._demography, []
        for yearly in demography.rates.values():
            rows = slots - yearly.rate.predictor.start
            for place in np.flatnonzero((rows >= 0) & (rows < yearly.slope.size)):
                if yearly.slope[rows[place]] >= 0:
                    year = yearly.interval[rows[place]] - demography.counted_years[0]
                    found.append((place, yearly.slope[rows[place]], demography.options.breeding_age + year))
        return np.array(found, np.int64).reshape(-1, 3)

    @cached_property
    def _fates(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """The fixed parts of the Trials and of the Cells."""
        demography = self._demography
        size, oldest = demography.parameters.size, demography.options.age_classes - 1
        # One slot past the values stands for the years in which nobody looked.
        successes, failures = np.zeros((2, size + 1))
        cells: list[list[Any]] = []
        for marks, lives in zip(demography.marks, demography.lives):
            survival = demography.rates["survival"].slots[lives.cells]
            encounter = np.where(marks.searched, demography.rates[marks.encounter].slots[lives.cells], size)
            met, at_large = lives.fates[:, :-1], lives.at_large
            passing = np.cumsum(met[:, ::-1], axis=1)[:, ::-1] - met
            np.add.at(successes, encounter[at_large], met[at_large])
            np.add.at(
                successes, survival[at_large], (passing if marks.is_recovery else passing + met)[at_large]
            )
            failed, numbers = (survival, met) if marks.is_recovery else (encounter, passing)
            np.add.at(failures, failed[at_large], numbers[at_large])
            group, age, interval = (axis[at_large].tolist() for axis in np.broadcast_arrays(*lives.cells))
            slots = dict(zip(zip(interval, group, age), zip(survival[at_large], encounter[at_large])))
            places = {key: place for place, key in enumerate(sorted(slots), len(cells))}
            for t, g, a in places:
                cells.append(
                    [*slots[t, g, a], places.get((t + 1, g, min(a + 1, oldest)), -1), marks.is_recovery, 0]
                )
            for cohort in np.flatnonzero(at_large.any(axis=1)):
                j = at_large[cohort].argmax()
                key = lives.interval[0, j], lives.group[cohort, 0], lives.age[cohort, j]
                cells[places[key]][4] += int(lives.fates[cohort, -1])
        for name, tally in demography.tallies.items():
            if name != "productivity":
                slots_of_rows = demography.rates[name].slots[0, 0, tally.years - demography.first_year]
                np.add.at(successes, slots_of_rows, tally.events)
                np.add.at(failures, slots_of_rows, tally.tries - tally.events)
        survival, encounter, following, is_recovery, lost = np.array(cells, np.int64).reshape(-1, 5).T.copy()
        used = np.setdiff1d(np.concatenate([survival, encounter, np.flatnonzero(successes + failures)]), size)
        following[following < 0] = len(cells)
        trials = used, successes[used], failures[used], self._crowded(used)
        return trials, (
            *np.searchsorted(used, [survival, encounter]),
            following,
            is_recovery,
            lost.astype(float),
        )

    @cached_property
    def _yearly_broods(self) -> tuple[Vector, Vector]:
        demography, tally = self._demography, self._demography.tallies.get("productivity")
        years = tally.years - demography.first_year if tally else _NONE
        nests, young = (tally.tries, tally.events) if tally else (np.zeros(0), np.zeros(0))
        return np.bincount(years, nests, demography.size) * 1.0, np.bincount(
            years, young, demography.size
        ) * 1.0

    def cycle(self, reach: float = REACH) -> life_cycle.Cycle:
        demography, options, counts = self._demography, self._demography.options, self._demography.counts
        dummies, (nests, young) = np.zeros(options.breeding_age), self._yearly_broods
        in_cycle = "productivity" in options.crowded
        shape = self._plan.slots.shape if self._plan else (1, 1)
        path = counts.rough_path() if counts else np.zeros(0)
        return life_cycle.Cycle(
            options.breeding_age,
            _LAWS[options.observation],
            options.counts_of == "pairs",
            options.immigration == "per_capita",
            demography.never_empty,
            float(demography.reference),
            options.bin_width,
            reach * (1.5 if options.bin_width > 1 else 1.0),  # bins add noise that the guide knows nothing of
            np.append(dummies + np.nan, counts.values if counts else []),
            np.append(dummies, path),
            np.append(dummies, in_cycle * nests[demography.counted_years]),
            np.append(dummies, young[demography.counted_years]),
            _factorial_table(min(int(4 * path.max(initial=64)).bit_length(), 17)),
            np.zeros(shape),
            np.zeros(shape),
            np.zeros(shape[0], np.int64),
            np.zeros(shape[0], np.int64),
        )

    def population(self, reach: float = REACH) -> Population:
        cycle = self.cycle(reach)
        return Population(cycle, new_guide(cycle.counts.size, cycle.order))

    def count_likelihood(self, population: Population) -> Density:
        """A density over the flattened plan."""
        if self._demography.options.likelihood == "kalman":
            return Density(kalman_likelihood, population.cycle)
        return Density(lattice_likelihood, population)

    def usual_count_likelihood(self) -> Density:
        """The one that a chain reads."""
        population = self.population()
        general = self.count_likelihood(population)
        small = self._small(population.cycle, self._keep(general), 0)
        return Density(small_likelihood, small) if small else general

    def _data(self, census: Census, density: Vector) -> IntegratedData:
        demography, (trials, cells), (nests, young) = self._demography, self._fates, self._yearly_broods
        years = np.flatnonzero(nests) if "productivity" not in demography.options.crowded else _NONE
        slots = demography.rates["productivity"].slots[0, 0, years] if years.size else _NONE
        return IntegratedData(
            Trials(*trials, density, *np.zeros((2, trials[0].size + 1))),  # type: ignore[call-arg]
            Cells(*cells, np.ones(cells[0].size + 1), np.zeros(cells[0].size + 1)),  # type: ignore[call-arg]
            Broods(slots, nests[years], young[years], demography.never_empty),
            census,
            float(sum(tally.constants.sum() for tally in demography.tallies.values())),
        )

    @cached_property
    def _rate_rows(self) -> RateRows:
        rates = [yearly.rate for yearly in self._demography.rates.values()]
        slots = np.concatenate([np.arange(*rate.predictor) for rate in rates])
        is_logit = np.concatenate(
            [np.full(rate.design.frame.size, float(rate.link == "logit")) for rate in rates]
        )
        return RateRows(slots, is_logit, self._crowded(slots))

    @property
    def needs_exchange(self) -> bool:
        """Whether the marked animals' survival depends on the path."""
        return bool(self._fates[0][3].size)

    def kernels(self, values: Vector) -> Kernels:
        options, counts, plan = self._demography.options, self._demography.counts, self._plan
        cycle, guide = population = self.population()
        estimator, may_estimate = new_estimator(cycle, guide), np.zeros(1, np.int64)
        census = Census(_NONE, _NONE, np.zeros(0), np.zeros(0), 0, 0, may_estimate)
        future, draw_path = Future(_NONE, _NONE, np.zeros(0), _NONE, np.nan), 0
        if plan and counts:
            kalman, future, estimate = options.likelihood == "kalman", plan.future, 0
            if (
                not kalman
                and options.bin_width == 1
                and counts.mean >= _LEAST_ESTIMATED
                and not self.needs_exchange
            ):
                estimate = self._keep(Density(estimate_likelihood, estimator))
            places, likelihood = (
                np.flatnonzero(plan.slots >= 0),
                self._keep(self.count_likelihood(population)),
            )
            if kalman:
                draw_path = self._keep(Recorder(draw_normal_path, estimator))
            else:
                draw_path = self._keep(Recorder(draw_on_lattice, population))
            if small := self._small(cycle, likelihood, draw_path):
                likelihood = self._keep(Density(small_likelihood, small))
                draw_path, estimate = self._keep(Recorder(draw_small, small)), 0
            scratch = plan.fixed.flatten(), np.zeros(plan.fixed.size)
            census = Census(places, plan.slots.ravel()[places], *scratch, likelihood, estimate, may_estimate)
        rough = cycle.start / cycle.reference - 1
        vital, immigrates = (
            np.zeros((len(cycle.plan) - 1, cycle.order + 2)),
            "immigration" in self._demography.rates,
        )
        own_path = 0 if self.needs_exchange else draw_path
        source = Yield(
            values, census, cycle, own_path, estimator.stream, future, self._rate_rows, immigrates, vital
        )
        kernels = Kernels(
            Density(log_likelihood, self._data(census, rough)), Recorder(draw_variables, source)
        )
        if census.estimate:
            kernels.may_estimate = may_estimate

        def exchange_steps(position: Vector) -> list[Step]:
            paths = np.zeros((2, rough.size), np.int64)
            held = Held(np.zeros(position.size), np.zeros(values.size), paths[0], paths[1], np.zeros(2))
            state = Exchange(
                position, values, self._data(census, rough.copy()), rough, cycle, draw_path, held
            )
            return [Step(Update(exchange, state), held._asdict())]

        if self.needs_exchange:
            kernels.steps_with_position = exchange_steps
        return kernels

    def _small(self, cycle: life_cycle.Cycle, likelihood: int, draw_path: int) -> Small | None:
        options = self._demography.options
        exact = options.likelihood == "exact" and options.bin_width == 1
        if not exact or cycle.order > 1 or cycle.start.max() > _LARGEST_SMALL:
            return None
        steady = cycle.law == life_cycle.POISSON and not cycle.counts_pairs and not cycle.nests.any()
        return new_small(cycle, bool(options.crowded), steady, likelihood, draw_path)

    def _keep(self, bound: Density | Recorder) -> int:
        self._alive.append(bound)
        return bound.handle
