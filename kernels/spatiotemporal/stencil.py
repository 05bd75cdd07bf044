"""The symmetric dispersal matrix Φ_ab = exp(−τ_d d_ab² / 2), stored so that SIMD can multiply by it."""

from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Vector, inner_kernel
from mcmc_engine.kernels.compiler.simd import WIDTH, Address, at, load, multiply_add, splat, store_first
from mcmc_engine.kernels.numerics.elementary import exp

# Entries under exp(−NEGLIGIBLE) are zero: they would make subnormal numbers, which are slow.
NEGLIGIBLE = 230.0


class Stencil(NamedTuple):
    """Φ in strips: eight adjacent rows at one distance from the diagonal, which SIMD takes in one step."""

    first: Integers  # each eight rows' first strip
    column: Integers  # where each strip begins in `padded`
    half_squares: Vector  # d² / 2, (strips × 8,); inf where cells are not neighbours
    entries: Vector
    slopes: Vector  # of the entries, in τ_d
    padded: Vector  # scratch: a vector between zeros


def new_stencil(rows: Integers, columns: Integers, half_squares: Vector, cells: int) -> Stencil:
    """Each eight rows get an even number of strips."""
    chunk, lane = np.divmod(rows, WIDTH)
    keys, strip = np.unique(chunk * (cells + WIDTH) + columns - lane + WIDTH, return_inverse=True)
    owner, column = np.divmod(keys, cells + WIDTH)
    counts = np.bincount(owner)
    first = np.append(0, np.cumsum(counts + counts % 2))
    place = np.arange(keys.size) + np.cumsum(np.append(0, counts % 2))[owner]
    starts, squares = np.zeros(first[-1], np.int64), np.full(WIDTH * first[-1], np.inf)
    starts[place], squares[WIDTH * place[strip] + lane] = column, half_squares
    entries, slopes = np.zeros((2, squares.size))
    return Stencil(first, starts, squares, entries, slopes, np.zeros(cells + 2 * WIDTH))


@inner_kernel
def set_dispersal(stencil: Stencil, precision: float) -> None:
    for e in range(stencil.entries.size):
        exponent = precision * stencil.half_squares[e]
        entry, counts = exp(-min(exponent, NEGLIGIBLE)), exponent < NEGLIGIBLE
        stencil.entries[e] = entry if counts else 0.0
        stencil.slopes[e] = -stencil.half_squares[e] * entry if counts else 0.0


@inner_kernel
def spread(stencil: Stencil, entries: Address, out: Address, cells: int) -> None:
    """out = Φ × the vector in stencil.padded; or Φ's derivative, if given the slopes."""
    vector = at(stencil.padded, 0)
    for chunk in range(stencil.first.size - 1):
        even = odd = splat(0.0)
        for e in range(stencil.first[chunk], stencil.first[chunk + 1], 2):
            even = multiply_add(load(entries, WIDTH * e), load(vector, stencil.column[e]), even)
            odd = multiply_add(load(entries, WIDTH * (e + 1)), load(vector, stencil.column[e + 1]), odd)
        store_first(out, WIDTH * chunk, cells - WIDTH * chunk, multiply_add(splat(1.0), even, odd))
