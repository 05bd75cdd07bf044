"""One draw of an integrated model's variables: the path, the other classes, the flows, the rates."""

import math
from typing import Any, NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import log_density, record
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.hmm.life_cycle.cycle import Cycle, set_plan, set_vital
from mcmc_engine.kernels.hmm.life_cycle.estimate import plan_hash
from mcmc_engine.kernels.hmm.life_cycle.likelihood import CountLikelihood, gather_plan
from mcmc_engine.kernels.numerics.elementary import exp

_LARGEST_MEAN = 1e15  # beyond which no Poisson number can be drawn


class RateRows(NamedTuple):
    slots: Integers
    is_logit: Vector  # 1 or 0
    is_identity: Vector
    # (rows that depend on density, 3): the row, its slope's slot, its year in the cycle
    density_dependent: Integers


class Output(NamedTuple):
    values: Vector
    counts: CountLikelihood
    cycle: Cycle
    draw_path: int  # a Recorder's handle, called with the plan
    held_path: Matrix  # (2, years): an exchange chain's breeders and arrivals; no years without one
    stream: Any  # the estimator's
    rates: RateRows
    has_immigration: bool
    vital: Matrix  # scratch, with a row for each year of the cycle


@inner_kernel
def draw_path(rng: Generator, source: Output) -> None:
    counts = source.counts
    gather_plan(source.values, counts)
    if counts.estimate and counts.may_estimate[0]:
        if source.stream[1] == plan_hash(counts.plan):
            return
        if not math.isnan(log_density(counts.estimate, counts.plan, counts.gradient[:0])):
            return
    source.stream[1] = 0
    if source.held_path.size:
        for t in range(source.held_path.shape[1]):
            source.cycle.breeders[t], source.cycle.arrivals[t] = (
                source.held_path[0, t],
                source.held_path[1, t],
            )
    else:
        record(source.draw_path, rng, counts.plan)


@inner_kernel
def draw_classes(rng: Generator, cycle: Cycle, vital: Matrix, classes: Matrix) -> None:
    """Fill classes, (k, years): the pre-breeders of ages 1 … k − 1, and then the immigrants.

    A cohort is those who recruit and, independently of them, a Poisson number that die at each age.
    """
    k, years = cycle.order, vital.shape[0]
    for born in range(years - 1):
        oldest, expected = min(k, years - 1 - born), 1.0
        for age in range(oldest):
            expected *= vital[born + age, age]
        if oldest == k:
            alive, immigrants = cycle.arrivals[born + k], vital[born + k - 1, k + 1]
            foreign = rng.binomial(alive, immigrants / (immigrants + expected)) if immigrants > 0.0 else 0
            classes[k - 1, born], alive = foreign, alive - foreign
        else:
            alive = classes[oldest - 1, years - 1 - k] = rng.poisson(min(expected, _LARGEST_MEAN))
        for age in range(oldest - 1, max(k - born, 1) - 1, -1):
            dying = 1.0 - vital[born + age, age]
            for younger in range(age):
                dying *= vital[born + younger, younger]
            alive += rng.poisson(min(dying, _LARGEST_MEAN))
            classes[age - 1, born + age - k] = alive


@inner_kernel
def _write_population(rng: Generator, out: Vector, source: Output) -> int:
    """The stages, and then the flows: each stage's move, the births, and any immigrants."""
    cycle, k, years = source.cycle, source.cycle.order, source.cycle.counts.size - source.cycle.order
    breeders, arrivals, classes = cycle.breeders[k:], cycle.arrivals[k:], np.zeros((k, years))
    for t in range(k + years):
        set_vital(cycle, t, float(cycle.breeders[t]), source.vital, t)
    if source.has_immigration or k > 1:
        draw_classes(rng, cycle, source.vital, classes)
    for t in range(years):
        for age in range(k):
            out[age * years + t] = classes[age, t] if age < k - 1 else breeders[t]
    flows, steps = out[k * years :], years - 1
    for t in range(1, years):
        for age in range(k):
            entered = classes[age, t] if age < k - 1 else arrivals[t] - classes[k - 1, t]
            flows[(age - 1 if age else k) * steps + t - 1] = entered
        flows[(k - 1) * steps + t - 1] = breeders[t] - arrivals[t]
        if source.has_immigration:
            flows[(k + 1) * steps + t - 1] = classes[k - 1, t]
    return k * years + (k + 2 if source.has_immigration else k + 1) * steps


@inner_kernel
def invert_links(rates: RateRows, predictors: Vector) -> None:
    for i in range(predictors.size):
        if not rates.is_identity[i]:
            rate = exp(min(predictors[i], 700.0))
            predictors[i] = rate / (1.0 + rates.is_logit[i] * rate)


@bound_kernel
def draw_variables(rng: Generator, out: Vector, source: Output) -> None:
    cycle, rates, at = source.cycle, source.rates, 0
    if source.counts.likelihood:
        draw_path(rng, source)
        set_plan(source.counts.plan, cycle)
        at = _write_population(rng, out, source)
    natural = out[at : at + rates.slots.size]
    for i in range(natural.size):
        natural[i] = source.values[rates.slots[i]]
    for i in range(rates.density_dependent.shape[0]):
        density = cycle.breeders[rates.density_dependent[i, 2]] / cycle.reference - 1.0
        natural[rates.density_dependent[i, 0]] += source.values[rates.density_dependent[i, 1]] * density
    invert_links(rates, natural)
