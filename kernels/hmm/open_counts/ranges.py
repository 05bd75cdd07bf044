"""How many states from 0 each row of a batch needs: a guess, which the posterior then checks."""

import math

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, inner_kernel, scalar_kernel
from mcmc_engine.kernels.compiler.simd import WIDTH, Lanes, if_less, lane_sum, larger, load, max_of, root
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts.pmf import NO_MASS, TAIL, holds_tail

_LAST_TRY = c.MOST_STATES - 40  # leaves room for the animals removed
_USUAL_NODES = 24.0  # of a window that can stride


@scalar_kernel
def _with_geometric_tail(batches: c.Batches, first: int, top: Lanes) -> Lanes:
    """Under crowding, later counts may not shorten a negative binomial's tail. It may double the range."""
    # The log density falls by about this for each animal.
    mean, r = load(batches.rates, (c.INFLOW, first)), batches.shape[0]
    fall = r / (mean + 0.5 * r) - load(batches.cells, (c.LOG_MISSED, first))
    length = -1.1 * math.log(TAIL) / fall
    return larger(top, if_less(length, 2.0 * top, length, 2.0 * top))


@inner_kernel
def guess_sizes(batches: c.Batches, first: int, rows: int, sizes: Integers) -> tuple[float, float]:
    """Fill the sizes. Return the sum of their squares, and about how many entries windows would link."""
    cells, squares, entries = batches.cells, 0.0, 0.0
    for t in range(rows):
        mean, variance = load(cells, (c.MEAN, first + t)), load(cells, (c.VARIANCE, first + t))
        # A variance above the mean goes with a longer tail than the Poisson's.
        dispersion = larger(variance / (mean + 0.5), 1.0)
        top = mean + 5.5 * root(variance) + 5.0 * dispersion
        if batches.form > c.LINEAR:
            # Fitted to exact posteriors: here the smoother is too sure of itself, most of all at the ends.
            top = 1.25 * mean + 5.3 * root(variance) + dispersion + (13.0 if t == rows - 1 else 8.0)
            if t == 0 and batches.initial == c.NEGATIVE_BINOMIAL:
                top = _with_geometric_tail(batches, first, top)
        if t == 0 and batches.initial == c.SCALE:
            top = 1.2 * top + 8.0  # no prior shortens this tail
        if lane_sum(if_less(top, c.MOST_STATES, 0.0, 1.0)) > 0.0:
            return math.inf, 0.0
        sizes[t] = int(max_of(top)) // 2 * 2 + 2
        # A window cannot stride while it has mass against the largest count.
        least = load(cells, (c.LEAST, first + t))
        nodes = if_less(mean - 2.0 * root(variance), least + 8.0, top - least, _USUAL_NODES)
        squares, entries = squares + sizes[t] * sizes[t], entries + lane_sum(nodes * nodes)
    return squares, entries


@inner_kernel
def states_lacking(mass: Matrix, later: Matrix, size: int) -> int:
    """How far the posterior's tail goes on if it keeps falling as it does, but at most as far again."""
    edges, inners = load(mass, size - 1) * load(later, size - 1), load(mass, size - 2) * load(later, size - 2)
    if (
        lane_sum(if_less(edges, NO_MASS, 0.0, if_less(edges * edges, TAIL * (inners - edges), 0.0, 1.0)))
        == 0.0
    ):
        return 0
    lacking = 0
    for lane in range(WIDTH):
        edge = mass[size - 1, lane] * later[size - 1, lane]
        inner = mass[size - 2, lane] * later[size - 2, lane]
        if holds_tail(edge, inner):
            continue
        if not edge < 0.9 * inner:
            return size
        lacking = max(lacking, int(math.log(0.1 * TAIL / edge) / math.log(edge / inner)) + 2, 2)
    return min(lacking, size)


@inner_kernel
def widen(rows: int, lacking: Integers, sizes: Integers) -> None:
    """A wider range lets more mass into the periods beside it, so those grow too."""
    for t in range(rows):
        beside = max(lacking[max(t - 1, 0)], lacking[min(t + 1, rows - 1)])
        wider = sizes[t] + (max(lacking[t], beside // 2) + 1) // 2 * 2
        sizes[t] = min(wider, _LAST_TRY) if sizes[t] < _LAST_TRY else wider
