"""Dependent normal effects, each drawn given its parents, which come before it.

The prior is e_i = σ_i x_i, with x_i = Σ_j w_ij x_j + r_i u_i and u standard normal. The pseudo-observation
on e_i (pseudo_data.py) has the weighted mean h_i + Σ_j a_ij e_j: its couplings a stand for the data on the
later effects too. With t = σ r, m = σ Σ w x and s = (1 + I t²)^−½, the innovation is

    u = s (z + t s (h + Σ a e − I m)).

Several copies, such as a series for each species, share w and r. A spatial field has kernels of its own, in
field.py.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel, kernel
from mcmc_engine.kernels.numerics.elementary import log
from mcmc_engine.kernels.posterior.pseudo_data import PseudoData, pull_back_weighted_means, set_weighted_means


class Graph(NamedTuple):
    """Node i has the parents parents[starts[i] : starts[i + 1]]. Each such pair is an edge."""

    starts: Integers
    parents: Integers  # unsigned, which spares each look-up a test for a negative index


class Sequence(NamedTuple):
    graph: Graph
    slots: Integers  # of the effects, (copies, nodes)
    sd_slots: Integers  # by node
    on_innovations: bool  # the weights multiply the parents' u, as in a Cholesky factor, and not their x
    pseudo: PseudoData  # (copies × nodes)
    couplings: Matrix  # (copies, edges)
    # The rest is scratch. The term's own kernels set the first two, and read the next two.
    weights: Vector  # by edge
    roots: Vector  # by node
    by_weights: Vector
    by_roots: Vector
    effects: Matrix  # (copies, nodes), as are the next four
    sources: Matrix  # what the weights multiply
    innovations: Matrix
    means: Matrix  # Σ w x
    residuals: Matrix  # h + Σ a e − I m
    by_effects: Vector  # by node
    by_sources: Vector


@inner_kernel
def set_sequence(standard: Vector, values: Vector, data: Sequence) -> float:
    """Return the log density of z."""
    set_weighted_means(data.pseudo, values)
    starts, nodes, total = data.graph.starts, data.roots.size, 0.0
    for copy in range(data.slots.shape[0]):
        effects, sources = data.effects[copy], data.sources[copy]
        for i in range(nodes):
            first, stop, at = starts[i], starts[i + 1], copy * nodes + i
            parents, weights = data.graph.parents[first:stop], data.weights[first:stop]
            couplings = data.couplings[copy, first:stop]
            mean, coupled = 0.0, 0.0
            for k in range(parents.size):
                mean += weights[k] * sources[parents[k]]
                coupled += couplings[k] * effects[parents[k]]
            sd, information = values[data.sd_slots[i]], data.pseudo.information[at]
            spread = sd * data.roots[i]
            shrink = 1.0 / math.sqrt(1.0 + information * spread * spread)
            residual = data.pseudo.weighted_mean[at] + coupled - information * sd * mean
            innovation = shrink * (standard[at] + spread * shrink * residual)
            unit = mean + data.roots[i] * innovation
            data.means[copy, i], data.residuals[copy, i] = mean, residual
            data.innovations[copy, i] = innovation
            sources[i] = innovation if data.on_innovations else unit
            effects[i] = values[data.slots[copy, i]] = sd * unit
            total += log(shrink) - 0.5 * innovation * innovation
    return total


@inner_kernel
def pull_back_sequence(
    standard: Vector, values: Vector, by_values: Vector, by_standard: Vector, data: Sequence
) -> None:
    starts, nodes = data.graph.starts, data.roots.size
    by_effects, by_sources = data.by_effects, data.by_sources
    for k in range(data.by_weights.size):
        data.by_weights[k] = 0.0
    for i in range(nodes):
        data.by_roots[i] = 0.0
    for copy in range(data.slots.shape[0]):
        sources = data.sources[copy]
        for i in range(nodes):
            by_effects[i], by_sources[i] = by_values[data.slots[copy, i]], 0.0
        for i in range(nodes - 1, -1, -1):
            first, stop, at = starts[i], starts[i + 1], copy * nodes + i
            sd, information, root = values[data.sd_slots[i]], data.pseudo.information[at], data.roots[i]
            mean, innovation = data.means[copy, i], data.innovations[copy, i]
            spread = sd * root
            shrink = 1.0 / math.sqrt(1.0 + information * spread * spread)
            by_unit, by_innovation = sd * by_effects[i], -innovation
            if data.on_innovations:
                by_innovation += by_sources[i]
            else:
                by_unit += by_sources[i]
            by_innovation += by_unit * root
            by_standard[at] = by_innovation * shrink
            by_residual = by_innovation * spread * shrink * shrink
            log_shrink_by_spread = -information * spread * shrink * shrink
            innovation_by_spread = log_shrink_by_spread * innovation
            innovation_by_spread += data.residuals[copy, i] * shrink * shrink * shrink * shrink
            by_spread = by_innovation * innovation_by_spread + log_shrink_by_spread
            by_values[data.sd_slots[i]] += (
                by_effects[i] * (mean + root * innovation)
                + by_spread * root
                - by_residual * information * mean
            )
            data.by_roots[i] += by_unit * innovation + by_spread * sd
            data.pseudo.by_weighted_mean[at] = by_residual
            by_mean = by_unit - by_residual * information * sd
            parents, weights = data.graph.parents[first:stop], data.weights[first:stop]
            couplings, by_weights = data.couplings[copy, first:stop], data.by_weights[first:stop]
            for k in range(parents.size):
                parent = parents[k]
                by_weights[k] += by_mean * sources[parent]
                by_sources[parent] += by_mean * weights[k]
                by_effects[parent] += by_residual * couplings[k]
    pull_back_weighted_means(data.pseudo, by_values)


@kernel
def pass_information_back(
    graph: Graph,
    weights: Vector,
    variances: Vector,
    information: Matrix,
    couplings: Matrix,
    edge_to: Integers,
) -> None:
    """Integrate each effect out, from the last, and add what its data say of its parents to theirs.

    The prior is e_i ~ N(Σ weights × e_j, variances_i). What would join two nodes that share no edge is left
    out, as in an incomplete Cholesky factor. edge_to is scratch, filled with −1.
    """
    starts, parents = graph.starts, graph.parents
    for copy in range(information.shape[0]):
        coupling = couplings[copy]
        for i in range(variances.size - 1, -1, -1):
            if not information[copy, i] > 0.0:
                information[copy, i] = 0.0
                for k in range(starts[i], starts[i + 1]):
                    coupling[k] = 0.0
            own, variance = information[copy, i], variances[i]
            share = 1.0 / (1.0 + own * variance)
            for k in range(starts[i], starts[i + 1]):
                edge_to[parents[k]] = k
            for k in range(starts[i], starts[i + 1]):
                parent = int(parents[k])
                by_weight = share * (own * weights[k] - coupling[k])
                by_coupling = -share * (weights[k] + variance * coupling[k])
                information[copy, parent] += by_weight * weights[k] + by_coupling * coupling[k]
                for edge in range(starts[parent], starts[parent + 1]):
                    other = edge_to[parents[edge]]
                    if other >= 0:
                        coupling[edge] -= by_weight * weights[other] + by_coupling * coupling[other]
            for k in range(starts[i], starts[i + 1]):
                edge_to[parents[k]] = -1
