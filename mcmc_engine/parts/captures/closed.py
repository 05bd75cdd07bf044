"""Captures in a closed population, and its size."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.table import Integers, Mask
from mcmc_engine.kernels.captures import closed as kernels
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Array, Generator, Vector
from mcmc_engine.parts.base import Part
from mcmc_engine.parts.captures.closed_checks import ClosedChecks
from mcmc_engine.parts.captures.heterogeneity import Heterogeneity
from mcmc_engine.parts.captures.rates import RateRows
from mcmc_engine.parts.captures.simulation import Encounters, draw_until_caught, with_groups
from mcmc_engine.parts.captures.tables import ChanceTable
from mcmc_engine.parts.distinct import distinct_rows
from mcmc_engine.parts.results import Replicate, Total
from mcmc_engine.surveys.histories import Histories
from mcmc_engine.variables import Draws, Observed, Variable

_RUNAWAY_RATIO = 5.0  # of the upper limit of abundance to its median


class ClosedPopulation(Part):
    """Detection's variants are before and after a first capture. The pointwise likelihood is by record."""

    def __init__(self, histories: Histories, detection: RateRows, heterogeneity: Heterogeneity) -> None:
        self._histories, self._heterogeneity, self._labels = histories, heterogeneity, detection.labels
        self._detection = ChanceTable.of(detection, histories.searched)
        self._examples, self._stratum = distinct_rows(
            np.column_stack([self._detection.profile, histories.groups.codes])
        )
        self._animals = np.bincount(self._stratum, histories.frequency).astype(float)
        self._groups = histories.groups.levels if histories.has_groups else []
        variables = [Variable("abundance", {}, "int64", "animals in the population, caught or not")]
        if self._groups:
            meaning = "animals in each group, caught or not"
            variables.append(Variable("abundance_by_group", {"group": self._groups}, "int64", meaning))
        self.variables = variables + heterogeneity.variables
        self.observed = [Observed("captures", "capture_occasion", histories.frequency @ histories.seen)]

    @cached_property
    def _rows_met(self) -> Integers:
        """(records, occasions): the row of detection that applied, or the one whose chance is 0."""
        histories, table = self._histories, self._detection
        occasion = np.arange(histories.seen.shape[1])
        is_marked = occasion > histories.seen.argmax(axis=1)[:, None]
        rows = table.rows[table.profile[:, None], occasion, is_marked.astype(np.int8)]
        return np.where(occasion > histories.last_survey[:, None], table.size, rows)

    @cached_property
    def _pooled(self) -> tuple[kernels.Exposures, kernels.Patterns, kernels.Strata, Integers]:
        """What the kernel reads, and each record's pattern."""
        histories, table = self._histories, self._detection
        never_caught = table.rows[table.profile[self._examples], :, 0]
        candidates = np.sort(np.vstack([never_caught, self._rows_met]), axis=1)
        examples, exposure = distinct_rows(candidates)
        holder, at = np.nonzero(candidates[examples] < table.size)
        keys, times = np.unique(holder * table.size + candidates[examples[holder], at], return_counts=True)
        holder, rows = np.divmod(keys, table.size)
        exposures = kernels.Exposures(
            np.searchsorted(holder, np.arange(examples.size + 1)), rows, times.astype(float)
        )
        of_strata, of_records = np.split(exposure, [self._examples.size])
        captures = histories.seen.sum(axis=1)
        examples, pattern = distinct_rows(np.column_stack([of_records, captures]))
        patterns = kernels.Patterns(
            of_records[examples],
            captures[examples].astype(float),
            np.bincount(pattern, histories.frequency).astype(float),
        )
        strata = kernels.Strata(of_strata, histories.groups.codes[self._examples], self._animals)
        return exposures, patterns, strata, pattern

    def _data(self) -> kernels.ClosedData:
        """With fresh scratch. Pages that only the finest quadrature would use are never touched."""
        (exposures, patterns, strata, _), seen = self._pooled, self._histories.seen
        nodes, rows = self._heterogeneity.most_nodes, self._detection.size
        captures = np.bincount(self._rows_met[seen], self._histories.frequency[np.nonzero(seen)[0]], rows)
        by_node, by_row = np.zeros((6, nodes)), np.zeros((2, rows * nodes))
        by_exposure = np.zeros((2, (exposures.first.size - 1) * nodes))
        scratch = (
            *by_node,
            *by_row,
            *by_exposure,
            np.zeros(patterns.animals.size),
            np.zeros(strata.animals.size),
        )
        return kernels.ClosedData(
            self._detection.logits,
            self._heterogeneity.nodes(),
            exposures,
            patterns,
            strata,
            captures.astype(float),
            *scratch,
        )

    def bind(self, values: Vector) -> tuple[Density, Recorder]:
        data = self._data()
        states = kernels.ClosedStates(data, values, len(self._groups))
        return Density(kernels.log_likelihood, data), Recorder(kernels.record_abundance, states)

    @cached_property
    def _evaluator(self) -> Density:
        return Density(kernels.log_likelihood, self._data())

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        self._evaluator(values)
        data, logits = self._evaluator.data, np.append(values[slice(*self._detection.logits)], 0.0)
        caught = (logits[self._rows_met] * self._histories.seen).sum(axis=1)
        return caught + data.pattern_terms[self._pooled[3]] - np.log(data.ever_caught)[self._stratum]

    def _logits(self, values: Vector) -> Array:
        """(strata, occasions, 2), before any shift."""
        table = self._detection
        return np.append(values[slice(*table.logits)], -np.inf)[table.rows[table.profile[self._examples]]]

    @cached_property
    def _checks(self) -> ClosedChecks:
        return ClosedChecks(self._histories, self._labels, self._animals)

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        return self._checks.replicate(self._logits(values), *self._heterogeneity.classes_at(values), rng)

    def draw_encounters(self, values: Vector, rng: Generator) -> tuple[Encounters, dict[str, Any]]:
        """A new population in which as many animals are caught as were, and its true size."""
        histories, logits = self._histories, self._logits(values)
        abundance = np.zeros(len(histories.groups.levels), np.int64)

        def draw_animals(records: Integers) -> Mask:
            np.add.at(abundance, histories.groups.codes[records], 1)
            own = logits[self._stratum[records]]
            own += self._heterogeneity.draw_shifts(values, records.size, rng)[:, None, None]
            unmarked, marked = np.moveaxis(rng.logistic(size=own.shape) < own, 2, 0)
            return np.where(np.cumsum(unmarked, axis=1) > unmarked, marked, unmarked)

        record, seen = draw_until_caught(histories, draw_animals)
        return Encounters(record, seen), with_groups(histories, {"abundance": abundance})

    def totals_to_check(self) -> list[Total]:
        return [Total("abundance", self._animals.sum(keepdims=True), "the animals caught were")]

    def warnings(self, trace: Draws) -> list[str]:
        found: list[str] = list(self._heterogeneity.warnings(trace))
        caught, draws = self._animals.sum(), trace["abundance"].values
        if np.quantile(draws, 0.975) > _RUNAWAY_RATIO * np.median(draws):
            text = (
                f"The {caught:,.0f} animals caught set no firm upper limit on abundance, so its mean and its "
                "upper tail come from the priors. Report its median and lower limit, or simplify detection."
            )
            found.append(Finding("abundance_unbounded", text))
        return found
