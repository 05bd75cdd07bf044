"""Multivariate normal effects for each level, as in (1 + year | site)."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.inputs.design import Design, RandomTerm
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.posterior.dependent import CorrelationData, pull_back_correlated, set_correlated
from mcmc_engine.parameter_table import ParameterTable
from mcmc_engine.terms.base import Coordinates, Curvature, Entry, ReadDraws
from mcmc_engine.terms.independent import GroupedTerm
from mcmc_engine.terms.sequential import SequentialCoordinates, complete_graph

_MOST_COLUMNS = 30  # which have 435 correlations


def _cholesky(correlations: NDArray[Any], size: int) -> NDArray[Any]:
    """The lower factors, from the pairs in written order along the last axis."""
    matrices = np.broadcast_to(np.eye(size), (*correlations.shape[:-1], size, size)).copy()
    first, second = np.triu_indices(size, 1)
    matrices[..., first, second] = matrices[..., second, first] = correlations
    return np.linalg.cholesky(matrices + 1e-14 * np.eye(size))


def _lengths_left(squares: Matrix) -> Matrix:
    """Before each entry of a Cholesky factor whose rows have length 1, the length of the rest of its row."""
    return np.sqrt(np.maximum(1 - np.cumsum(squares, axis=1) + squares, 1e-300))


class CorrelatedTerm(GroupedTerm):
    def __init__(self, design: Design, groupings: list[RandomTerm]) -> None:
        super().__init__(groupings)
        self.size, self._error = len(groupings), design.error
        if self.size > _MOST_COLUMNS:
            raise design.error(f'{self.size} effects of one level are too many to correlate. Write "||".')
        self.entries += [
            Entry("correlation", f"{a.name} with {b.name}", a.spec.place, "lkj(2)", 0.0, low=-1.0)
            for a, b in itertools.combinations(groupings, 2)
        ]

    def placed(self, parameters: ParameterTable) -> None:
        super().placed(parameters)
        vector = self.vectors["correlation"]
        priors = [vector.priors[slot - vector.span.start] for slot in self.slots["correlation"]]
        self.shape = priors[0].lkj_shape
        if self.size > 2 and not (self.shape and all(prior.lkj_shape == self.shape for prior in priors)):
            message = "three effects or more take one prior for all their pairs. Write it like lkj(2)."
            raise parameters.study.error(f"priors.{vector.name}", message)
        if priors[0].is_fixed and abs(priors[0].low) == 1:
            message = "a correlation lies between −1 and 1, and at neither. Change it."
            raise parameters.study.error(f"priors.{vector.name}", message)

    def beta_shapes(self) -> Vector:
        """Under LKJ each pair's partial correlation is Beta(b, b) on (−1, 1). Other priors have b = 1."""
        first = np.triu_indices(self.size, 1)[0]
        return self.shape + (self.size - 2 - first) / 2 if self.shape else np.ones(first.size)

    def bind(self, sources: Integers) -> Coordinates:
        return _Coordinates(self, sources)

    def roots(self, read: ReadDraws) -> NDArray[Any]:
        try:
            return _cholesky(self.own("correlation", read), self.size)
        except np.linalg.LinAlgError:
            raise self._error("these correlations cannot all hold at once. Give smaller ones.") from None

    def draw_hyperparameters(self, draw: dict[str, Vector], given: Mapping[str, Any], rng: Generator) -> None:
        vector = self.vectors["correlation"]
        if self.shape and vector.name not in given:
            pairs, partials = np.triu_indices(self.size, 1), np.eye(self.size)
            partials.T[pairs] = 2 * rng.beta(self.beta_shapes(), self.beta_shapes()) - 1
            left = np.cumprod(np.sqrt(1 - partials**2), axis=1)
            root = partials * np.column_stack([np.ones(self.size), left[:, :-1]])
            draw[vector.name][self.slots["correlation"] - vector.span.start] = (root @ root.T)[pairs]

    def draw(self, draw: Mapping[str, Any], rng: Generator) -> Vector:
        normals = rng.standard_normal((self.size, len(self.groupings[0].levels)))
        return (self.own("sd", draw.__getitem__)[:, None] * (self.roots(draw.__getitem__) @ normals)).ravel()


class _Coordinates(SequentialCoordinates):
    """Each level is a copy, and each of its effects a node."""

    def __init__(self, term: CorrelatedTerm, sources: Integers) -> None:
        size, self._pair_slots = term.size, term.slots["correlation"]
        slots = np.arange(*term.span).reshape(size, -1).T
        super().__init__(complete_graph(size), slots, term.slots["sd"], sources, on_innovations=True)
        pair_of = np.zeros((size, size), np.int64)
        pair_of.T[np.triu_indices(size, 1)] = np.arange(self._pair_slots.size)
        self._nodes, self._edges = size, np.tril_indices(size, -1)
        pairs = pair_of[self._edges]
        exponents = term.beta_shapes()[pairs] - 1
        data = CorrelationData(self.sequence, self._pair_slots[pairs], exponents, np.zeros(pairs.size))
        self.transform, self._data = Transform(set_correlated, pull_back_correlated, data), data

    def drop_prior(self) -> None:
        self._data.exponents[:] = 0

    def as_sampled(self, values: Vector) -> None:
        root = _cholesky(values[self._pair_slots], self._nodes)
        values[self._data.slots] = (root / _lengths_left(root**2))[self._edges]

    def conditionals(self, values: Vector) -> tuple[Vector, Vector]:
        sds, root = values[self.sequence.sd_slots], _cholesky(values[self._pair_slots], self._nodes)
        weights = -(sds * np.diag(root))[:, None] * np.linalg.inv(root) / np.where(sds > 0, sds, np.inf)
        return weights[self._edges], sds * np.diag(root)

    def measure_data(self, curvature: Curvature, rng: Generator) -> None:
        """The effects of one level share its rows, so the data couple them."""
        slots = self.sequence.slots
        signs = rng.choice([-1.0, 1.0], (len(slots), 1))
        columns = [
            signs * curvature(slots.ravel(), (signs * unit).ravel()).reshape(slots.shape)
            for unit in np.eye(self._nodes)
        ]
        spectrum, vectors = np.linalg.eigh(np.stack(columns, axis=2))
        blocks = (vectors * np.maximum(spectrum, 0)[:, None]) @ vectors.transpose(0, 2, 1)
        self.pseudo.information[:] = np.diagonal(blocks, axis1=1, axis2=2).ravel()
        self.sequence.couplings[:] = -blocks[:, self._edges[0], self._edges[1]]
