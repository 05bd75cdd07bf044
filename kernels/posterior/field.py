"""A spatial field: the sequence of sequential.py, with one sd and many parents for each place.

Its weights and log roots are cubic B-splines in the log of the range, and level beyond their ends. A large
field's table does not fit a cache, so it is read once: the forward pass also takes each mean's derivative
with respect to the range, and the backward pass then needs no derivative by edge.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.numerics.elementary import exp, log
from mcmc_engine.kernels.posterior.pseudo_data import pull_back_weighted_means, set_weighted_means
from mcmc_engine.kernels.posterior.sequential import Sequence

Four = tuple[float, float, float, float]
_BLOCK = 512  # edges that are interpolated together, and then used while they are in the first cache


class FieldData(NamedTuple):
    sequence: Sequence
    slot: int  # of the range
    lowest: float  # the log range at knot 1
    spacing: float
    weight_table: Matrix  # spline coefficients, (knots, edges)
    log_root_table: Matrix  # (knots, nodes)
    is_sparse: bool  # else a node's parents are all before it, in order
    # Scratch.
    weights_by_range: Vector  # for a block of edges
    log_roots_by_range: Vector
    shrinks: Matrix  # s, (copies, nodes), as are the next two
    means_by_range: Matrix
    pulls: Matrix  # Σ a x − I Σ w x


def field_data(
    sequence: Sequence, slot: int, lowest: float, spacing: float, weight_table: Matrix, log_root_table: Matrix
) -> FieldData:
    nodes = sequence.roots.size
    block = max(_BLOCK, np.diff(sequence.graph.starts).max())
    scratch = [np.zeros(block), np.zeros(nodes), *np.zeros((3, *sequence.slots.shape))]
    is_sparse = sequence.graph.parents.size < nodes * (nodes - 1) // 2
    return FieldData(sequence, slot, lowest, spacing, weight_table, log_root_table, is_sparse, *scratch)


@inner_kernel
def _splines_at(data: FieldData, reach: float) -> tuple[int, Four, Four]:
    """The first of the four knots that count, their heights, and the derivatives of those by the range."""
    place, last = (math.log(reach) - data.lowest) / data.spacing, data.log_root_table.shape[0] - 4
    if not place > 0.0:
        knot, t, pace = 0, 0.0, 0.0
    elif place >= last + 1:
        knot, t, pace = last, 1.0, 0.0
    else:
        knot, t, pace = int(place), place - int(place), 1.0 / (data.spacing * reach)
    s = 1.0 - t
    heights = (s * s * s / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t * t * t / 6)
    slopes = (-pace * s * s / 2, pace * t * (1.5 * t - 2), pace * s * (2 - 1.5 * s), pace * t * t / 2)
    return knot, heights, slopes


@inner_kernel
def _set_roots(data: FieldData, knot: int, heights: Four, slopes: Four, sd: float) -> float:
    """Set r and s, and return Σ log s."""
    table, roots, total = data.log_root_table, data.sequence.roots, 0.0
    a, b, c, d = table[knot], table[knot + 1], table[knot + 2], table[knot + 3]
    for i in range(roots.size):
        roots[i] = exp(heights[0] * a[i] + heights[1] * b[i] + heights[2] * c[i] + heights[3] * d[i])
    for i in range(roots.size):
        data.log_roots_by_range[i] = slopes[0] * a[i] + slopes[1] * b[i] + slopes[2] * c[i] + slopes[3] * d[i]
    for copy in range(data.shrinks.shape[0]):
        shrinks, information = data.shrinks[copy], data.sequence.pseudo.information[copy * roots.size :]
        for i in range(roots.size):
            shrinks[i] = 1.0 / math.sqrt(1.0 + information[i] * (sd * roots[i]) ** 2)
        for i in range(roots.size):
            total += log(shrinks[i])
    return total


@inner_kernel
def _set_weights(data: FieldData, knot: int, heights: Four, slopes: Four, first: int) -> None:
    """For the block of edges from `first` on."""
    table, by_range = data.weight_table, data.weights_by_range
    weights = data.sequence.weights[first : first + by_range.size]
    a, b, c, d = (
        table[knot, first:],
        table[knot + 1, first:],
        table[knot + 2, first:],
        table[knot + 3, first:],
    )
    for k in range(weights.size):
        weights[k] = heights[0] * a[k] + heights[1] * b[k] + heights[2] * c[k] + heights[3] * d[k]
    for k in range(weights.size):
        by_range[k] = slopes[0] * a[k] + slopes[1] * b[k] + slopes[2] * c[k] + slopes[3] * d[k]


@bound_kernel
def set_field(standard: Vector, values: Vector, data: FieldData) -> float:
    """Return the log density of z."""
    sequence, pseudo = data.sequence, data.sequence.pseudo
    starts, nodes, sd = sequence.graph.starts, sequence.roots.size, values[sequence.sd_slots[0]]
    knot, heights, slopes = _splines_at(data, values[data.slot])
    set_weighted_means(pseudo, values)
    total, block = _set_roots(data, knot, heights, slopes, sd), 0
    for i in range(nodes):
        first, stop = starts[i], starts[i + 1]
        if stop > block + data.weights_by_range.size or i == 0:
            block = first
            _set_weights(data, knot, heights, slopes, block)
        parents, weights = sequence.graph.parents[first:stop], sequence.weights[first:stop]
        weights_by_range = data.weights_by_range[first - block :]
        for copy in range(sequence.slots.shape[0]):
            units, couplings = sequence.sources[copy], sequence.couplings[copy, first:stop]
            mean, by_range, coupled = 0.0, 0.0, 0.0
            if data.is_sparse:
                for k in range(weights.size):
                    mean += weights[k] * units[parents[k]]
                    by_range += weights_by_range[k] * units[parents[k]]
                    coupled += couplings[k] * units[parents[k]]
            else:
                for k in range(weights.size):
                    mean += weights[k] * units[k]
                    by_range += weights_by_range[k] * units[k]
                    coupled += couplings[k] * units[k]
            place, shrink = copy * nodes + i, data.shrinks[copy, i]
            pull = coupled - pseudo.information[place] * mean
            residual = pseudo.weighted_mean[place] + sd * pull
            innovation = shrink * (standard[place] + sd * sequence.roots[i] * shrink * residual)
            units[i] = unit = mean + sequence.roots[i] * innovation
            sequence.innovations[copy, i], data.pulls[copy, i] = innovation, pull
            data.means_by_range[copy, i] = by_range
            values[sequence.slots[copy, i]] = sd * unit
            total -= 0.5 * innovation * innovation
    return total


@bound_kernel
def pull_back_field(
    standard: Vector, values: Vector, by_values: Vector, by_standard: Vector, data: FieldData
) -> None:
    sequence, pseudo, by_units = data.sequence, data.sequence.pseudo, data.sequence.by_sources
    starts, nodes = sequence.graph.starts, sequence.roots.size
    sd, by_sd, by_range = values[sequence.sd_slots[0]], 0.0, 0.0
    for copy in range(sequence.slots.shape[0]):
        for i in range(nodes):
            by_effect = by_values[sequence.slots[copy, i]]
            by_units[i] = sd * by_effect
            by_sd += by_effect * sequence.sources[copy, i]
        for i in range(nodes - 1, -1, -1):
            place, root, shrink = copy * nodes + i, sequence.roots[i], data.shrinks[copy, i]
            innovation, pull = sequence.innovations[copy, i], data.pulls[copy, i]
            by_innovation, gain = by_units[i] * root - innovation, sd * root * shrink * shrink
            by_standard[place] = by_innovation * shrink
            pseudo.by_weighted_mean[place] = by_residual = by_innovation * gain
            residual, information = pseudo.weighted_mean[place] + sd * pull, pseudo.information[place]
            by_spread = by_innovation * residual * shrink**4
            by_spread -= information * gain * (1.0 + by_innovation * innovation)
            by_sd += by_spread * root + by_residual * pull
            by_coupled = by_residual * sd
            by_mean = by_units[i] - by_coupled * information
            by_log_root = root * (by_units[i] * innovation + by_spread * sd)
            by_range += by_mean * data.means_by_range[copy, i] + by_log_root * data.log_roots_by_range[i]
            first, stop = starts[i], starts[i + 1]
            weights, couplings = sequence.weights[first:stop], sequence.couplings[copy, first:stop]
            if data.is_sparse:
                parents = sequence.graph.parents[first:stop]
                for k in range(weights.size):
                    by_units[parents[k]] += by_mean * weights[k] + by_coupled * couplings[k]
            else:
                for k in range(weights.size):
                    by_units[k] += by_mean * weights[k] + by_coupled * couplings[k]
    by_values[sequence.sd_slots[0]] += by_sd
    by_values[data.slot] += by_range
    pull_back_weighted_means(pseudo, by_values)
