"""Cubic B-splines on even knots."""

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector


def cubic_splines(places: Vector, size: int) -> tuple[Integers, Matrix]:
    """At places from 0 to size − 3: the first of the four splines that count, and their heights, (4, places).

    Spline k peaks at the place k − 1.
    """
    first = np.minimum(places.astype(np.int64), size - 4)
    t = places - first
    s = 1 - t
    return first, np.array([s**3, 4 - 6 * t**2 + 3 * t**3, 4 - 6 * s**2 + 3 * s**3, t**3]) / 6


def interpolate_in_place(table: Matrix) -> None:
    """Turn rows of values at the splines' peaks into their coefficients. The end rows stay as they are."""
    pivots = np.zeros(len(table))
    for k in range(1, len(table) - 1):
        pivots[k] = 1 / (4 - pivots[k - 1])
        table[k] = (6 * table[k] - table[k - 1]) * pivots[k]
    for k in range(len(table) - 2, 0, -1):
        table[k] -= pivots[k] * table[k + 1]
