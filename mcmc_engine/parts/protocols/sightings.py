"""What was recorded, stage by stage, and its chances in plain NumPy.

A row is a visit made, once for each class of group size: class × visits + visit.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Matrix, Vector
from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.distinct import distinct_rows, twin_slots
from mcmc_engine.parts.factorials import log_factorials
from mcmc_engine.parts.protocols.distance import ExactDistance
from mcmc_engine.parts.protocols.groups import Groups
from mcmc_engine.parts.protocols.stage import Stage, Visits
from mcmc_engine.surveys.details.records import Records
from mcmc_engine.variables import Observed


class Declared:
    """A stage, with its rates declared."""

    def __init__(self, stage: Stage, parameters: Parameters, visits: Visits) -> None:
        self.stage, self.visits, made = stage, visits, visits.records.visits
        self.cell = visits.cell[visits.records.with_animals]  # of each record that holds animals
        searched = np.ones((len(stage.labels), made), bool) if stage.searched is None else stage.searched
        self.searched = np.tile(searched, visits.classes)  # (cells, rows)
        twins = [
            twin_slots(rate, parameters.size)[: rate.design.frame.size - visits.spare_rows]
            for rate in stage.declare(parameters, visits)
        ]
        slots = np.concatenate(twins).reshape(-1, visits.classes * made)
        # Each row's place among the distinct ones, and their predictors' slots in the values.
        first, self.place = distinct_rows(np.vstack([slots, self.searched]).T)
        self.slots, self.distinct_searched = slots[:, first], self.searched[:, first]

    def predictors(self, values: Vector) -> Matrix:
        """(predictors, distinct rows)"""
        return values[self.slots]

    def chances(self, values: Vector) -> Matrix:
        """(cells, rows), and 0 for a cell that was not searched."""
        return (self.stage.chances(self.predictors(values)) * self.distinct_searched)[:, self.place]


class Chances(NamedTuple):
    cells: list[Matrix]  # by stage, (cells, rows)
    sizes: Matrix  # (classes, visits): of each class of size
    given_class: Matrix  # of being recorded
    by_class: Matrix  # their product


class Sightings:
    def __init__(self, records: Records, stages: list[Declared], groups: Groups | None) -> None:
        self.records, self.stages, self.groups = records, stages, groups
        self.classes = groups.edges.size if groups else 1
        # Of each record that holds animals.
        self.visit, self.counts = records.visit[records.with_animals], records.counts[records.with_animals]
        self.row = self.visit + (groups.class_of(groups.sizes) * records.visits if groups else 0)
        self._last: tuple[Vector, Chances] | None = None

    def place_of(self, kind: type[Stage]) -> int | None:
        return next((at for at, each in enumerate(self.stages) if isinstance(each.stage, kind)), None)

    def seen(self, declared: Declared) -> Vector:
        """The animals in each of a stage's cells."""
        return np.bincount(declared.cell, self.counts, len(declared.searched)).astype(float)

    def observed(self) -> list[Observed]:
        """Enough to tell whether two fits are of the same data, in any order of rows."""
        found = []
        for each in self.stages:
            if isinstance(each.stage, ExactDistance):
                distances = each.stage.distances[self.records.with_animals]
                found.append(Observed("distance", "record", np.sort(distances)))
            elif each.stage.check:
                found.append(Observed(f"{each.stage.check}_seen", each.stage.check, self.seen(each)))
        if self.groups:
            found.append(Observed("group_size_seen", "group_record", np.sort(self.groups.sizes)))
        return found

    def at(self, values: Vector) -> Chances:
        """The checks of one draw ask for the same values several times."""
        last = self._last
        if last is None or not np.array_equal(last[0], values):
            self._last = last = values.copy(), self._computed(values)
        return last[1]

    def _computed(self, values: Vector) -> Chances:
        cells = [each.chances(values) for each in self.stages]
        given_class = np.prod([each.sum(axis=0) for each in cells], axis=0).reshape(self.classes, -1)
        if self.groups and self.groups.affects_detection:
            sizes = self.groups.class_chances(values)
        else:
            sizes = np.ones_like(given_class)
        return Chances(cells, sizes, given_class, sizes * given_class)

    @cached_property
    def constants(self) -> Vector:
        """By visit: the log of the multinomial coefficient or, for exact distances, Σ log f(r)."""
        visits = self.records.visits
        for each in self.stages:
            if isinstance(each.stage, ExactDistance):
                spreads = self.counts * each.stage.log_spread(self.records.with_animals)
                return np.bincount(self.visit, spreads, visits).astype(float)
        shape = [visits, *(len(each.searched) for each in self.stages)]
        joint = np.ravel_multi_index([self.visit, *(each.cell for each in self.stages)], shape)
        _, first, place = np.unique(joint, return_index=True, return_inverse=True)
        orders = np.bincount(self.visit[first], log_factorials(np.bincount(place, self.counts)), visits)
        return log_factorials(np.bincount(self.visit, self.counts, visits)) - orders
