"""Sites as hidden chains of counts, laid out for the kernels of `kernels.hmm.open_counts`."""

import math
from dataclasses import dataclass

import numpy as np

from mcmc_engine.inputs.table import Mask
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector
from mcmc_engine.kernels.compiler.simd import WIDTH, aligned
from mcmc_engine.kernels.hmm.open_counts import batched, windows
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts.binding import SeriesData
from mcmc_engine.kernels.hmm.open_counts.draws import Drawing, draw_states
from mcmc_engine.kernels.hmm.open_counts.likelihood import Summing, Visits, log_likelihood
from mcmc_engine.kernels.hmm.open_counts.lineages import MOST_MARKED
from mcmc_engine.kernels.hmm.open_counts.moments import MOMENT_PLANES
from mcmc_engine.kernels.hmm.open_counts.pmf import log_factorials
from mcmc_engine.parts.lineage_plan import plan_lineages


@dataclass
class BoundSeries:
    """One set of scratch arrays. `data` is what a model's kernels hold."""

    likelihood: Density
    states: Recorder
    data: SeriesData

    @property
    def terms(self) -> Vector:
        """By cell, from the last likelihood: in a site's first, its term without Σ y logit p."""
        return self.likelihood.data.batches.cells[c.TERM].ravel()

    @property
    def doubts(self) -> int:
        """How many sums so far were cut short."""
        return int(self.likelihood.data.large.doubts[0])


class CountSeries:
    """present (sites, periods) marks each site's run of periods. A unit is site × periods + period.

    unit and counts describe the visits made, and removed (sites, periods) holds R.
    """

    def __init__(
        self,
        present: Mask,
        unit: Integers,
        counts: Vector,
        form: int,
        initial: int,
        removed: Matrix | None = None,
    ) -> None:
        self.present, self.unit, self.counts = present.astype(bool), unit, counts
        self.form, self.initial = form, initial
        self.removed = np.zeros(present.shape) if removed is None else removed
        self.largest = np.zeros(present.shape)
        np.maximum.at(self.largest.reshape(-1), unit, counts)
        sites, periods = present.shape
        self.first_period = present.argmax(axis=1)
        age = np.arange(periods) - self.first_period[:, None]
        informed = (np.bincount(unit, minlength=present.size).reshape(present.shape) > 0) | (self.removed > 0)

        # Sites of like size share a batch, since its largest sets the cost.
        place = np.argsort(np.argsort(-(self.largest + self.removed).max(axis=1), kind="stable"))
        self._length, self._observed = np.zeros((2, -(-sites // WIDTH), WIDTH), np.int64)
        self._length.flat[place] = present.sum(axis=1)
        self._observed.flat[place] = np.where(informed, age, 0).max(axis=1) + 1
        self._first_row = np.append(0, np.cumsum(self._length.max(axis=1)))
        self.rows = int(self._first_row[-1])
        cell = (self._first_row[place // WIDTH, None] + age) * WIDTH + place[:, None] % WIDTH
        self.cell = np.where(present, cell, -1)
        self.first_cell = self.cell[np.arange(sites), self.first_period]

    def _positive_counts(self) -> tuple[Integers, Matrix]:
        cell, counts = self.cell.flat[self.unit[self.counts > 0]], self.counts[self.counts > 0]
        order = np.lexsort([counts, cell])
        cell, counts = cell[order], counts[order]
        depth = np.bincount(cell, minlength=self.rows * WIDTH).reshape(-1, WIDTH).max(axis=1)
        first = np.append(0, np.cumsum(depth))
        padded = aligned(first[-1], WIDTH)
        padded[first[cell // WIDTH] + np.arange(cell.size) - np.searchsorted(cell, cell), cell % WIDTH] = (
            counts
        )
        return first, padded

    def _cells(self) -> Matrix:
        cells, log_gamma = aligned(c.PLANES, self.rows, WIDTH), np.vectorize(math.lgamma, otypes=[float])
        cells[c.LEAST].flat[self.cell[self.present]] = self.largest[self.present]
        cells[c.REMOVED].flat[self.cell[self.present]] = self.removed[self.present]
        most = self.largest.flat[self.unit]
        partial = (self.counts > 0) & (self.counts < most)
        most, counts = most[partial], self.counts[partial]
        ways = log_gamma(most + 1) - log_gamma(counts + 1) - log_gamma(most - counts + 1)
        np.add.at(cells[c.WAYS].reshape(-1), self.cell.flat[self.unit[partial]], ways)
        return cells

    def _messages(self, inputs: int) -> c.Messages:
        batches, room = len(self._length), max(2 * c.MOST_NODES, batched.DEPTH)
        return c.Messages(
            np.full(inputs, np.nan),
            np.zeros((batches, WIDTH), np.int64),
            np.zeros(self.rows, np.int64),
            np.zeros(self.rows, np.int64),
            np.zeros((2, 3, self.rows, WIDTH)),
            aligned(self.rows, WIDTH),
            aligned(batches, WIDTH),
            aligned(int(self._observed.max(axis=1).sum()) * room, WIDTH),
        )

    def bind(
        self, most_states: int = c.MOST_STATES, most_marked: int = MOST_MARKED, inputs: Vector | None = None
    ) -> BoundSeries:
        """A site that needs more states than that, and has more counts than that, is summed over windows.

        inputs is the vector that the likelihood will be called with, if that exists already.
        """
        size, longest, visits = c.RATES * self.rows * WIDTH, int(self._observed.max()), self.counts.size
        scores = aligned(size + visits + 1)
        inputs = aligned(scores.size) if inputs is None else inputs
        batches = c.Batches(
            self.form,
            self.initial,
            self._first_row,
            self._observed,
            self._length,
            *self._positive_counts(),
            self._cells(),
            inputs[:size].reshape(c.RATES, self.rows, WIDTH),
            inputs[-1:],
            log_factorials(),
        )
        small = batched.Work(
            aligned(batched.WORK_PLANES, longest, batched.DEPTH, WIDTH),
            aligned(batched.SPARE_PLANES, batched.DEPTH, WIDTH),
            aligned(longest, WIDTH),
            np.zeros(longest, np.int64),
            np.zeros(longest, np.int64),
            1 / np.arange(1.0, batched.DEPTH + 1),
            most_states,
        )
        large = windows.Work(
            np.zeros((longest, windows.PLAN_COLUMNS)),
            aligned(windows.LINES, longest, c.MOST_NODES + WIDTH),
            aligned(2, longest * c.MOST_NODES**2),
            aligned(3, windows.MOST_TERMS),
            np.zeros(1),
        )
        kept, in_use = (self._messages(inputs.size), self._messages(inputs.size)), np.zeros(1, np.int64)
        made = Visits(self.cell.flat[self.unit], np.ascontiguousarray(self.counts, float), aligned(2, visits))
        moment_work = aligned(MOMENT_PLANES, longest, WIDTH)
        lineages = plan_lineages(batches, most_marked)
        summing = Summing(batches, made, moment_work, small, large, lineages, kept, in_use)
        likelihood = Density(log_likelihood, summing)
        lines = aligned(3, c.MOST_NODES)
        drawing = Drawing(
            likelihood.handle, inputs, batches, kept, in_use, lineages, small.spare, small.inverses, lines
        )
        states = Recorder(draw_states, drawing)
        data = SeriesData(
            likelihood.handle,
            states.handle,
            self.rows * WIDTH,
            self.cell,
            inputs,
            scores,
            aligned(2 * self.rows * WIDTH),
        )
        return BoundSeries(likelihood, states, data)
