"""The integrated likelihood: marked animals, nests and counts, which share their rates."""

import math
from typing import NamedTuple

from mcmc_engine.kernels.elementary import exp
from mcmc_engine.kernels.handles import log_density
from mcmc_engine.kernels.integrated.cycle import brood_size, log_broods
from mcmc_engine.kernels.integrated.fates import Cells, Trials, log_lost, log_trials
from mcmc_engine.kernels.jit import Integers, Vector, bound_kernel
from mcmc_engine.kernels.linking import inner_kernel


class Broods(NamedTuple):
    """Each year's nests and their young."""

    slots: Integers  # of log productivity in the values
    nests: Vector
    young: Vector
    never_empty: bool


class Census(NamedTuple):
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
    census: Census
    constant: float


@inner_kernel
def gather_plan(values: Vector, census: Census) -> None:
    for i in range(census.places.size):
        census.plan[census.places[i]] = values[census.slots[i]]


@inner_kernel
def _log_census(values: Vector, gradient: Vector, census: Census) -> float:
    gather_plan(values, census)
    by_plan = census.gradient[: census.plan.size if gradient.size else 0]
    if census.estimate and census.may_estimate[0] and not gradient.size:
        estimate = log_density(census.estimate, census.plan, by_plan)
        if not math.isnan(estimate):
            return estimate
    by_plan.fill(0.0)
    total = log_density(census.likelihood, census.plan, by_plan)
    for i in range(census.places.size if gradient.size else 0):
        gradient[census.slots[i]] += by_plan[census.places[i]]
    return total


@bound_kernel
def log_likelihood(values: Vector, gradient: Vector, data: IntegratedData) -> float:
    trials, broods = data.trials, data.broods
    total = data.constant + log_trials(values, trials) + log_lost(data.cells, trials, gradient.size > 0)
    for i in range(trials.slots.size if gradient.size else 0):
        gradient[trials.slots[i]] += trials.scores[i]
    for i in range(trials.crowded.shape[0] if gradient.size else 0):
        gradient[trials.crowded[i, 1]] += (
            trials.scores[trials.crowded[i, 0]] * trials.density[trials.crowded[i, 2]]
        )
    for i in range(broods.slots.size):
        log_rate = values[broods.slots[i]]
        rate = exp(log_rate)
        total += log_broods(broods.nests[i], broods.young[i], log_rate, rate, broods.never_empty)
        if gradient.size:
            gradient[broods.slots[i]] += broods.young[i] - broods.nests[i] * brood_size(
                rate, broods.never_empty
            )
    if data.census.likelihood and math.isfinite(total):
        total += _log_census(values, gradient, data.census)
    return total
