"""New capture histories, animal by animal, in the form that the user's came in."""

from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.inputs.table import Integers, Mask, Vector
from mcmc_engine.kernels.compiler.jit import Generator
from mcmc_engine.kernels.robust_design import data as rd
from mcmc_engine.models.robust_design.population import Chances, Population
from mcmc_engine.parts.results import Simulation
from mcmc_engine.surveys.histories import texts_of
from mcmc_engine.surveys.history_texts import history_column

_OUTSIDE, _DEAD, _OFFSITE, _ONSITE = range(4)


def simulate_histories(population: Population, values: Vector, rng: Generator) -> Simulation:
    """Full capture makes a new population. First capture keeps each animal and its first period.

    No animal is lost on capture, since the model does not say how often that happens.
    """
    chances, histories = population.chances(values), population.histories
    if population.full:
        entering = rng.binomial(population.padded.astype(np.int64), 1 - (1 - chances.entry).prod(axis=1))
        model_record = np.repeat(population.examples, entering)
        stratum = population.stratum[model_record]
        waiting = np.cumprod(np.pad(1 - chances.entry, ((0, 0), (1, 0)), constant_values=1), axis=1)
        first_capture = _choose(rng, (waiting[:, :-1] * chances.entry)[stratum])
        kind = rng.choice(chances.masses.size, stratum.size, p=chances.masses)
    else:
        model_record = np.repeat(np.arange(len(histories)), histories.frequency.astype(np.int64))
        stratum, first_capture = (
            population.stratum[model_record],
            histories.seen_in.argmax(axis=1)[model_record],
        )
        kind = _choose(rng, chances.masses * chances.seen[stratum, first_capture])
    states = _draw_states(population, chances, values, stratum, first_capture, rng)
    seen = np.zeros((stratum.size, population.schedule.period_of.size), bool)
    for t, stretch in enumerate(population.schedule.stretches()):
        certain = (first_capture == t) & (not population.full)
        seen[:, stretch] = _draw_captures(chances.detection[stratum, stretch, kind], certain, rng)
        seen[:, stretch] &= states[:, t, None] == _ONSITE
    caught = seen.any(axis=1)
    truth = _count(population, states, stratum, first_capture) if population.full else {}
    return Simulation(_tables(population, model_record[caught], seen[caught]), truth)


def _choose(rng: Generator, weights: Vector) -> Integers:
    """A column for each row, in proportion to its weights."""
    below = np.cumsum(weights, axis=1)
    return (below <= rng.random((len(below), 1)) * below[:, -1:]).sum(axis=1).clip(max=below.shape[1] - 1)


def _draw_states(
    population: Population,
    chances: Chances,
    values: Vector,
    stratum: Integers,
    first_capture: Integers,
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
            (first_capture == t) | (living & survives), moved, np.minimum(state, _DEAD)
        )
    return states


def _draw_captures(detection: Vector, certain: Mask, rng: Generator) -> Mask:
    """One period. detection is (animals, occasions, 2), and the certain animals are caught at least once."""
    missed = np.cumprod(np.pad(1 - detection[:, :, 0], ((0, 0), (1, 0)), constant_values=1), axis=1)
    first = _choose(rng, np.column_stack([missed[:, :-1] * detection[:, :, 0], missed[:, -1] * ~certain]))[
        :, None
    ]
    occasion = np.arange(detection.shape[1])
    return (occasion == first) | ((occasion > first) & (rng.random(detection.shape[:2]) < detection[:, :, 1]))


def _count(
    population: Population, states: Integers, group: Integers, first_capture: Integers
) -> dict[str, Any]:
    members = (group == np.arange(population.examples.size)[:, None]).astype(np.int64)
    by_group = {
        "abundance": members @ (states == _ONSITE),
        "alive": members @ (states >= _OFFSITE),
        "recruits": members @ (first_capture[:, None] == np.arange(states.shape[1])),
        "superpopulation": members.sum(axis=1),
    }
    truth = {name: counts.sum(axis=0) for name, counts in by_group.items()}
    if population.histories.has_groups:
        truth |= {f"{name}_by_group": counts for name, counts in by_group.items()}
    return truth


def _tables(population: Population, model_record: Integers, seen: Mask) -> dict[str, pd.DataFrame]:
    """Each new animal takes the group, and the covariates in use, of the record that it is modelled on."""
    histories, surveyed = population.histories, population.surveyed[population.stratum[model_record]]
    renamed = population.full or (histories.frequency > 1).any() or "animal" not in histories.table
    animals = pd.DataFrame({"animal": [str(i + 1) for i in range(len(seen))] if renamed else histories.names})
    if histories.has_groups:
        animals["group"] = histories.groups.cells()[model_record]
    for source in (source for rows in population.rates.values() for source in rows.sources):
        animals[source.column.casefold()] = source.labels().cells()[model_record]
    beside = animals if histories.animals is None else animals[["animal"]]
    if histories.survey_of is None:
        table = beside.assign(**{history_column(histories.table) or "history": texts_of(seen, surveyed)})
    else:
        table = _long_table(population, beside, seen, surveyed)
    return {"histories": table} | ({} if histories.animals is None else {"animals": animals})


def _long_table(population: Population, animals: pd.DataFrame, seen: Mask, surveyed: Mask) -> pd.DataFrame:
    """Rows with `detected` 0 keep the surveys that caught nothing, and empty ones mark those not made."""
    histories, schedule = population.histories, population.schedule
    listed = seen | ~surveyed
    listed[:1] |= ~listed.any(axis=0)
    animal, survey = np.nonzero(listed)
    table = animals.iloc[animal].reset_index(drop=True)
    table["period"] = np.array(schedule.periods)[schedule.period_of[survey]]
    table["occasion"] = np.concatenate(schedule.occasions)[survey]
    table["detected"] = np.where(surveyed[animal, survey], seen[animal, survey].astype(int).astype(str), "")
    assert histories.survey_of is not None
    for source in (source for rows in population.rates.values() for source in rows.timed):
        if source.table is histories.table:
            cells = np.full(schedule.period_of.size, "", object)
            filled = histories.table[source.column].codes >= 0
            cells[histories.survey_of[filled]] = histories.table[source.column].cells()[filled]
            table[source.column.casefold()] = cells[survey]
    return table
