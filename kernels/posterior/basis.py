"""Effects that are sums of fixed basis vectors, with independent normal weights."""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Matrix, Vector, bound_kernel
from mcmc_engine.kernels.posterior.independent import IndependentData, pull_back_normals, set_normals


class BasisData(NamedTuple):
    weights: IndependentData
    first_weight: int  # in the values, where they are (copies, rank)
    first_effect: int  # and these are (copies, levels)
    copies: int
    basis: Matrix  # (rank, levels)


@bound_kernel
def set_basis_effects(standard: Vector, values: Vector, data: BasisData) -> float:
    total = set_normals(standard, values, data.weights)
    rank, levels = data.basis.shape
    for copy in range(data.copies):
        effects = values[data.first_effect + copy * levels :]
        for i in range(levels):
            effects[i] = 0.0
        for j in range(rank):
            weight, vector = values[data.first_weight + copy * rank + j], data.basis[j]
            for i in range(levels):
                effects[i] += weight * vector[i]
    return total


@bound_kernel
def pull_back_basis_effects(
    standard: Vector, values: Vector, by_values: Vector, by_standard: Vector, data: BasisData
) -> None:
    rank, levels = data.basis.shape
    for copy in range(data.copies):
        by_effects = by_values[data.first_effect + copy * levels :]
        for j in range(rank):
            total, vector = 0.0, data.basis[j]
            for i in range(levels):
                total += by_effects[i] * vector[i]
            by_values[data.first_weight + copy * rank + j] = total
    pull_back_normals(standard, values, by_values, by_standard, data.weights)
