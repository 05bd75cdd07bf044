"""A demography as the arrays that the kernels read, bound for one chain."""

from functools import cached_property

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Integers, Vector
from mcmc_engine.kernels.hmm.life_cycle import cycle as life_cycle
from mcmc_engine.kernels.hmm.life_cycle.estimate import (
    Estimator,
    estimate_likelihood,
    new_estimator,
)
from mcmc_engine.kernels.hmm.life_cycle.exchange import Offer, offer_path
from mcmc_engine.kernels.hmm.life_cycle.fates import Cells, Trials
from mcmc_engine.kernels.hmm.life_cycle.laplace import new_laplace
from mcmc_engine.kernels.hmm.life_cycle.likelihood import (
    Broods,
    CountLikelihood,
    IntegratedData,
    log_likelihood,
)
from mcmc_engine.kernels.hmm.life_cycle.recording import Output, RateRows, draw_variables
from mcmc_engine.kernels.hmm.life_cycle.small import Small, SmallPath, draw_small, new_small, small_likelihood
from mcmc_engine.kernels.hmm.life_cycle.smoothing import Population, draw_on_lattice, lattice_likelihood
from mcmc_engine.kernels.posterior.sums import summed
from mcmc_engine.models.base import Kernels
from mcmc_engine.models.integrated.broods import bind_broods
from mcmc_engine.models.integrated.counts import FAMILIES
from mcmc_engine.models.integrated.demography import Demography
from mcmc_engine.models.integrated.filtering import filtered_kernels
from mcmc_engine.models.integrated.nests import factorial_table
from mcmc_engine.models.integrated.plan import Plan
from mcmc_engine.models.integrated.trials import trials_and_cells
from mcmc_engine.samplers.exchange import Exchange

REACH = 6.0  # standard deviations; the log-likelihood is then good to about 1e-6
_BINNED_WIDENING = 1.5  # of the reach: bins add noise that the Laplace approximation knows nothing of
_LEAST_ESTIMATED = 30  # below this mean count, no estimate is ever steady enough
_LARGEST_SMALL = 90  # one class of no more is summed over every state
_LARGEST_CONFINED = 60  # a Poisson count of no more all but rules out a population beyond that pass
_LONGEST_CONFINED_GAP = 2  # years without a count, in which a population is not expected to leave that pass
_SMALL_TRIES, _LATTICE_TRIES = 32, 4  # paths for each exchange, which then costs about as much as a move
_NONE = np.zeros(0, np.int64)


def _no_counts() -> CountLikelihood:
    return CountLikelihood(_NONE, _NONE, np.zeros(0), np.zeros(0), 0, 0, np.zeros(1, np.int64))


class Binding:
    """What all chains share is built once; each call of `kernels` adds fresh scratch.

    The counts are summed on the lattice if there is a plan, and else go to the filters.
    """

    def __init__(self, demography: Demography, plan: Plan | None) -> None:
        self._demography, self._plan = demography, plan
        self._counts = demography.counts.main if demography.counts and plan else None

    def _density_dependent(self, slots: Integers) -> Integers:
        """For each slot that depends on density: its place, its slope's slot, its year in the cycle.

        The filters add density to the values themselves, so none is listed for them.
        """
        demography, found = self._demography, []
        if self._plan is None:
            return np.zeros((0, 3), np.int64)
        for yearly in demography.rates.values():
            rows = slots - yearly.rate.predictor.start
            for place in np.flatnonzero((rows >= 0) & (rows < yearly.slope.size)):
                if yearly.slope[rows[place]] >= 0:
                    year = yearly.interval[rows[place]] - demography.counted_years[0]
                    found.append((place, yearly.slope[rows[place]], demography.options.breeding_age + year))
        return np.array(found, np.int64).reshape(-1, 3)

    @cached_property
    def _fates(self) -> tuple[Trials, Cells]:
        """Without their scratch."""
        trials, cells = trials_and_cells(self._demography)
        return trials._replace(density_dependent=self._density_dependent(trials.slots)), cells

    @cached_property
    def _yearly_broods(self) -> tuple[Vector, Vector]:
        """The nests and their young, in each year of the study."""
        demography, records = self._demography, self._demography.breeding_records.get("productivity")
        nests, young = np.zeros((2, demography.size))
        if records:
            np.add.at(nests, records.years - demography.first_year, records.tries)
            np.add.at(young, records.years - demography.first_year, records.events)
        return nests, young

    def cycle(self, reach: float = REACH) -> life_cycle.Cycle:
        demography, options, counts = self._demography, self._demography.options, self._counts
        dummies, (nests, young) = np.zeros(options.breeding_age), self._yearly_broods
        if "productivity" not in options.density_dependent:  # else the cycle reads the nests itself
            nests = np.zeros(nests.size)
        shape = self._plan.slots.shape if self._plan else (1, 1)
        path = counts.rough_path() if counts else np.zeros(0)
        return life_cycle.Cycle(
            order=options.breeding_age,
            family=FAMILIES[options.observation],
            counts_pairs=options.counts_of == "pairs",
            per_capita=options.immigration == "per_capita",
            never_empty=demography.never_empty,
            reference=float(demography.reference),
            bin_width=options.bin_width,
            reach=reach * _BINNED_WIDENING if options.bin_width > 1 else reach,
            counts=np.append(dummies + np.nan, counts.values if counts else []),
            start=np.append(dummies, path),
            nests=np.append(dummies, nests[demography.counted_years]),
            young=np.append(dummies, young[demography.counted_years]),
            log_factorials=factorial_table(path.max(initial=0)),
            plan=np.zeros(shape),
            natural=np.zeros(shape),
            breeders=np.zeros(shape[0], np.int64),
            arrivals=np.zeros(shape[0], np.int64),
        )

    def population(self, reach: float = REACH) -> Population:
        cycle = self.cycle(reach)
        return Population(cycle, new_laplace(cycle.counts.size, cycle.order))

    def count_likelihood(self, population: Population) -> Density:
        """A density over the flattened plan."""
        if self.is_confined:
            return Density(small_likelihood, self._small(population.cycle, 0))
        return Density(lattice_likelihood, population)

    def usual_count_likelihood(self, reach: float = REACH) -> Density:
        """The one that a chain reads."""
        population = self.population(reach)
        if not self.is_small:
            return self.count_likelihood(population)
        overflow = 0 if self.is_confined else self.count_likelihood(population).handle
        return Density(small_likelihood, self._small(population.cycle, overflow))

    @cached_property
    def is_small(self) -> bool:
        """Whether the population is one class, of so few that every state can be summed."""
        options, counts = self._demography.options, self._counts
        largest = np.nanmax(counts.values) if counts else np.inf
        return bool(options.is_exact and options.breeding_age == 1 and largest <= _LARGEST_SMALL)

    @cached_property
    def is_confined(self) -> bool:
        """Whether the counts keep every year within the small pass, so that no lattice need be compiled."""
        demography, counts = self._demography, self._counts
        if not (counts and self.is_small) or demography.noise or demography.hides_nonbreeders:
            return False
        gaps = np.diff(np.flatnonzero(counts.made)) - 1
        is_watched = counts.made[0] and counts.made[-1] and (gaps <= _LONGEST_CONFINED_GAP).all()
        return bool(is_watched and np.nanmax(counts.values) <= _LARGEST_CONFINED)

    def _small(self, cycle: life_cycle.Cycle, overflow: int) -> Small:
        demography = self._demography
        varies = demography.noise or demography.hides_nonbreeders or cycle.nests.any()
        return new_small(cycle, bool(demography.options.density_dependent), not varies, overflow)

    def _bind_counts(self, population: Population, estimator: Estimator) -> tuple[CountLikelihood, int]:
        """With the handle that draws a path. Only what this study needs is bound, and so compiled."""
        options, counts, plan = self._demography.options, self._counts, self._plan
        may_estimate, likelihood, draw_path, estimate = np.zeros(1, np.int64), 0, 0, 0
        if not (plan and counts):
            return _no_counts(), 0
        if not self.is_confined:
            draw_path = Recorder(draw_on_lattice, population).handle
            likelihood = self.count_likelihood(population).handle
        if self.is_small:
            small = self._small(population.cycle, likelihood)
            likelihood = Density(small_likelihood, small).handle
            draw_path = Recorder(draw_small, SmallPath(small, likelihood, draw_path)).handle
        elif options.is_exact and counts.mean >= _LEAST_ESTIMATED and not self.needs_exchange:
            estimate = Density(estimate_likelihood, estimator).handle
        places, scratch = np.flatnonzero(plan.slots >= 0), (plan.fixed.flatten(), np.zeros(plan.fixed.size))
        bound = CountLikelihood(
            places, plan.slots.ravel()[places], *scratch, likelihood, estimate, may_estimate
        )
        return bound, draw_path

    def _poisson_broods(self) -> Broods:
        """Summed within each of productivity's rows; none if the cycle or another kernel reads them."""
        demography, records = self._demography, self._demography.breeding_records.get("productivity")
        in_cycle = self._plan and "productivity" in demography.options.density_dependent
        if not records or records.is_minimum is not None or in_cycle:
            return Broods(_NONE, np.zeros(0), np.zeros(0), demography.never_empty)
        of_rows = demography.rates["productivity"].slots[demography.cells_of("productivity", records)]
        slots, row = np.unique(of_rows, return_inverse=True)
        nests, young = (
            np.bincount(row, numbers).astype(float) for numbers in (records.tries, records.events)
        )
        return Broods(slots, nests, young, demography.never_empty)

    def _data(self, counts: CountLikelihood, density: Vector) -> IntegratedData:
        demography, (trials, cells) = self._demography, self._fates
        chance, scores = np.zeros((2, trials.slots.size + 1))
        never, by_never = np.ones(cells.lost.size + 1), np.zeros(cells.lost.size + 1)
        return IntegratedData(
            trials._replace(density=density, chance=chance, scores=scores),
            cells._replace(never=never, by_never=by_never),
            self._poisson_broods(),
            counts,
            float(sum(records.constants.sum() for records in demography.breeding_records.values())),
        )

    @cached_property
    def rate_rows(self) -> RateRows:
        rates = [yearly.rate for yearly in self._demography.rates.values()]
        slots = np.concatenate([np.arange(*rate.predictor) for rate in rates])
        links = np.repeat([rate.link for rate in rates], [rate.design.frame.size for rate in rates])
        return RateRows(
            slots, 1.0 * (links == "logit"), 1.0 * (links == "identity"), self._density_dependent(slots)
        )

    @property
    def needs_exchange(self) -> bool:
        """Whether the marked animals' survival depends on the path."""
        return bool(self._fates[0].density_dependent.size)

    def kernels(self, values: Vector) -> Kernels:
        demography, broods = self._demography, bind_broods(self._demography)
        further = [broods] if broods else []
        if demography.moving:
            further.append(demography.moving.recaptures.bind(values)[0])
        if demography.counts and not self._plan:
            others = Density(log_likelihood, self._data(_no_counts(), np.zeros(0)))
            return filtered_kernels(demography, values, self.rate_rows, [others, *further])
        kernels = self._lattice_kernels(values)
        if further and kernels.likelihood:
            kernels.likelihood = summed([*further, kernels.likelihood], values.size)
        return kernels

    def _lattice_kernels(self, values: Vector) -> Kernels:
        cycle, laplace = population = self.population()
        estimator = new_estimator(cycle, laplace)
        counts, draw_path = self._bind_counts(population, estimator)
        rough = cycle.start / cycle.reference - 1
        vital = np.zeros((len(cycle.plan) - 1, cycle.order + 2))
        immigrates = "immigration" in self._demography.rates
        held_path = np.zeros((2, rough.size if self.needs_exchange else 0))
        source = Output(
            values,
            counts,
            cycle,
            draw_path,
            held_path,
            estimator.stream,
            self.rate_rows,
            immigrates,
            vital,
        )
        kernels = Kernels(
            Density(log_likelihood, self._data(counts, rough)), Recorder(draw_variables, source)
        )
        if counts.estimate:
            kernels.may_estimate = counts.may_estimate
        if self.needs_exchange:
            tries = _SMALL_TRIES if self.is_small else _LATTICE_TRIES
            offer = Offer(values, self._data(counts, rough.copy()), rough, cycle, draw_path, tries)
            kernels.exchange = Exchange(Recorder(offer_path, offer), held_path.reshape(-1))
        return kernels
