"""A first guess at where each M lies: a Kalman smoother on the chain's means and variances."""

from mcmc_engine.kernels.compiler.jit import Matrix, inner_kernel
from mcmc_engine.kernels.compiler.simd import WIDTH, if_less, larger, load, root, store
from mcmc_engine.kernels.hmm.open_counts import cells as c

_PREDICTED, _SPREAD, _SLOPE = range(3)
MOMENT_PLANES = 3


@inner_kernel
def guess(batches: c.Batches, first: int, rows: int, present: float, work: Matrix) -> None:
    """Fill MEAN and VARIANCE in a batch's rows. present is 1, or 0 for structural zeros."""
    cells, rates = batches.cells, batches.rates
    mean = present * load(rates, (c.INFLOW, first))
    variance = mean
    if batches.initial == c.NEGATIVE_BINOMIAL:
        variance = mean + mean * mean / batches.shape[0]
    if batches.initial == c.SCALE:
        for row in range(first, first + rows):
            mean = larger(mean, load(cells, (c.LEAST, row)) + load(cells, (c.REMOVED, row)))
        variance = 100.0 * mean * mean
    for t in range(rows):
        row = first + t
        if t:
            if batches.form <= c.LINEAR:
                survival = load(rates, (c.SURVIVAL, row))
                slope = survival + load(rates, (c.PER_HEAD, row))
                store(work, (_PREDICTED, t), slope * mean + load(rates, (c.INFLOW, row)))
                store(work, (_SPREAD, t), load(work, (_PREDICTED, t)) - survival * survival * mean)
                store(work, (_SLOPE, t), slope)
            else:
                for lane in range(WIDTH):
                    step = c.step_into(rates, batches.form, row, lane)
                    found = c.moments(step, cells[c.MEAN, row - 1, lane])
                    work[_PREDICTED, t, lane], work[_SPREAD, t, lane], work[_SLOPE, t, lane] = found
            slope = load(work, (_SLOPE, t))
            mean, variance = load(work, (_PREDICTED, t)), load(work, (_SPREAD, t)) + slope * slope * variance
        mean, variance = mean - load(cells, (c.REMOVED, row)), variance + 1e-6
        store(work, (_PREDICTED, t), mean)
        store(work, (_SPREAD, t), variance)
        # Counts have the variance that the predicted M gives them, which is exact for a Poisson M. The
        # vaguer the prediction, the more the updated M takes its place.
        level, weight = larger(mean, 1e-6), variance * load(cells, (c.ODDS, row))
        updated = (mean * level + variance * load(cells, (c.RAISED, row))) / (level + weight)
        mean = larger(updated, load(cells, (c.LEAST, row)))
        level += larger(mean - level, 0.0) * larger(1.0 - level / variance, 0.0)
        variance *= level / (level + weight)
        store(cells, (c.MEAN, row), mean)
        store(cells, (c.VARIANCE, row), variance)
    for t in range(rows - 1, 0, -1):
        row, filtered = first + t - 1, load(cells, (c.VARIANCE, first + t - 1))
        gain = filtered * load(work, (_SLOPE, t)) / load(work, (_SPREAD, t))
        mean = load(cells, (c.MEAN, row)) + gain * (mean - load(work, (_PREDICTED, t)))
        mean = larger(mean, load(cells, (c.LEAST, row)))
        variance = larger(filtered + gain * gain * (variance - load(work, (_SPREAD, t))), 0.0)
        if batches.form > c.LINEAR:
            # Where μ has a hump, few animals and many can lead to the same N. Only a count rules one out.
            earlier, crowding = load(cells, (c.MEAN, row)), load(rates, (c.CROWDING, row + 1))
            elasticity = (
                crowding * (earlier + 12.0 * root(filtered)) if batches.form == c.RICKER else crowding
            )
            unsure = if_less(elasticity, 1.0, variance, filtered + (mean - earlier) * (mean - earlier))
            variance = if_less(0.0, load(cells, (c.ODDS, row)), variance, unsure)
        store(cells, (c.MEAN, row), mean)
        store(cells, (c.VARIANCE, row), variance)
