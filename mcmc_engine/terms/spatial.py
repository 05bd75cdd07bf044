"""gp(x, y): a Matérn field with sd σ, whose correlation has fallen to about 0.14 at its range."""

import zlib
from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.design import Design
from mcmc_engine.inputs.structure import Structure
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.posterior.field import field_data, pull_back_field, set_field
from mcmc_engine.kernels.posterior.sequential import Graph
from mcmc_engine.terms import kriging
from mcmc_engine.terms.base import Coordinates, Entry, PredictedTerm, ReadDraws, sd_entry
from mcmc_engine.terms.located import LocatedTerm, PredictedAtPoints
from mcmc_engine.terms.sequential import SequentialCoordinates, complete_graph, graph_of

MOST_EXACT = 400  # places
NEIGHBOURS = 30
_USUAL_RANGE = 0.2  # of the extent: the default prior's median
_LONGEST_RANGE = 100  # extents, past which a field is level over the places
_SHORTEST_RANGE = 0.1  # of the least distance, under which all places are independent
_FINEST = 1e-5  # of the extent: no range is told from one that is shorter still
_MOST_JOINT = 2000  # new places that are drawn together
_MOST_CANDIDATES = 20_000
_NUMBERS_AT_ONCE = 4_000_000
_DEGREES = {"lon", "long", "longitude", "lng", "lat", "latitude"}


class SpatialField(LocatedTerm):
    noun = "places"

    def __init__(self, design: Design, rows: Structure) -> None:
        super().__init__(design, rows, least=2)
        self.nu, self.is_exact = rows.spec.settings.get("nu", 1.5), len(self.points) <= MOST_EXACT
        if self.nu not in (0.5, 1.5, 2.5):
            raise self.error(f"in {self.name}, nu is 0.5, 1.5 or 2.5. Change it.")
        self.extent = float(np.linalg.norm(np.ptp(self.points[self.is_fitted], axis=0)))
        self.predictions: WeakValueDictionary[tuple[int, ...], _Predicted] = WeakValueDictionary()
        usual = _USUAL_RANGE * self.extent
        self.entries = [
            sd_entry(self.name, self.place, self.typical_size),
            Entry("range", self.name, self.place, f"lognormal({np.log(usual):.3f}, 1)", usual),
        ]

    @cached_property
    def _sequence(self) -> tuple[Integers, Integers]:
        """The places' order and, if the field is sparse, each one's neighbours in that order."""
        order = kriging.field_order(self.points)
        if self.is_exact:
            return order, np.zeros((0, 0), np.int64)
        neighbours = kriging.earlier_neighbours(self.points[order], NEIGHBOURS)
        walk, neighbours = kriging.walk_by_place(self.points[order], neighbours)
        return order[walk], neighbours

    @property
    def order(self) -> Integers:
        return self._sequence[0]

    @property
    def _neighbours(self) -> Integers:
        return self._sequence[1]

    @cached_property
    def graph(self) -> Graph:
        if self.is_exact:
            return complete_graph(len(self.points))
        return graph_of((self._neighbours >= 0).sum(axis=1), self._neighbours[self._neighbours >= 0])

    @cached_property
    def nearest(self) -> Vector:
        """Each place's distance to the next."""
        if self.is_exact:
            return np.sort(kriging.distances_within(self.points), axis=1)[:, 1]
        from scipy.spatial import KDTree

        return KDTree(self.points).query(self.points, 2)[0][:, 1]

    def conditionals(self) -> Any:
        """The function from a range to the weights and log sds of the places, in their order."""
        points = self.points[self.order]
        if self.is_exact:
            return kriging.given_all_before(points, self.nu)
        return kriging.given_neighbours(points, points, self._neighbours, self.nu)

    def bounded(self, ranges: Any) -> Any:
        shortest = max(_SHORTEST_RANGE * self.nearest.min(), _FINEST * self.extent)
        return np.clip(ranges, shortest, _LONGEST_RANGE * self.extent)

    @cached_property
    def table(self) -> kriging.RangeTable:
        vector = self.vectors["range"]
        prior = vector.priors[self.slots["range"][0] - vector.span.start]
        low, high = self.bounded([prior.low, prior.high])
        # Reading a large table is most of a gradient's cost, and rounding errs far less than the splines do.
        return kriging.RangeTable.of(
            self.conditionals(), low, high, np.float64 if self.is_exact else np.float32
        )

    def bind(self, sources: Integers) -> Coordinates:
        slots = np.arange(*self.span).reshape(self.copies, -1)[:, self.order]
        sd_slots = np.repeat(self.slots["sd"], len(self.points))
        coordinates = SequentialCoordinates(self.graph, slots, sd_slots, sources)
        data = field_data(coordinates.sequence, int(self.slots["range"][0]), *self.table)
        coordinates.transform = Transform(set_field, pull_back_field, data)
        return coordinates

    def draw(self, draw: Mapping[str, Any], rng: Generator) -> Vector:
        weights, log_sds = self.conditionals()(self.bounded(self.own("range", draw.__getitem__)[0]))
        field = np.exp(log_sds)[:, None] * rng.standard_normal((len(self.points), self.copies))
        starts, parents = self.graph
        for place, (first, stop) in enumerate(pairwise(starts)):
            field[place] += weights[first:stop] @ field[parents[first:stop]]
        return self.own("sd", draw.__getitem__) * field[np.argsort(self.order)].T.ravel()

    def predict(self, design: Design, read: ReadDraws, seed: int) -> PredictedTerm:
        return _Predicted(self, design, read, seed)

    def notes(self) -> list[str]:
        form = f"{self.name} is the exact Gaussian process on its {len(self.points):,} places."
        if not self.is_exact:
            form = (
                f"{self.name} has {len(self.points):,} places, so it is a nearest-neighbour process: "
                f"each place depends on {NEIGHBOURS} others."
            )
        notes: list[str] = [Finding("gp_form", form)]
        if (
            len(self.rows.spec.arguments) > 1
            and {x.text.casefold() for x in self.rows.spec.arguments} & _DEGREES
        ):
            text = (
                f"{self.name} takes its coordinates as flat, but away from the equator a degree of longitude "
                "is shorter than one of latitude. Give projected coordinates, such as UTM."
            )
            notes.append(Finding("gp_in_degrees", text))
        return notes

    def warnings(self, read: ReadDraws) -> list[str]:
        reach, spacing = np.median(self.own("range", read)), np.median(self.nearest)
        if reach >= spacing:
            return []
        text = (
            f"The range of {self.name}, about {reach:.3g}, is finer than the places resolve: they are "
            f"typically {spacing:.3g} apart. The field acts as independent effects, so write (1 | site), "
            "and do not read a map between the places."
        )
        return [Finding("gp_range_unresolved", text)]


class _Predicted(PredictedAtPoints):
    """The field's sequence, carried on through the new places.

    Up to _MOST_JOINT of them, spread evenly, are drawn each given those before it. Any others are drawn given
    their neighbours among these and the fitted places, so memory does not grow with the grid.
    """

    term: SpatialField

    def __init__(self, term: SpatialField, design: Design, read: ReadDraws, seed: int) -> None:
        super().__init__(term, design, read, seed)
        self._ranges = term.bounded(term.own("range", read)[:, 0])
        self._last: tuple[int, Matrix] | None = None
        # A landscape asks for the same places in each period, and other places must get other numbers.
        self._batch = zlib.crc32(self.new_points.tobytes())
        twin = term.predictions.get((id(read), seed, self._batch))
        self._twin = twin if twin and np.array_equal(twin.new_points, self.new_points) else None
        if self._twin is None:
            term.predictions[id(read), seed, self._batch] = self

    def stream(self, *key: int) -> Generator:
        return super().stream(self._batch, *key)

    @cached_property
    def _joint(self) -> Integers:
        from scipy.spatial import KDTree

        count = len(self.new_points)
        candidates = self.stream().permutation(count)[:_MOST_CANDIDATES]
        nearest = KDTree(self.term.points).query(self.new_points[candidates])[0]
        return candidates[
            kriging.coarse_to_fine(self.new_points[candidates], min(count, _MOST_JOINT), nearest)
        ]

    @cached_property
    def _known(self) -> Matrix:
        return np.vstack([self.term.points, self.new_points[self._joint]])

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._known)

    def _table(self, points: Matrix, neighbours: Integers) -> tuple[kriging.RangeTable, Matrix]:
        conditionals = kriging.given_neighbours(points, self._known, neighbours, self.term.nu)
        table = kriging.RangeTable.of(conditionals, self._ranges.min(), self._ranges.max())
        return table, table.heights(self._ranges).T

    @cached_property
    def _joint_conditionals(self) -> tuple[Integers, kriging.RangeTable, Matrix]:
        fitted = len(self.term.points)
        neighbours = kriging.earlier_neighbours(self._known, NEIGHBOURS, fitted)
        return neighbours, *self._table(self._known[fitted:], neighbours)

    def _known_field(self, copy: int) -> Matrix:
        """(place, draw) at the fitted and the joint places. That of one copy is kept."""
        if self._last is None or self._last[0] != copy:
            (neighbours, table, heights), fitted = self._joint_conditionals, len(self.term.points)
            noise = self.stream(copy).standard_normal((len(neighbours), len(self.sds)))
            field = np.vstack(
                [self.effects[:, copy].T, noise * self.sds.T * np.exp(table.log_sds.T @ heights)]
            )
            at = 0
            for place, row in enumerate(neighbours, fitted):
                parents = row[row >= 0]
                field[place] += (table.weights[:, at : at + parents.size].T @ heights * field[parents]).sum(
                    axis=0
                )
                at += parents.size
            self._last = copy, field
        return self._last[1]

    def at_new_points(self, copy: int, points: Integers) -> Matrix:
        if self._twin:
            return self._twin.at_new_points(copy, points)
        field, known_as = self._known_field(copy), np.full(len(self.new_points), -1)
        known_as[self._joint] = len(self.term.points) + np.arange(self._joint.size)
        drawn, others = field[known_as[points]], np.flatnonzero(known_as[points] < 0)
        step = max(1, _NUMBERS_AT_ONCE // len(self.sds))
        for chosen in (others[at : at + step] for at in range(0, others.size, step)):
            places = self.new_points[points[chosen]]
            neighbours = self._tree.query(places, NEIGHBOURS)[1]
            table, heights = self._table(places, neighbours)
            noise = np.array(
                [self.stream(copy, point).standard_normal(len(self.sds)) for point in points[chosen]]
            )
            total = noise * self.sds.T * np.exp(table.log_sds.T @ heights)
            for k in range(NEIGHBOURS):
                total += table.weights[:, k::NEIGHBOURS].T @ heights * field[neighbours[:, k]]
            drawn[chosen] = total
        return drawn.T
