"""Predictive checks of what becomes of released animals: the m-array, transients and trap response.

The last two pool the m-array's cells in the directions that tests 3.SR and 2.CT look in (Pradel et al. 2005),
but take their expectations from the fitted model. So a model that allows for either passes its check.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mcmc_engine.inputs.table import Integers, Vector
from mcmc_engine.kernels.compiler.jit import Generator, Matrix
from mcmc_engine.kernels.hmm import multistate
from mcmc_engine.kernels.hmm.multistate_fates import Batches, add_fates
from mcmc_engine.parts.captures.segments import Releases
from mcmc_engine.parts.captures.tables import MarkedRates
from mcmc_engine.parts.distinct import distinct_rows
from mcmc_engine.parts.results import Replicate
from mcmc_engine.surveys.histories import Histories

_GAPS = ("next caught in the following period", "next caught after 2 periods", "next caught after 3 or more")
_TRANSIENTS = (
    "Newly marked animals are met again at another rate than the model expects, as when some only pass "
    "through. Add since_marking_class to the formula of survival, in the model cjs."
)
_TRAP_RESPONSE = (
    "The times from one capture to the next do not fit. Animals may be trap-happy or trap-shy, differ in "
    "how easily they are caught, or stay away for a while. Try (1 | animal) in the formula of recapture, or "
    "an unobservable state, in the model cjs."
)


class MArrayChecks:
    """A cohort is the animals released in one period and state, either at marking or later.

    Its fates are, for each interval, a capture in each state and a recovery; and last, never to be met.
    """

    def __init__(
        self,
        histories: Histories,
        releases: Releases,
        rates: MarkedRates,
        data: multistate.MultistateData,
        size: int,
    ) -> None:
        """data is for its own use, and size is that of a values vector."""
        self._data, width = data, rates.states + 1
        fates = rates.intervals * width + 1
        keys = np.column_stack([releases.period, releases.state, releases.is_first])
        examples, cohort = distinct_rows(keys)
        period, state, is_first = keys[examples].T
        profiles = rates.profiles()[releases.record]
        examples, batch = distinct_rows(np.column_stack([profiles, cohort]))
        self._batches = Batches(
            profiles[examples],
            releases.period[examples],
            releases.state[examples],
            cohort[examples],
            np.bincount(batch, releases.animals).astype(float),
        )

        kind = np.where(releases.ending == multistate.RECOVERED, rates.states, releases.end_state)
        fate = np.where(releases.ending == multistate.NEVER_MET, -1, (releases.stop - 1) * width + kind)
        self._observed = np.zeros((period.size, fates))
        np.add.at(self._observed, (cohort, fate), releases.animals)

        # The cells that can occur at all. Over a long interval, a survival of ½ a unit would round to 0.
        by_interval = data._replace(survival=data.survival._replace(durations=np.zeros(0)))
        expected, fresh = np.zeros((2, *self._observed.shape))
        add_fates(np.random.default_rng(0), np.zeros(size), by_interval, self._batches, expected, fresh)
        self._cohorts, self._ends = np.nonzero(expected + self._observed)
        start, (stop, kind) = period[self._cohorts], np.divmod(self._ends, width)
        is_met = self._ends < fates - 1
        is_caught = is_met & (kind < rates.states)
        cells, cell = distinct_rows(np.column_stack([start, state[self._cohorts], self._ends]))
        names = _Names(histories)
        labels = [names.of(start[i], state[self._cohorts[i]], stop[i], kind[i], is_met[i]) for i in cells]
        self._m_array = cell, labels
        marked = ("marked before", "newly marked")
        labels = [f"{when}, {fate}" for when in marked for fate in ("never met again", "met again")]
        self._transients = 2 * is_first[self._cohorts] + is_met, labels
        self._gaps = np.where(is_caught, np.minimum(stop - start, len(_GAPS) - 1), -1), _GAPS

    def _expected_and_fresh(self, values: Vector, rng: Generator) -> tuple[Matrix, Matrix]:
        """Each is (cohorts, fates)."""
        expected, fresh = np.zeros((2, *self._observed.shape))
        add_fates(rng, values, self._data, self._batches, expected, fresh)
        return expected, fresh

    def replicate(self, values: Vector, rng: Generator) -> Iterator[Replicate]:
        counts = [
            table[self._cohorts, self._ends]
            for table in (self._observed, *self._expected_and_fresh(values, rng))
        ]

        def pooled(name: str, cell: Integers, labels: Sequence[str], **settings: Any) -> Replicate:
            observed, expected, fresh = (np.bincount(cell + 1, each)[1:].astype(float) for each in counts)
            return Replicate(name, observed, expected, fresh, labels=labels, **settings)

        yield pooled("m-array", *self._m_array)
        if np.unique(self._transients[0]).size == len(self._transients[1]):
            yield pooled("transients", *self._transients, statistic="chi_square", cure=_TRANSIENTS)
        if self._gaps[0].max() == len(_GAPS) - 1:
            yield pooled("trap response", *self._gaps, statistic="chi_square", cure=_TRAP_RESPONSE)


class _Names:
    def __init__(self, histories: Histories) -> None:
        self._axis = histories.schedule.axis
        self._states = [f", state {name}" for name in histories.state_names] or [""]

    def of(self, period: int, state: int, interval: int, kind: int, is_met: bool) -> str:
        """A cell of the m-array."""
        released = f"released in {self._axis.labels[period]}{self._states[state]}"
        if not is_met:
            return f"{released}, never met again"
        if kind == len(self._states):
            return f"{released}, found dead in {self._axis.intervals()[interval]}"
        return f"{released}, next caught in {self._axis.labels[interval + 1]}{self._states[kind]}"
