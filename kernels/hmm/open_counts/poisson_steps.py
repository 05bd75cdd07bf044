"""A step without survivors, N ~ Poisson(μ(M)), over all states from 0 and for eight chains at once.

P(n | m) = exp(−μ_m) × x_mⁿ × κⁿ / n!, with x = μ / κ. So the forward pass sums powers of x, and the backward
pass evaluates one polynomial at each x. Either takes one multiplication for a pair of states. Both go
through n four at a time, which keeps the sums in registers. Arrays are (states, 8).
"""

import numpy as np

from mcmc_engine.kernels.compiler.jit import Array, Matrix, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.compiler.simd import Lanes, if_less, load, splat, store

# With this κ, κⁿ / n! stays between 1e-88 and 1e55 for so many states.
_KAPPA, MOST_STATES = 128.0, 512
BLOCK = 4
_TERM, _X, _SQUARE = range(3)


def coefficients() -> Vector:
    """κⁿ / n!."""
    return np.cumprod(np.append(1.0, _KAPPA / np.arange(1, MOST_STATES + BLOCK)))


@scalar_kernel
def _scaled(means: Matrix, at_zero: Matrix, m: int) -> Lanes:
    """x, or 0 for a mean so large that it reaches none of the states."""
    return if_less(0.0, load(at_zero, m), load(means, m) * (1.0 / _KAPPA), 0.0)


@inner_kernel
def mix(
    mass: Matrix,
    size: int,
    means: Matrix,
    at_zero: Matrix,
    table: Vector,
    spare: Array,
    out: Matrix,
    reach: int,
) -> None:
    """The pmf of Poisson(means[M]), below `reach`. at_zero is exp(−means), and table the coefficients."""
    terms, xs, squares = spare[_TERM], spare[_X], spare[_SQUARE]
    for m in range(size):
        x = _scaled(means, at_zero, m)
        store(terms, m, load(mass, m) * load(at_zero, m))
        store(xs, m, x)
        store(squares, m, x * x)
    for n in range(0, reach, BLOCK):
        first = second = third = fourth = splat(0.0)
        for m in range(size):
            term, x, square = load(terms, m), load(xs, m), load(squares, m)
            later = term * square
            first, second, third, fourth = first + term, second + term * x, third + later, fourth + later * x
            store(terms, m, later * square)
        store(out, n, first * table[n])
        store(out, n + 1, second * table[n + 1])
        store(out, n + 2, third * table[n + 2])
        store(out, n + 3, fourth * table[n + 3])


@inner_kernel
def pull(
    ahead: Matrix,
    reach: int,
    means: Matrix,
    at_zero: Matrix,
    table: Vector,
    xs: Matrix,
    out: Matrix,
    size: int,
) -> None:
    """out[m] = E ahead[Poisson(means[m])]. ahead must be 0 for a block from `reach` on.

    xs is scratch. Means of many hundreds can overflow, and then give inf or NaN.
    """
    for m in range(size):
        store(xs, m, _scaled(means, at_zero, m))
        store(out, m, 0.0)
    for n in range((reach - 1) // BLOCK * BLOCK, -1, -BLOCK):
        first, second = load(ahead, n) * table[n], load(ahead, n + 1) * table[n + 1]
        third, fourth = load(ahead, n + 2) * table[n + 2], load(ahead, n + 3) * table[n + 3]
        for m in range(size):
            x = load(xs, m)
            store(out, m, (((load(out, m) * x + fourth) * x + third) * x + second) * x + first)
    for m in range(size):
        store(out, m, load(out, m) * load(at_zero, m))
