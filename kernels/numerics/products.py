"""Matrix products in explicit SIMD, eight numbers at a time.

LLVM vectorises only long loops, and rows of a band or of a small design are short. These kernels take
addresses and strides, so one compiled copy serves every row, column and diagonal of any array. The
caller must keep the arrays alive.
"""

from mcmc_engine.kernels.compiler.jit import inner_kernel, scalar_kernel
from mcmc_engine.kernels.compiler.signatures import REAL, WHOLE, with_signature
from mcmc_engine.kernels.compiler.simd import (
    ADDRESS,
    WIDTH,
    Address,
    Lanes,
    at,
    lane_sum,
    load,
    load_first,
    multiply_add,
    splat,
    store,
    store_first,
)

TILE = 4  # rows that `add_products` works on together; their sums fill half of AVX2's registers


@scalar_kernel
def _add_to(out: Address, count: int, factor: Lanes, sums: Lanes) -> None:
    """To the first `count` numbers, at most. AMD's processors take many times as long over a masked store."""
    if count >= WIDTH:
        store(out, 0, multiply_add(factor, sums, load(out, 0)))
    elif count > 0:
        store_first(out, 0, count, multiply_add(factor, sums, load_first(out, 0, count)))


@inner_kernel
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
            _add_to(at(out, j + 16), left - 16, factor, c)
            _add_to(at(out, j + 24), left - 24, factor, d)
        else:
            for k in range(count):
                weight, row = splat(weights[k * gap]), at(rows, k * stride + j)
                a = multiply_add(weight, load_first(row, 0, left), a)
                b = multiply_add(weight, load_first(row, 8, left - 8), b)
        _add_to(at(out, j), left, factor, a)
        _add_to(at(out, j + 8), left - 8, factor, b)


@inner_kernel
def _add_products(
    out: Address,
    out_stride: int,
    height: int,
    width: int,
    scale: float,
    weights: Address,
    row_gap: int,
    gap: int,
    rows: Address,
    stride: int,
    count: int,
) -> None:
    factor, last = splat(scale), height - 1
    for j in range(0, width, WIDTH):
        left = width - j
        for i in range(0, height, TILE):
            # Past the last row, that row is summed again and not stored.
            first, second = at(weights, i * row_gap), at(weights, min(i + 1, last) * row_gap)
            third, fourth = at(weights, min(i + 2, last) * row_gap), at(weights, min(i + 3, last) * row_gap)
            a = b = c = d = splat(0.0)
            for k in range(count):
                row = load(rows, k * stride + j) if left >= WIDTH else load_first(rows, k * stride + j, left)
                a = multiply_add(splat(first[k * gap]), row, a)
                b = multiply_add(splat(second[k * gap]), row, b)
                c = multiply_add(splat(third[k * gap]), row, c)
                d = multiply_add(splat(fourth[k * gap]), row, d)
            corner = at(out, i * out_stride + j)
            _add_to(corner, left, factor, a)
            _add_to(at(corner, out_stride), left if i + 1 < height else 0, factor, b)
            _add_to(at(corner, 2 * out_stride), left if i + 2 < height else 0, factor, c)
            _add_to(at(corner, 3 * out_stride), left if i + 3 < height else 0, factor, d)


@inner_kernel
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


@inner_kernel
def _fill(out: Address, count: int, value: float) -> None:
    for i in range(count):
        out[i] = value


@inner_kernel
def _copy(out: Address, count: int, scale: float, source: Address) -> None:
    for i in range(count):
        out[i] = scale * source[i]


@inner_kernel
def _scale(out: Address, count: int, scale: float) -> None:
    for i in range(count):
        out[i] *= scale


# add_rows(out, width, scale, weights, gap, rows, stride, count):
#     out[j] += scale × Σ_k weights[k × gap] × rows[k × stride + j], for j < width and k < count
add_rows = with_signature(_add_rows, ADDRESS, WHOLE, REAL, ADDRESS, WHOLE, ADDRESS, WHOLE, WHOLE)
# add_products(out, out_stride, height, width, scale, weights, row_gap, gap, rows, stride, count):
#     add_rows for `height` rows of out, the i-th with the weights from i × row_gap on; 3 times as fast
add_products = with_signature(
    _add_products, ADDRESS, WHOLE, WHOLE, WHOLE, REAL, ADDRESS, WHOLE, WHOLE, ADDRESS, WHOLE, WHOLE
)
# add_dots(out, count, scale, vector, width, rows, stride):
#     out[k] += scale × Σ_j vector[j] × rows[k × stride + j], for k < count and j < width
add_dots = with_signature(_add_dots, ADDRESS, WHOLE, REAL, ADDRESS, WHOLE, ADDRESS, WHOLE)
fill = with_signature(_fill, ADDRESS, WHOLE, REAL)  # fill(out, count, value)
copy = with_signature(_copy, ADDRESS, WHOLE, REAL, ADDRESS)  # copy(out, count, scale, source)
rescale = with_signature(_scale, ADDRESS, WHOLE, REAL)  # rescale(out, count, scale)
