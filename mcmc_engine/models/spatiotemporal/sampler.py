"""What the samplers of all processes share: one chain's view of the survey, and its abundance.

A count y whose mean is proportional to exp ν has a log-likelihood that is nearly a parabola in ν. Where the
mean is m, at ν₀, it has the slope and the curvature of a normal pseudo-observation of ν with

    weight (precision) = m,    target = ν₀ + (y − m) / m.

Under these the fields are Gaussian, which gives coordinates in which the posterior is nearly standard normal.
Every move is corrected against the real counts, so the pseudo-observations affect only the speed.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mcmc_engine.inputs.priors import Prior, parse_prior, prior_table
from mcmc_engine.kernels.compiler.handles import Recorder, Update
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Record, Vector
from mcmc_engine.kernels.numerics import distributions
from mcmc_engine.kernels.spatiotemporal.abundance import AbundanceData, draw_abundance
from mcmc_engine.kernels.spatiotemporal.survey import CENTRE, LOG_CENTRE, SCALE, Corrections, Sites
from mcmc_engine.models.spatiotemporal.regression import ONE_SD_QUANTILES
from mcmc_engine.models.spatiotemporal.spreads import precision_table
from mcmc_engine.samplers.autocorrelation import longest_correlation_time
from mcmc_engine.samplers.averages import Average
from mcmc_engine.samplers.records import fields_of
from mcmc_engine.samplers.split_hamiltonian import LONGEST_STEP, SplitSampler, new_split_sampler
from mcmc_engine.samplers.step_size import settle_step_size
from mcmc_engine.samplers.sweep import WINDOWS, State, Step

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.model import Spatiotemporal

HISTORY = 1000  # warm-up sweeps that are remembered
MOST_TIED = 24  # corrections that move in step with the field; more are each too weak to need it
_LEAST_WEIGHT = 1e-6
_MOST_ROUNDS = 8
_LEAST_SWEEPS = 10  # that a window needs to retune from


def _logit_normal_like(prior: Prior) -> tuple[float, float]:
    if prior.family == distributions.BETA:
        a, b = prior.arguments
        return np.log(a / b), np.sqrt(1 / a + 1 / b)
    shares = np.clip(prior.quantile(ONE_SD_QUANTILES), 1e-12, 1 - 1e-12)
    low, middle, high = np.log(shares / (1 - shares))
    return middle, (high - low) / 2


def rounds_for(draws: Matrix, wanted: float) -> int:
    """The rounds in a sweep for this autocorrelation time, given (draws, quantities) from one round each."""
    return int(np.clip(round(longest_correlation_time(draws) / wanted), 1, _MOST_ROUNDS))


class Sampler(Step):
    """A step that holds one chain's whole state. Each window of warm-up refits its pseudo-observations."""

    averages: list[Average]
    recorder: Recorder
    integrator: SplitSampler
    settings: Record

    def __init__(self, model: "Spatiotemporal", values: Vector, names: tuple[str, ...]) -> None:
        """names are those of the model's spreads, and of any other parameter that the sweep moves."""
        self.model, self.values, transects = model, values, model.transects
        self._spreads = [model.spreads.get(name) for name in names]
        self._declared = [
            spread.parameter if spread else model.parameters.all.get(name)
            for name, spread in zip(names, self._spreads)
        ]
        self.priors = [each.priors[0] if each else parse_prior("fixed(1)") for each in self._declared]
        self.table = precision_table(self.priors, self._spreads)
        self.slots = np.array([each.span.start if each else -1 for each in self._declared])
        self.parameters = np.ones(len(names))
        self.coefficients = model.regression.coefficients()
        self.corrections = self._corrections()
        count, offset = transects.site_counts.copy(), model.grid.log_area[transects.site_cell]
        scratch = transects.by_site(self.corrections.known), *np.zeros((2, count.size))
        self.sites = Sites(transects.first, transects.site_cell, count, offset, *scratch)
        self.target, self.weight = np.zeros(count.size), np.ones(count.size)
        self.means = np.zeros(len(model.grid.cells))

    def _new_integrator(self, size: int, step_size: float) -> SplitSampler:
        return new_split_sampler(size, step_size, self.model.study.config.sampling.target_acceptance)

    def _begin(self, update: Update, state: State) -> None:
        """Become a step, once the subclass has its arrays."""
        self.statistics = self.integrator.statistics
        super().__init__(update, state | fields_of(self.settings) | fields_of(self.integrator.tuning))

    def _corrections(self) -> Corrections:
        transects = self.model.transects
        known, groups = transects.fraction.copy(), np.full((transects.counts.size, 2), -1)
        priors: list[Prior] = []
        slots = []
        for kind, (factor, parameter, entry) in enumerate(transects.corrections.values()):
            known *= factor
            for i, prior in enumerate(parameter.priors if parameter else []):
                if prior.is_fixed:
                    known[entry == i] *= prior.low
                elif parameter:
                    groups[entry == i, kind] = len(priors)
                    priors.append(prior)
                    slots.append(parameter.span.start + i)
        shape = np.zeros((len(priors), 5))
        shape[:, [CENTRE, SCALE]] = np.reshape([_logit_normal_like(prior) for prior in priors], (-1, 2))
        shape[:, LOG_CENTRE] = -np.logaddexp(0, -shape[:, CENTRE])
        rows = transects.site, known, transects.counts.copy(), groups
        return Corrections(
            prior_table(priors), shape, np.array(slots, np.int64), np.zeros(len(priors)), *rows
        )

    def _scatter_parameters(self, given: Mapping[str, Any], rng: Generator, guesses: Sequence[float]) -> None:
        """Each starts where given; else near its guess under a vague prior, or well within a firm one."""
        for j, (declared, spread, prior) in enumerate(zip(self._declared, self._spreads, self.priors)):
            value = np.ravel(given[declared.name])[0] if declared and declared.name in given else np.nan
            if not prior.low < value < prior.high:
                value = guesses[j] * np.exp(0.5 * rng.standard_normal())
                is_on_sd = spread is not None and spread.scale is not None
                is_vague = prior.family == distributions.FLAT or (
                    prior.family == distributions.GAMMA and prior.arguments[0] <= 1
                )
                if is_on_sd or not (is_vague and prior.low < value < prior.high):
                    value = prior.low if prior.is_fixed else prior.quantile(rng.uniform(0.2, 0.8))
            self.parameters[j] = spread.precision(value) if spread else value

    def _set_pseudo_observations(self, latent: Vector, expected: Vector) -> None:
        """Match each count's log-likelihood in slope and curvature, where its mean is `expected`."""
        weight = np.maximum(expected, _LEAST_WEIGHT * np.maximum(self.sites.counts, 1))
        if np.isfinite(weight).all() and np.isfinite(latent).all():
            self.weight[:], self.target[:] = weight, latent + (self.sites.counts - expected) / weight

    def _abundance_recorder(
        self, set_means: Update, site_noise: Vector, which: int, known: tuple[Matrix, Integers] | None = None
    ) -> Recorder:
        """which is the place of the last noise's precision among the parameters."""
        model, grid, self._set_means = self.model, self.model.grid, set_means
        if known is None:
            known = np.zeros((0, self.means.size)), np.full(len(model.timeline.labels), -1)
        known_noise, known_row = known
        population = model.population.of(self.values) if model.population else np.zeros(0)
        data = AbundanceData(
            set_means=set_means.handle,
            means=self.means,
            log_area=grid.log_area,
            sites=self.sites,
            inside=model.transects.inside,
            counted=np.zeros(self.sites.counts.size),
            site_noise=site_noise,
            known_noise=known_noise,
            known_row=known_row,
            precision=self.parameters[which : which + 1],
            population=population,
            region=grid.region,
            regions=len(grid.regions),
            rates=np.zeros(len(grid.cells)),
            sums=np.zeros((3, len(grid.regions) + 1)),
        )
        return Recorder(draw_abundance, data)

    def start(self, rng: Generator) -> None:
        self._start_from({}, rng)

    def export(self) -> State:
        """Nothing but the parameters: a field is soon drawn again, given its precisions."""
        return {}

    def adopt(self, draw: Mapping[str, Any], rng: Generator) -> None:
        self._start_from(draw, rng)

    def end_window(self, window: int) -> None:
        settle_step_size(self.integrator.tuning, LONGEST_STEP)
        if self.averages[0].count >= _LEAST_SWEEPS and window < WINDOWS - 1:
            self._retune(window)

    def _start_from(self, given: Mapping[str, Any], rng: Generator) -> None:
        """Parameters that are not given are scattered."""
        raise NotImplementedError

    def _retune(self, window: int) -> None:
        raise NotImplementedError
