"""Whether cells are the pixels of a picture."""

from typing import NamedTuple

import numpy as np

from mcmc_engine.analysis.draws import Array

_ROUNDING = 0.02  # of a step, by which written coordinates may miss their lattice
_MOST_EMPTY = 50  # pixels for each cell; beyond this, the places only happen to be round numbers


class Lattice(NamedTuple):
    column: Array
    row: Array  # from the north
    west: float  # the outer edges
    north: float
    width: float  # of a pixel
    height: float

    def image(self, values: Array) -> Array:
        pixels = np.full((self.row.max() + 1, self.column.max() + 1), np.nan, np.float32)
        with np.errstate(over="ignore"):
            pixels[self.row, self.column] = values
        return pixels

    @property
    def extent(self) -> tuple[float, float, float, float]:
        east, south = (
            self.west + (self.column.max() + 1) * self.width,
            self.north - (self.row.max() + 1) * self.height,
        )
        return self.west, east, south, self.north


def _steps(values: Array) -> tuple[Array, float] | None:
    """Each value's whole number of steps from the least, and the step, which is NaN if all are equal."""
    gaps = np.diff(np.unique(values))
    if not gaps.size:
        return np.zeros(values.size, np.int64), np.nan
    gaps = gaps[gaps > 1e-9 * gaps.sum()]
    step = np.ptp(values) / np.round(gaps / gaps.min()).sum()
    steps = (values - values.min()) / step
    return (
        (np.round(steps).astype(np.int64), step)
        if np.abs(steps - np.round(steps)).max() < _ROUNDING
        else None
    )


def lattice_of(x: Array, y: Array) -> Lattice | None:
    """None unless each cell has a pixel of its own."""
    across, down = _steps(x), _steps(-y)
    if across is None or down is None or np.isnan([across[1], down[1]]).all():
        return None
    (column, width), (row, height) = across, down
    width, height = np.nan_to_num(width, nan=height), np.nan_to_num(height, nan=width)
    columns, rows = int(column.max()) + 1, int(row.max()) + 1
    if columns * rows > _MOST_EMPTY * x.size or np.bincount(row * columns + column).max() > 1:
        return None
    return Lattice(column, row, x.min() - width / 2, y.max() + height / 2, float(width), float(height))
