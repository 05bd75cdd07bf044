"""Which count series can be summed by generating functions, and at what cost."""

from itertools import pairwise

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Integers
from mcmc_engine.kernels.compiler.simd import WIDTH, aligned
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts import lineages
from mcmc_engine.kernels.hmm.open_counts.lineage_draws import draw_lineages
from mcmc_engine.kernels.hmm.open_counts.lineage_scores import sum_lineages
from mcmc_engine.kernels.late_linking import already_linked, bind_late

# Measured, in pairs of states of the sum that goes through them all.
_COST_OF_A_PAIR, _COST_OF_A_FACTOR, _COST_OF_A_PERIOD, _COST_OF_A_WINDOW = 1.0, 2.0, 600.0, 50_000.0


def plan_lineages(batches: c.Batches, cursor: Integers, most_marked: int) -> c.LineagePlan:
    size = len(batches.observed)
    costs, takes = np.full(size, np.inf), np.zeros((size, WIDTH), np.int64)
    if batches.form > c.LINEAR or batches.initial == c.SCALE or batches.cells[c.REMOVED].any():
        return c.LineagePlan(costs, takes, 0, 0, already_linked())
    counts, later = aligned(*batches.counts.shape), aligned(batches.first_row[-1], WIDTH)
    log_factorials = aligned(size, WIDTH)
    for at, (first, stop) in enumerate(zip(batches.first_row, batches.first_row[1:])):
        starts = batches.first_count[first : stop + 1]
        own = slice(starts[0], starts[-1])
        takes[at] = batches.counts[own].sum(axis=0) <= most_marked
        if not takes[at, batches.length[at] > 0].any():
            takes[at] = 0
            continue
        counts[own] = batches.counts[own] * takes[at]
        log_factorials[at] = batches.table[counts[own].astype(int)].sum(axis=0)
        later[first:stop] = [counts[start : own.stop].sum(axis=0) for start in starts[:-1]]
        degrees = later[first:stop].max(axis=1)
        factors = np.array([counts[start:end].max(axis=1).sum() for start, end in pairwise(starts)])
        costs[at] = _COST_OF_A_PAIR * (degrees[1:] ** 2).sum() + _COST_OF_A_FACTOR * factors @ degrees
        costs[at] += (stop - first) * (_COST_OF_A_PERIOD + _COST_OF_A_WINDOW * (WIDTH - takes[at].sum()))
    if not takes.any():
        return c.LineagePlan(costs, takes, 0, 0, already_linked())
    longest, depth = int(batches.observed.max()), int(later.max()) + 2
    data = lineages.Lineages(
        batches,
        cursor,
        counts,
        later,
        log_factorials,
        aligned(lineages.NUMBER_PLANES, longest, WIDTH),
        aligned(2, longest * depth, WIDTH),
        aligned(lineages.SPARE_PLANES, depth, WIDTH),
        aligned(2, WIDTH),
    )
    draw, link = bind_late(lambda: Recorder(draw_lineages, data).handle)
    return c.LineagePlan(costs, takes, Density(sum_lineages, data).handle, draw, link)
