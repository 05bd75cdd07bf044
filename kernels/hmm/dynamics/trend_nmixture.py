"""The trend N-mixture model as one count chain: N_t ~ Poisson(θ N_t−1), with effects on detection."""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.hmm.open_counts import binding as b
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.numerics.conjugate import draw_poisson_rate
from mcmc_engine.kernels.posterior.spans import Span, part


class TrendData(NamedTuple):
    series: b.SeriesData
    values: Vector
    initial_rate: int  # slots of the values
    growth: int
    detection: Span
    period_effects: Span  # (counted periods, coefficients), or empty
    count_effects: Span
    design: Matrix  # (counts, coefficients)
    first_count: Integers  # (counted periods + 1,)
    gaps: Vector
    # The Gamma prior of λ, which makes N_1 negative binomial. The shape is 0 if λ is not summed out.
    shape: float
    rate: float


@inner_kernel
def _set_inputs(values: Vector, data: TrendData) -> None:
    series, cell, growth = data.series, data.series.cell[0], values[data.growth]
    mean = data.shape / data.rate if data.shape else values[data.initial_rate]
    series.inputs[c.INFLOW * series.cells + cell[0]], series.inputs[series.inputs.size - 1] = mean, data.shape
    for t, gap in enumerate(data.gaps):
        series.inputs[c.PER_HEAD * series.cells + cell[t + 1]] = growth if gap == 1.0 else growth**gap
    logits, predictor = b.by_visit(series.inputs, series.cells), part(values, data.detection)
    by_count, by_period, width = (
        part(values, data.count_effects),
        part(values, data.period_effects),
        data.design.shape[1],
    )
    for j in range(logits.size):
        logits[j] = predictor[j]
    for j in range(by_count.size):
        logits[j] += by_count[j]
    if by_period.size:
        for t in range(data.first_count.size - 1):
            for k in range(width):
                for j in range(data.first_count[t], data.first_count[t + 1]):
                    logits[j] += data.design[j, k] * by_period[t * width + k]


@bound_kernel
def log_likelihood(values: Vector, gradient: Vector, data: TrendData) -> float:
    _set_inputs(values, data)
    series, cell = data.series, data.series.cell[0]
    total = b.sum_out(series, gradient.size > 0)
    if not gradient.size:
        return total
    if not data.shape:
        gradient[data.initial_rate] = (
            series.scores[c.INFLOW * series.cells + cell[0]] / values[data.initial_rate]
        )
    for t, gap in enumerate(data.gaps):
        gradient[data.growth] += (
            series.scores[c.PER_HEAD * series.cells + cell[t + 1]] * gap / values[data.growth]
        )
    scores, by_predictor = b.by_visit(series.scores, series.cells), part(gradient, data.detection)
    by_count, by_period = part(gradient, data.count_effects), part(gradient, data.period_effects)
    for j in range(scores.size):
        by_predictor[j] = scores[j]
    for j in range(by_count.size):
        by_count[j] = scores[j]
    width = data.design.shape[1]
    if by_period.size:
        for t in range(data.first_count.size - 1):
            for k in range(width):
                score = 0.0
                for j in range(data.first_count[t], data.first_count[t + 1]):
                    score += data.design[j, k] * scores[j]
                by_period[t * width + k] = score
    return total


@bound_kernel
def draw_abundance(rng: Generator, out: Vector, data: TrendData) -> None:
    """Write each period's N, and draw λ given N_1 if it was summed out."""
    _set_inputs(data.values, data)
    b.draw(rng, data.series)
    b.write_totals(data.series, out)
    if data.shape:
        data.values[data.initial_rate] = draw_poisson_rate(rng, data.shape, data.rate, out[0], 1.0)
