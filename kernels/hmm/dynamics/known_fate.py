"""Counts of groups, with the known fates of their marked animals.

A trial is one marked animal in one step. It stays with probability ω(1 − d), dies with 1 − ω, or
disperses with ωd. A loss between two records falls in any of the trials between them.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.hmm.open_counts import binding as b
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.numerics.elementary import exp, expit, log, softplus
from mcmc_engine.kernels.posterior.spans import Span, part

CENSORED, DIED, DISPERSED = range(3)
# Rows of the scratch: log ω and log(1 − d) over the whole step, their exponentials, and their scores.
_LOG_ALIVE, _LOG_STAYING, _ALIVE, _STAYING, _BY_ALIVE, _BY_STAYING = range(6)
SCRATCH_START = (0.0, 0.0, 1.0, 1.0, 0.0, 0.0)


class Animals(NamedTuple):
    """Each has a run of trials: those it is known to have stayed through, then those in doubt."""

    first_trial: Integers  # (animals + 1,)
    first_doubt: Integers
    ending: Integers
    step: Integers  # (trials,)


class KnownFateData(NamedTuple):
    series: b.SeriesData
    values: Vector
    abundance: Span  # empty under the scale prior
    survival: Span  # by step, as are the next two
    recruitment: Span
    dispersal: Span
    marked_survival: Span  # by trial
    detection: Span
    first_cell: Integers
    step_cell: Integers
    step_unit: Integers  # the site and period that each step reaches
    gaps: Vector
    fixed_survival: Vector  # by step; NaN where the formula holds
    fixed_recruitment: Vector
    fixed_logits: Vector  # by visit
    animals: Animals
    known_marked: Matrix  # (sites, periods): marked animals known to be there, which N leaves out
    untracked: Vector  # by step: animals marked at its start, which have no record
    ceiling: float
    by_step: Matrix  # (6, steps)
    by_trial: Matrix  # (6, trials); only the rows for ω are used
    terms: Vector  # (animals,): each one's log-likelihood
    marked: Matrix  # (sites, periods)


@inner_kernel
def _set_inputs(values: Vector, data: KnownFateData) -> None:
    series, steps, trials, gaps = data.series, data.by_step, data.by_trial, data.gaps
    survival, inflow = (
        b.plane(series.inputs, series.cells, c.SURVIVAL),
        b.plane(series.inputs, series.cells, c.INFLOW),
    )
    logits, leaving, gains = (
        part(values, data.survival),
        part(values, data.dispersal),
        part(values, data.recruitment),
    )
    log_alive, log_staying, fixed = steps[_LOG_ALIVE], steps[_LOG_STAYING], data.fixed_survival
    for site, cell in enumerate(data.first_cell):
        inflow[cell] = exp(values[data.abundance.start + site]) if data.abundance.stop else 1.0
    for j in range(logits.size):
        log_alive[j] = -gaps[j] * softplus(-logits[j])
    for j in range(logits.size):
        if not math.isnan(fixed[j]):
            log_alive[j] = gaps[j] * max(log(fixed[j]), -1e4)
    for j in range(leaving.size):
        log_staying[j] = -gaps[j] * softplus(leaving[j])
        steps[_STAYING, j] = exp(log_staying[j])
    for j in range(logits.size):
        steps[_ALIVE, j] = exp(log_alive[j])
    recruits = steps[_BY_ALIVE]
    for j in range(gains.size):
        recruits[j] = exp(gains[j])
    for j, cell in enumerate(data.step_cell):
        survival[cell] = steps[_ALIVE, j] * steps[_STAYING, j]
        inflow[cell] = recruits[j] if math.isnan(data.fixed_recruitment[j]) else data.fixed_recruitment[j]
    by_visit, detection = b.by_visit(series.inputs, series.cells), part(values, data.detection)
    for j in range(by_visit.size):
        by_visit[j] = detection[j] if math.isnan(data.fixed_logits[j]) else data.fixed_logits[j]
    offsets = part(values, data.marked_survival)
    for k, j in enumerate(data.animals.step):
        trials[_LOG_ALIVE, k], trials[_ALIVE, k] = log_alive[j], steps[_ALIVE, j]
        if offsets.size and math.isnan(fixed[j]):
            trials[_LOG_ALIVE, k] = -gaps[j] * softplus(-logits[j] - offsets[k])
            trials[_ALIVE, k] = exp(trials[_LOG_ALIVE, k])


@inner_kernel
def _weigh_losses(data: KnownFateData, animal: int) -> float:
    """Put the chance of the loss in each trial in doubt where its score will go, and return their sum."""
    animals, steps, trials, there, total = data.animals, data.by_step, data.by_trial, 1.0, 0.0
    for k in range(animals.first_doubt[animal], animals.first_trial[animal + 1]):
        alive, staying = trials[_ALIVE, k], steps[_STAYING, animals.step[k]]
        trials[_BY_ALIVE, k] = there * (
            1.0 - alive if animals.ending[animal] == DIED else alive * (1.0 - staying)
        )
        there, total = there * alive * staying, total + trials[_BY_ALIVE, k]
    return total


@inner_kernel
def _sum_fates(data: KnownFateData, with_scores: bool) -> float:
    """Leaves the scores by log ω for each trial, and by log(1 − d) for each step."""
    animals, steps, trials, total = data.animals, data.by_step, data.by_trial, 0.0
    for j in range(steps.shape[1]):
        steps[_BY_STAYING, j] = 0.0
    for k in range(trials.shape[1]):
        trials[_BY_ALIVE, k] = 0.0
    for animal in range(animals.ending.size):
        term = 0.0
        for k in range(animals.first_trial[animal], animals.first_doubt[animal]):
            term += trials[_LOG_ALIVE, k] + steps[_LOG_STAYING, animals.step[k]]
            trials[_BY_ALIVE, k] = 1.0
            steps[_BY_STAYING, animals.step[k]] += 1.0
        if animals.ending[animal] != CENSORED:
            chance, there = _weigh_losses(data, animal), 1.0
            term, later = term + log(chance), chance
            if with_scores:
                for k in range(animals.first_doubt[animal], animals.first_trial[animal + 1]):
                    j, here = animals.step[k], trials[_BY_ALIVE, k]
                    alive, later = there * trials[_ALIVE, k], later - here
                    there = alive * steps[_STAYING, j]
                    died = animals.ending[animal] == DIED
                    trials[_BY_ALIVE, k] = (later - alive if died else later + here) / chance
                    steps[_BY_STAYING, j] += (later if died else later - there) / chance
        data.terms[animal], total = term, total + term
    return total


@inner_kernel
def _pull_back(values: Vector, gradient: Vector, data: KnownFateData) -> None:
    series, steps, gaps = data.series, data.by_step, data.gaps
    by_stay, by_inflow = (
        b.plane(series.scores, series.cells, c.SURVIVAL),
        b.plane(series.scores, series.cells, c.INFLOW),
    )
    logits, by_logit, offsets = (
        part(values, data.survival),
        part(gradient, data.survival),
        part(values, data.marked_survival),
    )
    for site in range(data.abundance.stop - data.abundance.start):
        gradient[data.abundance.start + site] = by_inflow[data.first_cell[site]]
    for j, cell in enumerate(data.step_cell):
        by_log_stay = by_stay[cell] / max(1.0 - steps[_ALIVE, j] * steps[_STAYING, j], 1e-15)
        if math.isnan(data.fixed_survival[j]):
            by_logit[j] = by_log_stay * gaps[j] * expit(-logits[j])
        if math.isnan(data.fixed_recruitment[j]):
            gradient[data.recruitment.start + j] = by_inflow[cell]
        if data.dispersal.stop:
            slot = data.dispersal.start + j
            gradient[slot] = -(by_log_stay + steps[_BY_STAYING, j]) * gaps[j] * expit(values[slot])
    for k, j in enumerate(data.animals.step):
        if math.isnan(data.fixed_survival[j]):
            score = (
                data.by_trial[_BY_ALIVE, k]
                * gaps[j]
                * expit(-logits[j] - (offsets[k] if offsets.size else 0.0))
            )
            by_logit[j] += score
            if offsets.size:
                gradient[data.marked_survival.start + k] = score
    for j, score in enumerate(b.by_visit(series.scores, series.cells)):
        gradient[data.detection.start + j] = score if math.isnan(data.fixed_logits[j]) else 0.0


@bound_kernel
def log_likelihood(values: Vector, gradient: Vector, data: KnownFateData) -> float:
    _set_inputs(values, data)
    total = _sum_fates(data, gradient.size > 0) + b.sum_out(data.series, gradient.size > 0)
    if gradient.size:
        _pull_back(values, gradient, data)
    return total


@inner_kernel
def _draw_marked(rng: Generator, data: KnownFateData) -> None:
    """The marked animals in each group: those known to be there, and a draw for each that may be."""
    animals, steps, trials, marked = data.animals, data.by_step, data.by_trial, data.marked.ravel()
    for i, known in enumerate(data.known_marked.ravel()):
        marked[i] = known
    for animal in range(animals.ending.size):
        first, stop = animals.first_doubt[animal], animals.first_trial[animal + 1]
        censored = animals.ending[animal] == CENSORED
        if stop - first > (0 if censored else 1):
            luck, there = rng.random() * (1.0 if censored else _weigh_losses(data, animal)), 1.0
            for k in range(first, stop if censored else stop - 1):
                if censored:
                    there *= trials[_ALIVE, k] * steps[_STAYING, animals.step[k]]
                else:
                    luck -= trials[_BY_ALIVE, k]
                if luck >= there if censored else luck < 0.0:
                    break
                marked[data.step_unit[animals.step[k]]] += 1.0
    untracked = 0.0
    for j, unit in enumerate(data.step_unit):
        untracked = data.untracked[j] + (untracked if j and unit == data.step_unit[j - 1] + 1 else 0.0)
        if untracked:
            untracked = rng.binomial(int(untracked), steps[_ALIVE, j] * steps[_STAYING, j])
            marked[unit] += untracked


@bound_kernel
def draw_groups(rng: Generator, out: Vector, data: KnownFateData) -> None:
    """Write the totals with and without the marked; then, if there is room, group sizes, N, S and G."""
    series, (sites, periods) = data.series, data.marked.shape
    _set_inputs(data.values, data)
    b.draw(rng, series)
    _draw_marked(rng, data)
    b.write_totals(series, out[periods:])
    for period in range(periods):
        out[period] = out[periods + period]
        for site in range(sites):
            out[period] += data.marked[site, period]
    sizes, size = out[2 * periods :], sites * periods
    b.write_animals(series, data.ceiling, sizes[size:])
    b.write_steps(series, data.ceiling, sizes[2 * size :])
    for i, marked in enumerate(data.marked.ravel()[: sizes.size]):
        sizes[i] = min(sizes[size + i] + marked, data.ceiling)
