"""Histories cut into segments, each from a release to the next encounter or to the end of the study."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mcmc_engine.inputs.table import Integers, Mask, Vector
from mcmc_engine.kernels.hmm import multistate
from mcmc_engine.parts.distinct import distinct_rows
from mcmc_engine.surveys.histories import Histories


@dataclass
class Releases:
    """One for each time that a record's animals were released, with what became of them."""

    record: Integers
    period: Integers
    state: Integers
    is_first: Mask  # at marking
    ending: Integers  # multistate.CAUGHT, RECOVERED or NEVER_MET
    stop: Integers  # the period that ends the segment's last interval
    end_state: Integers  # 0 unless it was caught
    animals: Vector

    @classmethod
    def of(cls, histories: Histories) -> "Releases":
        record, period = np.nonzero(histories.seen_in)
        state, final = histories.state_in[record, period].astype(np.int64), histories.seen_in.shape[1] - 1
        is_caught = np.append(np.diff(record) == 0, False)
        recovered = histories.recovered[record]
        kinds = [is_caught, recovered >= 0]
        columns = (
            record,
            period,
            state,
            ~np.roll(is_caught, 1),
            np.select(kinds, [multistate.CAUGHT, multistate.RECOVERED], multistate.NEVER_MET),
            np.select(kinds, [np.roll(period, -1), recovered + 1], final),
            np.where(is_caught, np.roll(state, -1), 0),
            histories.frequency[record],
        )
        is_released = is_caught | (~histories.lost[record] & (period < final))
        return cls(*(column[is_released] for column in columns))

    def pooled(self, profiles: Integers) -> tuple[multistate.Segments, Integers]:
        """The distinct segments, and each release's place among them. profiles is (records, 4)."""
        stratum = distinct_rows(profiles)[1][self.record]
        ends = np.column_stack([stratum, self.stop, self.ending, self.end_state])
        examples, segment = distinct_rows(np.column_stack([ends, self.period, self.state]))
        # The segments are sorted, so each pass begins with its earliest release.
        first = np.flatnonzero(np.append(True, np.diff(ends[examples], axis=0).any(axis=1)))
        earliest = examples[first]
        passes = np.column_stack([profiles[self.record[earliest]], self.period[earliest], ends[earliest, 1:]])
        indices = partial(np.ascontiguousarray, dtype=np.uint32)
        segments = multistate.Segments(
            indices(passes),
            indices(np.append(first, examples.size)),
            indices(self.period[examples]),
            indices(self.state[examples]),
            np.bincount(segment, self.animals).astype(float),
        )
        return segments, segment
