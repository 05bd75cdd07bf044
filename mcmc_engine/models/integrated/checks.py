"""Each table's pointwise likelihood, and its posterior predictive check."""

from functools import cached_property
from typing import Any

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.kernels.hmm.life_cycle.cycle import LOG_ROOT_TWO_PI
from mcmc_engine.models.integrated import simulation
from mcmc_engine.models.integrated.binding import Binding
from mcmc_engine.models.integrated.counts import Counts
from mcmc_engine.models.integrated.marks import Marks, frequencies
from mcmc_engine.models.integrated.nests import Tally
from mcmc_engine.models.integrated.plan import Plan
from mcmc_engine.models.integrated.rates import Demography, Lives
from mcmc_engine.parts.results import Replicate, Units

WIDE_REACH = 9.0


def _fate(marks: Marks, interval: int) -> str:
    return (
        "never met again" if interval == marks.searched.size else f"met in {marks.first_year + interval + 1}"
    )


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
        labels += [label for tally in demography.tallies.values() for label in tally.labels()]
        if demography.counts:
            labels += [f"count in {year}" for year in demography.counts.years[demography.counts.made]]
        marked = np.concatenate([np.zeros(0), *weights])
        return Units(
            "marked animal, row of nests or count",
            labels,
            np.append(marked, np.ones(len(labels) - marked.size)),
        )

    def pointwise(self, values: Vector, abundance: Any) -> Vector:
        """Given the drawn abundance, which makes the counts independent."""
        from scipy.special import xlogy

        demography, terms = self._demography, []
        for marks, lives in zip(demography.marks, demography.lives):
            release, fate = np.nonzero(marks.fates)
            chances = simulation.fate_chances(demography, marks, lives, values, abundance)
            logs = np.log(np.maximum(chances[lives.cohort[release], fate], 1e-300))
            if marks.name == "histories":
                logs = np.bincount(marks.row[release], logs, len(marks.table))[frequencies(marks.table) != 0]
            terms.append(logs)
        for name, tally in demography.tallies.items():
            rate = simulation.tally_rates(demography, name, tally.years, values, abundance)
            if name != "productivity":
                term = xlogy(tally.events, rate) + xlogy(tally.tries - tally.events, 1 - rate)
            else:
                normaliser = rate + np.log(-np.expm1(-rate)) if demography.never_empty else rate
                term = xlogy(tally.events, rate) - tally.tries * normaliser
            terms.append(tally.constants + term)
        if counts := demography.counts:
            terms.append(self._count_terms(counts, values, abundance))
        return np.concatenate(terms)

    def _count_terms(self, counts: Counts, values: Vector, abundance: Any) -> Vector:
        """Few animals are summed out: a count's density given the others makes steadier weights."""
        demography, observed = self._demography, counts.values[counts.made]
        visible = simulation.expected_counts(demography, values, np.ones(counts.years.size))[counts.made]
        if self._plan and self._binding.is_small and not self._binding.needs_exchange:
            plan, small = self._plan.filled(values).ravel(), self._wide_small.data
            self._wide_small(plan, np.zeros(plan.size))
            if np.array_equal(plan, small.solved):
                widths, states = small.widths[1:][counts.made], np.arange(small.widths.max())
                posterior = small.smoothed[1:, : states.size][counts.made] * (states < widths[:, None])
                with np.errstate(all="ignore"):
                    logs = self._log_counts(observed[:, None], visible[:, None] * states, values)
                    return -np.log(np.where(posterior > 0, np.exp(np.log(posterior) - logs), 0).sum(axis=1))
        return self._log_counts(observed, visible * abundance[: counts.years.size][counts.made], values)

    @cached_property
    def _wide_small(self) -> Density:
        return self._binding.usual_count_likelihood(WIDE_REACH)

    def _log_counts(self, counts: Vector, expected: Vector, values: Vector) -> Vector:
        from scipy.special import gammaln, xlogy

        if self._demography.noise is None:
            return xlogy(counts, expected) - expected - gammaln(counts + 1)
        sd, logged = self._demography.noise.of(values)[0], self._demography.options.observation == "lognormal"
        errors = np.log(counts / expected) if logged else counts - expected
        return -0.5 * (errors / sd) ** 2 - np.log(sd * counts if logged else sd) - LOG_ROOT_TWO_PI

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

    def replicate(self, values: Vector, abundance: Any, rng: Generator) -> list[Replicate]:
        demography, checks = self._demography, []
        for marks, lives, (possible, labels) in zip(demography.marks, demography.lives, self._cells):
            chances = simulation.fate_chances(demography, marks, lives, values, abundance)
            released = lives.fates.sum(axis=1)
            new = rng.multinomial(released.astype(np.int64), chances).astype(float)
            expected = released[:, None] * chances
            checks.append(
                Replicate(marks.name, lives.fates[possible], expected[possible], new[possible], labels=labels)
            )
        checks += [self._tally(tally, values, abundance, rng) for tally in demography.tallies.values()]
        if demography.counts:
            checks.append(self._counts(demography.counts, values, abundance, rng))
        return checks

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
    def _tally_labels(self) -> dict[str, list[str]]:
        return {name: tally.labels() for name, tally in self._demography.tallies.items()}

    def _tally(self, tally: Tally, values: Vector, abundance: Any, rng: Generator) -> Replicate:
        never_empty = self._demography.never_empty and tally.rate == "productivity"
        rates = simulation.tally_rates(self._demography, tally.rate, tally.years, values, abundance)
        new = simulation.draw_events(tally, tally.tries, rates, never_empty, rng)
        expected = tally.tries * simulation.mean_brood(rates, never_empty)
        return Replicate(tally.rate, tally.events, expected, new, labels=self._tally_labels[tally.rate])

    def _counts(self, counts: Counts, values: Vector, abundance: Any, rng: Generator) -> Replicate:
        demography, labels = self._demography, [str(year) for year in counts.years[counts.made]]
        expected = simulation.expected_counts(demography, values, abundance)[counts.made]
        arrays = [
            counts.values[counts.made],
            expected,
            simulation.draw_counts(demography, values, expected, rng),
        ]
        if demography.noise is None:
            return Replicate("counts", arrays[0], arrays[1], arrays[2], labels=labels)
        logged = demography.options.observation == "lognormal"
        observed, expected, new = np.log(arrays) if logged else arrays
        variance = np.full(expected.size, demography.noise.of(values)[0] ** 2)
        return Replicate(
            "log counts" if logged else "counts", observed, expected, new, "chi_square", variance, labels
        )
