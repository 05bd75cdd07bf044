"""The animals in a table's cells, a block at a time, from the maps that a run stored."""

import itertools
from collections.abc import Iterator

import numpy as np

from mcmc_engine.analysis.draws import Array
from mcmc_engine.analysis.fields import EveryDraw
from mcmc_engine.analysis.landscape.blocks import NUMBERS_AT_ONCE, Block, surveyed_ranges
from mcmc_engine.analysis.landscape.cells import Cells
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import Finding
from mcmc_engine.inputs.table import Table
from mcmc_engine.parts.predicted_abundance import Entry, StoredAbundance

_HELD_DRAWS = 40_000_000  # of a stored map; beyond this it is read again for each batch of cells


class FromMaps:
    """A landscape that was part of the fit: each row takes the animals of its cell, or a share of them."""

    def __init__(self, trace: Posterior, rule: StoredAbundance, table: Table, realised: bool) -> None:
        self.is_realised = realised or not rule.expected
        self._trace, self._rule, self._stored = (
            trace,
            rule,
            EveryDraw(trace, rule.realised if self.is_realised else rule.expected),
        )
        *others, _ = self._stored.variable.dimensions.items()
        self.cells, self.counted = Cells(table, dict(others)), rule.counted
        self.axes = {axis: [labels[at] for at in self.cells.places[axis]] for axis, labels in others}
        self.entries = list(itertools.product(*self.cells.places.values()))
        self.draws = trace.chains * self._stored.count
        self.cell, self._share = rule.locate(table.take(self.cells.rows(self.entries[0])))
        self.places = rule.places[self.cell]

    def _flat(self, entry: Entry, cells: slice = slice(None)) -> Array:
        """These cells' places among the variable's entries."""
        return np.ravel_multi_index((*entry, self.cell[cells]), self._stored.variable.shape)

    def blocks(self) -> Iterator[Block]:
        step = max(1, NUMBERS_AT_ONCE // self.draws)
        batch_size = max(1, _HELD_DRAWS // (self.draws * len(self.entries) * step)) * step
        for start in range(0, self.cells.size, batch_size):
            batch = slice(start, start + batch_size)
            wanted = np.array([self._flat(entry, batch) for entry in self.entries])
            held = np.concatenate([block[:, :, wanted] for block in self._stored.blocks()], axis=1)
            held = held.reshape(self.draws, *wanted.shape)
            for place, first in itertools.product(range(len(wanted)), range(0, wanted.shape[1], step)):
                cells = slice(start + first, start + min(first + step, wanted.shape[1]))
                yield Block(place, cells, held[:, place, first : first + step] * self._share[cells])

    def outside(self) -> dict[str, Array]:
        design, found = self._rule.rate.design, {}
        for name, (low, high) in surveyed_ranges(design, self._rule.surveyed).items():
            values = design.columns[name].labels.numbers()
            beyond = (values < low) | (values > high)
            found[name] = np.any([beyond[self._flat(entry)] for entry in self.entries], axis=0)
        return found

    def notes(self) -> list[Finding]:
        text = (
            "Each row takes the animals of the fitted cell that it names or lies in, so the covariates are "
            "those of the fit."
        )
        return [Finding("fitted_cells", text), *self._stored.notes()]
