"""Histories reduced to what the likelihood reads: counts of segments and exposures."""

import math
from dataclasses import dataclass

import numpy as np

from mcmc_engine.inputs.table import Integers, Mask, Vector
from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.robust_design import data as rd
from mcmc_engine.models.robust_design.population import Population
from mcmc_engine.parts.distinct import distinct_rows

_GAP = 64  # numbers between two scratch arrays: more than any SIMD loop reads at once


def lists_of(matrix: Integers) -> rd.Lists:
    """Each row's entries other than −1."""
    return rd.Lists(np.append(0, np.cumsum((matrix >= 0).sum(axis=1))), matrix[matrix >= 0])


def _transposed(lists: rd.Lists, size: int) -> rd.Lists:
    """For each of size items, the lists that hold it."""
    holders = np.repeat(np.arange(lists.first.size - 1), np.diff(lists.first))
    first = np.append(0, np.cumsum(np.bincount(lists.items, minlength=size)))
    return rd.Lists(first, holders[np.argsort(lists.items, kind="stable")])


def _scratch(*shapes: tuple[int, ...]) -> list[Vector]:
    """Arrays at fixed distances, since SIMD loops choose their order of summing by how near arrays lie."""
    ends = np.cumsum([_GAP + math.prod(shape) for shape in shapes])
    memory = np.zeros(ends[-1] + _GAP)
    return [memory[end - math.prod(shape) : end].reshape(shape) for end, shape in zip(ends, shapes)]


@dataclass
class _Records:
    """The histories and then, under full capture, each group's empty one."""

    stratum: Integers
    frequency: Vector
    seen: Mask
    seen_in: Mask
    released: Mask
    last_survey: Integers


def _records(population: Population) -> _Records:
    histories = population.histories
    unseen = (
        population.padded - histories.by_group(np.ones(len(histories))) if population.full else np.zeros(0)
    )
    rows = (0, unseen.size), (0, 0)
    return _Records(
        np.append(population.stratum, np.arange(unseen.size)),
        np.append(histories.frequency, unseen),
        np.pad(histories.seen, rows),
        np.pad(histories.seen_in, rows),
        np.append(~histories.lost, np.ones(unseen.size, bool)),
        np.append(histories.last_survey, np.zeros(unseen.size, np.int64)),
    )


class Pool:
    def __init__(self, population: Population) -> None:
        self._population, self._records = population, (records := _records(population))
        self.frequency, self.captures = records.frequency, records.seen.sum(axis=1)
        rows = self._detection_rows()
        self._caught = np.nonzero(records.seen)[0], rows[records.seen]
        exposures, self.missed, sat = self._exposures(rows)
        table, segment_factors, size = self._segments()
        # Each record's factors, with −1 for none.
        self.factors = np.hstack([segment_factors, np.where(sat >= 0, size + sat, -1)])
        holders = np.nonzero(self.factors >= 0)[0]
        counts = np.bincount(
            self.factors[self.factors >= 0], self.frequency[holders], size + exposures.first.size - 1
        ).astype(float)
        captures = np.bincount(
            self._caught[1], self.frequency[self._caught[0]], population.detection.rate.design.frame.size
        ).astype(float)
        self._first_capture = self.missed[records.stratum, records.seen_in.argmax(axis=1)]
        first_captures = np.zeros(0) if population.full else np.bincount(self._first_capture, self.frequency)
        examples, course = distinct_rows(population.move_slots.reshape(population.examples.size, -1))
        durations = np.append(1, population.schedule.durations)
        self.dynamics = rd.Dynamics(
            population.move_slots[examples], durations, population.rule, population.origin
        )
        segments = rd.Segments(table, course, self.missed, size)
        self.pooled = rd.Pooled(
            segments,
            exposures,
            _transposed(exposures, captures.size),
            self._runs(counts.size),
            counts,
            captures,
            np.flatnonzero(first_captures),
            first_captures[first_captures > 0].astype(float),
        )

    def _detection_rows(self) -> Integers:
        """(records, surveys): the row of detection that applies, or −1."""
        records, schedule = self._records, self._population.schedule
        earlier = np.cumsum(records.seen, axis=1, dtype=np.int32) - records.seen
        again = earlier > earlier[:, schedule.first_survey[schedule.period_of]]
        surveys = np.arange(schedule.period_of.size)
        rows = self._population.detection_rows[records.stratum[:, None], surveys, again.astype(np.int8)]
        return np.where(surveys > records.last_survey[:, None], -1, rows)

    def _exposures(self, rows: Integers) -> tuple[rd.Lists, Integers, Integers]:
        """The distinct exposures; by period, that of each stratum's missed animals, and each record's."""
        naive, seen_in = self._population.detection_rows[:, :, 0], self._records.seen_in
        missed, sat = np.zeros((len(naive), seen_in.shape[1]), np.int64), np.full(seen_in.shape, -1)
        lengths, items, count = [np.zeros(2, np.int64)], [], 1
        for t, stretch in enumerate(self._population.schedule.stretches()):
            candidates = np.vstack([naive[:, stretch], rows[seen_in[:, t], stretch]])
            examples, codes = distinct_rows(candidates)
            missed[:, t], sat[seen_in[:, t], t] = np.split(count + codes, [len(naive)])
            lists = lists_of(candidates[examples])
            lengths.append(np.diff(lists.first))
            items.append(lists.items)
            count += examples.size
        return rd.Lists(np.cumsum(np.concatenate(lengths)), np.concatenate(items)), missed, sat

    def _segments(self) -> tuple[Integers, Integers, int]:
        """The table of segments, each record's factors by the period that they end in, and their number."""
        records = self._records
        ends = np.column_stack([records.seen_in, records.released])
        record, end = np.nonzero(ends)
        start = np.where(np.append(True, np.diff(record) > 0), -1, np.roll(end, 1))
        if not self._population.full:
            record, start, end = (column[start >= 0] for column in (record, start, end))
        keys, segment = np.unique(records.stratum[record] * ends.shape[1] + end, return_inverse=True)
        stratum, last = np.divmod(keys, ends.shape[1])
        earliest = last.copy()
        np.minimum.at(earliest, segment, start)
        first = np.append(0, np.cumsum(last - earliest + 1))
        factors = np.full(ends.shape, -1)
        factors[record, end] = first[segment] + start - earliest[segment]
        return np.column_stack([stratum, earliest, last, first[:-1]]), factors, int(first[-1])

    def _runs(self, factors: int) -> rd.Runs:
        if self._population.heterogeneity.most_nodes == 1:
            none = lists_of(self.factors[:0])
            return rd.Runs(none, none, np.zeros(0), np.zeros(1, np.int64), np.zeros(0))
        examples, run = distinct_rows(np.column_stack([self.factors, self.captures // rd.LONGEST_RUN]))
        least, most = self.captures[examples], self.captures[examples]
        np.minimum.at(least, run, self.captures)
        np.maximum.at(most, run, self.captures)
        first = np.append(0, np.cumsum(most - least + 1))
        counts = np.bincount(first[run] + self.captures - least[run], self.frequency).astype(float)
        lists = lists_of(self.factors[examples])
        return rd.Runs(lists, _transposed(lists, factors), least.astype(float), first, counts)

    def data(self) -> rd.RobustData:
        """With fresh scratch. Pages that only the finest quadrature would use are never touched."""
        population, pooled = self._population, self.pooled
        nodes, courses, periods = population.heterogeneity.most_nodes, *self.dynamics.slots.shape[:2]
        work = rd.Work._make(
            _scratch(
                *[(courses, periods + 1, 5)] * 2,
                *[(nodes,)] * 4,
                (3, nodes),
                (rd.LONGEST_RUN * nodes,),
                *[(pooled.captures.size * nodes,)] * 2,
                *[(pooled.factor_counts.size * nodes,)] * 5,
                (pooled.runs.least_captures.size * nodes,),
                pooled.runs.counts.shape,
            )
        )
        detection = population.detection.rate.predictor
        return rd.RobustData(
            pooled, self.dynamics, population.heterogeneity.nodes(), population.beta, detection, work
        )

    def pointwise(self, values: Vector, likelihood: Density) -> Vector:
        """The log-likelihood of one animal of each record, from the factors that the whole one leaves."""
        likelihood(values)
        work, width = likelihood.data.work, self._population.heterogeneity.nodes_at(values)
        mass, shift = work.mass[:width], work.shift[:width]
        factors = work.log_factor[: self.pooled.factor_counts.size * width].reshape(-1, width)
        padded = np.vstack([factors, np.zeros(width)])
        terms = sum(
            (padded[column] for column in self.factors.T), np.log(mass) + np.outer(self.captures, shift)
        )
        logits = self._population.detection.rate.of(values)[self._caught[1]]
        total = np.logaddexp.reduce(terms, axis=1) + np.bincount(self._caught[0], logits, len(terms))
        if not self._population.full:
            total -= np.log(-np.expm1(factors[self.pooled.segments.size + self._first_capture]) @ mass)
        return total
