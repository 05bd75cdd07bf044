"""The log-likelihood and the scores of those sites of a batch that are left to windows."""

import math

from mcmc_engine.kernels.compiler.jit import Array, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.compiler.simd import WIDTH, load, store
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts.moments import guess
from mcmc_engine.kernels.hmm.open_counts.windowed import score_site, sum_site
from mcmc_engine.kernels.hmm.open_counts.windows import LOG_FILTER, NODES, Windows, Work
from mcmc_engine.kernels.numerics.elementary import expit, softplus


@inner_kernel
def _keep(first: int, lane: int, rows: int, work: Work, grids: Array, log_filters: Array) -> None:
    for t in range(rows):
        for column in range(NODES + 1):
            grids[column, first + t, lane] = work.plan[t, column]
        for i in range(int(work.plan[t, NODES])):
            log_filters[first + t, i, lane] = work.lines[LOG_FILTER, t, i]


@inner_kernel
def _clear(first: int, stop: int, lane: int, cells: Array, scores: Array) -> None:
    for row in range(first, stop):
        for plane in range(c.EXPECTED, c.PLANES):
            cells[plane, row, lane] = 0.0
        for plane in range(scores.shape[0]):
            scores[plane, row, lane] = 0.0


@bound_kernel
def sum_windows(_: Vector, gradient: Vector, data: Windows) -> float:
    """Fill what `batched.sum_batch` does, and return 0; or −inf, if a site is impossible."""
    batches, batch, slot = data.batches, data.choices.cursor[c.BATCH], data.choices.cursor[c.SLOT]
    cells, shape, method = batches.cells, batches.shape[0], data.choices.method[slot, batch]
    first, scores = batches.first_row[batch], c.score_planes(gradient, batches.rates)
    variants = 2 if batches.initial == c.ZERO_INFLATED and shape > 0.0 else 1
    for lane in range(WIDTH):
        if method[lane] == c.BY_WINDOWS:
            _clear(first, batches.first_row[batch + 1], lane, cells, scores)
    for variant in range(variants):
        if variant:
            guess(batches, first, c.rows_of(batches, batch), 0.0, data.moment_work)
        for lane in range(c.sites_of(batches, batch)):
            starts_occupied = cells[c.LEAST, first, lane] + cells[c.REMOVED, first, lane] > 0.0
            if method[lane] != c.BY_WINDOWS or (variant and starts_occupied):
                continue
            rows = batches.observed[batch, lane]
            rate = 0.0 if variant else batches.rates[c.INFLOW, first, lane]
            term, share = sum_site(batches, first, lane, rows, rate, data.work), 1.0
            if term == -math.inf:
                if variant:
                    continue
                return -math.inf
            if variant:
                log_odds = term + math.log(shape) - cells[c.TERM, first, lane]
                cells[c.STRUCTURAL, first, lane] = share = expit(log_odds)
                cells[c.TERM, first, lane] += softplus(log_odds)
            else:
                cells[c.TERM, first, lane] = term + (math.log1p(-shape) if variants > 1 else 0.0)
            _keep(first, lane, rows, data.work, data.grids[slot, variant], data.log_filters[slot, variant])
            if scores.size:
                score_site(batches, first, lane, rows, share, data.work, scores)
    store(data.structural, (slot, batch), load(cells, (c.STRUCTURAL, first)))
    return 0.0
