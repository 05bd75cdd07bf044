"""Coordinates for effects that depend on one another. kernels/posterior/sequential.py has the formulas."""

from functools import partial

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.kernels.posterior.sequential import Graph, Sequence, pass_information_back
from mcmc_engine.terms.base import Coordinates, Curvature, diagonal_of


def graph_of(counts: Integers, parents: Integers) -> Graph:
    """From each node's number of parents, and all their parents in a row."""
    return Graph(np.append(0, np.cumsum(counts)), np.asarray(parents, np.uint32))


def complete_graph(size: int) -> Graph:
    """Each node has all before it as parents."""
    return graph_of(np.arange(size), np.tril_indices(size, -1)[1])


class SequentialCoordinates(Coordinates):
    def __init__(
        self,
        graph: Graph,
        slots: Integers,
        sd_slots: Integers,
        sources: Integers,
        on_innovations: bool = False,
    ) -> None:
        """slots are those of the effects, (copies, nodes), and sd_slots go by node."""
        super().__init__(slots.size, sources)
        (copies, nodes), edges = slots.shape, graph.parents.size
        self.children = np.repeat(np.arange(nodes), np.diff(graph.starts))  # by edge
        self.sequence = Sequence(
            graph,
            np.ascontiguousarray(slots),
            sd_slots,
            on_innovations,
            self.pseudo,
            couplings=np.zeros((copies, edges)),
            **{name: np.zeros(edges) for name in ("weights", "by_weights")},
            **{name: np.zeros(nodes) for name in ("roots", "by_roots", "by_effects", "by_sources")},
            **{
                name: np.zeros(slots.shape)
                for name in ("effects", "sources", "innovations", "means", "residuals")
            },
        )
        self.state["couplings"] = self.sequence.couplings

    def conditionals(self, values: Vector) -> tuple[Vector, Vector]:
        """Each effect's prior given its parents' effects: the weights by edge, and the sds by node."""
        self.transform.forward(np.zeros(self.size), values.copy())
        return self.sequence.weights, self.sequence.roots * values[self.sequence.sd_slots]

    def measure_data(self, curvature: Curvature, rng: Generator) -> None:
        """Set the information and the couplings to those of the likelihood alone."""
        slots = self.sequence.slots.ravel()
        self.pseudo.information[:] = np.maximum(diagonal_of(partial(curvature, slots), self.size, rng), 0)
        self.sequence.couplings[:] = 0

    def measure(self, values: Vector, curvature: Curvature, rng: Generator) -> None:
        self.measure_data(curvature, rng)
        sequence, (weights, sds) = self.sequence, self.conditionals(values)
        information = self.pseudo.information.reshape(sequence.slots.shape)
        scratch = np.full(sds.size, -1)
        pass_information_back(sequence.graph, weights, sds**2, information, sequence.couplings, scratch)

    def widths(self, values: Vector) -> Vector:
        sds = np.tile(self.conditionals(values)[1], len(self.sequence.slots))
        return sds / np.sqrt(1 + self.pseudo.information * sds**2)

    def weighted_mean_at(self, values: Vector) -> Vector:
        sequence, (weights, sds) = self.sequence, self.conditionals(values)
        effects, variances = values[sequence.slots], np.where(sds > 0, sds**2, np.inf)
        weighted_mean = self.pseudo.information.reshape(effects.shape) * effects + effects / variances
        for copy, couplings in enumerate(sequence.couplings):
            by_edge = (couplings + weights / variances[self.children]) * effects[copy, sequence.graph.parents]
            weighted_mean[copy] -= np.bincount(self.children, by_edge, sds.size)
        return weighted_mean.ravel()
