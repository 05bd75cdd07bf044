"""A batch's log-likelihood by lineages, and its scores.

The transpose of the backward pass is a filter over the number marked. The unmarked animals are simple given
those: each survives unmarked with chance a, and unmarked recruits are Poisson with mean (ι + γM) u.
"""

import math

from mcmc_engine.kernels.compiler.jit import Array, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.compiler.simd import WIDTH, Lanes, if_less, load, splat, store
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts import lineages as ln


@inner_kernel
def _score_start(data: ln.Lineages, first: int, degree: int, total: Lanes) -> None:
    """Turn the start into the filter, and fill the first period's EXPECTED and HARMONIC."""
    cells, alpha, b = data.batches.cells, data.spare[ln.FILTER], data.coefficients[ln.WITH_COUNTS]
    structural, r = load(cells, (c.STRUCTURAL, first)), data.batches.shape[0]
    is_dispersed = data.batches.initial == c.NEGATIVE_BINOMIAL
    weight, marked, mean_harmonic, harmonic = (1.0 - structural) / total, splat(0.0), splat(0.0), 0.0
    for k in range(degree + 1):
        store(alpha, k, load(alpha, k) * weight)
        marked += load(alpha, k) * load(b, k) * k
        if is_dispersed:
            mean_harmonic += load(alpha, k) * load(b, k) * harmonic
            harmonic += 1.0 / (r + k)
    store(alpha, 0, load(alpha, 0) + if_less(0.0, structural, structural / load(b, 0), 0.0))
    odds = ln.unmarked_odds(data, first)
    if is_dispersed:
        store(cells, (c.EXPECTED, first), marked + odds * (marked + r))
        store(cells, (c.HARMONIC, first), mean_harmonic)
        store(data.logs, 1, odds)
        for lane in range(WIDTH):
            cells[c.HARMONIC, first, lane] += math.log1p(data.logs[1, lane])
    else:
        store(cells, (c.EXPECTED, first), marked + odds * (1.0 - structural))


@inner_kernel
def _step_forward(data: ln.Lineages, row: int, t: int, degree: int, scores: Array) -> bool:
    """Take the filter into period t, and fill that step's scores. False if it left the range of a float."""
    rates, cells, spare = data.batches.rates, data.batches.cells, data.spare
    b = data.coefficients[ln.WITH_COUNTS, t * ln.depth_of(data) :]
    constant, slope, lower = ln.set_factors(data, row, t, degree, b)
    g, pulled, by_marked, by_survivors = (
        spare[ln.FILTER],
        spare[ln.PULLED],
        spare[ln.BY_MARKED],
        spare[ln.BY_SURVIVORS],
    )
    kappa, total, recruits, immigrants = ln.factorial_scale(degree), splat(0.0), splat(0.0), splat(0.0)
    for k in range(degree + 1):
        store(pulled, k, 0.0)
    for n in range(degree + 1):
        factor, share = kappa / (n + 1), splat(0.0)
        same, rise, carried = constant * factor, slope * factor, lower * factor
        for s in range(degree - n + 1):
            here = load(g, s)
            weighted = here * load(by_survivors, s)
            store(pulled, s + n, load(pulled, s + n) + weighted)
            share += weighted * load(by_marked, s + n)
            immigrants += weighted * load(by_marked, s + n + 1)
            store(g, s, same * here + carried * load(g, s + 1))
            same += rise
        total, recruits = total + share, recruits + share * n
    if not ln.is_in_range(total):
        return False
    inverse, marked, factorial = 1.0 / total, splat(0.0), 1.0
    for k in range(degree + 1):
        store(g, k, load(pulled, k) * inverse * factorial)
        marked += load(g, k) * load(b, k) * k
        factorial *= (k + 1) / kappa
    recruits, immigrants = recruits * inverse, immigrants * inverse * constant * kappa
    before, staying = load(cells, (c.EXPECTED, row - 1)), load(data.numbers, (ln.STAYING, t))
    survivors = marked - recruits + staying * (before - marked + recruits)
    inflow, born = load(rates, (c.INFLOW, row)), load(rates, (c.PER_HEAD, row)) * before
    unseen, seen = load(data.numbers, (ln.UNSEEN, t)), load(data.numbers, (ln.SEEN, t))
    store(cells, (c.EXPECTED, row), survivors + recruits + (inflow + born) * unseen)
    store(scores, (c.SURVIVAL, row), survivors - load(rates, (c.SURVIVAL, row)) * before)
    store(scores, (c.INFLOW, row), immigrants - inflow * seen)
    store(scores, (c.PER_HEAD, row), recruits - immigrants - born * seen)
    return True


@bound_kernel
def sum_lineages(_: Vector, gradient: Vector, data: ln.Lineages) -> float:
    """Fill what `batched.sum_batch` does, and return 0; or −inf, to leave the batch to another method."""
    batches = data.batches
    first, rows = batches.first_row[data.cursor[c.BATCH]], c.rows_of(batches, data.cursor[c.BATCH])
    if not ln.sum_backward(data, first, rows):
        return -math.inf
    degree, alpha = ln.degree_of(data, first, 0, rows), data.spare[ln.FILTER]
    total = ln.fill_start(data, first, degree, alpha)
    if not ln.is_in_range(total):
        return -math.inf
    ln.finish_start(data, first, total)
    if gradient.size:
        scores = c.score_planes(gradient, batches.rates)
        _score_start(data, first, degree, total)
        for t in range(1, rows):
            ln.pull_counts(data, first + t - 1, t - 1, degree, alpha)
            degree = ln.degree_of(data, first, t, rows)
            if not _step_forward(data, first + t, t, degree, scores):
                return -math.inf
    return 0.0
