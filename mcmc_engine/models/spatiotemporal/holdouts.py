"""Cross-validation by cell. The landscape stays whole, and its fields predict the cells left out."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mcmc_engine.inputs.table import Labels, Mask, Table, Vector
from mcmc_engine.models.spatiotemporal import segments
from mcmc_engine.parts.holdouts import Holdout

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.base import GridModel
    from mcmc_engine.models.spatiotemporal.joint.model import JointSpatiotemporal

_NO_EFFORT = 1e-9  # of the real one: to see nothing in so little says nothing


class CellHoldout(Holdout):
    """A cell keeps its transects with next to no effort, since only surveyed cells' intensity is kept."""

    noun = "cell"
    states: Sequence[str] = ("log_intensity",)

    def __init__(self, model: "GridModel") -> None:
        super().__init__(
            model.study, [model.grid.cells[s] for s in model.transects.site_cell], model.pointwise
        )
        self._grid = model.grid

    def _counted_in(self, left_out: Mask) -> Mask:
        """By row of the counts, which may give their places and not their cells."""
        cell = segments.cells_of(self.study, self._grid, self.study.tables["counts"])
        return np.isin(self._grid.cells, np.array(self.members)[left_out])[cell]

    def tables_without(self, left_out: Mask) -> dict[str, Table]:
        table, rows = self.study.tables["counts"], self._counted_in(left_out)
        effort = segments.fractions_of(self.study, self._grid, table, np.zeros(len(table), np.int64))[0]
        scaled = {
            name: table[name].numbers() * np.where(rows, by, 1)
            for name, by in (("count", 0), (effort, _NO_EFFORT))
        }
        return {"counts": table.with_columns({name: Labels.of_numbers(x) for name, x in scaled.items()})}


class JointCellHoldout(CellHoldout):
    """Here the parameters give every cell's intensity, so the transects and their records are dropped."""

    states = ()

    def __init__(self, model: "JointSpatiotemporal") -> None:
        super().__init__(model)
        self._model = model

    def log_likelihoods(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        transects, logs = self._model.transects, self._model.fields.log_intensity(values)
        return super().log_likelihoods(
            values, {"log_intensity": logs[transects.site_time, transects.site_cell]}
        )

    def tables_without(self, left_out: Mask) -> dict[str, Table]:
        counts, rows = self.study.tables["counts"], self._counted_in(left_out)
        tables = {"counts": counts.take(np.flatnonzero(~rows))}
        key = "site" if "site" in counts else "cell"
        for name, table in self.study.tables.items():
            if key in counts and key in table and name not in ("counts", "cells", "habitat"):
                staying = list(dict.fromkeys(counts[key].cells()[~rows]))
                tables[name] = table.take(np.flatnonzero(table[key].recode(staying) >= 0))
        return tables
