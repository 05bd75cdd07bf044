"""Sites as hidden chains of counts, laid out for the kernels of `kernels.hmm.open_counts`."""

from dataclasses import dataclass

import numpy as np

from mcmc_engine.inputs.table import Mask
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Array, Integers, Matrix, Vector
from mcmc_engine.kernels.compiler.simd import WIDTH, aligned
from mcmc_engine.kernels.hmm.open_counts import batched, poisson_steps, windows
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts.binding import SeriesData
from mcmc_engine.kernels.hmm.open_counts.draws import Drawing, draw_states
from mcmc_engine.kernels.hmm.open_counts.likelihood import Summing, log_likelihood
from mcmc_engine.kernels.hmm.open_counts.lineages import MOST_MARKED
from mcmc_engine.kernels.hmm.open_counts.moments import MOMENT_PLANES
from mcmc_engine.kernels.hmm.open_counts.pmf import log_factorials
from mcmc_engine.kernels.hmm.open_counts.visits import Visits
from mcmc_engine.kernels.hmm.open_counts.window_draws import draw_windows
from mcmc_engine.kernels.hmm.open_counts.window_sums import sum_windows
from mcmc_engine.kernels.late_linking import already_linked, bind_late
from mcmc_engine.parts.factorials import log_binomials
from mcmc_engine.parts.lineage_plan import plan_lineages


@dataclass
class BoundSeries:
    """One set of scratch arrays. `data` is what a model's kernels hold."""

    likelihood: Density
    states: Recorder
    data: SeriesData
    windowing: windows.Windows

    @property
    def terms(self) -> Vector:
        """By cell, from the last likelihood: in a site's first, its term without Σ y logit p."""
        return self.likelihood.data.batches.cells[c.TERM].ravel()

    @property
    def doubts(self) -> int:
        """How many sums so far were cut short."""
        return int(self.windowing.work.doubts[0])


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
        usual = (self.largest + self.removed).sum(axis=1) / np.maximum(informed.sum(axis=1), 1)
        place = np.argsort(np.argsort(-usual, kind="stable"))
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
        cells = aligned(c.PLANES, self.rows, WIDTH)
        cells[c.LEAST].flat[self.cell[self.present]] = self.largest[self.present]
        cells[c.REMOVED].flat[self.cell[self.present]] = self.removed[self.present]
        most = self.largest.flat[self.unit]
        partial = (self.counts > 0) & (self.counts < most)
        most, counts = most[partial], self.counts[partial]
        ways = log_binomials(most, counts)
        np.add.at(cells[c.WAYS].reshape(-1), self.cell.flat[self.unit[partial]], ways)
        return cells

    def _messages(self, inputs: int) -> c.Messages:
        return c.Messages(
            np.full(inputs, np.nan),
            aligned(self.rows, WIDTH),
            np.zeros(self.rows, np.int64),
            np.zeros(self.rows, np.int64),
            aligned(int(self._observed.max(axis=1).sum()) * batched.DEPTH, WIDTH),
        )

    def _work_of_states(self, most_states: int) -> batched.Work:
        longest, states = int(self._observed.max()), np.arange(batched.DEPTH, dtype=float)
        return batched.Work(
            planes=aligned(batched.WORK_PLANES, longest, batched.DEPTH, WIDTH),
            spare=aligned(batched.SPARE_PLANES, batched.DEPTH, WIDTH),
            scales=aligned(longest, WIDTH),
            no_recruits=aligned(longest, WIDTH),
            sizes=np.zeros(longest, np.int64),
            lacking=np.zeros(longest, np.int64),
            source=np.zeros(longest, np.int64),
            inverses=1 / (states + 1),
            densities=np.log1p(states) if self.form == c.GOMPERTZ else states,
            coefficients=poisson_steps.coefficients(),
            most_states=most_states,
        )

    def _windows(self, batches: c.Batches, choices: c.Choices, moment_work: Array) -> windows.Windows:
        longest, variants = int(self._observed.max()), 2 if self.initial == c.ZERO_INFLATED else 1
        work = windows.Work(
            np.zeros((longest, windows.PLAN_COLUMNS)),
            aligned(windows.LINES, longest, c.MOST_NODES + WIDTH),
            aligned(2, longest * c.MOST_NODES**2),
            aligned(3, windows.MOST_TERMS),
            np.zeros(1),
        )
        return windows.Windows(
            batches,
            choices,
            work,
            moment_work,
            np.zeros((c.SLOTS, variants, 3, self.rows, WIDTH)),
            aligned(c.SLOTS, variants, self.rows, c.MOST_NODES, WIDTH),
            aligned(c.SLOTS, len(self._length), WIDTH),
        )

    def bind(
        self, most_states: int = c.MOST_STATES, most_marked: int = MOST_MARKED, inputs: Vector | None = None
    ) -> BoundSeries:
        """A site that needs more states than that, and has more counts than that, is summed over windows.

        inputs is the vector that the likelihood will be called with, if that exists already.
        """
        size, visits = c.RATES * self.rows * WIDTH, self.counts.size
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
        choices = c.Choices(np.zeros(2, np.int64), np.zeros((c.SLOTS, *self._length.shape), np.int64))
        work, moment_work = (
            self._work_of_states(most_states),
            aligned(MOMENT_PLANES, self._observed.max(), WIDTH),
        )
        lineages, windowing = (
            plan_lineages(batches, choices.cursor, most_marked),
            self._windows(batches, choices, moment_work),
        )
        window_plan = _plan_windows(windowing, is_last_resort=bool(lineages.takes[self._length > 0].all()))
        kept, in_use = (self._messages(inputs.size), self._messages(inputs.size)), np.zeros(1, np.int64)
        made = Visits(self.cell.flat[self.unit], np.ascontiguousarray(self.counts, float), aligned(visits))
        summing = Summing(batches, made, moment_work, work, choices, lineages, window_plan, kept, in_use)
        likelihood = Density(log_likelihood, summing)
        drawing = Drawing(
            likelihood.handle,
            inputs,
            batches,
            kept,
            in_use,
            choices,
            lineages,
            window_plan.draw,
            work.spare,
            work.inverses,
        )
        states, cells = Recorder(draw_states, drawing), self.rows * WIDTH
        data = SeriesData(
            likelihood.handle, states.handle, cells, self.cell, inputs, scores, aligned(2 * cells)
        )
        return BoundSeries(likelihood, states, data, windowing)


def _plan_windows(data: windows.Windows, is_last_resort: bool) -> c.WindowPlan:
    """Windows are slow to compile. As a last resort, they wait until the other methods overflow."""

    def bind() -> tuple[int, int]:
        return Density(sum_windows, data).handle, Recorder(draw_windows, data).handle

    handles, link = bind_late(bind) if is_last_resort else (bind(), already_linked())
    return c.WindowPlan(*handles, link)
