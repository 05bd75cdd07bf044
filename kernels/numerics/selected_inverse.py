"""The entries of a sparse matrix's inverse that lie where its factor has any, by Takahashi's equations.

The inverse Z of L D Lᵀ satisfies Z = D⁻¹ L⁻¹ + (I − Lᵀ) Z, which gives each column from the later ones.
"""

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Vector, kernel


@kernel
def selected_inverse(starts: Integers, rows: Integers, lower: Vector, diagonal: Vector) -> Vector:
    """Z's entries in the places of L's, which are by column, each column's diagonal 1 first."""
    inverse, entry_of = np.zeros(lower.size), np.full(diagonal.size, -1)
    for column in range(diagonal.size - 1, -1, -1):
        first, stop = starts[column] + 1, starts[column + 1]
        for entry in range(first, stop):
            entry_of[rows[entry]] = entry
        for entry in range(first, stop):
            later = rows[entry]
            inverse[entry] -= inverse[starts[later]] * lower[entry]
            for known in range(starts[later] + 1, starts[later + 1]):
                other = entry_of[rows[known]]
                if other >= 0:
                    inverse[other] -= inverse[known] * lower[entry]
                    inverse[entry] -= inverse[known] * lower[other]
        inverse[first - 1] = 1.0 / diagonal[column]
        for entry in range(first, stop):
            inverse[first - 1] -= inverse[entry] * lower[entry]
            entry_of[rows[entry]] = -1
    return inverse
