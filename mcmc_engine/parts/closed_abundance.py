"""Closed populations at many units: N is summed out while the parameters move, and then drawn exactly."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.kernels.hmm.closed_counts import likelihood as closed
from mcmc_engine.parameters import Parameters, Rate
from mcmc_engine.parts.base import Part
from mcmc_engine.parts.closed_sums import ClosedBlocks, ClosedInputs, ClosedSums
from mcmc_engine.parts.detection import Protocol
from mcmc_engine.parts.mixtures import Mixture
from mcmc_engine.parts.predicted_abundance import ClosedPrediction, PredictedAbundance
from mcmc_engine.parts.protocols.prediction import under_protocol
from mcmc_engine.parts.results import Replicate, Series, Simulation, Total, Units
from mcmc_engine.parts.totals import ALL_COUNTS_ZERO, seen_at_sites, typical_log_abundance
from mcmc_engine.surveys.time_axis import TimeAxis
from mcmc_engine.variables import Draws, Variable, field_stride_for

_LARGEST_NARROW_COUNT = 1e6  # under this, N fits in 32 bits even at a detection of 0.001
_CURE = (
    "If sites differ more than the covariates say, try a random term for the site, or options.mixture. If "
    "animals come in groups, count the groups. If detection varies, add a term for the visit. Fit more than "
    "one of these, since they can give very different totals."
)


class ClosedAbundance(Part):
    """Each site has a new N in each period, which the protocol observes."""

    def __init__(
        self, parameters: Parameters, protocol: Protocol, mixture: str, rate: Rate | None = None
    ) -> None:
        """rate stands in for the formula of abundance, where a model computes the predictor itself."""
        self.protocol, self.counts, self.unit_of = protocol, protocol.counts, protocol.unit_of
        self.surveys = surveys = protocol.surveys
        self.size = len(surveys.sites) * len(surveys.periods)
        self.largest = np.zeros(self.size)
        np.maximum.at(self.largest, self.unit_of, self.counts)
        self._visited: Integers = np.flatnonzero(np.bincount(self.unit_of))
        typical = typical_log_abundance(self.counts)
        self.abundance = rate or parameters.add_rate("abundance", surveys.unit_frame(), "log", start=typical)
        protocol.declare(parameters)
        self._parameters = parameters
        self.mixture = Mixture(mixture, parameters)

        by_period: dict[str, Sequence[str]] = {"period": surveys.periods} if surveys.has_periods else {}
        self.field_stride = field_stride_for(self.size)
        self.variables = [
            Variable("total_abundance", by_period, "int64", "animals at all sites, visited or not"),
            Variable(
                "abundance",
                {"site": surveys.sites, **by_period},
                "int32" if self.counts.max() < _LARGEST_NARROW_COUNT else "int64",
                "animals at each site",
                headline=False,
                group="posterior" if self.field_stride == 1 else "fields",
            ),
        ]
        if len(surveys.periods) > 1:
            steps = TimeAxis.counted(surveys.periods, "period").intervals()
            meaning = "each total over the one before, taken as 1 animal if it was 0"
            self.variables.insert(1, Variable("growth_rate", {"interval": steps}, description=meaning))
        self._shape = self.variables[-1].shape
        self.variables += protocol.summarise(self.variables)
        self.observed = protocol.observed

    def describe(self) -> list[str]:
        return self.surveys.describe() + self.protocol.describe()

    def notes(self) -> list[str]:
        return self.protocol.notes()

    @cached_property
    def _sums(self) -> ClosedSums:
        return ClosedSums(self.unit_of, self.counts, self.largest)

    @property
    def _inputs(self) -> ClosedInputs:
        shapes = self.mixture.dispersion, self.mixture.zero_inflation
        return ClosedInputs(self.abundance.predictor, self.protocol.logit, *shapes)

    @cached_property
    def _blocks(self) -> ClosedBlocks:
        return ClosedBlocks(self._sums, self._inputs)

    def _data(self, values: Vector) -> closed.NMixtureData:
        return self._sums.data(values, self._inputs, len(self.surveys.periods))

    def _bound_to(self, likelihood: Density, data: closed.NMixtureData) -> tuple[Density, Recorder]:
        return self.protocol.in_front_of(likelihood, Recorder(closed.draw_abundance, data), data.values)

    def bind(self, values: Vector) -> tuple[Density, Recorder]:
        data = self._data(values)
        likelihood = self._blocks.bind() if self._blocks.count > 1 else Density(closed.log_likelihood, data)
        return self._bound_to(likelihood, data)

    def warnings(self, trace: Draws) -> list[str]:
        if not self.protocol.tells_detection:
            rate = self.protocol.needs_repeats
            text = (
                f"No site was counted twice, so the data hardly separate abundance from {rate}. Repeat "
                f"some visits, or give {rate}_coef a prior from another study."
            )
            return [Finding("no_repeat_visits", text)]
        return [] if self.counts.any() else [ALL_COUNTS_ZERO]

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        abundance = self.mixture.draw(np.exp(self.abundance.of(values)), values, rng)
        survey = self.protocol.simulate(abundance, values, rng)
        abundance = abundance.reshape(self._shape)
        truth = {"abundance": abundance, "total_abundance": abundance.sum(axis=0)}
        return Simulation(survey.tables, truth | survey.truth)

    def units(self) -> Units:
        name = "site in a period" if self.surveys.has_periods else "site"
        sites = [self.surveys.sites[unit // len(self.surveys.periods)] for unit in self._visited]
        return Units(name, self._unit_labels, sites=sites)

    @cached_property
    def _unit_labels(self) -> list[str]:
        return [self.surveys.name_unit(unit) for unit in self._visited.tolist()]

    @cached_property
    def _visit_labels(self) -> list[str]:
        return self.surveys.name_visits()

    @cached_property
    def _evaluator(self) -> tuple[Density, Vector]:
        """The likelihood, and where it leaves each unit's term."""
        data = self._data(np.zeros(0))
        return self._bound_to(Density(closed.log_likelihood, data), data)[0], data.site_terms

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        likelihood, unit_terms = self._evaluator
        likelihood(values)
        logits = values[slice(*self.protocol.logit)][: self.counts.size]
        by_visit = self.counts * logits + self.protocol.log_likelihood_given_counts(values)
        return (unit_terms + np.bincount(self.unit_of, by_visit, self.size))[self._visited]

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        """New animals as well as new detections, since counts given the fitted N can hardly misfit."""
        rate = np.exp(self.abundance.of(values))
        counts = self.protocol.draw_counts(self.mixture.draw(rate, values, rng), values, rng)
        expected = self.mixture.mean(rate, values)[self.unit_of] * self.protocol.chances(values)
        totals = [
            np.bincount(self.unit_of, by_visit)[self._visited].astype(float)
            for by_visit in (self.counts, expected, counts)
        ]
        return [
            Replicate(
                "counts",
                self.counts,
                expected,
                counts,
                labels=self._visit_labels,
                source=self.surveys.source,
                cure=_CURE,
            ),
            Replicate("site totals", totals[0], totals[1], totals[2], labels=self._unit_labels, cure=_CURE),
            *self.protocol.checks(values, rng),
        ]

    def totals_to_check(self) -> list[Total]:
        return [seen_at_sites(self.largest.reshape(-1, len(self.surveys.periods)), self.unit_of)]

    def predicted_abundance(self) -> PredictedAbundance:
        surveys = self.surveys
        axes: dict[str, Sequence[str]] = {"period": surveys.periods} if surveys.has_periods else {}
        rule = ClosedPrediction([self.abundance], axes, surveys.site[surveys.made], self.mixture)
        return under_protocol(rule, self.protocol, self._parameters)

    def pictures(self, trace: Draws) -> list[Any]:
        curves = self.protocol.pictures(trace)
        if not self.surveys.has_periods:
            return curves
        largest = self.largest.reshape(-1, len(self.surveys.periods)).sum(axis=0)
        points = list(zip(self.surveys.periods, largest))
        return [
            Series(self.protocol.total_title, "total_abundance", points, "sum of each site's largest count"),
            *curves,
        ]
