"""The backward passes over the lattice: the gradient, and an exact draw of the path.

The gradient is the posterior mean of the score of the complete data (Fisher's identity). Every shifted
copy of the lattice holds the same mass, so a path drawn from a copy chosen at random is a draw on all
the integers.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.hmm.life_cycle.columns import correlate, polynomials
from mcmc_engine.kernels.hmm.life_cycle.cycle import Cycle, credit_emission, credit_vital, set_plan
from mcmc_engine.kernels.hmm.life_cycle.laplace import Laplace, fit_laplace
from mcmc_engine.kernels.hmm.life_cycle.lattice import (
    Lattice,
    States,
    Transition,
    binned_survivor_table,
    filter_forward,
    lay_lattice,
)
from mcmc_engine.kernels.hmm.open_counts.pmf import pick

_ATTEMPTS = 3


class Population(NamedTuple):
    cycle: Cycle
    laplace: Laplace


@inner_kernel
def _step_back(
    cycle: Cycle,
    lattice: Lattice,
    states: States,
    step: Transition,
    by_outcome: Matrix,
    t: int,
    tilt: float,
    scores: Matrix,
) -> Matrix:
    """Add the scores of the step into year t to its points, and return the derivative by the states' mass."""
    k, fine, points, binomial = cycle.order, lattice.fine_stride[t], states.recent[0], step.binomial
    (slots, groups), ratio = states.mass.shape, lattice.stride[t] // fine
    by_arriving, by_binomial = np.empty_like(step.arriving), np.empty_like(binomial)
    correlate(by_outcome, binomial, ratio, by_arriving)
    correlate(by_outcome, step.arriving, ratio, by_binomial)
    for j in range(by_arriving.shape[0]):
        for group in range(groups):
            by_arriving[j, group] *= step.poisson[j, group]
    binned, moments = cycle.bin_width > 1, binomial
    if binned:
        spare = np.empty(binomial.shape)
        moments = binned_survivor_table(cycle, lattice, points, step.least_survivors, fine, tilt, spare)
    for group in range(groups):
        expected, score = lattice.breeders[points[group]] * lattice.vital[points[group], k], 0.0
        for i in range(binomial.shape[0]):
            moment = moments[i, group] * (1 if binned else step.least_survivors[group] + i * fine)
            score += by_binomial[i, group] * (moment - expected * binomial[i, group])
        scores[points[group], k] += score
    # A polynomial in the growth gives the sum over arrivals, and its derivative their mean.
    by_mass, slopes = np.empty((slots, groups)), np.empty((slots, groups))
    polynomials(by_arriving, step.growth, by_mass, slopes)
    for group in range(groups):
        immigrants, by_immigrants, by_local = lattice.vital[points[group], k + 1], 0.0, 0.0
        for slot in range(slots):
            total, local = by_mass[slot, group], step.local[slot, group]
            weight = states.mass[slot, group] * step.lead[slot, group]
            if weight > 0.0 and local + immigrants > 0.0:
                beyond = fine * slopes[slot, group] * step.growth[slot, group]
                score = weight * (
                    (total * step.least_arrivals[group] + beyond) / (local + immigrants) - total
                )
                scores[states.oldest[slot, group], 0] += score * local
                by_immigrants, by_local = by_immigrants + score * immigrants, by_local + score * local
            by_mass[slot, group] = total * step.lead[slot, group]
        scores[points[group], k + 1] += by_immigrants
        for age in range(1, k):
            scores[states.recent[k - 1 - age, group], age] += by_local
    return by_mass


@inner_kernel
def _smooth(
    population: Population, lattice: Lattice, states: list[States], steps: list[Transition], gradient: Matrix
) -> None:
    """Add to the plan's gradient."""
    cycle, k = population.cycle, population.cycle.order
    scores, posterior = np.zeros(lattice.vital.shape), np.zeros(lattice.weight.size)
    by_mass: Matrix = np.full(states[-1].mass.shape, 1.0 / states[-1].mass.sum())
    for index in range(len(steps) - 1, -1, -1):
        after, flat, t = states[index + 1], by_mass.reshape(-1), index + k
        for slot in range(by_mass.shape[0]):
            for group in range(by_mass.shape[1]):
                posterior[after.recent[0, group]] += by_mass[slot, group] * after.mass[slot, group]
        by_outcome: Matrix = np.zeros(after.gain.shape)
        for row in range(by_outcome.shape[0]):
            for group in range(by_outcome.shape[1]):
                if after.source[row, group] >= 0:
                    by_outcome[row, group] = flat[after.source[row, group]] * after.gain[row, group]
        tilt = population.laplace.tilt[t - 1]
        by_mass = _step_back(cycle, lattice, states[index], steps[index], by_outcome, t, tilt, scores)
    for t in range(lattice.stride.size):
        for point in range(lattice.first[t], lattice.first[t + 1]):
            if t < k or posterior[point] > 0.0:
                n = float(lattice.breeders[point])
                credit_vital(cycle, t, n, scores, point, gradient)
                credit_emission(cycle, t, n, posterior[point], gradient)


@bound_kernel
def lattice_likelihood(plan: Vector, gradient: Vector, population: Population) -> float:
    """The log-likelihood of the counts, as a Density over the flattened plan."""
    cycle, laplace = population.cycle, population.laplace
    set_plan(plan, cycle)
    if not fit_laplace(cycle, laplace):
        return -math.inf
    lattice = lay_lattice(cycle, laplace, np.zeros((laplace.path.size, 2)))
    total, states, steps = filter_forward(cycle, laplace, lattice)
    if gradient.size and math.isfinite(total):
        _smooth(population, lattice, states, steps, gradient.reshape(cycle.plan.shape))
    return total


@bound_kernel
def draw_on_lattice(rng: Generator, plan: Vector, population: Population) -> None:
    """Fill the cycle's breeders and arrivals."""
    cycle, laplace = population.cycle, population.laplace
    set_plan(plan, cycle)
    fit_laplace(cycle, laplace)
    shifts = np.zeros((laplace.path.size, 2))
    # A sum at the very limit of size may fail when shifted, though it succeeded as it was.
    for attempt in range(_ATTEMPTS + 1):
        if attempt == _ATTEMPTS:
            raise ValueError("No path can be drawn: the counts' likelihood is zero at these values.")
        for t in range(laplace.path.size):
            shifts[t, 0], shifts[t, 1] = (
                (rng.random(), rng.random()) if attempt < _ATTEMPTS - 1 else (0.0, 0.0)
            )
        lattice = lay_lattice(cycle, laplace, shifts)
        total, states, steps = filter_forward(cycle, laplace, lattice)
        if math.isfinite(total):
            break
    place = pick(rng, states[-1].mass.reshape(-1))
    for index in range(len(steps) - 1, -1, -1):
        before, after, step, t = states[index], states[index + 1], steps[index], index + cycle.order
        cycle.breeders[t] = lattice.breeders[after.recent[0, place % after.mass.shape[1]]]
        feeding, outcome = after.source.reshape(-1), step.outcome.reshape(-1)
        weights = np.zeros(outcome.size)
        for cell in range(outcome.size):
            weights[cell] = outcome[cell] if feeding[cell] == place else 0.0
        row, group = divmod(pick(rng, weights), step.outcome.shape[1])
        meeting, weights = (
            row * (lattice.stride[t] // lattice.fine_stride[t]),
            np.zeros(step.arriving.shape[0]),
        )
        for j in range(max(meeting - step.binomial.shape[0] + 1, 0), min(meeting + 1, weights.size)):
            weights[j] = step.arriving[j, group] * step.binomial[meeting - j, group]
        j = pick(rng, weights)
        cycle.arrivals[t] = step.least_arrivals[group] + j * lattice.fine_stride[t]
        weights = np.zeros(before.mass.shape[0])
        for slot in range(weights.size):
            power = math.exp(j * math.log(max(step.growth[slot, group], 1e-300)))
            weights[slot] = before.mass[slot, group] * step.lead[slot, group] * power
        place = pick(rng, weights) * before.mass.shape[1] + group
