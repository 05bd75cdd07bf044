"""Stages of detection, joined into one protocol.

To be recorded, an animal must get through every stage: be present, be heard in some interval, be near
enough. The stages are independent given the size of its group, so with f the chance of a class of sizes,

    P = Σ_class f(class) Π_stage P_stage(class).

A stage's Transform writes its P_stage, and returns the log chance of the details of each animal recorded.
Less n log P, their sum is the log-likelihood given the counts. Visits that share all their predictors are of
one kind, which is computed once.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import log_density, pull_back
from mcmc_engine.kernels.compiler.jit import Integers, Vector, bound_kernel, inner_kernel, scalar_kernel
from mcmc_engine.kernels.numerics.elementary import log
from mcmc_engine.kernels.posterior.spans import Span, part

FORWARD, ADJOINT, START, STOP = range(4)  # a stage's handles, and its stretch of the chances

LEAST_CHANCE = 1e-290  # below this a product underflows, and an animal that was recorded is impossible
LEAST_MISS = 1e-15  # 1 − P is known no better, and logit P must stay finite


class Stages(NamedTuple):
    stages: Integers  # (stages, 4)
    places: Integers  # (stages, classes × kinds), in the chances
    kind_of: Integers  # (visits,)
    animals: Vector  # (kinds,): how many were recorded
    constant: float
    logit: Span  # of P, by visit
    # Scratch.
    chances: Vector
    by_chances: Vector
    products: Vector  # (classes × kinds,)
    recorded: Vector  # (kinds,): P
    by_kind: Vector  # (kinds,): logit P, and then the gradient of P


@inner_kernel
def multiply_stages(data: Stages, skipped: int) -> None:
    """Set the products of all the stages' chances, but for one."""
    products = data.products
    for i in range(products.size):
        products[i] = 1.0
    for stage in range(data.stages.shape[0]):
        if stage != skipped:
            places = data.places[stage]
            for i in range(products.size):
                products[i] *= data.chances[np.uint64(places[i])]


@scalar_kernel
def _missed(recorded: float) -> float:
    return max(1.0 - recorded, LEAST_MISS)


@bound_kernel
def join_stages(inputs: Vector, values: Vector, data: Stages) -> float:
    total, stages, recorded = data.constant, data.stages, data.recorded
    for k in range(stages.shape[0]):
        total += log_density(stages[k, FORWARD], inputs, data.chances[stages[k, START] : stages[k, STOP]])
    multiply_stages(data, -1)
    for i in range(recorded.size):
        recorded[i] = 0.0
    for first in range(0, data.products.size, recorded.size):
        products = data.products[first:]
        for i in range(recorded.size):
            recorded[i] += products[i]
    is_possible = True
    for i in range(recorded.size):
        is_possible &= recorded[i] >= (LEAST_CHANCE if data.animals[i] > 0.0 else 0.0)
    if not is_possible:
        return -math.inf
    for i in range(recorded.size):
        recorded[i] = max(recorded[i], LEAST_CHANCE)
        data.by_kind[i] = log(recorded[i])
    for i in range(recorded.size):
        total -= data.animals[i] * data.by_kind[i]
    for i in range(recorded.size):
        data.by_kind[i] -= log(_missed(recorded[i]))
    logit = part(values, data.logit)
    for visit in range(data.kind_of.size):
        logit[visit] = data.by_kind[np.uint64(data.kind_of[visit])]
    return total


@bound_kernel
def pull_back_stages(
    inputs: Vector, values: Vector, by_values: Vector, by_inputs: Vector, data: Stages
) -> None:
    by_kind, by_logit, stages = data.by_kind, part(by_values, data.logit), data.stages
    for i in range(by_kind.size):
        by_kind[i] = 0.0
    for visit in range(data.kind_of.size):
        by_kind[np.uint64(data.kind_of[visit])] += by_logit[visit]
    for i in range(by_kind.size):
        by_kind[i] = (by_kind[i] / _missed(data.recorded[i]) - data.animals[i]) / data.recorded[i]
    for i in range(data.by_chances.size):
        data.by_chances[i] = 0.0
    for k in range(stages.shape[0]):
        multiply_stages(data, k)
        for first in range(0, data.products.size, by_kind.size):
            places, others = data.places[k, first:], data.products[first:]
            for i in range(by_kind.size):
                data.by_chances[np.uint64(places[i])] += by_kind[i] * others[i]
        start, stop = stages[k, START], stages[k, STOP]
        pull_back(
            stages[k, ADJOINT], inputs, data.chances[start:stop], data.by_chances[start:stop], by_inputs
        )
