"""Rates that depend on abundance, N.

A predictor gains slope × (N / reference − 1). The filters need rates that are known beforehand, so they
hold N at a rough path. A path that they offer is then weighted by how much more probable its flows, and the
other tables, are at its own N.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import log_density, record
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.hmm.stages.arithmetic import Program, run_program
from mcmc_engine.kernels.hmm.stages.flow_draws import POISSON_TRIALS, log_probability
from mcmc_engine.kernels.hmm.stages.structure import Flows
from mcmc_engine.kernels.numerics.vectors import copy

SLOT, SLOPE, YEAR = range(3)


class Dependence(NamedTuple):
    rows: Integers  # (predictors that depend on density, 3)
    counted: Integers  # the stages that N adds up
    reference: float
    years: int


@inner_kernel
def set_density(dependence: Dependence, path: Vector, density: Vector) -> None:
    """path starts with the stages, (stages, years)."""
    for t in range(density.size):
        density[t] = -1.0
        for stage in dependence.counted:
            density[t] += path[stage * dependence.years + t] / dependence.reference


@inner_kernel
def add_density(dependence: Dependence, density: Vector, values: Vector, out: Vector) -> None:
    copy(values, out)
    rows = dependence.rows
    for i in range(rows.shape[0]):
        out[rows[i, SLOT]] += values[rows[i, SLOPE]] * density[rows[i, YEAR]]


class Surrogate(NamedTuple):
    dependence: Dependence
    rough: Vector  # the density of each year
    likelihood: int  # a Density's handle
    shifted: Vector  # scratch: the values, with the density added


@bound_kernel
def surrogate_likelihood(values: Vector, gradient: Vector, data: Surrogate) -> float:
    add_density(data.dependence, data.rough, values, data.shifted)
    total, rows = log_density(data.likelihood, data.shifted, gradient), data.dependence.rows
    if gradient.size:
        for i in range(rows.shape[0]):
            gradient[rows[i, SLOPE]] += gradient[rows[i, SLOT]] * data.rough[rows[i, YEAR]]
    return total


class Reweighting(NamedTuple):
    dependence: Dependence
    rough: Vector
    values: Vector
    shifted: Vector  # the values that the particle filter reads
    offer: int  # that filter's handle
    others: int  # the handle of the other tables' likelihood
    flows: Flows
    program: Program
    log_factorials: Vector
    tries: Integers  # (1,): the paths for each offer
    # Scratch.
    tried: Vector
    density: Vector
    true_values: Vector


@inner_kernel
def _log_flows(data: Reweighting, values: Vector, path: Vector) -> float:
    """The log probability of the path's flows, given its first year."""
    run_program(data.program, values)
    flows, years, total = data.flows, data.dependence.years, 0.0
    numbers = path[(flows.first_move.size - 1) * years :]
    for t in range(years - 1):
        unmoved, left = 0.0, 1.0
        for f in range(flows.rate.size):
            source, rate = flows.source[f], data.program.results[flows.rate[f], t]
            number, animals = numbers[f * (years - 1) + t], path[source * years + t]
            if f < flows.moves:
                if f == flows.first_move[source]:
                    unmoved, left = animals, 1.0
                trials, chance = unmoved, rate / left if rate < left else 1.0
                unmoved, left = unmoved - number, left - rate
            else:
                trials, chance = POISSON_TRIALS, rate * animals if f < flows.with_source else rate
            if chance > 0.0 and (trials < 0.0 or chance < 1.0):
                total += log_probability(number, trials, chance, data.log_factorials)
            elif number != (trials if chance > 0.0 else 0.0):
                return -math.inf
    return total


@bound_kernel
def offer_reweighted(rng: Generator, out: Vector, data: Reweighting) -> None:
    """A Recorder of the log of the mean weight of some paths, and then of one chosen by its weight."""
    add_density(data.dependence, data.rough, data.values, data.shifted)
    at_rough, total, path = log_density(data.others, data.shifted, out[:0]), -math.inf, data.tried[1:]
    for _ in range(data.tries[0]):
        record(data.offer, rng, data.tried)
        set_density(data.dependence, path, data.density)
        add_density(data.dependence, data.density, data.values, data.true_values)
        weight = data.tried[0] + log_density(data.others, data.true_values, out[:0]) - at_rough
        weight += _log_flows(data, data.true_values, path) - _log_flows(data, data.shifted, path)
        if total == -math.inf:
            copy(data.tried, out)
        if math.isfinite(weight):
            total = max(total, weight) + math.log1p(math.exp(-abs(total - weight)))
            if rng.random() < math.exp(weight - total):
                copy(data.tried, out)
    out[0] = total - math.log(data.tries[0])
