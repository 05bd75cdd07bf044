"""Cholesky algebra for a precision matrix that is banded, but for a few dense last rows and columns.

Q = UᵀU with U upper triangular. A band of n rows and half-width b is stored by rows from the diagonal,
band[i, j] = Q[i, i + j], with zeros beyond column b. A factorisation costs n b², a solve n b.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Matrix, inner_kernel, kernel
from mcmc_engine.kernels.compiler.simd import WIDTH, Address, at
from mcmc_engine.kernels.numerics.products import TILE, add_dots, add_products, add_rows, fill, rescale

_PANEL = 32  # columns that are updated together, and so the zeros that must follow a row
_TILED_FROM = WIDTH + TILE  # the reach from which a row has zeros enough for a tile to overhang it
_ROWS_IN_CACHE = 48  # of a tall matrix with some tens of columns


class Band(NamedTuple):
    rows: Matrix
    reach: int  # the half-width b


def new_band(size: int, reach: int) -> Band:
    reach = max(min(reach, size - 1), 0)
    return Band(np.zeros((size, reach + min(reach + 1, _PANEL))), reach)


class Bordered(NamedTuple):
    """The matrix [[band, border], [borderᵀ, corner]], and after `factorise` its factor U."""

    band: Band
    border: Matrix  # (n, p)
    corner: Band  # (p, p), with every diagonal


def new_bordered(size: int, reach: int, border: int) -> Bordered:
    return Bordered(new_band(size, reach), np.zeros((size, border)), new_band(border, border))


@inner_kernel
def _tile_height(band: Band) -> int:
    """Rows are eliminated in tiles: by all rows above the tile at once, and then by each other."""
    return TILE if band.reach >= _TILED_FROM else band.rows.shape[0]


@inner_kernel
def _eliminate_tile(band: Band, top: int) -> None:
    (size, stride), tile = band.rows.shape, at(band.rows, top * band.rows.shape[1])
    height, width, slant = min(TILE, size - top), min(band.reach, size - top), stride - 1
    for j in range(0, width, WIDTH):
        above = min(top, band.reach - j)
        column, left = at(tile, -above * slant), min(width - j, WIDTH)
        add_products(at(tile, j), slant, height, left, -1.0, column, 1, slant, at(column, j), slant, above)
    for i in range(1, height):
        fill(at(tile, i * slant), i, 0.0)  # what lies left of the diagonal fell among the zeros


@inner_kernel
def factorise_band(band: Band) -> float:
    """Replace Q by U. Return log |U|, which is NaN if Q is not positive definite."""
    (size, stride), height = band.rows.shape, _tile_height(band)
    total, product = 0.0, 1.0
    for i in range(size):
        row, width, in_tile = at(band.rows, i * stride), min(band.reach + 1, size - i), i % height
        if i and not in_tile:
            _eliminate_tile(band, i)
        for j in range(0, width, _PANEL):
            above = min(in_tile, band.reach - j)
            column = at(row, -above * (stride - 1))
            add_rows(
                at(row, j), min(width - j, _PANEL), -1.0, column, stride - 1, at(column, j), stride - 1, above
            )
        if not 0.0 < row[0] < 1e200:
            return math.nan
        rescale(row, width, 1.0 / math.sqrt(row[0]))
        product *= row[0]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@inner_kernel
def forward_columns(band: Band, right: Address, width: int) -> None:
    """right ← U⁻ᵀ right, a matrix of `width` columns."""
    (size, stride), height = band.rows.shape, _tile_height(band)
    for i in range(size):
        in_tile, row = i % height, at(right, i * width)
        above = min(in_tile if in_tile else i, band.reach)
        column, known = at(band.rows, i * stride - above * (stride - 1)), at(row, -above * width)
        if in_tile:
            add_rows(row, width, -1.0, column, stride - 1, known, width, above)
        else:
            add_products(
                row, width, min(height, size - i), width, -1.0, column, 1, stride - 1, known, width, above
            )
        rescale(row, width, 1.0 / band.rows[i, 0])


@inner_kernel
def add_gram(out: Band, scale: float, matrix: Matrix) -> None:
    """out += scale × MᵀM, for a band with every diagonal."""
    (size, width), slant = matrix.shape, out.rows.shape[1] - 1
    for first in range(0, size, _ROWS_IN_CACHE):
        count = min(_ROWS_IN_CACHE, size - first)
        for j in range(0, width, TILE):
            tile, column = at(out.rows, j * (slant + 1)), at(matrix, first * width + j)
            height = min(TILE, width - j)
            add_products(tile, slant, height, width - j, scale, column, 1, width, column, width, count)
            for i in range(1, height):
                fill(at(tile, i * slant), i, 0.0)


@inner_kernel
def forward_band(band: Band, vector: Address) -> None:
    """vector ← U⁻ᵀ vector."""
    size, stride = band.rows.shape
    for i in range(size):
        above = min(i, band.reach)
        column, known = at(band.rows, i * stride - above * (stride - 1)), at(vector, i - above)
        rest = vector[i]
        for k in range(above):
            rest -= column[k * (stride - 1)] * known[k]
        vector[i] = rest / band.rows[i, 0]


@inner_kernel
def backward_band(band: Band, vector: Address) -> None:
    """vector ← U⁻¹ vector."""
    size, stride = band.rows.shape
    for i in range(size - 1, -1, -1):
        row, known, rest = at(band.rows, i * stride), at(vector, i), vector[i]
        for j in range(min(band.reach, size - 1 - i), 0, -1):
            rest -= row[j] * known[j]
        vector[i] = rest / row[0]


@inner_kernel
def _multiply_band(band: Band, vector: Address) -> None:
    size, stride = band.rows.shape
    for i in range(size):
        row, later, total = at(band.rows, i * stride), at(vector, i), 0.0
        for j in range(min(band.reach + 1, size - i)):
            total += row[j] * later[j]
        vector[i] = total


@kernel
def factorise(matrix: Bordered) -> float:
    """Replace Q by U. Return log |U|, which is NaN if Q is not positive definite."""
    total = factorise_band(matrix.band)
    forward_columns(matrix.band, at(matrix.border, 0), matrix.border.shape[1])
    add_gram(matrix.corner, -1.0, matrix.border)
    return total + factorise_band(matrix.corner)


@inner_kernel
def forward_matrix(factor: Bordered, right: Matrix) -> None:
    """The first rows of right ← U⁻ᵀ of them."""
    (size, border), width = factor.border.shape, right.shape[1]
    forward_columns(factor.band, at(right, 0), width)
    last, column = at(right, size * width), at(factor.border, 0)
    add_products(last, width, border, width, -1.0, column, 1, border, at(right, 0), width, size)
    forward_columns(factor.corner, last, width)


@inner_kernel
def forward(factor: Bordered, vector: Address) -> None:
    """vector ← U⁻ᵀ vector."""
    size, width = factor.border.shape
    forward_band(factor.band, vector)
    add_rows(at(vector, size), width, -1.0, vector, 1, at(factor.border, 0), width, size)
    forward_band(factor.corner, at(vector, size))


@inner_kernel
def backward(factor: Bordered, vector: Address) -> None:
    """vector ← U⁻¹ vector, which turns standard normals into a draw from N(0, Q⁻¹)."""
    size, width = factor.border.shape
    backward_band(factor.corner, at(vector, size))
    add_dots(vector, size, -1.0, at(vector, size), width, at(factor.border, 0), width)
    backward_band(factor.band, vector)


@inner_kernel
def multiply(factor: Bordered, vector: Address) -> None:
    """vector ← U vector."""
    size, width = factor.border.shape
    _multiply_band(factor.band, vector)
    add_dots(vector, size, 1.0, at(vector, size), width, at(factor.border, 0), width)
    _multiply_band(factor.corner, at(vector, size))
