"""The integrated likelihood: marked animals, nests and counts, which share their rates."""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import log_density
from mcmc_engine.kernels.compiler.jit import Integers, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.hmm.life_cycle.cycle import brood_size, log_broods
from mcmc_engine.kernels.hmm.life_cycle.fates import Cells, Trials, log_lost, log_trials
from mcmc_engine.kernels.numerics.elementary import exp


class Broods(NamedTuple):
    """Each year's nests and their young."""

    slots: Integers  # of log productivity in the values
    nests: Vector
    young: Vector
    never_empty: bool


class CountLikelihood(NamedTuple):
    """The counts' likelihood reads a plan, which is gathered from the values."""

    places: Integers  # in the flattened plan
    slots: Integers  # in the values
    plan: Vector  # scratch, but for the places that are never gathered
    gradient: Vector  # scratch
    likelihood: int  # a Density's handle, or 0 if there are no counts
    estimate: int  # the same for an unbiased estimate, which is NaN where it declines
    may_estimate: Integers


class IntegratedData(NamedTuple):
    trials: Trials
    cells: Cells
    broods: Broods
    counts: CountLikelihood
    constant: float


@inner_kernel
def gather_plan(values: Vector, counts: CountLikelihood) -> None:
    for i in range(counts.places.size):
        counts.plan[counts.places[i]] = values[counts.slots[i]]


@inner_kernel
def _log_counts(values: Vector, gradient: Vector, counts: CountLikelihood) -> float:
    gather_plan(values, counts)
    by_plan = counts.gradient[: counts.plan.size if gradient.size else 0]
    if counts.estimate and counts.may_estimate[0] and not gradient.size:
        estimate = log_density(counts.estimate, counts.plan, by_plan)
        if not math.isnan(estimate):
            return estimate
    by_plan.fill(0.0)
    total = log_density(counts.likelihood, counts.plan, by_plan)
    if gradient.size:
        for i in range(counts.places.size):
            gradient[counts.slots[i]] += by_plan[counts.places[i]]
    return total


@bound_kernel
def log_likelihood(values: Vector, gradient: Vector, data: IntegratedData) -> float:
    trials, broods = data.trials, data.broods
    total = data.constant + log_trials(values, trials) + log_lost(data.cells, trials, gradient.size > 0)
    if gradient.size:
        for i in range(trials.slots.size):
            gradient[trials.slots[i]] += trials.scores[i]
        for i in range(trials.density_dependent.shape[0]):
            gradient[trials.density_dependent[i, 1]] += (
                trials.scores[trials.density_dependent[i, 0]] * trials.density[trials.density_dependent[i, 2]]
            )
    for i in range(broods.slots.size):
        log_rate = values[broods.slots[i]]
        rate = exp(log_rate)
        total += log_broods(broods.nests[i], broods.young[i], log_rate, rate, broods.never_empty)
        if gradient.size:
            gradient[broods.slots[i]] += broods.young[i] - broods.nests[i] * brood_size(
                rate, broods.never_empty
            )
    if data.counts.likelihood and math.isfinite(total):
        total += _log_counts(values, gradient, data.counts)
    return total
