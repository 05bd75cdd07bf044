"""The cells: their places, areas and regions, the knots over them, and their neighbours."""

import math
import re
from collections.abc import Iterator

import numpy as np

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Table
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector

MOST_KNOTS = 400
MOST_NEIGHBOURS = 20_000_000
_AUTOMATIC_KNOTS, _LEAST_KNOTS, _CELLS_FOR_A_KNOT = 30, 4, 4
_KNOT_REACH = 0.6  # in squared spacings; the middle of a square is 0.5 from its corners
_DISTANCES_AT_ONCE = 2_000_000
_POINTS_FOR_SPACING = 500  # enough for a median
_DEGREES = re.compile(
    r"(decimal_?)?(lon|long|longitude|lng|lat|latitude)(_?(dd|deg|degrees))?", re.IGNORECASE
)
_PROJECT = (
    'Distances need projected coordinates. Name the columns "longitude" and "latitude", and they are '
    "projected for you; or project them with sf::st_transform in R, or to_crs in GeoPandas."
)


def _squared_distances(points: Matrix, others: Matrix) -> Matrix:
    return (points[:, :1] - others[:, 0]) ** 2 + (points[:, 1:] - others[:, 1]) ** 2


def _in_blocks(points: Matrix, others: Matrix) -> Iterator[tuple[int, Matrix]]:
    size = max(1, _DISTANCES_AT_ONCE // len(others))
    for first in range(0, len(points), size):
        yield first, _squared_distances(points[first : first + size], others)


def _spacing(points: Matrix) -> float:
    """The median distance to the nearest other point, or NaN if all coincide."""
    blocks = _in_blocks(points[:: math.ceil(len(points) / _POINTS_FOR_SPACING)], points)
    nearest = np.concatenate([np.where(block > 0, block, np.inf).min(axis=1) for _, block in blocks])
    return float(np.sqrt(np.median(nearest))) if np.isfinite(nearest).all() else np.nan


def _places(table: Table) -> Matrix:
    for axis in "xy":
        if axis not in table:
            advice = _PROJECT if any(map(_DEGREES.fullmatch, table.columns)) else ""
            cure = advice or "Add it, or name yours in the config, as columns: {x: Easting, y: Northing}."
            raise InputError(f'{table.source}: the column "{axis}" is missing. {cure}')
    return np.column_stack([table.numbers("x"), table.numbers("y")])


class Grid:
    """Cells are in the order of their labels."""

    def __init__(self, study: Study) -> None:
        self._study, self.table = study, study.tables["cells"]
        table, options = self.table, study.config.options
        self.cells, codes = table.labels("cell")
        table.require_unique("cell")
        self.rows = np.argsort(codes)
        self.places = _places(table)[self.rows]
        self.spacing = float(np.nan_to_num(_spacing(self.places), nan=1.0))
        if not options.projected:
            self._refuse_degrees()
        area = table.numbers("area") if "area" in table else np.ones(len(table))
        if "area" in table:
            table.refuse(area <= 0, "area", '"{}" is no area. Give one above 0, or remove the cell.')
        self.log_area = np.log(area[self.rows])
        self.regions: list[str] = []
        self.region = np.zeros(len(table), np.int64)
        if "region" in table:
            self.regions, codes = table["region"].sorted()
            self.region = np.where(codes < 0, len(self.regions), codes)[self.rows]
        self.knots, knot_spacing = self._given_knots() if "knots" in study.tables else self._even_knots()
        self.knot_sd: float = options.knot_sd or knot_spacing
        exponents = _squared_distances(self.knots, self.places) / (-2 * self.knot_sd**2)
        self.basis = np.exp(np.maximum(exponents - exponents.max(axis=0), -100))  # K transposed
        self.basis /= self.basis.sum(axis=0)

    def _refuse_degrees(self) -> None:
        """Degrees are small numbers, close together, and unlike a grid's own do not start near 0."""
        sizes = np.abs(self.places)
        fit = sizes.max() <= 360 and sizes.max(axis=0).min() <= 90
        named = any(
            _DEGREES.fullmatch(name) for axis in "xy" for name in self.table.provenance(axis).headings.levels
        )
        copied = any(
            np.array_equal(self.table[name].numbers(), self.table[axis].numbers())
            for name in filter(_DEGREES.fullmatch, self.table.columns)
            for axis in "xy"
        )
        apart = len(self.cells) > 1 and self.spacing <= 2 and sizes.min(axis=0).max() > 5
        if fit and (named or copied or apart):
            raise InputError(
                f"{self.table.source}: x and y look like longitude and latitude. {_PROJECT} "
                "If they are projected already, set options.projected to true."
            )

    def _given_knots(self) -> tuple[Matrix, float]:
        table = self._study.tables["knots"]
        if self._study.config.options.knot_spacing:
            raise self._study.error(
                "options.knot_spacing", f"{table.source} places the knots. Remove one of the two."
            )
        knots = _places(table)
        table.require_unique("x", "y")
        if len(knots) > MOST_KNOTS:
            raise InputError(
                f"{table.source}: {len(knots):,} knots are over the limit of {MOST_KNOTS}. Use fewer."
            )
        extent = max(np.ptp(self.places, axis=0).max(), self.spacing)
        spacing = float(np.nan_to_num(_spacing(knots), nan=extent))
        gaps = np.sqrt(_squared_distances(knots, self.places).min(axis=0))
        if np.median(gaps) > max(3 * spacing, extent / 2):
            raise InputError(
                f"{table.source}: the knots lie far from the cells of {self.table.source}. "
                "Give both in the same projection and units."
            )
        return knots[np.lexsort(knots.T[::-1])], spacing

    def _even_knots(self) -> tuple[Matrix, float]:
        """A square lattice, without the knots that are far from every cell."""
        low, extent = self.places.min(axis=0), np.ptp(self.places, axis=0)

        def lattice(spacing: float) -> Matrix:
            counts = np.ceil(extent / spacing - 1e-9) + 1
            corner = low + (extent - (counts - 1) * spacing) / 2
            squares = np.unique(np.floor((self.places - corner) / spacing + 1e-9), axis=0)
            around = np.vstack([squares + step for step in ((0, 0), (0, 1), (1, 0), (1, 1))])
            knots = corner + spacing * np.unique(np.minimum(around, counts - 1), axis=0)
            nearest = np.concatenate([block.min(axis=1) for _, block in _in_blocks(knots, self.places)])
            return knots[nearest <= _KNOT_REACH * spacing**2]

        spacing = self._study.config.options.knot_spacing
        if not spacing:
            wanted = np.clip(len(self.cells) // _CELLS_FOR_A_KNOT, _LEAST_KNOTS, _AUTOMATIC_KNOTS)
            longest = max(extent.max(), self.spacing)
            steps = 1
            while steps < wanted and len(lattice(longest / (steps + 1))) <= wanted:
                steps += 1
            spacing = float(longest / steps)
        knots = lattice(spacing)
        if len(knots) > MOST_KNOTS:
            message = (
                f"this makes {len(knots):,} knots, and the limit is {MOST_KNOTS}. Widen it, in the units of "
                "x and y."
            )
            raise self._study.error("options.knot_spacing", message)
        return knots, spacing

    def neighbours(self, radius: float) -> tuple[Integers, Integers, Vector]:
        """Each pair within the radius, in order, with its d² / 2. A cell is its own neighbour."""
        found, count = [], 0
        for first, block in _in_blocks(self.places, self.places):
            rows, columns = np.nonzero(block <= radius**2 * (1 + 1e-12))
            found.append((rows + first, columns, block[rows, columns] / 2))
            count += rows.size
            if count > MOST_NEIGHBOURS:
                message = (
                    f"this joins over {MOST_NEIGHBOURS:,} pairs of cells. Shorten it; cells are "
                    f"{self.spacing:.3g} apart."
                )
                raise self._study.error("options.dispersal_radius", message)
        rows, columns, half_squares = map(np.concatenate, zip(*found))
        return rows, columns, half_squares
