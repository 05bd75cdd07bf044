"""Terms whose effects are sums of fixed basis vectors, with independent N(0, σ²) weights."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.posterior.basis import BasisData, pull_back_basis_effects, set_basis_effects
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameter_table import ParameterTable
from mcmc_engine.terms.base import Coordinates, Curvature, diagonal_of
from mcmc_engine.terms.independent import Group, NormalCoordinates
from mcmc_engine.terms.located import StructuredTerm


def decorrelated(basis: Matrix, seen: Matrix) -> Matrix:
    """A basis with the same prior, turned so that the data tell of each weight separately.

    basis is (rank, levels), and seen is (rank, rows): each vector as the data see it.
    """
    return np.ascontiguousarray(np.linalg.eigh(seen @ seen.T)[1].T[::-1] @ basis)


class BasisTerm(StructuredTerm):
    basis: Matrix  # (rank, levels)

    def placed(self, parameters: ParameterTable) -> None:
        self.weights: Span = parameters.allocate(self.copies * len(self.basis))

    def bind(self, sources: Integers) -> Coordinates:
        return _Coordinates(self, sources)

    def draw(self, draw: Mapping[str, Any], rng: Generator) -> Vector:
        weights = self.own("sd", draw.__getitem__) * rng.standard_normal((self.copies, len(self.basis)))
        return (weights @ self.basis).ravel()

    @cached_property
    def inverse(self) -> Matrix:
        """From the effects to the weights."""
        return np.asarray(np.linalg.pinv(self.basis), float)


class _Coordinates(NormalCoordinates):
    def __init__(self, term: BasisTerm, sources: Integers) -> None:
        super().__init__([Group(int(term.slots["sd"][0]), term.weights)], sources)
        data = BasisData(self.normals, term.weights.start, term.span.start, term.copies, term.basis)
        self._term, self.transform = term, Transform(set_basis_effects, pull_back_basis_effects, data)

    def normals_in(self, values: Vector) -> Vector:
        term = self._term
        return (values[slice(*term.span)].reshape(term.copies, -1) @ term.inverse).ravel()

    def measure(self, values: Vector, curvature: Curvature, rng: Generator) -> None:
        term, slots = self._term, np.arange(*self._term.span)
        lengths = np.linalg.norm(term.basis, axis=1)
        directions = term.basis / lengths[:, None]

        def product(weights: Vector) -> Vector:
            response = curvature(slots, (weights.reshape(term.copies, -1) @ directions).ravel())
            return (response.reshape(term.copies, -1) @ directions.T).ravel()

        diagonal = diagonal_of(product, self.size, rng) * np.tile(lengths**2, term.copies)
        self.pseudo.information[:] = np.maximum(diagonal, 0)
