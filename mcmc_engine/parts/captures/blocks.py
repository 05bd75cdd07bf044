"""The passes over many animals' segments, as a sum over blocks that spare cores can share."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from mcmc_engine.inputs.table import Integers
from mcmc_engine.kernels.captures.chances import Indices
from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.hmm import multistate
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parts.blocks import Blocks, count_blocks
from mcmc_engine.parts.captures.tables import ChanceTable, MarkedRates, TransitionTable

_MICROSECONDS_A_STEP = 0.006  # of a pass, for one interval and one pair of states, with its gradient


def bind_passes(segments: multistate.Segments, rates: MarkedRates) -> multistate.MultistateData:
    """With fresh scratch."""
    return multistate.MultistateData(
        segments,
        rates.survival.bind(),
        rates.transitions.bind(),
        rates.recapture.bind(),
        rates.reporting.bind(),
        np.zeros(segments.animals.size),
        *np.zeros((3, rates.intervals + 1, rates.states)),
    )


class PassBlocks:
    """Each block has a stretch of the passes, and only those rows of the rates that they read."""

    def __init__(self, segments: multistate.Segments, rates: MarkedRates) -> None:
        passes, self._parts = segments.passes, [(segments, rates)]
        steps = np.cumsum(passes[:, multistate.STOP] - passes[:, multistate.FIRST], dtype=np.int64)
        count = count_blocks(_MICROSECONDS_A_STEP * steps.max(initial=0) * rates.states**2, len(passes))
        if count > 1:
            ends = np.searchsorted(steps, steps[-1] * np.arange(1, count) // count)
            cuts = np.unique([0, *ends, len(passes)])
            blocks = [_block(segments, rates, start, stop) for start, stop in pairwise(cuts)]
            self._parts = [(own, own_rates) for own, own_rates, _ in blocks]
            self._blocks = Blocks([slots for _, _, slots in blocks])

    def bind(self) -> Density:
        parts = [Density(multistate.log_likelihood, bind_passes(*part)) for part in self._parts]
        return parts[0] if len(parts) == 1 else self._blocks.bind(lambda block, _: parts[block])


def _block(
    segments: multistate.Segments, rates: MarkedRates, start: int, stop: int
) -> tuple[multistate.Segments, MarkedRates, Integers]:
    """Those passes and their rates, with the slot in the values of each logit that these read."""
    passes, profiles = segments.passes[start:stop].copy(), {}
    for column in (multistate.SURVIVAL, multistate.TRANSITION, multistate.RECAPTURE, multistate.REPORTING):
        profiles[column], passes[:, column] = np.unique(passes[:, column], return_inverse=True)
    slots: list[Integers] = []
    own_rates = MarkedRates(
        _own_chances(rates.survival, profiles[multistate.SURVIVAL], slots),
        _own_transitions(rates.transitions, profiles[multistate.TRANSITION], slots),
        _own_chances(rates.recapture, profiles[multistate.RECAPTURE], slots),
        _own_chances(rates.reporting, profiles[multistate.REPORTING], slots),
    )
    first = segments.first_of_pass[start : stop + 1]
    own = slice(first[0], first[-1])
    by_segment = segments.period[own], segments.state[own], segments.animals[own]
    return multistate.Segments(passes, first - first[0], *by_segment), own_rates, np.concatenate(slots)


def _own_chances(table: ChanceTable, profiles: Indices, slots: list[Integers]) -> ChanceTable:
    """The table for these profiles alone. Its logits follow those in `slots`, to which they are added."""
    rows, start = table.rows[profiles], sum(map(len, slots))
    read = np.unique(rows[rows < table.size]).astype(np.int64)
    slots.append(table.logits.start + read)
    return replace(
        table,
        logits=Span(start, start + read.size),
        rows=np.searchsorted(read, rows).astype(np.uint32),
        durations=table.durations[read] if table.durations.size else table.durations,
    )


def _own_transitions(table: TransitionTable, profiles: Indices, slots: list[Integers]) -> TransitionTable:
    """The same for the moves between states."""
    matrix_of, start = table.matrix_of[profiles], sum(map(len, slots))
    matrices = np.unique(matrix_of)
    logits = table.slots[matrices]
    read = np.unique(logits[logits >= 0])
    slots.append(read)
    return replace(
        table,
        matrix_of=np.searchsorted(matrices, matrix_of).astype(np.uint32),
        slots=np.where(logits >= 0, start + np.searchsorted(read, logits), -1),
    )
