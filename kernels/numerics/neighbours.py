"""The distribution of a Matérn field at each of many places, given the field at its neighbours.

With the place last, the correlations have the Cholesky factor [[L, 0], [l, r]]. The weights of the
neighbours are then L⁻ᵀ l, and the sd that is left is r. Each SIMD lane holds one place.
"""

import numpy as np

from mcmc_engine.kernels.compiler.jit import Array, Matrix, Vector, inner_kernel, kernel
from mcmc_engine.kernels.compiler.simd import WIDTH, load, multiply_add, root, splat, store
from mcmc_engine.kernels.numerics.elementary import exp

UNRELATED = -1.0  # the distance to a neighbour that is lacking


@inner_kernel
def _entry(row: int, column: int) -> int:
    return WIDTH * (row * (row + 1) // 2 + column)


@inner_kernel
def _factorise(lower: Vector, size: int, jitter: float) -> None:
    for i in range(size):
        for j in range(i + 1):
            total, row, other = splat(0.0), _entry(i, 0), _entry(j, 0)
            for k in range(0, WIDTH * j, WIDTH):
                total = multiply_add(load(lower, row + k), load(lower, other + k), total)
            rest = load(lower, _entry(i, j)) - total
            store(lower, _entry(i, j), rest / load(lower, _entry(j, j)) if j < i else root(rest + jitter))


@kernel
def condition_on_neighbours(
    distances: Matrix, decay: float, nu: float, jitter: float, weights: Array, sds: Matrix
) -> None:
    """Fill weights, (groups, neighbours, WIDTH), and sds, (groups, WIDTH). decay is κ.

    A group's distances are the lower triangle by rows, with its diagonal, and WIDTH numbers to an entry.
    """
    lower, last = np.empty(distances.shape[1]), weights.shape[1]
    linear, square = 1.0 if nu > 1.0 else 0.0, 1 / 3 if nu > 2.0 else 0.0
    for group in range(distances.shape[0]):
        apart = distances[group]
        for k in range(lower.size):
            x = decay * apart[k]
            lower[k] = (1.0 + x * (linear + square * x)) * exp(-x) if x >= 0.0 else 0.0
        _factorise(lower, last + 1, jitter)
        store(sds, group, load(lower, _entry(last, last)))
        for j in range(last - 1, -1, -1):
            total = splat(0.0)
            for k in range(j + 1, last):
                total = multiply_add(load(lower, _entry(k, j)), load(weights, (group, k)), total)
            store(weights, (group, j), (load(lower, _entry(last, j)) - total) / load(lower, _entry(j, j)))
