"""One thing that is noted of each animal, and the cells that it sorts them into."""

import re
from dataclasses import dataclass

import numpy as np

from mcmc_engine.errors import listed
from mcmc_engine.inputs.table import Integers, Labels, Mask, Table

GROUP_SIZE = "group_size"
BLANK, LEFT_OUT = -1, -2  # in place of a cell: for a row that names none, and for an animal out of range

_INTERVAL = re.compile(r"[\[(]?\s*([\d.]+)\s*(?:[-–,_]|to)\s*([\d.]+)\s*[\])]?")


@dataclass(frozen=True)
class Detail:
    column: str
    cells: tuple[str, ...]  # as the column names them; none if it is a measurement
    occasions: int = 1  # how many of the first cells have covariates of their own, as passes and observers do
    measured: str = ""  # a column of measurements that may stand in its place
    edges: tuple[float, ...] = ()  # of the cells, on the scale of that measurement
    stems: tuple[str, ...] = ()  # more that may head its columns in a wide table

    @property
    def columns(self) -> list[str]:
        return [name for name in dict.fromkeys((self.column, self.measured)) if name]

    def cell_named(self, label: str) -> int:
        """The cell of a label, which may be a band's interval, as in 0-50 or (50,100]; else BLANK."""
        folded = [cell.casefold() for cell in self.cells]
        if label.casefold() in folded:
            return folded.index(label.casefold())
        match = _INTERVAL.fullmatch(label)
        if match and self.edges:
            near, far = Labels.of(match.groups()).numbers()
            if near >= self.edges[-1]:
                return LEFT_OUT
            for cell in range(len(self.cells)):
                if (near, far) == self.edges[cell : cell + 2]:
                    return cell
        return BLANK

    def read(self, records: Table, has_animals: Mask) -> Integers:
        """Each row's cell."""
        labels = records[self.column]
        cells = np.array([*map(self.cell_named, labels.levels), BLANK])[labels.codes]
        message = f'"{{}}" is not one of {listed(self.cells, 12)}. Correct it, or the options in the config.'
        records.refuse((cells == BLANK) & (labels.codes >= 0), self.column, message)
        require_filled(records, self.column, has_animals)
        return cells


def require_filled(records: Table, column: str, has_animals: Mask) -> None:
    message = (
        "this is empty, but the row records an animal, and leaving it out would lower the estimate. Fill it "
        "in, or give the row a count of 0 if nothing was seen."
    )
    records.refuse(has_animals & (records[column].codes < 0), column, message)
