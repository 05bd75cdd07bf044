"""What the sum by states multiplies, for eight sites at once: the start, the recruits' means, the counts."""

import math

from mcmc_engine.kernels.compiler.jit import Matrix, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.compiler.simd import (
    WIDTH,
    Lanes,
    flattened,
    if_less,
    lane_sum,
    larger,
    load,
    splat,
    store,
)
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.numerics.elementary import exp


@inner_kernel
def fill_start(batches: c.Batches, row: int, inverses: Vector, out: Matrix, reach: int) -> None:
    """The distribution of N_1, below `reach`."""
    rate, shape = load(batches.rates, (c.INFLOW, row)), batches.shape[0]
    if batches.initial == c.SCALE:
        store(out, 0, 1.0)
        for n in range(1, reach):
            # An empty lane has a rate of 0, and holds no animals.
            store(out, n, if_less(0.0, rate, inverses[n - 1], 0.0))
        return
    dispersed = batches.initial == c.NEGATIVE_BINOMIAL
    for lane in range(WIDTH):
        mean = batches.rates[c.INFLOW, row, lane]
        out[0, lane] = exp(-shape * math.log1p(mean / shape) if dispersed else -mean)
    zero = shape if batches.initial == c.ZERO_INFLATED else 0.0
    term, ratio = load(out, 0) * (1.0 - zero), rate / (rate + shape) if dispersed else rate
    for n in range(reach):
        store(out, n, term)
        term *= ratio * (inverses[n] * (shape + n if dispersed else 1.0))
    store(out, 0, load(out, 0) + zero)


@inner_kernel
def exponentiate_rows(logs: Matrix, sign: float, out: Matrix, rows: int) -> None:
    flat_logs, flat = flattened(logs), flattened(out)
    for i in range(rows * WIDTH):
        flat[i] = exp(sign * flat_logs[i])


@inner_kernel
def set_means(
    rates: Matrix,
    form: int,
    row: int,
    densities: Vector,
    means: Matrix,
    at_zero: Matrix,
    start: int,
    stop: int,
) -> None:
    """μ(m) and exp(−μ(m)), for m from start to stop."""
    inflow, per_head = load(rates, (c.INFLOW, row)), load(rates, (c.PER_HEAD, row))
    if form > c.LINEAR:
        for m in range(start, stop):
            store(means, m, load(rates, (c.CROWDING, row)) * densities[m])
        exponentiate_rows(means[start:], -1.0, at_zero[start:], stop - start)
    for m in range(start, stop):
        store(means, m, inflow + (per_head * load(at_zero, m) if form > c.LINEAR else per_head) * m)
    exponentiate_rows(means[start:], -1.0, at_zero[start:], stop - start)


@scalar_kernel
def repeats_rates(rates: Matrix, row: int) -> bool:
    """Whether μ is the same function as in the row before."""
    differences = splat(0.0)
    for plane in range(c.INFLOW, c.RATES):
        gap = load(rates, (plane, row)) - load(rates, (plane, row - 1))
        differences += larger(gap, 0.0 - gap)
    return lane_sum(differences) == 0.0


@inner_kernel
def weigh_by_counts(
    batches: c.Batches, row: int, missed: Lanes, mass: Matrix, out: Matrix, size: int
) -> Lanes:
    """Fill Π C(M, y) qᴹ, relative to its value at the largest count. Return its product with the mass."""
    counts, first, stop = batches.counts, batches.first_count[row], batches.first_count[row + 1]
    for m in range(size):
        store(out, m, missed)
    # First the ratio of each term to the one before, with one division for three counts.
    for k in range(first, stop, 3):
        one, animals = load(counts, k), splat(0.0)
        two = load(counts, k + 1) if k + 1 < stop else splat(0.0)
        three = load(counts, k + 2) if k + 2 < stop else splat(0.0)
        for m in range(size):
            below = (animals - one) * (animals - two) * (animals - three)
            store(out, m, load(out, m) * (animals * animals * animals / below))
            animals += 1.0
    least, term, animals, total = load(batches.cells, (c.LEAST, row)), splat(0.0), splat(0.0), splat(0.0)
    for m in range(size):
        term = if_less(least, animals, term * load(out, m), if_less(animals, least, 0.0, 1.0))
        store(out, m, term)
        total, animals = total + load(mass, m) * term, animals + 1.0
    return total
