"""Conditioning by kriging: x − V Aᵀ (A V Aᵀ)⁻¹ A x turns a draw from N(m, V) into one given A x = 0.

With V⁻¹ = L Lᵀ and x = L⁻ᵀ z, this is the projection of z away from the columns of W = L⁻¹ Aᵀ (Rue and
Held 2005, eq. 2.30). That form serves any factorisation, and never needs V.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Matrix, Vector, inner_kernel, kernel
from mcmc_engine.kernels.compiler.simd import Address, at
from mcmc_engine.kernels.numerics.banded import (
    Band,
    add_gram,
    backward_band,
    factorise_band,
    forward_band,
    new_band,
)
from mcmc_engine.kernels.numerics.conjugate import solve_lower, solve_upper
from mcmc_engine.kernels.numerics.products import add_dots, add_rows, fill


class Kriging(NamedTuple):
    directions: Matrix  # W, (n, k)
    gram: Band  # the factor of WᵀW = A V Aᵀ
    misses: Vector  # (k,) scratch


def new_kriging(size: int, constraints: int) -> Kriging:
    return Kriging(np.zeros((size, constraints)), new_band(constraints, constraints), np.zeros(constraints))


@inner_kernel
def prepare_kriging(kriging: Kriging) -> float:
    """Call once the directions are set. Return ½ log |A V Aᵀ|, which is NaN if constraints repeat."""
    fill(at(kriging.gram.rows, 0), kriging.gram.rows.size, 0.0)
    add_gram(kriging.gram, 1.0, kriging.directions)
    return factorise_band(kriging.gram)


@inner_kernel
def project(kriging: Kriging, white: Address) -> None:
    """z ← z − W (WᵀW)⁻¹ Wᵀ z."""
    size, count = kriging.directions.shape
    misses, directions = at(kriging.misses, 0), at(kriging.directions, 0)
    fill(misses, count, 0.0)
    add_rows(misses, count, 1.0, white, 1, directions, count, size)
    forward_band(kriging.gram, misses)
    backward_band(kriging.gram, misses)
    add_dots(white, size, -1.0, misses, count, directions, count)


@kernel
def condition_by_kriging(draw: Vector, cholesky: Matrix, constraints: Matrix) -> None:
    """Turn a draw x from N(m, Q⁻¹) into one given A x = 0, in place.

    cholesky is the dense lower factor of Q, (n, n), as `draw_normal` leaves it; constraints is A, (k, n).
    """
    count, size = constraints.shape
    gram = Band(np.zeros((count, 2 * count)), count - 1)
    kriging, work = Kriging(np.empty((size, count)), gram, np.empty(count)), np.empty(size)
    for j in range(count):
        for i in range(size):
            work[i] = constraints[j, i]
        solve_lower(cholesky, work)
        for i in range(size):
            kriging.directions[i, j] = work[i]
    if math.isnan(prepare_kriging(kriging)):
        raise ValueError("one constraint follows from the others")
    for i in range(size):
        total = 0.0
        for k in range(i, size):
            total += cholesky[k, i] * draw[k]
        draw[i] = total
    project(kriging, at(draw, 0))
    solve_upper(cholesky, draw)
