"""A survey of known animals under a staged protocol, written down as a user would."""

from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.errors import InputError
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.parts.protocols.distance import ExactDistance
from mcmc_engine.parts.protocols.sightings import Declared, Sightings
from mcmc_engine.surveys.details.detail import GROUP_SIZE

_MOST_FOLLOWED = 5_000_000  # animals times visits, where each is followed by itself

Columns = dict[str, Any]  # of the rows written, besides their visit and count


def survey(
    sightings: Sightings, animals: Integers, values: Vector, rng: Generator
) -> tuple[pd.DataFrame, Integers]:
    """The table of counts, and the individuals at each unit."""
    if sightings.groups or sightings.place_of(ExactDistance) is not None:
        return _by_animal(sightings, animals, values, rng)
    surveys = sightings.records.surveys
    shape = [len(each.searched) for each in sightings.stages]
    visit, *cells = np.indices((surveys.made.size, *shape)).reshape(len(shape) + 1, -1)
    by_stage = sightings.at(values).cells
    joint = np.prod([chances[cell, visit] for chances, cell in zip(by_stage, cells)], axis=0)
    # The last cell takes the animals that are missed, whatever its chance is said to be.
    chances = np.pad(np.minimum(joint, 1).reshape(surveys.made.size, -1), ((0, 0), (0, 1)))
    counts = rng.multinomial(animals[surveys.unit[surveys.made]], chances)[:, :-1].ravel().astype(float)
    columns: Columns = {}
    for each, cell in zip(sightings.stages, cells):
        counts[~each.searched[cell, visit]] = np.nan
        columns |= _cell_columns(each, cell, visit)
    return _table(sightings, [(visit, counts, columns)]), animals


def _by_animal(
    sightings: Sightings, animals: Integers, values: Vector, rng: Generator
) -> tuple[pd.DataFrame, Integers]:
    """Each animal goes through each stage on each visit, in a new place and a group of a new size."""
    surveys, groups = sightings.records.surveys, sightings.groups
    unit_of = surveys.unit[surveys.made]
    if (followed := animals[unit_of].sum() + animals.sum()) > _MOST_FOLLOWED:
        raise InputError(
            f"values: these would need {followed:,} animals to be simulated one by one, and the limit is "
            f"{_MOST_FOLLOWED:,}. Give abundance_coef a value, or a firmer prior."
        )
    visit = row = np.repeat(np.arange(unit_of.size), animals[unit_of])
    columns: Columns = {}
    individuals = animals
    if groups:
        columns[GROUP_SIZE] = sizes = groups.draw(values, unit_of[visit], rng)
        row = visit + groups.class_of(sizes) * unit_of.size
        homes = np.repeat(np.arange(animals.size), animals)
        individuals = np.bincount(homes, groups.draw(values, homes, rng), animals.size).astype(np.int64)
        visited, first = np.unique(unit_of, return_index=True)
        individuals[visited] = np.bincount(visit, sizes, unit_of.size)[first]
    is_recorded = np.ones(visit.size, bool)
    for each in sightings.stages:
        cell, written = each.stage.observe(each.predictors(values), each.place[row], rng)
        is_recorded &= (cell >= 0) & each.searched[cell, row]
        if each.stage.detail:
            columns |= _cell_columns(each, cell, visit) | {each.stage.detail.column: written}
    recorded = {name: cells[is_recorded] for name, cells in columns.items()}
    blocks = [(visit[is_recorded], np.ones(is_recorded.sum()), recorded), _zeros(sightings)]
    return _table(sightings, blocks), individuals


def _zeros(sightings: Sightings) -> tuple[Integers, Vector, Columns]:
    """Rows that show each visit, and each pass or observer with its covariates."""
    for each in sightings.stages:
        if each.stage.detail and each.stage.detail.occasions > 1:
            visit, cell = np.indices((sightings.records.visits, len(each.searched))).reshape(2, -1)
            return visit, np.where(each.searched[cell, visit], 0, np.nan), _cell_columns(each, cell, visit)
    return np.arange(sightings.records.visits), np.zeros(sightings.records.visits), {}


def _cell_columns(declared: Declared, cell: Integers, visit: Integers) -> Columns:
    """The label of each row's cell, and the covariates of its pass or observer."""
    detail, records = declared.stage.detail, declared.visits.records
    if detail is None or not detail.cells:
        return {}
    columns = {detail.column: np.array(detail.cells, object)[cell]}
    if detail.occasions > 1:
        occasion = np.minimum(cell, detail.occasions - 1)
        for name, rows in records.rows_by_occasion(declared.visits.cell, detail.occasions).items():
            columns[name] = (
                records.table[name].take(np.where(cell == occasion, rows[occasion, visit], -1)).cells()
            )
    return columns


def _table(sightings: Sightings, blocks: list[tuple[Integers, Vector, Columns]]) -> pd.DataFrame:
    """Each row with its survey's keys and covariates, and one for each missed visit."""
    records, surveys = sightings.records, sightings.records.surveys
    kept = [
        name for name in records.table.columns if name in surveys.table and name not in surveys.table.doubts
    ]
    shared = pd.DataFrame({name: surveys.table[name].cells() for name in kept if name.casefold() != "count"})
    pieces = [
        shared.iloc[surveys.made[visit]].assign(**columns, count=counts) for visit, counts, columns in blocks
    ]
    pieces.append(shared.drop(index=surveys.made))
    table = pd.concat([piece.astype(object) for piece in pieces]).sort_index(kind="stable")
    return table.reset_index(drop=True).astype({"count": float})
