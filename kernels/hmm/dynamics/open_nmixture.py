"""From the Dail–Madsen model's linear predictors to the rates of its count chains, and back."""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import (
    Generator,
    Integers,
    Matrix,
    Vector,
    bound_kernel,
    inner_kernel,
    scalar_kernel,
)
from mcmc_engine.kernels.hmm.open_counts import binding as b
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.numerics.elementary import exp, expit, softplus
from mcmc_engine.kernels.posterior.spans import Span, part

DYNAMICS = ("constant", "autoregressive", "no_trend", "trend", "ricker", "gompertz")
_CONSTANT, _AUTOREGRESSIVE, _NO_TREND, _TREND, _RICKER, _GOMPERTZ = range(6)
FORMS = (c.STEADY, c.LINEAR, c.STEADY, c.LINEAR, c.RICKER, c.GOMPERTZ)


class OpenData(NamedTuple):
    series: b.SeriesData
    values: Vector
    dynamics: int
    # Linear predictors; empty where the model has no such rate.
    abundance: Span
    survival: Span
    gain: Span  # recruitment or growth
    capacity: Span
    immigration: Span
    detection: Span
    shape: Span
    first_cell: Integers  # (sites,)
    step_cell: Integers  # (steps,): the cell that each reaches
    step_site: Integers
    gaps: Vector  # (steps,); empty if all are 1
    ceiling: float
    scratch: Matrix  # (3, steps)


@scalar_kernel
def _over_gap(logit: float, gap: float) -> tuple[float, float, float]:
    """ω^Δ, the derivative of its logit by that of ω, and (1 − ω^Δ) / (1 − ω), the recruits' multiple."""
    hazard = softplus(-min(logit, 30.0))
    multiple = math.expm1(-gap * hazard) / math.expm1(-hazard)
    return exp(-gap * hazard), gap / multiple, multiple


@inner_kernel
def _exponentiate(logs: Vector, out: Vector) -> None:
    for j in range(logs.size):
        out[j] = exp(logs[j])


@inner_kernel
def _place(by_step: Vector, cells: Integers, by_cell: Vector) -> None:
    for j in range(by_step.size):
        by_cell[np.uint64(cells[j])] = by_step[j]


@inner_kernel
def _set_inputs(values: Vector, data: OpenData) -> None:
    series, cells, dynamics = data.series, data.step_cell, data.dynamics
    survival, inflow = (
        b.plane(series.inputs, series.cells, c.SURVIVAL),
        b.plane(series.inputs, series.cells, c.INFLOW),
    )
    per_head = b.plane(series.inputs, series.cells, c.PER_HEAD)
    crowding = b.plane(series.inputs, series.cells, c.CROWDING)
    logits, gains = part(values, data.survival), part(values, data.gain)
    capacities, arrivals = part(values, data.capacity), part(values, data.immigration)
    stay, gain, rate = data.scratch[0], data.scratch[1], data.scratch[2]
    for site, predictor in enumerate(part(values, data.abundance)):
        inflow[data.first_cell[site]] = exp(predictor)
    for j in range(logits.size):
        stay[j] = expit(logits[j])
    _exponentiate(gains, gain)
    for j in range(data.gaps.size):
        if dynamics == _TREND:
            gain[j] = exp(gains[j] * data.gaps[j])
        else:
            stay[j], _, multiple = _over_gap(logits[j], data.gaps[j])
            gain[j] *= multiple if dynamics == _CONSTANT else 0.0
    # Each rate has a loop of its own before it is placed, as only such a loop becomes SIMD code.
    _place(stay[: logits.size], cells, survival)
    if dynamics == _CONSTANT:
        _place(gain, cells, inflow)
    elif dynamics == _NO_TREND:
        for j in range(cells.size):
            inflow[cells[j]] = (1.0 - stay[j]) * inflow[data.first_cell[data.step_site[j]]]
    elif dynamics < _RICKER:
        _place(gain, cells, per_head)
    else:
        _exponentiate(gain, rate)
        _place(rate, cells, per_head)
        for j in range(capacities.size):
            rate[j] = gain[j] * (
                exp(-capacities[j]) if dynamics == _RICKER else 1.0 / softplus(capacities[j])
            )
        _place(rate, cells, crowding)
    _exponentiate(arrivals, rate)
    _place(rate[: arrivals.size], cells, inflow)
    by_visit, detection = b.by_visit(series.inputs, series.cells), part(values, data.detection)
    for j in range(by_visit.size):
        by_visit[j] = detection[j]
    for shape in part(values, data.shape):
        series.inputs[series.inputs.size - 1] = shape


@inner_kernel
def _pull_back(values: Vector, gradient: Vector, data: OpenData) -> None:
    series, cells, dynamics = data.series, data.step_cell, data.dynamics
    by_stay, by_inflow = (
        b.plane(series.scores, series.cells, c.SURVIVAL),
        b.plane(series.scores, series.cells, c.INFLOW),
    )
    by_per_head = b.plane(series.scores, series.cells, c.PER_HEAD)
    by_crowding = b.plane(series.scores, series.cells, c.CROWDING)
    crowding, stay, gain = b.plane(series.inputs, series.cells, c.CROWDING), data.scratch[0], data.scratch[1]
    by_abundance, by_logit, by_gain = (
        part(gradient, data.abundance),
        part(gradient, data.survival),
        part(gradient, data.gain),
    )
    for site in range(by_abundance.size):
        by_abundance[site] = by_inflow[data.first_cell[site]]
    for j, logit in enumerate(part(values, data.survival)):
        by_logit[j], by_recruits = by_stay[cells[j]], by_inflow[cells[j]]
        if dynamics == _NO_TREND:
            by_abundance[data.step_site[j]] += by_recruits
            by_logit[j] -= by_recruits * stay[j]
        if data.gaps.size:
            slope = _over_gap(logit, data.gaps[j])[1]
            by_logit[j] *= slope
            if dynamics == _CONSTANT:
                by_logit[j] += by_recruits * (expit(logit) - stay[j] * slope)
    for j in range(by_gain.size):
        by_gain[j] = by_inflow[cells[j]] if dynamics == _CONSTANT else by_per_head[cells[j]]
        if dynamics == _TREND and data.gaps.size:
            by_gain[j] *= data.gaps[j]
    capacities, slopes = part(values, data.capacity), data.scratch[2]
    for j in range(capacities.size):
        slopes[j] = 1.0 if dynamics == _RICKER else expit(capacities[j]) / softplus(capacities[j])
    for j in range(capacities.size):
        by_log_crowding = by_crowding[cells[j]] * crowding[cells[j]]
        by_gain[j] = by_gain[j] * gain[j] + by_log_crowding
        gradient[data.capacity.start + j] = -by_log_crowding * slopes[j]
    for j in range(data.immigration.stop - data.immigration.start):
        gradient[data.immigration.start + j] = by_inflow[cells[j]]
    for j, score in enumerate(b.by_visit(series.scores, series.cells)):
        gradient[data.detection.start + j] = score
    for slot in range(data.shape.start, data.shape.stop):
        gradient[slot] = series.scores[series.scores.size - 1]


@bound_kernel
def log_likelihood(values: Vector, gradient: Vector, data: OpenData) -> float:
    _set_inputs(values, data)
    total = b.sum_out(data.series, gradient.size > 0)
    if gradient.size:
        _pull_back(values, gradient, data)
    return total


@bound_kernel
def draw_abundance(rng: Generator, out: Vector, data: OpenData) -> None:
    """Write each period's total and then, as far as there is room, N, the survivors and the recruits."""
    series, periods = data.series, data.series.cell.shape[1]
    _set_inputs(data.values, data)
    b.draw(rng, series)
    b.write_totals(series, out)
    b.write_animals(series, data.ceiling, out[periods:])
    b.write_steps(series, data.ceiling, out[periods + series.cell.size :])
