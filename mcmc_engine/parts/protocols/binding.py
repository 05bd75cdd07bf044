"""Stages laid out for their kernels."""

import numpy as np

from mcmc_engine.kernels.compiler.handles import Transform, handle_table
from mcmc_engine.kernels.detection.cells import Cells, pull_back_cells, sum_cells
from mcmc_engine.kernels.detection.stages import Stages, join_stages, pull_back_stages
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.distinct import distinct_rows, twin_slots
from mcmc_engine.parts.protocols.distance import ExactDistance
from mcmc_engine.parts.protocols.sightings import Declared, Sightings


class Layout:
    """All chains share it. Visits are of one kind if they are alike in every stage, and in their total."""

    def __init__(self, sightings: Sightings, parameters: Parameters, logit: Span, totals: int) -> None:
        self._sightings, self._logit, groups = sightings, logit, sightings.groups
        sizes = [each.slots.shape[1] for each in sightings.stages]
        places = [each.place for each in sightings.stages]
        surveys = sightings.records.surveys
        unit_of = surveys.unit[surveys.made]
        if groups:
            self._size_slots, place = np.unique(
                twin_slots(groups.rate, parameters.size)[unit_of], return_inverse=True
            )
            self._size_row = np.zeros(unit_of.max() + 1, np.int64)
            self._size_row[unit_of] = place
            sizes.append(sightings.classes * self._size_slots.size)
            places.append((np.arange(sightings.classes)[:, None] * self._size_slots.size + place).ravel())
        self._starts = np.cumsum([0, *sizes])
        by_visit = (np.array(places) + self._starts[:-1, None]).reshape(-1, unit_of.size)
        first, self.kind_of = distinct_rows(np.vstack([by_visit, unit_of % totals]).T)
        self.total_of = unit_of[first] % totals
        self._places = np.ascontiguousarray(by_visit[:, first].reshape(len(places), -1))

    def _bind_cells(self, declared: Declared) -> Transform:
        sightings, stage, size = self._sightings, declared.stage, declared.slots.shape[1]
        row_of = declared.place[sightings.row]
        if isinstance(stage, ExactDistance):
            own = stage.bind_exact(size, sightings.records.with_animals, row_of, sightings.counts)
            counts, searched = np.zeros(size), np.ones(size)
        else:
            own, searched = stage.bind(size), declared.distinct_searched.ravel().astype(float)
            counts = np.bincount(declared.cell * size + row_of, sightings.counts, searched.size).astype(float)
        cells = Cells(
            own.forward.handle,
            own.adjoint.handle,
            declared.slots.ravel(),
            counts,
            searched,
            predictors=np.zeros(declared.slots.size),
            by_predictors=np.zeros(declared.slots.size),
            chances=np.zeros(counts.size),
            by_chances=np.zeros(counts.size),
        )
        return Transform(sum_cells, pull_back_cells, cells)

    def bind(self) -> Transform:
        sightings, kinds = self._sightings, self.total_of.size
        bound = [self._bind_cells(each) for each in sightings.stages]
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
