"""Marked animals and breeding shares, reduced to what kernels/hmm/life_cycle/fates.py reads.

That is the successes and failures of each logit, and the cells in which animals were lost for good. One
slot past the values stands for the encounter of a year in which nobody looked.
"""

from dataclasses import dataclass

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Vector
from mcmc_engine.kernels.hmm.life_cycle.fates import Cells, Trials
from mcmc_engine.models.integrated.demography import Demography
from mcmc_engine.models.integrated.lives import Lives
from mcmc_engine.models.integrated.marks import Marks


@dataclass
class _Cell:
    """An interval lived at some age in some group."""

    survival: int  # slots in the values
    encounter: int
    following: int | None  # the next cell's place; None after the last year
    is_recovery: bool
    lost: float = 0.0


def trials_and_cells(demography: Demography) -> tuple[Trials, Cells]:
    """Without scratch, and with no trial that depends on density."""
    unsearched, oldest = demography.parameters.size, demography.options.age_classes - 1
    successes, failures = np.zeros((2, unsearched + 1))
    cells: list[_Cell] = []
    for marks, lives in zip(demography.marks, demography.lives):
        survival = demography.rates["survival"].slots[lives.cells]
        encounter = np.where(marks.searched, demography.rates[marks.encounter].slots[lives.cells], unsearched)
        _add_animals_met(marks, lives, survival, encounter, successes, failures)
        cells += _cells_of(marks, lives, survival, encounter, oldest, first_place=len(cells))
    for name, records in demography.breeding_records.items():
        if name != "productivity":
            slots = demography.rates[name].slots[demography.cells_of(name, records)]
            np.add.at(successes, slots, records.events)
            np.add.at(failures, slots, records.tries - records.events)

    survival = np.array([cell.survival for cell in cells], np.int64)
    encounter = np.array([cell.encounter for cell in cells], np.int64)
    used = np.setdiff1d(
        np.concatenate([survival, encounter, np.flatnonzero(successes + failures)]), unsearched
    )
    following = [len(cells) if cell.following is None else cell.following for cell in cells]
    empty = np.zeros(0)
    trials = Trials(used, successes[used], failures[used], np.zeros((0, 3), np.int64), empty, empty, empty)
    return trials, Cells(
        survival=np.searchsorted(used, survival),
        encounter=np.searchsorted(used, encounter),
        following=np.array(following, np.int64),
        is_recovery=np.array([cell.is_recovery for cell in cells], np.int64),
        lost=np.array([cell.lost for cell in cells], float),
        never=empty,
        by_never=empty,
    )


def _add_animals_met(
    marks: Marks, lives: Lives, survival: Integers, encounter: Integers, successes: Vector, failures: Vector
) -> None:
    """survival and encounter hold slots, (cohorts, intervals)."""
    at_large, met = lives.at_large, lives.fates[:, :-1]
    met_later = np.cumsum(met[:, ::-1], axis=1)[:, ::-1] - met
    survival, encounter = survival[at_large], encounter[at_large]
    met, met_later = met[at_large], met_later[at_large]
    np.add.at(successes, encounter, met)
    if marks.is_recovery:
        np.add.at(successes, survival, met_later)
        np.add.at(failures, survival, met)
    else:
        np.add.at(successes, survival, met + met_later)
        np.add.at(failures, encounter, met_later)


def _cells_of(
    marks: Marks, lives: Lives, survival: Integers, encounter: Integers, oldest: int, first_place: int
) -> list[_Cell]:
    """In the order of time. Each has the animals that were released in it, and never met again."""
    at_large = lives.at_large
    group, age, interval = (axis[at_large].tolist() for axis in np.broadcast_arrays(*lives.cells))
    slots = dict(zip(zip(interval, group, age), zip(survival[at_large], encounter[at_large])))
    places = {key: place for place, key in enumerate(sorted(slots), first_place)}
    cells = {}
    for t, g, a in places:
        survives, is_met = slots[t, g, a]
        cells[t, g, a] = _Cell(
            survives, is_met, places.get((t + 1, g, min(a + 1, oldest))), marks.is_recovery
        )
    for cohort in np.flatnonzero(at_large.any(axis=1)):
        release = at_large[cohort].argmax()
        key = lives.interval[0, release], lives.group[cohort, 0], lives.age[cohort, release]
        cells[key].lost += lives.fates[cohort, -1]
    return list(cells.values())
