"""Each table's pointwise likelihood, and its posterior predictive check."""

import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.kernels.hmm.count_errors import LOG_ROOT_TWO_PI
from mcmc_engine.kernels.hmm.life_cycle.broods import pointwise_broods
from mcmc_engine.models.integrated import simulation
from mcmc_engine.models.integrated.binding import Binding
from mcmc_engine.models.integrated.broods import brood_rows, brood_variance
from mcmc_engine.models.integrated.counts import Counts, CountSeries
from mcmc_engine.models.integrated.demography import Demography
from mcmc_engine.models.integrated.lives import Lives
from mcmc_engine.models.integrated.marks import Marks, frequencies
from mcmc_engine.models.integrated.nests import BreedingRecords
from mcmc_engine.models.integrated.plan import Plan
from mcmc_engine.parts.results import Replicate, Units

WIDE_REACH = 9.0


def _fate(marks: Marks, interval: int) -> str:
    return (
        "never met again" if interval == marks.searched.size else f"met in {marks.first_year + interval + 1}"
    )


def _of(counts: Counts, series: CountSeries) -> str:
    return f" of {series.name}" if len(counts.series) > 1 else ""


def _log_counts(family: str, counts: Vector, expected: Vector, sd: Vector) -> Vector:
    from scipy.special import gammaln, xlogy

    if family == "poisson":
        return xlogy(counts, expected) - expected - gammaln(counts + 1)
    logged = family == "lognormal"
    errors = np.log(counts / expected) if logged else counts - expected
    return -0.5 * (errors / sd) ** 2 - np.log(sd * counts if logged else sd) - LOG_ROOT_TWO_PI


class Checks:
    def __init__(self, demography: Demography, plan: Plan | None, binding: Binding) -> None:
        self._demography, self._plan, self._binding = demography, plan, binding

    def units(self) -> Units:
        demography, labels, weights = self._demography, [], []
        for marks in demography.marks:
            places = [f"{marks.name}, {marks.table.unit} {line}" for line in marks.table.lines]
            if marks.name == "histories":
                frequency = np.abs(frequencies(marks.table))
                labels += [places[row] for row in np.flatnonzero(frequency)]
                weights.append(frequency[frequency > 0])
            else:
                labels += [f"{places[row]}, {_fate(marks, j)}" for row, j in zip(*np.nonzero(marks.fates))]
                weights.append(marks.fates[marks.fates > 0])
        labels += [label for records in demography.breeding_records.values() for label in records.labels()]
        if counts := demography.counts:
            for series in counts.series:
                labels += [f"count{_of(counts, series)} in {year}" for year in counts.years[series.made]]
        marked = np.concatenate([np.zeros(0), *weights])
        return Units(
            "marked animal, row of nests or count",
            labels,
            np.append(marked, np.ones(len(labels) - marked.size)),
        )

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        """Given the drawn abundance, which makes the counts independent."""
        from scipy.special import xlogy

        demography, terms = self._demography, []
        abundance = draw["abundance"] if demography.counts else None
        for marks, lives in zip(demography.marks, demography.lives):
            release, fate = np.nonzero(marks.fates)
            chances = simulation.fate_chances(demography, marks, lives, values, abundance)
            logs = np.log(np.maximum(chances[lives.cohort[release], fate], 1e-300))
            if marks.name == "histories":
                logs = np.bincount(marks.row[release], logs, len(marks.table))[frequencies(marks.table) != 0]
            terms.append(logs)
        for name, records in demography.breeding_records.items():
            rate = simulation.rates_in_rows(demography, name, records, values, abundance)
            if records.is_minimum is not None:
                term = np.zeros(records.rows.size)
                pointwise_broods(values, brood_rows(demography, records, merged=False), term)
            elif name != "productivity":
                term = xlogy(records.events, rate) + xlogy(records.tries - records.events, 1 - rate)
            else:
                normaliser = rate + np.log(-np.expm1(-rate)) if demography.never_empty else rate
                term = xlogy(records.events, rate) - records.tries * normaliser
            terms.append(records.constants + term)
        if counts := demography.counts:
            terms += [self._count_terms(series, values, draw) for series in counts.series]
        return np.concatenate([np.zeros(0), *terms])

    def _count_terms(self, series: CountSeries, values: Vector, draw: Mapping[str, Any]) -> Vector:
        """Few animals are summed out: a count's density given the others makes steadier weights."""
        demography, made = self._demography, series.made
        observed, sds = series.values[made], simulation.count_sds(demography, series, values)[made]
        if self._plan and self._binding.is_small and not self._binding.needs_exchange:
            plan, small = self._plan.filled(values).ravel(), self._wide_small.data
            self._wide_small(plan, np.zeros(plan.size))
            if np.array_equal(plan, small.solved):
                widths, states = small.widths[1:][made], np.arange(small.widths.max())
                posterior = small.smoothed[1:, : states.size][made] * (states < widths[:, None])
                expected = simulation.count_shares(demography, series, values)[made, None] * states
                with np.errstate(all="ignore"):
                    logs = _log_counts(series.family, observed[:, None], expected, sds[:, None])
                    return -np.log(np.where(posterior > 0, np.exp(np.log(posterior) - logs), 0).sum(axis=1))
        return _log_counts(
            series.family, observed, simulation.expected_counts(demography, series, values, draw)[made], sds
        )

    @cached_property
    def _wide_small(self) -> Density:
        return self._binding.usual_count_likelihood(WIDE_REACH)

    @cached_property
    def _wide(self) -> Density:
        return self._binding.count_likelihood(self._binding.population(WIDE_REACH))

    def summation_error(self, values: Vector) -> float:
        """How far the log-likelihood moves when its sums are made wider and finer."""
        assert self._plan is not None
        plan = self._plan.filled(values).ravel()
        wide = self._wide(plan)
        return abs(wide - self._usual(plan)) if np.isfinite(wide) else 0.0

    @cached_property
    def _usual(self) -> Density:
        return self._binding.usual_count_likelihood()

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        demography, checks = self._demography, []
        abundance = draw["abundance"] if demography.counts else None
        for marks, lives, (possible, labels) in zip(demography.marks, demography.lives, self._cells):
            chances = simulation.fate_chances(demography, marks, lives, values, abundance)
            released = lives.fates.sum(axis=1)
            new = rng.multinomial(released.astype(np.int64), chances).astype(float)
            expected = released[:, None] * chances
            checks.append(
                Replicate(marks.name, lives.fates[possible], expected[possible], new[possible], labels=labels)
            )
        checks += [
            self._breeding(records, values, abundance, rng)
            for records in demography.breeding_records.values()
        ]
        if counts := demography.counts:
            checks += [self._counts(counts, series, values, draw, rng) for series in counts.series]
        return [check for check in checks if check.observed.size]

    @cached_property
    def _cells(self) -> list[tuple[tuple[Integers, ...], list[str]]]:
        return [self._possible_cells(*pair) for pair in zip(self._demography.marks, self._demography.lives)]

    def _possible_cells(self, marks: Marks, lives: Lives) -> tuple[tuple[Integers, ...], list[str]]:
        possible = np.nonzero(np.column_stack([lives.at_large & marks.searched, lives.at_large.any(axis=1)]))
        groups, cohorts = self._demography.groups.labels.to_numpy(), []
        for cohort, start in enumerate(lives.at_large.argmax(axis=1)):
            who = [f"age {lives.age[cohort, start]}", *filter(None, groups[lives.group[cohort, 0]])]
            cohorts.append(f"released in {marks.first_year + start}, {', '.join(who)}")
        return possible, [f"{cohorts[cohort]}, {_fate(marks, j)}" for cohort, j in zip(*possible)]

    @cached_property
    def _breeding_labels(self) -> dict[str, list[str]]:
        return {name: records.labels() for name, records in self._demography.breeding_records.items()}

    def _breeding(
        self, records: BreedingRecords, values: Vector, abundance: Any, rng: Generator
    ) -> Replicate:
        """Rows that give only a minimum are left out."""
        demography, is_brood = self._demography, records.rate == "productivity"
        exact = np.ones(records.rows.size, bool) if records.is_minimum is None else ~records.is_minimum
        rates = simulation.rates_in_rows(demography, records.rate, records, values, abundance)[exact]
        tries, labels = (
            records.tries[exact],
            list(itertools.compress(self._breeding_labels[records.rate], exact)),
        )
        new = simulation.draw_events(demography, records.rate, tries, rates, values, rng)
        expected = tries * simulation.mean_brood(rates, is_brood and demography.never_empty)
        if not (is_brood and demography.brood_spread):
            return Replicate(records.rate, records.events[exact], expected, new, labels=labels)
        variance = brood_variance(demography, tries, expected, values)
        return Replicate(records.rate, records.events[exact], expected, new, "chi_square", variance, labels)

    def _counts(
        self, counts: Counts, series: CountSeries, values: Vector, draw: Mapping[str, Any], rng: Generator
    ) -> Replicate:
        demography, made = self._demography, series.made
        labels, name = list(map(str, counts.years[made])), f"counts{_of(counts, series)}"
        expected = simulation.expected_counts(demography, series, values, draw)
        new = simulation.draw_counts(demography, series, values, expected, rng)
        arrays = np.array([series.values, expected, new])[:, made]
        if series.family == "poisson":
            return Replicate(name, arrays[0], arrays[1], arrays[2], labels=labels)
        if series.family == "lognormal":
            name, arrays = f"log {name}", np.log(arrays)
        variance = simulation.count_sds(demography, series, values)[made] ** 2
        return Replicate(name, arrays[0], arrays[1], arrays[2], "chi_square", variance, labels)
