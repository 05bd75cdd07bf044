"""Where the cells of a table stand in the user's files, and what else only those files show."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mcmc_engine.errors import listed
from mcmc_engine.inputs.labels import Integers, Labels, Vector

LINES_A_PART = 10**9  # in a table of several files or sheets, a line's number also tells which


class Provenance(NamedTuple):
    """Where each cell of a column stands in the user's files. Line 0 is a row that no file has."""

    source: str
    unit: str
    lines: Integers
    headings: Labels
    parts: tuple[str, ...] = ()  # the files or sheets, if there are several

    def name_lines(self) -> str:
        """Such as "counts.csv, lines 4, 9"."""
        part, lines = np.divmod(np.unique(self.lines[self.lines > 0]), LINES_A_PART)
        places = [
            f"{self.parts[at] if self.parts else self.source}, "
            f"{self.unit}{'s' if np.sum(part == at) > 1 else ''} " + listed(lines[part == at])
            for at in np.unique(part)[:3]
        ]
        return " and ".join(places) or self.source

    def take(self, rows: Integers) -> "Provenance":
        return self._replace(lines=np.append(self.lines, 0)[rows], headings=self.headings.take(rows))


@dataclass
class Layout:
    """What only the file shows of a table, for the steps that reshape it."""

    names: dict[int, str] = field(default_factory=dict)  # of the columns, by their place in the file
    meanings: dict[str, Any] = field(default_factory=dict)  # the Heading of each that a second row gave
    has_repeated_headings: bool = False
    counts_from_1904: bool = False  # the workbook's dates do
    renamed: set[str] = field(default_factory=set)  # the columns that `columns` names
    occasion_years: Vector | None = None  # of a history's columns, if their headings are years or dates
