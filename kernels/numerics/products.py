"""Matrix–vector products in explicit SIMD, eight numbers at a time.

LLVM vectorises only long loops, and rows of a band or of a small design are short. These kernels take
addresses and strides, so one compiled copy serves every row, column and diagonal of any array. The
caller must keep the arrays alive.
"""

from mcmc_engine.kernels.compiler.jit import kernel
from mcmc_engine.kernels.compiler.signatures import REAL, WHOLE, with_signature
from mcmc_engine.kernels.compiler.simd import (
    ADDRESS,
    WIDTH,
    Address,
    at,
    lane_sum,
    load,
    load_first,
    multiply_add,
    splat,
    store_first,
)


@kernel
def _add_rows(
    out: Address, width: int, scale: float, weights: Address, gap: int, rows: Address, stride: int, count: int
) -> None:
    factor = splat(scale)
    for j in range(0, width, 4 * WIDTH):
        a = b = c = d = splat(0.0)
        left = width - j
        if left > 2 * WIDTH:
            for k in range(count):
                weight, row = splat(weights[k * gap]), at(rows, k * stride + j)
                a = multiply_add(weight, load(row, 0), a)
                b = multiply_add(weight, load(row, 8), b)
                c = multiply_add(weight, load_first(row, 16, left - 16), c)
                d = multiply_add(weight, load_first(row, 24, left - 24), d)
            store_first(out, j + 16, left - 16, multiply_add(factor, c, load_first(out, j + 16, left - 16)))
            store_first(out, j + 24, left - 24, multiply_add(factor, d, load_first(out, j + 24, left - 24)))
        else:
            for k in range(count):
                weight, row = splat(weights[k * gap]), at(rows, k * stride + j)
                a = multiply_add(weight, load_first(row, 0, left), a)
                b = multiply_add(weight, load_first(row, 8, left - 8), b)
        store_first(out, j, left, multiply_add(factor, a, load_first(out, j, left)))
        store_first(out, j + 8, left - 8, multiply_add(factor, b, load_first(out, j + 8, left - 8)))


@kernel
def _add_dots(
    out: Address, count: int, scale: float, vector: Address, width: int, rows: Address, stride: int
) -> None:
    whole = width - width % WIDTH
    tail = load_first(vector, whole, width - whole)
    for k in range(0, count, 2):
        row, other = at(rows, k * stride), at(rows, min(k + 1, count - 1) * stride)
        a = multiply_add(tail, load_first(row, whole, width - whole), splat(0.0))
        b = multiply_add(tail, load_first(other, whole, width - whole), splat(0.0))
        for j in range(0, whole, WIDTH):
            a = multiply_add(load(vector, j), load(row, j), a)
            b = multiply_add(load(vector, j), load(other, j), b)
        out[k] += scale * lane_sum(a)
        if k + 1 < count:
            out[k + 1] += scale * lane_sum(b)


@kernel
def _fill(out: Address, count: int, value: float) -> None:
    for i in range(count):
        out[i] = value


@kernel
def _copy(out: Address, count: int, scale: float, source: Address) -> None:
    for i in range(count):
        out[i] = scale * source[i]


@kernel
def _scale(out: Address, count: int, scale: float) -> None:
    for j in range(0, count, WIDTH):
        store_first(out, j, count - j, multiply_add(splat(scale), load_first(out, j, count - j), splat(0.0)))


# add_rows(out, width, scale, weights, gap, rows, stride, count):
#     out[j] += scale × Σ_k weights[k × gap] × rows[k × stride + j], for j < width and k < count
add_rows = with_signature(_add_rows, ADDRESS, WHOLE, REAL, ADDRESS, WHOLE, ADDRESS, WHOLE, WHOLE)
# add_dots(out, count, scale, vector, width, rows, stride):
#     out[k] += scale × Σ_j vector[j] × rows[k × stride + j], for k < count and j < width
add_dots = with_signature(_add_dots, ADDRESS, WHOLE, REAL, ADDRESS, WHOLE, ADDRESS, WHOLE)
fill = with_signature(_fill, ADDRESS, WHOLE, REAL)  # fill(out, count, value)
copy = with_signature(_copy, ADDRESS, WHOLE, REAL, ADDRESS)  # copy(out, count, scale, source)
rescale = with_signature(_scale, ADDRESS, WHOLE, REAL)  # rescale(out, count, scale)
