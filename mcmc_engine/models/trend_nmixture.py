"""One population, counted many times a period: N_t ~ Poisson(θ N_t−1), and y ~ Binomial(N_t, p).

N is summed out, so it follows detection along their ridge at no cost. A Gamma prior on λ is summed out
too, and λ is then drawn from Gamma(N_1 + r, 1 + q).
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from mcmc_engine.errors import Finding, InputError
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Table, TableSpec
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.kernels.detection.stages import LEAST_CHANCE, LEAST_MISS
from mcmc_engine.kernels.hmm.dynamics import trend_nmixture as kernels
from mcmc_engine.kernels.hmm.open_counts import cells
from mcmc_engine.kernels.hmm.open_counts.binding import SeriesData
from mcmc_engine.kernels.numerics import distributions
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.models.base import Model
from mcmc_engine.models.open_sites import CountModel, Forecast
from mcmc_engine.parts.count_series import CountSeries
from mcmc_engine.parts.detection import Protocol
from mcmc_engine.parts.falling_counts import falling_counts
from mcmc_engine.parts.holdouts import PeriodHoldout
from mcmc_engine.parts.mixtures import LARGEST_POISSON_MEAN
from mcmc_engine.parts.protocols.fieldwork import PROTOCOL_FORMULAS, Fieldwork, ProtocolOptions
from mcmc_engine.parts.results import Replicate, Series, Simulation, Total, Units
from mcmc_engine.parts.totals import seen_at_sites
from mcmc_engine.surveys.counts import Surveys
from mcmc_engine.surveys.periods import Periods
from mcmc_engine.surveys.periods_table import PERIODS_TABLE, join_periods
from mcmc_engine.variables import Draws, Observed, Variable

_NODES = np.linspace(-9, 9, 73)  # for the integral over a count's own effect, in its posterior sds


class TrendOptions(ProtocolOptions):
    period_effects: bool = False
    count_effects: bool = False
    forecast: Forecast = 0


class _SurveysByPeriod(Surveys):
    """With one site, the unit that visits repeat is the period, and scale() weighs each once."""

    def _indexed(self, frame: Frame, units: Integers) -> Frame:
        frame = super()._indexed(frame, units)
        frame.units = units
        return frame


class TrendNMixture(CountModel):
    name = "trend_nmixture"
    title = "an N-mixture model with a trend to the repeated counts of one population"
    citation = (
        "Brost, B. M. (2015). N-mixture model with temporal trend and random effect on detection probability "
        "covariate. Technical note."
    )
    tables: ClassVar = {"counts": TableSpec(("period", "visit", "count")), **PERIODS_TABLE}
    formulas: ClassVar = {**PROTOCOL_FORMULAS}
    Options = TrendOptions

    @classmethod
    def tables_for(cls, options: ProtocolOptions) -> dict[str, TableSpec]:
        return options.tables(cls.tables)

    def __init__(self, study: Study, conjugate: bool = True) -> None:
        super().__init__(study)
        fieldwork = Fieldwork(study)
        self._read_counts(fieldwork.study.tables["counts"])
        add, typical = self.parameters.add, 1.5 * self.counts[self.period == self.period[0]].max() + 1
        meaning = "the expected number of animals in the first period"
        self.initial_rate = add(
            "initial_rate", "gamma(0.5, 0.00001)", low=0, start=typical, description=meaning
        )
        prior = self.initial_rate.priors[0]
        self.initial_rate.gibbs = conjugate and prior.family == distributions.GAMMA
        meaning = f"the factor by which abundance grows in a {self.periods.unit}, on average"
        self.growth = add("growth", "normal(1, 0.5)", low=0, start=1.0, description=meaning)
        self._first_count = np.append(np.unique(self.period, return_index=True)[1], self.counts.size)
        self.protocol: Protocol | None = None  # for plain counts, whose effects the kernel adds itself
        if fieldwork.is_plain:
            self._add_detection()
        else:
            self._add_protocol(fieldwork.protocol(_SurveysByPeriod(fieldwork.study, self.periods.labels)))

        initial = cells.NEGATIVE_BINOMIAL if self.initial_rate.gibbs else cells.POISSON
        present = np.ones((1, len(self.periods.labels)), bool)
        self.series = CountSeries(present, self.period, self.counts, cells.LINEAR, initial)
        self.variables = [
            Variable("abundance", {"period": self.periods.labels}, "int64", "animals in the population")
        ]
        self.observed = [Observed("count", "survey", self.counts)]
        if self.protocol:
            self.variables += self.protocol.summarise(self.variables)
            self.observed = self.protocol.observed

    def _add_detection(self) -> None:
        self.detection = self.parameters.add_rate("detection", self._frame(), "logit", start=0.5)
        self._logit, self._design = self.detection.predictor, self.detection.design.matrix
        self.study.cautions += falling_counts(self.table, self.counts, self.period, self.detection)
        by_period = {
            "counted_period": [self.periods.labels[t] for t in np.unique(self.period)],
            "detection_term": self.detection.design.names,
        }
        self._period_effects = self._add_effects("period", by_period, "each period's coefficients")
        self._count_effects = self._add_effects("count", {"made_count": self._labels}, "each count's logit")

    def _add_protocol(self, protocol: Protocol) -> None:
        for key, term in (("period_effects", "(1 | period)"), ("count_effects", "(1 | period:visit)")):
            if getattr(self.options, key):
                message = f'this is for plain counts. Add "{term}" to a formula of the protocol instead.'
                raise self.study.error(f"options.{key}", message)
        protocol.declare(self.parameters)
        self.protocol, self._logit, self._design = protocol, protocol.logit, np.zeros((self.counts.size, 0))
        self._period_effects = self._count_effects = Span(0, 0)

    def _read_counts(self, table: Table) -> None:
        self.periods = Periods(self.study, [table], self.options.forecast)
        table.counts("count", empty="a missed visit")
        visit = table.labels("visit").codes
        table.require_unique("period", "visit")
        self.table = table = table.take(np.lexsort([visit, table["period"].recode(self.periods.labels)]))
        self.made = np.flatnonzero(table["count"].codes >= 0)
        if not self.made.size:
            raise InputError(
                f'{table.source}, column "count": every count is empty. Fill in the visits that were made.'
            )
        self.counts = table["count"].numbers()[self.made]
        self.period = table["period"].recode(self.periods.labels)[self.made]
        keys = (table[key].cells()[self.made] for key in ("period", "visit"))
        self._labels = [f"period {period}, visit {visit}" for period, visit in zip(*keys)]

    def _frame(self) -> Frame:
        # The first release scaled a covariate of the period over the counts, and its runs keep that.
        units = None if self.study.is_from_format_1 else self.period
        frame = Frame(self.made.size, self._labels.__getitem__, units=units).join(self.table, self.made)
        frame.add_factor("period", self.periods.labels, self.period)
        frame.add_factor("visit", *self.table.labels("visit").take(self.made))
        return join_periods(frame, self.periods.table, self.periods.labels, self.period)

    def _add_effects(self, kind: str, dimensions: dict[str, Any], what: str) -> Span:
        if not getattr(self.options, f"{kind}_effects"):
            return Span(0, 0)
        meaning = f"the standard deviation of {what} of detection"
        sd = self.parameters.add(
            f"detection_{kind}_sd", "half_normal(1)", low=0, start=0.25, description=meaning
        )
        meaning = f"how {what} of detection departs from what detection_coef gives"
        return self.parameters.add_effects(f"detection_{kind}_effects", sd, dimensions, meaning).span

    def for_likelihood(self) -> Model:
        return TrendNMixture(self.study, conjugate=False)

    def likelihood_cost(self, values: Vector) -> float:
        """The sums take strides through a large N, so their cost grows only slowly with it."""
        return float((1 + np.exp(-self._logits(values))).mean() ** 0.4)

    def describe(self) -> list[str]:
        labels, missed = self.periods.labels, len(self.table) - self.made.size
        made, counted = self.counts, self._first_count.size - 1
        return [
            f"{len(labels):,} periods, from {labels[0]} to {labels[-1]}, of which {counted:,} have counts",
            f"{made.size:,} counts, from {made.min():.0f} to {made.max():.0f}, and {missed:,} missed visits",
            *self.periods.describe(),
            *(self.protocol.describe() if self.protocol else []),
            "detection reads the covariates of the visit",
        ]

    def notes(self) -> list[str]:
        return self.protocol.notes() if self.protocol else []

    def _bind(self, values: Vector, series: SeriesData) -> tuple[Density, Recorder]:
        shape, rate = self.initial_rate.priors[0].arguments[:2] if self.initial_rate.gibbs else (0, 1)
        data = kernels.TrendData(
            series,
            values,
            self.initial_rate.span.start,
            self.growth.span.start,
            self._logit,
            self._period_effects,
            self._count_effects,
            np.ascontiguousarray(self._design),
            self._first_count,
            self.periods.gaps,
            float(shape),
            float(rate),
        )
        likelihood, states = Density(kernels.log_likelihood, data), Recorder(kernels.draw_abundance, data)
        return (
            self.protocol.in_front_of(likelihood, states, values) if self.protocol else (likelihood, states)
        )

    def _logits(self, values: Vector) -> Vector:
        """Without the count effects."""
        if self.protocol:
            chances = np.clip(self.protocol.chances(values), LEAST_CHANCE, 1 - LEAST_MISS)
            return np.log(chances) - np.log1p(-chances)
        effects, design = values[slice(*self._period_effects)], self._design
        if not effects.size:
            return self.detection.of(values)
        by_count = np.repeat(effects.reshape(-1, design.shape[1]), np.diff(self._first_count), axis=0)
        return self.detection.of(values) + (design * by_count).sum(axis=1)

    def _count_sd(self, values: Vector) -> float:
        return self.parameters.all["detection_count_sd"].of(values)[0] if self.options.count_effects else 0.0

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        path = [rng.poisson(min(self.initial_rate.of(values)[0], LARGEST_POISSON_MEAN))]
        for growth in self.growth.of(values) ** self.periods.gaps:
            path.append(rng.poisson(min(growth * path[-1], LARGEST_POISSON_MEAN)))
        if self.protocol:
            survey = self.protocol.simulate(np.array(path), values, rng)
            return Simulation(survey.tables, {"abundance": np.array(path)} | survey.truth)
        logits = self._logits(values)
        if self.options.count_effects:
            logits = logits + values[slice(*self._count_effects)]
        abundance, counts = np.array(path), np.full(len(self.table), np.nan)
        counts[self.made] = rng.binomial(abundance[self.period], self.detection.inverse_link(logits))
        return Simulation({"counts": self.table.to_frame(count=counts)}, {"abundance": abundance})

    def units(self) -> Units:
        return Units("count, given its period's abundance", self._labels)

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        """One population has no independent parts, so this is given N. A count's own effect is summed out."""
        from scipy.special import gammaln

        animals, seen = np.ravel(draw["abundance"])[self.period, None].astype(float), self.counts[:, None]
        logits, sd = self._logits(values)[:, None], self._count_sd(values)
        missed, weights = animals - seen, 0.0
        if sd > 0:
            information = 1 / (1 / (seen + 0.5) + 1 / (missed + 0.5))
            variance = 1 / (information + sd**-2)
            effects = (
                variance * information * (np.log((seen + 0.5) / (missed + 0.5)) - logits)
                + variance**0.5 * _NODES
            )
            weights = (
                np.log(np.sqrt(variance / (2 * np.pi)) * (_NODES[1] - _NODES[0]) / sd)
                - (effects / sd) ** 2 / 2
            )
            logits = logits + effects
        ways = gammaln(animals + 1) - gammaln(seen + 1) - gammaln(missed + 1)
        terms = np.logaddexp.reduce(
            ways + seen * logits - animals * np.logaddexp(0, logits) + weights, axis=1
        )
        return terms + self.protocol.log_likelihood_given_counts(values) if self.protocol else terms

    def for_cross_validation(self) -> PeriodHoldout:
        return PeriodHoldout(self.study, [self.periods.labels[t] for t in self.period], self.pointwise)

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        """New detections with new count effects, and new steps, each from the N that was drawn."""
        from scipy.special import expit

        path, logits = np.ravel(draw["abundance"]).astype(np.int64), self._logits(values)
        fresh = expit(logits + self._count_sd(values) * rng.standard_normal(logits.size))
        expected = path[self.period] * expit(logits)
        counts = rng.binomial(path[self.period], fresh).astype(float)
        checks = [
            Replicate(
                "counts", self.counts, expected, counts, labels=self._labels, source=(self.table, self.made)
            )
        ]
        if last := self.period[-1]:
            means = path[:last] * self.growth.of(values) ** self.periods.gaps[:last]
            labels = [f"period {label}" for label in self.periods.labels[1 : last + 1]]
            reached, others = path[1 : last + 1].astype(float), rng.poisson(means).astype(float)
            checks.append(Replicate("changes in abundance", reached, means, others, labels=labels))
        return checks + self.protocol.checks(values, rng) if self.protocol else checks

    def warnings(self, trace: Draws) -> list[str]:
        rate = self.protocol.needs_repeats if self.protocol else "detection"
        single = Finding(
            "no_repeat_visits",
            f"No period was counted twice, so the data hardly separate abundance from {rate}. Repeat some "
            f"visits, or give {rate}_coef a prior from another study.",
        )
        found = super().warnings(trace)
        if not (self.protocol.tells_detection if self.protocol else np.diff(self._first_count).max() > 1):
            found.append(single)
        return found

    def totals_to_check(self) -> list[Total]:
        return [seen_at_sites(self.series.largest, self.period, "abundance")]

    def pictures(self, trace: Draws) -> list[Any]:
        points = [(self.periods.labels[t], count) for t, count in zip(self.period, self.counts)]
        series = Series("Abundance", "abundance", points, "counts", self.periods.forecast_from)
        return [series, *self.protocol.pictures(trace)] if self.protocol else [series]
