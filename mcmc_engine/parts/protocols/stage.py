"""A stage of detection: a function from predictors to the chance of each cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.table import Mask, Table
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.parameters import Parameters, Rate
from mcmc_engine.parts.curves import Curve
from mcmc_engine.surveys.details.detail import BLANK, GROUP_SIZE, Detail
from mcmc_engine.surveys.details.records import Records


class OptionError(ValueError):
    """A fault of the options, whose arguments are the key and the message."""


@dataclass
class Visits:
    """What a stage declares its rates on. A row is a visit made, once for each class of group size."""

    records: Records
    cell: Integers  # this stage's, for each record
    sizes: Vector  # that stands for each class; none if size enters no formula

    @property
    def classes(self) -> int:
        return max(self.sizes.size, 1)

    @property
    def spare_rows(self) -> int:
        """How many rows end each frame, to stand for the sites without a visit."""
        return self.records.surveys.visit_frame().size - self.records.visits

    def frame(self, occasions: int = 1, searched: Mask | None = None) -> tuple[Frame, Integers]:
        """A frame of (occasion, row), and the occasion of each of its rows. searched is (occasion, visit)."""
        whole, made = self.records.surveys.visit_frame(), self.records.visits
        occasion, size_class, visit = np.indices((occasions, self.classes, made)).reshape(3, -1)
        spare = (0, self.spare_rows)
        needed = None if searched is None else np.pad(searched[occasion, visit], spare)
        frame = whole.take(np.append(visit, np.arange(made, whole.size)), needed)
        if self.sizes.size:
            frame.add_numbers(GROUP_SIZE, np.pad(self.sizes[size_class], spare, "edge"))
        if occasions > 1:
            for name, rows in self.records.rows_by_occasion(self.cell, occasions).items():
                self.records.offer(frame, name, np.pad(rows[occasion, visit], spare, constant_values=-1))
        return frame, np.pad(occasion, spare)


class Stage:
    """One step on an animal's way into the records. A protocol is one stage, or the product of several.

    A subclass sets `detail`, and gives `declare`, `bind` and `chances`. Its predictors are the rates that
    it declares, in order, each with a row for each occasion of its frame.
    """

    detail: Detail | None = None  # what is noted of each animal; without one, the stage has a single cell
    formulas: ClassVar[dict[str, str | None]] = {}  # the default of each rate that the count models lack
    check = ""  # the name of the test of fit of its cells
    tells_detection = True  # whether one visit's details are enough to estimate it
    searched: Mask | None = None  # (cell, visit), if some cells were not

    def read(self, records: Table, has_animals: Mask) -> Integers:
        """Each record's cell; BLANK for none, and LEFT_OUT for an animal that is out of range."""
        if self.detail is None:
            return np.zeros(len(records), np.int64)
        return self.detail.read(records, has_animals)

    def declare(self, parameters: Parameters, visits: Visits) -> Sequence[Rate]:
        raise NotImplementedError

    def bind(self, rows: int) -> Transform:
        """From predictors, (predictors, rows), to chances, (cells, rows). Both come flattened."""
        raise NotImplementedError

    def chances(self, predictors: Matrix) -> Matrix:
        """The same in plain NumPy, for simulating and for the tests of fit."""
        raise NotImplementedError

    @property
    def labels(self) -> list[str]:
        """Of the cells."""
        return [f"{self.detail.column} {cell}" for cell in self.detail.cells] if self.detail else [""]

    def unsearched(self, records: Records, cell: Integers) -> Mask:
        """Which records may have an empty count, to say that their cell was not searched."""
        return np.zeros(cell.size, bool)

    def observe(self, predictors: Matrix, row: Integers, rng: Generator) -> tuple[Integers, Any]:
        """For animals in these rows, the cell of each or BLANK, and what would be written down."""
        cell = np.sum(rng.random(row.size) >= self.chances(predictors).cumsum(axis=0)[:, row], axis=0)
        cell = np.where(cell < len(self.labels), cell, BLANK)
        return cell, np.array(self.detail.cells, object)[cell] if self.detail else None

    def describe(self) -> list[str]:
        return []

    def notes(self) -> list[str]:
        return []

    def curve(self, predictors: Sequence[Matrix], shares: Sequence[Vector], seen: Vector) -> Curve | None:
        """A picture, from some draws' predictors, each row's share of the animals, and each cell's count."""
        return None
