"""New capture histories, animal by animal, in the form that the user's came in."""

from typing import Any

import numpy as np

from mcmc_engine.inputs.table import Integers, Mask, Vector
from mcmc_engine.kernels.compiler.jit import Generator
from mcmc_engine.kernels.robust_design import data as rd
from mcmc_engine.models.robust_design.population import Chances, Population
from mcmc_engine.parts.captures.simulation import Encounters, choose, with_groups
from mcmc_engine.parts.results import Simulation

_OUTSIDE, _DEAD, _OFFSITE, _ONSITE = range(4)


def simulate_histories(population: Population, values: Vector, rng: Generator) -> Simulation:
    """Full capture makes a new population. First capture keeps each animal and its first period.

    No animal is lost on capture, since the model does not say how often that happens. An animal's first
    period is that of its entry under full capture, and its node is its level of heterogeneity.
    """
    chances, histories = population.chances(values), population.histories
    if population.full:
        entering = rng.binomial(population.padded.astype(np.int64), 1 - (1 - chances.entry).prod(axis=1))
        model_record = np.repeat(population.examples, entering)
        stratum = population.stratum[model_record]
        waiting = np.cumprod(np.pad(1 - chances.entry, ((0, 0), (1, 0)), constant_values=1), axis=1)
        first_period = choose(rng, (waiting[:, :-1] * chances.entry)[stratum])
        node = rng.choice(chances.masses.size, stratum.size, p=chances.masses)
    else:
        model_record = histories.each_animal()
        stratum, first_period = (
            population.stratum[model_record],
            histories.first_period[model_record],
        )
        node = choose(rng, chances.masses * chances.seen[stratum, first_period])
    states = _draw_states(population, chances, values, stratum, first_period, rng)
    seen = np.zeros((stratum.size, population.schedule.period_of.size), bool)
    for t, stretch in enumerate(population.schedule.stretches()):
        certain = (first_period == t) & (not population.full)
        seen[:, stretch] = _draw_captures(chances.detection[stratum, stretch, node], certain, rng)
        seen[:, stretch] &= states[:, t, None] == _ONSITE
    caught = seen.any(axis=1)
    truth = _count(population, states, stratum, first_period) if population.full else {}
    encounters = Encounters(model_record[caught], seen[caught])
    return Simulation(encounters.tables(histories, population.rates.values(), population.full), truth)


def _draw_states(
    population: Population,
    chances: Chances,
    values: Vector,
    stratum: Integers,
    first_period: Integers,
    rng: Generator,
) -> Integers:
    periods, strata = chances.survival.shape[1], population.examples.size
    states, state = np.zeros((stratum.size, periods), np.int64), np.full(stratum.size, _OUTSIDE)
    for t in range(periods):
        leave, stay, living = chances.emigration[:, t], chances.staying_away[:, t], state >= _OFFSITE
        origin = (1 - stay) / (1 - stay + leave)
        if population.rule == rd.RANDOM:
            origin = values[population.origin.start + t]
        elif population.rule == rd.ONE_STEP_BACK:
            alive, onsite = (np.bincount(stratum, which, strata) for which in (living, state == _ONSITE))
            origin = np.where(alive > 0, onsite / np.maximum(alive, 1), origin)
        newcomer = origin * leave + (1 - origin) * stay if population.full else 0 * leave
        away = np.choose(state, [newcomer[stratum], 0, stay[stratum], leave[stratum]])
        moved = np.where(rng.random(state.size) < away, _OFFSITE, _ONSITE)
        survives = rng.random(state.size) < chances.survival[stratum, t]
        states[:, t] = state = np.where(
            (first_period == t) | (living & survives), moved, np.minimum(state, _DEAD)
        )
    return states


def _draw_captures(detection: Vector, certain: Mask, rng: Generator) -> Mask:
    """One period. detection is (animals, occasions, 2), and the certain animals are caught at least once."""
    missed = np.cumprod(np.pad(1 - detection[:, :, 0], ((0, 0), (1, 0)), constant_values=1), axis=1)
    first = choose(rng, np.column_stack([missed[:, :-1] * detection[:, :, 0], missed[:, -1] * ~certain]))[
        :, None
    ]
    occasion = np.arange(detection.shape[1])
    return (occasion == first) | ((occasion > first) & (rng.random(detection.shape[:2]) < detection[:, :, 1]))


def _count(
    population: Population, states: Integers, group: Integers, first_period: Integers
) -> dict[str, Any]:
    members = (group == np.arange(population.examples.size)[:, None]).astype(np.int64)
    by_group = {
        "abundance": members @ (states == _ONSITE),
        "alive": members @ (states >= _OFFSITE),
        "recruits": members @ (first_period[:, None] == np.arange(states.shape[1])),
        "superpopulation": members.sum(axis=1),
    }
    return with_groups(population.histories, by_group)
