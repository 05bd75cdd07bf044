"""A Matérn field as a sequence: each place given some that come before it (Vecchia 1988).

Given all of them the sequence is exact. Given the nearest few it is very close, if the places are ordered
from coarse to fine (Guinness 2018). The weights change smoothly with the range, so they are tabulated.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector
from mcmc_engine.kernels.compiler.simd import WIDTH
from mcmc_engine.kernels.numerics.neighbours import UNRELATED, condition_on_neighbours
from mcmc_engine.terms.splines import cubic_splines, interpolate_in_place

Conditionals = tuple[Vector, Vector]  # the weights of all places' neighbours in a row; each place's log sd

JITTER = 1e-9  # added to each variance, so that places that almost coincide leave a matrix invertible
_SPACING = 0.2  # of the table, in log range
_MARGIN = 3  # knots beyond each end, over which the error of the spline's end dies away
_MOST_ORDERED = 10_000  # ordering costs the square; the finest places may follow in any order
_AT_ONCE = 250 * WIDTH  # points whose distances are found together


def matern(distances: Matrix, reach: float, nu: float) -> Matrix:
    """The correlation at these distances, for a range `reach` and a smoothness of 0.5, 1.5 or 2.5."""
    x = np.sqrt(8 * nu) / reach * distances
    if nu == 0.5:
        return np.exp(-x)
    return (1 + x if nu == 1.5 else 1 + x + x * x / 3) * np.exp(-x)


def distances_within(points: Matrix) -> Matrix:
    """From (..., places, axes) to (..., places, places)."""
    return np.sqrt(sum((x[..., :, None] - x[..., None, :]) ** 2 for x in np.moveaxis(points, -1, 0)))


def coarse_to_fine(points: Matrix, count: int, nearest: Vector | None = None) -> Integers:
    """`count` places, each the farthest from those before it. nearest has distances to earlier ones."""
    axes, order = np.ascontiguousarray(points.T), np.zeros(count, np.int64)
    squares = np.full(len(points), np.inf) if nearest is None else nearest**2
    for k in range(count):
        order[k] = squares.argmax()
        np.minimum(squares, sum((x - x[order[k]]) ** 2 for x in axes), out=squares)
        squares[order[k]] = -1.0
    return order


def field_order(points: Matrix) -> Integers:
    shuffled = np.argsort(np.arange(len(points)) * (np.sqrt(5) - 1) / 2 % 1, kind="stable")
    head, tail = shuffled[:_MOST_ORDERED], shuffled[_MOST_ORDERED:]
    return np.append(head[coarse_to_fine(points[head], head.size)], tail)


def earlier_neighbours(points: Matrix, count: int, first: int = 0) -> Integers:
    """For each place from `first` on, its nearest among those before it; −1 where there are too few."""
    from scipy.spatial import KDTree

    neighbours, start = np.full((len(points), count), -1), max(first, 1)
    while start < len(points):
        stop = min(2 * start, len(points))
        tree, rows, asked = KDTree(points[:stop]), np.arange(start, stop), 2 * count
        while rows.size:
            asked = min(2 * asked, stop)
            found = tree.query(points[rows], asked)[1]
            is_earlier = found < rows[:, None]
            best = np.argsort(~is_earlier, axis=1, kind="stable")[:, :count]
            chosen = np.take_along_axis(np.where(is_earlier, found, -1), best, axis=1)
            neighbours[rows, : chosen.shape[1]] = chosen
            rows = rows[is_earlier.sum(axis=1) < np.minimum(count, rows)]
        start = stop
    return neighbours[first:]


def walk_by_place(points: Matrix, neighbours: Integers) -> tuple[Integers, Integers]:
    """Another order of the same sequence, and the neighbours as it numbers them.

    Each place still follows its neighbours, so the field is the same. But places that are near one another
    now come together, and find their neighbours in the processor's cache.
    """
    from scipy.spatial import KDTree

    parents = [[place for place in row if place >= 0] for row in neighbours.tolist()]
    walk: dict[int, None] = {}
    waiting = KDTree(points).indices.tolist()
    while waiting:
        if lacking := [place for place in parents[waiting[-1]] if place not in walk]:
            waiting += lacking
        else:
            walk.setdefault(waiting.pop())
    order = np.array(list(walk))
    return order, np.where(neighbours >= 0, np.argsort(order)[neighbours], -1)[order]


def given_all_before(points: Matrix, nu: float) -> Callable[[float], Conditionals]:
    distances, edges = distances_within(points), np.tril_indices(len(points), -1)

    def at(reach: float) -> Conditionals:
        root = np.linalg.cholesky(matern(distances, reach, nu) + JITTER * np.eye(len(points)))
        return -(np.diag(root)[:, None] * np.linalg.inv(root))[edges], np.log(np.diag(root))

    return at


def given_neighbours(
    points: Matrix, known: Matrix, neighbours: Integers, nu: float
) -> Callable[[float], Conditionals]:
    """neighbours has each point's rows of `known`, or −1."""
    # The kernel takes WIDTH points at once, so the last is repeated to fill its group.
    padded = np.minimum(np.arange(-(-len(points) // WIDTH) * WIDTH), len(points) - 1)
    rows, columns = np.tril_indices(neighbours.shape[1] + 1)
    distances = np.empty((padded.size // WIDTH, rows.size, WIDTH))
    for at in range(0, padded.size, _AT_ONCE):
        block = padded[at : at + _AT_ONCE]
        members = np.concatenate([known[neighbours[block]], points[block, None]], axis=1)
        has = np.column_stack([neighbours[block] >= 0, np.ones(block.size, bool)])
        apart = distances_within(members)[:, rows, columns]
        apart[~(has[:, rows] & has[:, columns]) & (rows != columns)] = UNRELATED
        distances[at // WIDTH : (at + _AT_ONCE) // WIDTH] = apart.reshape(-1, WIDTH, rows.size).swapaxes(1, 2)
    groups, edges = len(distances), np.flatnonzero(neighbours >= 0)

    def at_range(reach: float) -> Conditionals:
        weights, sds = np.empty((groups, neighbours.shape[1], WIDTH)), np.empty((groups, WIDTH))
        decay = np.sqrt(8 * nu) / reach
        condition_on_neighbours(distances.reshape(groups, -1), decay, float(nu), JITTER, weights, sds)
        return weights.swapaxes(1, 2).ravel()[edges], np.log(sds.ravel()[: len(points)])

    return at_range


class RangeTable(NamedTuple):
    """Conditionals as cubic splines in the log of the range. They are level beyond its ends."""

    lowest: float  # the log range at knot 1
    spacing: float
    weights: Matrix  # (knots, edges)
    log_sds: Matrix  # (knots, places)

    @classmethod
    def of(
        cls, conditionals: Callable[[float], Conditionals], low: float, high: float, dtype: type = np.float64
    ) -> "RangeTable":
        """dtype is that of the weights."""
        knots = np.arange(-_MARGIN, np.ceil(np.log(high / low) / _SPACING) + _MARGIN + 1)
        log_ranges = np.log(low) + _SPACING * knots
        edges, places = (each.size for each in conditionals(low))
        weights: Matrix = np.empty((knots.size, edges), dtype)
        log_sds = np.empty((knots.size, places))
        for k, log_range in enumerate(log_ranges):
            weights[k], log_sds[k] = conditionals(np.exp(log_range))
        interpolate_in_place(weights)
        interpolate_in_place(log_sds)
        # Tiny weights would make subnormal products, which are slow.
        for row in weights:
            row[np.abs(row) < 1e-30] = 0
        return cls(float(log_ranges[1]), _SPACING, weights, log_sds)

    def heights(self, ranges: Vector) -> Matrix:
        """(range, knots): what to multiply the tables by."""
        knots = len(self.log_sds)
        places = np.clip((np.log(ranges) - self.lowest) / self.spacing, 0, knots - 3)
        first, four = cubic_splines(places, knots)
        heights = np.zeros((ranges.size, knots))
        heights[np.arange(ranges.size), first + np.arange(4)[:, None]] = four
        return heights
