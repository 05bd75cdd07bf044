"""What the counts still to come say of each flow, by a backward information filter.

A year is drawn piece by piece: each move as a binomial, given the earlier moves of its stage, and then
one Poisson number for all that are born into a stage or arrive in it. The first year has only the
Poisson draws. A draw that exceeds its mean by e adds e × direction to M, the running expectation of the
year's stages. Under the Kalman filter's normal model, the counts from that year on have the likelihood
exp(hᵀM − ½ MᵀJM). In e alone that is

    exp((linear − couplingᵀM) e − ½ curvature e²),

and summing e out changes J by a matrix of rank one. The guide only proposes, so its errors cost speed alone.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Array, Matrix, Vector, inner_kernel
from mcmc_engine.kernels.hmm.count_errors import LOGNORMAL, POISSON
from mcmc_engine.kernels.hmm.stages.structure import CountData, Flows, sd_of

_LEAST_SIZE = 0.3  # of a stage or a sum about which the guide is linearised
_LONGEST_LOG_STEP = 3.0


class Model(NamedTuple):
    """A cycle at one set of values, with what the Kalman filter left there."""

    flows: Flows
    counts: CountData
    values: Vector
    rates: Matrix  # the program's results
    filtered: Matrix  # (years, stages)
    predicted: Matrix  # (counts, 2)


class Guide(NamedTuple):
    """By the year that is drawn, and then by the draw."""

    chance: Matrix  # of a move, for the animals that have made no earlier one
    direction: Array  # (years, draws, stages)
    coupling: Array
    curvature: Matrix
    linear: Matrix
    # The likelihood of the later years' counts, as a function of each year's stages.
    information: Array  # J, (years, stages, stages)
    weighted_mean: Matrix  # h, (years, stages)
    # Scratch.
    variance: Vector  # (draws,)
    running_information: Matrix
    running_mean: Vector
    half: Matrix


def new_guide(years: int, stages: int, moves: int) -> Guide:
    draws = moves + stages
    by_draw, square = (years, draws), (stages, stages)
    shapes = [by_draw, (*by_draw, stages), (*by_draw, stages), by_draw, by_draw, (years, *square)]
    shapes += [(years, stages), (draws,), square, (stages,), square]
    guide = Guide(*map(np.zeros, shapes))
    guide.direction[:, moves:] = np.eye(stages)
    return guide


@inner_kernel
def _add_count(model: Model, t: int, k: int, information: Matrix, weighted_mean: Vector) -> None:
    """As a normal observation of the counted sum, with the count's slope at the filtered sum."""
    counts, series = model.counts, model.counts.series[k]
    members, share, total = counts.members[series], model.rates[counts.share[series], t], 0.0
    for i in range(members.size):
        total += members[i] * model.filtered[t, i]
    observed, sd = counts.value[k], sd_of(counts, k, model.values)
    variance = sd * sd
    if counts.family[series] == POISSON:
        variance = share * max(total, _LEAST_SIZE)
    elif counts.family[series] == LOGNORMAL:
        # The filter took its step on the log scale.
        before = max(model.predicted[k, 0], _LEAST_SIZE)
        expected = (
            share * before * math.exp(max(min(total / before - 1.0, _LONGEST_LOG_STEP), -_LONGEST_LOG_STEP))
        )
        observed, variance = expected * (1.0 + math.log(observed / expected)), (sd * expected) ** 2
    if variance > 0.0:
        for i in range(members.size):
            weighted_mean[i] += members[i] * share * observed / variance
            for j in range(members.size):
                information[i, j] += members[i] * members[j] * share * share / variance


@inner_kernel
def _describe_draws(model: Model, guide: Guide, t: int) -> None:
    """The chances, directions and typical variances of the draws of year t."""
    flows, rates, stages = model.flows, model.rates, model.filtered.shape[1]
    for j in range(guide.variance.size):
        guide.variance[j] = 0.0
    if t == 0:
        for i in range(stages):
            guide.variance[flows.moves + i] = model.values[flows.first_initial + i]
        return
    for stage in range(stages):
        left, size = 1.0, max(model.filtered[t - 1, stage], _LEAST_SIZE)
        for f in range(flows.first_move[stage], flows.first_move[stage + 1]):
            rate, direction = rates[flows.rate[f], t - 1], guide.direction[t, f]
            guide.chance[t, f] = rate / left if rate < left else 1.0
            guide.variance[f] = size * rate * (1.0 - guide.chance[t, f])
            left -= rate
            for i in range(stages):
                direction[i] = 0.0
            direction[flows.target[f]] = 1.0
            if left > 0.0:
                for later in range(f + 1, flows.first_move[stage + 1]):
                    direction[flows.target[later]] -= rates[flows.rate[later], t - 1] / left
    for f in range(flows.moves, flows.rate.size):
        size = max(model.filtered[t - 1, flows.source[f]], _LEAST_SIZE) if f < flows.with_source else 1.0
        guide.variance[flows.moves + flows.target[f]] += size * rates[flows.rate[f], t - 1]


@inner_kernel
def _sum_out_draw(guide: Guide, t: int, draw: int) -> None:
    information, weighted_mean = guide.running_information, guide.running_mean
    direction, coupling = guide.direction[t, draw], guide.coupling[t, draw]
    curvature = linear = 0.0
    for i in range(direction.size):
        along = 0.0
        for j in range(direction.size):
            along += information[i, j] * direction[j]
        coupling[i] = along
        curvature += direction[i] * along
        linear += direction[i] * weighted_mean[i]
    curvature = max(curvature, 0.0)
    guide.curvature[t, draw], guide.linear[t, draw] = curvature, linear
    narrowed = guide.variance[draw] / (1.0 + curvature * guide.variance[draw])
    for i in range(direction.size):
        weighted_mean[i] -= coupling[i] * linear * narrowed
        for j in range(direction.size):
            information[i, j] -= coupling[i] * coupling[j] * narrowed


@inner_kernel
def _step_back(model: Model, guide: Guide, t: int) -> None:
    """From M = A n + c to the stages n of year t."""
    flows, rates, stages = model.flows, model.rates, guide.running_mean.size
    for f in range(flows.with_source, flows.rate.size):
        for i in range(stages):
            guide.running_mean[i] -= guide.running_information[flows.target[f], i] * rates[flows.rate[f], t]
    for i in range(stages):
        guide.weighted_mean[t, i] = 0.0
        for j in range(stages):
            guide.half[i, j] = guide.information[t, i, j] = 0.0
    for f in range(flows.with_source):
        source, target, rate = flows.source[f], flows.target[f], rates[flows.rate[f], t]
        guide.weighted_mean[t, source] += rate * guide.running_mean[target]
        for j in range(stages):
            guide.half[source, j] += rate * guide.running_information[target, j]
    for f in range(flows.with_source):
        for j in range(stages):
            guide.information[t, flows.source[f], j] += (
                rates[flows.rate[f], t] * guide.half[j, flows.target[f]]
            )


@inner_kernel
def fit_guide(model: Model, guide: Guide) -> None:
    years, stages = model.filtered.shape
    for t in range(years - 1, -1, -1):
        for i in range(stages):
            guide.running_mean[i] = guide.weighted_mean[t, i]
            for j in range(stages):
                guide.running_information[i, j] = guide.information[t, i, j]
        for k in range(model.counts.first_of_year[t], model.counts.first_of_year[t + 1]):
            _add_count(model, t, k, guide.running_information, guide.running_mean)
        _describe_draws(model, guide, t)
        for draw in range(guide.variance.size - 1, -1, -1):
            _sum_out_draw(guide, t, draw)
        if t > 0:
            _step_back(model, guide, t - 1)
