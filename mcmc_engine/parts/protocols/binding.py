"""Stages laid out for their kernels. Rows whose predictors must always be equal are computed once."""

from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import Transform, handle_table
from mcmc_engine.kernels.compiler.jit import Integers, Matrix
from mcmc_engine.kernels.detection.cells import Cells, pull_back_cells, sum_cells
from mcmc_engine.kernels.detection.stages import Stages, join_stages, pull_back_stages
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameters import Parameters, Rate
from mcmc_engine.parts.protocols.distance import ExactDistance
from mcmc_engine.parts.protocols.sightings import Declared, Sightings


def _distinct(columns: Matrix | Integers) -> tuple[Integers, Integers]:
    """The first of each set of equal columns, and each column's place among those."""
    place = np.zeros(columns.shape[1], np.int64)
    for row in columns:
        levels, codes = np.unique(row, return_inverse=True)
        place = np.unique(place * levels.size + codes, return_inverse=True)[1]
    return np.unique(place, return_index=True)[1], place


def _twin_slots(rates: list[Rate], parameters: Parameters) -> Integers:
    """For each slot of the values, the first whose predictor has the same design, offset and effects.

    Such a twin may take the gradient of them all. Rows load alike on a rate's terms if they agree at
    random effects.
    """
    twins, random = np.arange(parameters.size), np.random.default_rng(0).uniform(1, 2, parameters.size)
    for rate in rates:
        rate.coefficients.of(random)[:] = 0
        first, place = _distinct(np.vstack([rate.design.matrix.T, rate.linear_predictor(random)]))
        twins[slice(*rate.predictor)] = rate.predictor.start + first[place]
    return twins


class _Rows(NamedTuple):
    """A stage's distinct rows."""

    slots: Integers  # (predictors, distinct)
    searched: Matrix  # (cells, distinct)
    place: Integers  # of each row among them


class Layout:
    """All chains share it. Visits are of one kind if they are alike in every stage, and in their total."""

    def __init__(self, sightings: Sightings, parameters: Parameters, logit: Span, totals: int) -> None:
        self._sightings, self._logit, groups = sightings, logit, sightings.groups
        rates = [rate for each in sightings.stages for rate in each.rates]
        twins = _twin_slots([*rates, groups.rate] if groups else rates, parameters)
        self._rows = []
        for each in sightings.stages:
            first, place = _distinct(np.vstack([twins[each.slots], each.searched]))
            self._rows.append(
                _Rows(twins[each.slots][:, first], each.searched[:, first].astype(float), place)
            )
        sizes, places = [rows.slots.shape[1] for rows in self._rows], [rows.place for rows in self._rows]
        surveys = sightings.records.surveys
        unit_of = surveys.unit[surveys.made]
        if groups:
            self._size_slots, place = np.unique(
                twins[groups.rate.predictor.start + unit_of], return_inverse=True
            )
            self._size_row = np.zeros(unit_of.max() + 1, np.int64)
            self._size_row[unit_of] = place
            sizes.append(sightings.classes * self._size_slots.size)
            places.append((np.arange(sightings.classes)[:, None] * self._size_slots.size + place).ravel())
        self._starts = np.cumsum([0, *sizes])
        by_visit = (np.array(places) + self._starts[:-1, None]).reshape(-1, unit_of.size)
        first, self.kind_of = _distinct(np.vstack([by_visit, unit_of % totals]))
        self.total_of = unit_of[first] % totals
        self._places = np.ascontiguousarray(by_visit[:, first].reshape(len(places), -1))

    def _bind_cells(self, declared: Declared, rows: _Rows) -> Transform:
        sightings, stage, size = self._sightings, declared.stage, rows.slots.shape[1]
        row_of = rows.place[sightings.row]
        if isinstance(stage, ExactDistance):
            own = stage.bind_exact(size, sightings.records.with_animals, row_of, sightings.counts)
            counts, searched = np.zeros(size), np.ones(size)
        else:
            own, searched = stage.bind(size), rows.searched.ravel()
            counts = np.bincount(declared.cell * size + row_of, sightings.counts, searched.size).astype(float)
        cells = Cells(
            own.forward.handle,
            own.adjoint.handle,
            rows.slots.ravel(),
            counts,
            searched,
            predictors=np.zeros(rows.slots.size),
            by_predictors=np.zeros(rows.slots.size),
            chances=np.zeros(counts.size),
            by_chances=np.zeros(counts.size),
        )
        return Transform(sum_cells, pull_back_cells, cells)

    def bind(self) -> Transform:
        sightings, kinds = self._sightings, self.total_of.size
        bound = [self._bind_cells(each, rows) for each, rows in zip(sightings.stages, self._rows)]
        if sightings.groups:
            bound.append(sightings.groups.bind(self._size_slots, self._size_row))
        handles = [
            (each.forward.handle, each.adjoint.handle, start, stop)
            for each, start, stop in zip(bound, self._starts, self._starts[1:])
        ]
        data = Stages(
            handle_table(handles, 4),
            self._places,
            self.kind_of,
            np.bincount(self.kind_of[sightings.visit], sightings.counts, kinds).astype(float),
            float(sightings.constants.sum()),
            self._logit,
            chances=np.zeros(self._starts[-1]),
            by_chances=np.zeros(self._starts[-1]),
            products=np.zeros(self._places.shape[1]),
            recorded=np.zeros(kinds),
            by_kind=np.zeros(kinds),
        )
        return Transform(join_stages, pull_back_stages, data)
