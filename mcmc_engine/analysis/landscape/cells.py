"""A table of new cells: which of its rows describes each cell in each period."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from mcmc_engine.analysis.draws import Array
from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.table import Table
from mcmc_engine.parts.predicted_abundance import Entry

IDENTIFIERS = (("cell",), ("site",), ("x", "y"), ("longitude", "latitude"))


class Cells:
    """A table with a column for an axis, such as period, has a row for each cell at each of its labels.

    Without that column, one row serves a cell at every label.
    """

    def __init__(self, table: Table, axes: Mapping[str, Sequence[str]]) -> None:
        self.table, self.axes = table, dict(axes)
        self.given = [axis for axis in axes if axis in table]
        self._codes = [self._places_on(axis) for axis in self.given]
        used = {axis: np.unique(codes) for axis, codes in zip(self.given, self._codes)}
        self.places = {axis: used.get(axis, np.arange(len(labels))).tolist() for axis, labels in axes.items()}
        self.identifier = next((names for names in IDENTIFIERS if all(name in table for name in names)), ())
        self._rows = self._arrange()
        self.size = len(next(iter(self._rows.values())))

    def _places_on(self, axis: str) -> Array:
        codes = self.table.labels(axis).recode(self.axes[axis])
        message = f'the fit has no {axis} "{{}}". Use one of: {listed(self.axes[axis])}.'
        self.table.refuse(codes < 0, axis, message)
        return codes

    def _arrange(self) -> dict[Entry, Array]:
        table = self.table
        if not self.given:
            return {(): np.arange(len(table))}
        if not self.identifier:
            raise InputError(
                f'{table.source}: with a column "{self.given[0]}", its rows must say which cell they are. '
                'Add a column "cell".'
            )
        table.require_unique(*self.identifier, *self.given)
        cell, found = table.key_of(*self.identifier), {}
        for entry in itertools.product(*(self.places[axis] for axis in self.given)):
            here = np.flatnonzero(np.all([codes == at for codes, at in zip(self._codes, entry)], axis=0))
            found[entry] = rows = np.full(cell.max() + 1, -1)
            rows[cell[here]] = here
            if here.size < rows.size:
                lacking = table.name_row(int(np.argmax(rows[cell] < 0)), *self.identifier)
                when = ", ".join(f'{axis} "{self.axes[axis][at]}"' for axis, at in zip(self.given, entry))
                raise InputError(f"{table.source}: there is no row for {lacking}, {when}. Add one.")
        return found

    def rows(self, entry: Entry) -> Array:
        """The table's row for each cell."""
        return self._rows[tuple(at for axis, at in zip(self.axes, entry) if axis in self.given)]

    def repeat_warnings(self, by: Sequence[str]) -> list[Finding]:
        """A table with a row for each cell and year would otherwise be summed over the years unnoticed."""
        table = self.table
        names = next((names for names in IDENTIFIERS[::-1] if all(name in table for name in names)), ())
        if self.given or not names:
            return []
        repeats = len(table) - table.key_of(*names, *by).max() - 1
        if not repeats:
            return []
        text = (
            f"{repeats:,} rows of {table.source} repeat the {' and '.join(names)} of an earlier one, "
            "and each is added to the total. If they are the same place, delete them, or part them with --by."
        )
        return [Finding("repeated_cells", text)]
