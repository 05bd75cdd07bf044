"""What the models of many open sites have in common: their frames, their outputs and their checks."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Mask, Table
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector
from mcmc_engine.kernels.hmm.open_counts.binding import SeriesData
from mcmc_engine.models.base import Kernels, Model
from mcmc_engine.parts.count_series import BoundSeries, CountSeries
from mcmc_engine.parts.results import Replicate, Total
from mcmc_engine.parts.series_blocks import SeriesBlocks
from mcmc_engine.parts.totals import ALL_COUNTS_ZERO, seen_at_sites
from mcmc_engine.surveys.counts import Surveys
from mcmc_engine.surveys.periods import Periods
from mcmc_engine.variables import MOST_STORED_WHOLE, Draws, Variable, field_stride_for

Forecast = Annotated[int, Meta(ge=0, le=1000)]

# With counts under this, and a forecast no longer than this, a site's N is stored in 32 bits.
_NARROW_COUNT, _NARROW_FORECAST = 1e4, 10
_DRAWS_CHECKED = 5
_UNITS_NAMED = 3
_FEW_ANIMALS = 5.0  # at a site, under which the sums cost about the same


class CountModel(Model):
    """A model whose likelihood is that of `series`. It supplies `_bind`."""

    series: CountSeries

    def _bind(self, values: Vector, series: SeriesData) -> tuple[Density, Recorder]:
        raise NotImplementedError

    @cached_property
    def _blocks(self) -> SeriesBlocks:
        return SeriesBlocks(self.series)

    def kernels(self, values: Vector) -> Kernels:
        return Kernels(*self._bind(values, self._blocks.bind()))

    @cached_property
    def _evaluator(self) -> tuple[BoundSeries, Density]:
        bound = self.series.bind()
        return bound, self._bind(np.zeros(0), bound.data)[0]

    def draw_animals(self, values: Vector, rng: Generator) -> Vector:
        """N by cell, from its posterior at these values."""
        bound, likelihood = self._evaluator
        likelihood(values)
        bound.states(rng, bound.data.drawn)
        return bound.data.drawn[: bound.data.cells].copy()

    def warnings(self, trace: Draws) -> list[str]:
        found: list[str] = [] if self.series.counts.any() else [ALL_COUNTS_ZERO]
        return found + self.inexact_sums(self.parameters.some_values(trace, _DRAWS_CHECKED))

    def inexact_sums(self, draws: list[Vector]) -> list[Finding]:
        """A warning, if at any of these values a sum over N was cut short."""
        bound, likelihood = self._evaluator
        doubts = bound.doubts
        for values in draws:
            likelihood(values)
        if bound.doubts == doubts:
            return []
        text = (
            "At some draws, abundance ranged too widely to be summed exactly, so the results are "
            "approximate. Give abundance or detection a firmer prior."
        )
        return [Finding("sum_inexact", text)]


class OpenSites(CountModel):
    """Sites that are counted over periods. A step takes a site from one period to the next."""

    largest_unconfirmed_count = 2500  # beyond any year that was typed in the wrong column

    def __init__(self, study: Study, with_periods: list[Table], counted: Study | None = None) -> None:
        """counted is the study with one count for each survey, if its own table has more."""
        super().__init__(study)
        self.periods = Periods(study, with_periods, self.options.forecast)
        self.surveys = surveys = Surveys(counted or study, self.periods.labels)
        if self.periods.surveyed < 2:
            raise surveys.table.error(
                0, "period", "all rows are of one period, so nothing shows change. Use the model nmixture."
            )
        self.present = self.periods.lifetimes(surveys.sites)
        self.refuse_outside_lifetimes(np.isfinite(surveys.counts), "count")
        self.counts, self.unit_of = surveys.counts[surveys.made], surveys.unit[surveys.made]
        # Each step by the unit that it leaves.
        self.steps = np.flatnonzero(self.present & np.pad(self.present[:, 1:], ((0, 0), (0, 1))))
        if not self.steps.size:
            raise study.error(
                "data.sites", "no site lasts two periods. Correct first_period and last_period."
            )
        self.step_site, self.step_period = np.divmod(self.steps, self.present.shape[1])
        self.gaps = self.periods.gaps[self.step_period]
        self.starts = np.arange(len(surveys.sites)) * self.present.shape[1] + self.present.argmax(axis=1)

    def likelihood_cost(self, values: Vector) -> float:
        """The sums over N grow with the animals at a site: those expected, or those that the counts imply."""
        rates, animals = self.parameters.rates, _FEW_ANIMALS
        for name in ("abundance", "recruitment", "immigration"):
            if name in rates and rates[name].of(values).size:
                animals = max(animals, np.exp(rates[name].of(values)).mean())
        if "detection" in rates and rates["detection"].link == "logit":
            detection = rates["detection"].inverse_link(rates["detection"].of(values)).mean()
            animals = max(animals, self.counts.mean() / detection)
        return float(animals)

    def refuse_outside_lifetimes(self, filled: Mask, column: str) -> None:
        message = (
            "this lies outside the site's first_period and last_period. Correct those, or empty the cell."
        )
        self.surveys.table.refuse(filled & ~self.present.flat[self.surveys.unit], column, message)

    def name_units(self, units: Integers) -> str:
        names = "; ".join(map(self.surveys.name_unit, units[:_UNITS_NAMED]))
        return f"{names} and elsewhere" if units.size > _UNITS_NAMED else names

    def declare(self, totals: dict[str, str], by_site: dict[str, str], with_steps: bool) -> None:
        """The variables, from their descriptions. survivors and recruits follow those by site."""
        sites, periods = self.surveys.sites, self.periods.labels
        small = self.counts.max() < _NARROW_COUNT and len(periods) <= self.periods.surveyed + _NARROW_FORECAST
        dtype: Literal["int32", "int64"] = "int32" if small else "int64"
        self.ceiling = 2.0**31 - 1 if small else 1e18
        numbers = self.present.size * (len(by_site) + 2 if with_steps else len(by_site))
        if numbers > MOST_STORED_WHOLE:
            self.field_stride = field_stride_for(2 * numbers)
        self.variables = [Variable(name, {"period": periods}, "int64", text) for name, text in totals.items()]
        steps = {
            "survivors": "animals that stayed from the period before",
            "recruits": "animals that are new",
        }
        for name, text in (by_site | steps if with_steps else by_site).items():
            axis = {"later_period": periods[1:]} if name in steps else {"period": periods}
            whole = (numbers if name in steps else self.present.size * len(by_site)) <= MOST_STORED_WHOLE
            dimensions: dict[str, Sequence[str]] = {"site": sites, **axis}
            self.variables.append(
                Variable(name, dimensions, dtype, text, False, "posterior" if whole else "fields")
            )

    def by_step(self, rate: Vector | float) -> Matrix:
        """A rate of the steps, placed at the (site, period) that each reaches."""
        placed = np.zeros(self.present.shape)
        placed.flat[self.steps + 1] = rate
        return placed

    def describe(self) -> list[str]:
        partial = int((~self.present.all(axis=1)).sum())
        facts = [*self.surveys.describe(), *self.periods.describe()]
        if partial:
            facts.append(
                f"{partial:,} sites form late or dissolve early, and hold no animals outside those periods"
            )
        return facts

    def site_terms(self, values: Vector) -> Vector:
        """Each site's log-likelihood of its counts."""
        bound, likelihood = self._evaluator
        if not np.isfinite(likelihood(values)):
            return np.full(len(self.present), -np.inf)
        logits = bound.data.inputs[-1 - self.series.counts.size : -1]
        site = self.series.unit // self.present.shape[1]
        of_counts = np.bincount(site, self.series.counts * logits, len(self.present))
        return bound.terms[self.series.first_cell] + of_counts

    @cached_property
    def _labels(self) -> tuple[list[str], list[str]]:
        surveys = self.surveys
        counted = np.unique(surveys.period[surveys.made])
        return surveys.name_visits(), [f"period {self.periods.labels[t]}" for t in counted]

    def count_checks(self, expected: Vector, replicated: Vector) -> list[Replicate]:
        period = self.surveys.period[self.surveys.made]
        totals = [
            np.bincount(period, counts)[np.unique(period)].astype(float)
            for counts in (self.counts, expected, replicated)
        ]
        return [
            Replicate(
                "counts",
                self.counts,
                expected,
                replicated,
                labels=self._labels[0],
                source=self.surveys.source,
            ),
            Replicate("period totals", totals[0], totals[1], totals[2], labels=self._labels[1]),
        ]

    def totals_to_check(self) -> list[Total]:
        return [seen_at_sites(self.series.largest, self.unit_of)]

    def largest_counts(self) -> list[tuple[str, float]]:
        totals = self.series.largest.sum(axis=0)
        return [
            (self.periods.labels[t], totals[t]) for t in np.unique(self.surveys.period[self.surveys.made])
        ]
