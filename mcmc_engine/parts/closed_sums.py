"""Counts of closed populations, laid out for the kernels of `kernels.hmm.closed_counts`."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.compiler.jit import Integers, Vector
from mcmc_engine.kernels.hmm.closed_counts import likelihood as closed
from mcmc_engine.kernels.hmm.closed_counts import short_sums
from mcmc_engine.kernels.hmm.closed_counts.long_sums import tabulate
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parts.blocks import Blocks, count_blocks

_TABULATED = 2000  # terms per root of the visits, past which a table costs more than it saves
_MICROSECONDS_A_RATE = 0.006  # of a unit or a visit, with its gradient


class ClosedInputs(NamedTuple):
    """Where the kernels find them in the values."""

    abundance: Span
    detection: Span
    dispersion: Span
    zero_inflation: Span


class ClosedSums:
    """unit_of, which is sorted, and counts describe the visits made. largest is each unit's largest count."""

    def __init__(self, unit_of: Integers, counts: Vector, largest: Vector) -> None:
        self.units, self.visits = largest.size, counts.size
        first_visit = np.searchsorted(unit_of, np.arange(self.units + 1))
        terms = (np.bincount(unit_of, counts, self.units) - largest + 1).astype(np.int64)
        terms[terms > _TABULATED * np.sqrt(np.diff(first_visit))] = 0
        is_short = (terms > 0) & (np.maximum(terms, largest) <= short_sums.MOST_TERMS)
        occupied = np.lexsort([-terms, ~is_short])
        occupied = occupied[largest[occupied] > 0]
        first_term = np.append(0, np.cumsum(terms[occupied]))
        log_terms, ratios = np.zeros((2, first_term[-1]))
        for unit, first, stop in zip(occupied, first_term, first_term[1:]):
            if stop > first:
                own = counts[first_visit[unit] : first_visit[unit + 1]]
                tabulate(own, log_terms[first:stop], ratios[first:stop])
        short = occupied[is_short[occupied]]
        self._sites = closed.Sites(
            counts, unit_of, first_visit, largest, occupied, first_term, log_terms, ratios
        )
        self._short = short_sums.arrange(largest[short], first_term[: short.size + 1], log_terms, ratios)

    def data(self, values: Vector, inputs: ClosedInputs, periods: int = 1) -> closed.NMixtureData:
        """With fresh scratch."""
        size, visits = self.units, self.visits
        return closed.NMixtureData(
            self._sites,
            short_sums.with_scratch(self._short),
            values,
            *inputs,
            periods,
            detection_odds=np.zeros(visits),
            log_unseen=np.zeros(size),
            exposed=np.zeros(size),
            odds=np.zeros(size),
            log_odds=np.zeros(size),
            site_terms=np.zeros(size),
            seen=np.zeros(size),
            present=np.ones(size),
            rising=np.zeros(2 * int(self._short.least.max(initial=0) + 1)),
        )

    def of_units(self, units: Span) -> tuple["ClosedSums", Span]:
        """The sums of those units alone, and the stretch of their visits."""
        sites = self._sites
        start, stop = sites.first_visit[list(units)].tolist()
        unit_of, counts = sites.site_of[start:stop] - units.start, sites.counts[start:stop]
        return ClosedSums(unit_of, counts, sites.largest[slice(*units)]), Span(start, stop)


class ClosedBlocks:
    """The same likelihood, as a sum over stretches of the units that spare cores can share."""

    def __init__(self, sums: ClosedSums, whole: ClosedInputs) -> None:
        self._parts, slots = [], []
        self.count = count_blocks(_MICROSECONDS_A_RATE * (sums.units + sums.visits), sums.units)
        if self.count == 1:
            return
        for start, stop in pairwise(sums.units * k // self.count for k in range(self.count + 1)):
            own, visits = sums.of_units(Span(start, stop))
            read = [
                whole.abundance.start + np.arange(start, stop),
                whole.detection.start + np.arange(*visits),
                np.arange(*whole.dispersion),
                np.arange(*whole.zero_inflation),
            ]
            ends = np.cumsum([0, *map(len, read)]).tolist()
            self._parts.append((own, ClosedInputs(*(Span(*span) for span in pairwise(ends)))))
            slots.append(np.concatenate(read))
        self._blocks = Blocks(slots)

    def bind(self) -> Density:
        def likelihood_of(block: int, inputs: Vector) -> Density:
            sums, spans = self._parts[block]
            return Density(closed.log_likelihood, sums.data(inputs, spans))

        return self._blocks.bind(likelihood_of)
