"""Loops over whole vectors, which compile far sooner than array expressions."""

from mcmc_engine.kernels.compiler.jit import Vector, inner_kernel


@inner_kernel
def copy(source: Vector, target: Vector) -> None:
    for i in range(source.size):
        target[i] = source[i]


@inner_kernel
def dot(left: Vector, right: Vector) -> float:
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total
