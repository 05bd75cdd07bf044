"""One draw of an integrated model's variables: the path, its forecast, the other classes, the rates."""

import math
from typing import Any, NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import log_density, record
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.hmm.life_cycle.cycle import Cycle, local_recruits, set_plan, set_vital
from mcmc_engine.kernels.hmm.life_cycle.estimate import plan_hash
from mcmc_engine.kernels.hmm.life_cycle.likelihood import CountLikelihood, gather_plan
from mcmc_engine.kernels.numerics.elementary import exp

_LARGEST_MEAN = 1e15  # a forecast that explodes stops growing here


class Future(NamedTuple):
    """The forecast's part of the plan, as sums of weight × source.

    The sources are the values, then the random effects of new levels, then 1.
    """

    places: Integers
    sources: Integers
    weights: Vector
    new_sds: Integers  # the slot of each new effect's sd
    threshold: float  # NaN if there is none


class RateRows(NamedTuple):
    slots: Integers
    is_logit: Vector  # 1 or 0
    density_dependent: (
        Integers  # (rows that depend on density, 3): the row, its slope's slot, its year in the cycle
    )


class Output(NamedTuple):
    values: Vector
    counts: CountLikelihood
    cycle: Cycle
    draw_path: int  # a Recorder's handle, called with the plan
    held_path: Matrix  # (2, years): an exchange chain's breeders and arrivals; no years without one
    stream: Any  # the estimator's
    future: Future
    rates: RateRows
    has_immigration: bool
    vital: Matrix  # scratch, with a row for each year of the cycle and its forecast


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
def _set_future(rng: Generator, source: Output) -> None:
    future, values, plan = source.future, source.values, source.counts.plan.copy()
    sources = np.ones(values.size + future.new_sds.size + 1)
    for i in range(values.size):
        sources[i] = values[i]
    for i in range(future.new_sds.size):
        sources[values.size + i] = values[future.new_sds[i]] * rng.standard_normal()
    for place in future.places:
        plan[place] = 0.0
    for i in range(future.places.size):
        plan[future.places[i]] += future.weights[i] * sources[future.sources[i]]
    set_plan(plan, source.cycle)


@inner_kernel
def project(rng: Generator, cycle: Cycle, vital: Matrix, known: int) -> None:
    """Simulate the breeders after the first `known` years, and fill vital along the whole path."""
    k = cycle.order
    for t in range(vital.shape[0]):
        if t >= known:
            expected = local_recruits(vital, t - 1, k) + vital[t - 1, k + 1]
            cycle.arrivals[t] = rng.poisson(min(expected, _LARGEST_MEAN))
            cycle.breeders[t] = cycle.arrivals[t] + rng.binomial(cycle.breeders[t - 1], vital[t - 1, k])
        set_vital(cycle, t, float(cycle.breeders[t]), vital, t)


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
    cycle, k, known = source.cycle, source.cycle.order, source.cycle.counts.size
    breeders, years = cycle.breeders[k:], source.vital.shape[0] - k
    for t in range(years):
        out[t] = breeders[t]
    at = years
    for t in range(known - k - 1):
        out[at] = breeders[t + 1] / breeders[t] if breeders[t] else math.nan
        at += 1
    if source.has_immigration or k > 1:
        classes = np.zeros((k, years))
        draw_classes(rng, cycle, source.vital, classes)
        for age in range(k if source.has_immigration else k - 1):
            for t in range(1 if age == k - 1 else 0, years):
                out[at] = classes[age, t]
                at += 1
    if years > known - k:
        fallen = False
        for t in range(known - k, years):
            out[at] = breeders[t] < breeders[known - k - 1]
            at += 1
        if not math.isnan(source.future.threshold):
            for t in range(known - k, years):
                out[at] = fallen = fallen or breeders[t] < source.future.threshold
                at += 1
    return at


@bound_kernel
def draw_variables(rng: Generator, out: Vector, source: Output) -> None:
    cycle, rates, at = source.cycle, source.rates, 0
    if source.counts.likelihood:
        draw_path(rng, source)
        if source.future.places.size:
            _set_future(rng, source)
        else:
            set_plan(source.counts.plan, cycle)
        project(rng, cycle, source.vital, cycle.counts.size)
        at = _write_population(rng, out, source)
    natural = out[at : at + rates.slots.size]
    for i in range(natural.size):
        natural[i] = source.values[rates.slots[i]]
    for i in range(rates.density_dependent.shape[0]):
        density = cycle.breeders[rates.density_dependent[i, 2]] / cycle.reference - 1.0
        natural[rates.density_dependent[i, 0]] += source.values[rates.density_dependent[i, 1]] * density
    for i in range(natural.size):
        rate = exp(min(natural[i], 700.0))
        natural[i] = rate / (1.0 + rates.is_logit[i] * rate)
