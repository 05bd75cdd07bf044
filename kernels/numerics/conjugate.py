"""Conjugate Gamma and multivariate normal draws, and the dense Cholesky algebra beneath them."""

import math

from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector, inner_kernel


@inner_kernel
def draw_precision(rng: Generator, shape: float, rate: float, rank: float, sum_of_squares: float) -> float:
    """τ given a Gamma(shape, rate) prior and `rank` normal residuals of precision τ."""
    return rng.standard_gamma(shape + 0.5 * rank) / (rate + 0.5 * sum_of_squares)


@inner_kernel
def draw_poisson_rate(rng: Generator, shape: float, rate: float, count: float, exposure: float) -> float:
    """λ given a Gamma(shape, rate) prior and count ~ Poisson(λ × exposure)."""
    return rng.standard_gamma(shape + count) / (rate + exposure)


@inner_kernel
def cholesky(matrix: Matrix) -> bool:
    """Replace the lower triangle of a symmetric (n, n) matrix by its factor L. False if it has none."""
    for i in range(matrix.shape[0]):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
            elif rest > 0.0:
                matrix[i, i] = math.sqrt(rest)
            else:
                return False
    return True


@inner_kernel
def solve_lower(factor: Matrix, vector: Vector) -> None:
    """vector ← L⁻¹ vector."""
    for i in range(vector.size):
        rest = vector[i]
        for k in range(i):
            rest -= factor[i, k] * vector[k]
        vector[i] = rest / factor[i, i]


@inner_kernel
def solve_upper(factor: Matrix, vector: Vector) -> None:
    """vector ← L⁻ᵀ vector."""
    for i in range(vector.size - 1, -1, -1):
        solved = vector[i] / factor[i, i]
        vector[i] = solved
        for k in range(i):
            vector[k] -= factor[i, k] * solved


@inner_kernel
def draw_normal(rng: Generator, precision: Matrix, linear: Vector) -> None:
    """Replace b = linear, (n,), by a draw from N(Q⁻¹ b, Q⁻¹), and Q = precision, (n, n), by its factor."""
    if not cholesky(precision):
        raise ValueError("a precision matrix is not positive definite")
    solve_lower(precision, linear)
    for i in range(linear.size):
        linear[i] += rng.standard_normal()
    solve_upper(precision, linear)
