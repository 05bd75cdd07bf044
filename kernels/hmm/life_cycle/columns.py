"""Sums down the columns of matrices that are equally wide, eight columns at a time.

The lattice has some tens of columns, too few for LLVM's own vectoriser.
"""

from mcmc_engine.kernels.compiler.jit import Matrix, Vector, inner_kernel
from mcmc_engine.kernels.compiler.simd import (
    WIDTH,
    at,
    load,
    load_first,
    multiply_add,
    splat,
    store,
    store_first,
)


@inner_kernel
def convolve(left: Matrix, right: Matrix, ratio: int, out: Matrix) -> None:
    """out[r] = Σ_j left[j] right[r × ratio − j]."""
    width = out.shape[1]
    for row in range(out.shape[0]):
        meeting = row * ratio
        first, stop = max(meeting - right.shape[0] + 1, 0), min(meeting + 1, left.shape[0])
        for column in range(0, width, WIDTH):
            total, count = splat(0.0), width - column
            for j in range(first, stop):
                ours = load_first(at(left, column), j * width, count)
                total = multiply_add(ours, load_first(at(right, column), (meeting - j) * width, count), total)
            store_first(at(out, column), row * width, count, total)


@inner_kernel
def correlate(weights: Matrix, right: Matrix, ratio: int, out: Matrix) -> None:
    """out[j] = Σ_r weights[r] right[r × ratio − j], which carries a derivative back through convolve."""
    width = out.shape[1]
    for j in range(out.shape[0]):
        first, stop = -(-j // ratio), min((j + right.shape[0] - 1) // ratio + 1, weights.shape[0])
        for column in range(0, width, WIDTH):
            total, count = splat(0.0), width - column
            for row in range(first, stop):
                theirs = load_first(at(right, column), (row * ratio - j) * width, count)
                total = multiply_add(load_first(at(weights, column), row * width, count), theirs, total)
            store_first(at(out, column), j * width, count, total)


@inner_kernel
def power_sums(
    mass: Matrix, lead: Matrix, growth: Matrix, factors: Matrix, out: Matrix, work: Vector
) -> None:
    """out[j] = factors[j] Σ_s mass[s] lead[s] growth[s]ʲ. work holds 16 numbers for each row of mass."""
    slots, width = mass.shape
    terms, ratios = at(work, 0), at(work, WIDTH * slots)
    for column in range(0, width, WIDTH):
        count = width - column
        for slot in range(slots):
            place = slot * width + column
            term = load_first(at(mass, 0), place, count) * load_first(at(lead, 0), place, count)
            store(terms, WIDTH * slot, term)
            store(ratios, WIDTH * slot, load_first(at(growth, 0), place, count))
        for j in range(out.shape[0]):
            total, factor = splat(0.0), load_first(at(factors, column), j * width, count)
            for slot in range(slots):
                term = load(terms, WIDTH * slot)
                total = multiply_add(term, factor, total)
                store(terms, WIDTH * slot, term * load(ratios, WIDTH * slot))
            store_first(at(out, column), j * width, count, total)


@inner_kernel
def polynomials(coefficients: Matrix, points: Matrix, values: Matrix, slopes: Matrix) -> None:
    """values[s] = Σ_j coefficients[j] points[s]ʲ, and its derivative, by Horner's rule."""
    width = points.shape[1]
    for slot in range(points.shape[0]):
        for column in range(0, width, WIDTH):
            place, count = slot * width + column, width - column
            point, value, slope = load_first(at(points, 0), place, count), splat(0.0), splat(0.0)
            for j in range(coefficients.shape[0] - 1, -1, -1):
                slope = multiply_add(slope, point, value)
                value = multiply_add(value, point, load_first(at(coefficients, column), j * width, count))
            store_first(at(values, 0), place, count, value)
            store_first(at(slopes, 0), place, count, slope)
