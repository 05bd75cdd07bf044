"""Differences between animals in detection, as nodes: each shifts the logit, and has a share of the animals.

They are the points of a Gauss–Hermite rule for a normal effect, or the classes of a finite mixture.
"""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.posterior.spans import Span


class Nodes(NamedTuple):
    sd: Span  # of a normal random effect
    reach: Vector  # the largest sd that each quadrature rule serves
    first: Integers  # (rules + 1,)
    points: Vector
    masses: Vector
    gaps: Span  # between a mixture's classes
    splits: Span  # each class's share of itself and those above


@scalar_kernel
def quadrature_rule(sd: float, nodes: Nodes) -> tuple[int, int]:
    rule = 0
    while rule < nodes.reach.size - 1 and sd > nodes.reach[rule]:
        rule += 1
    return nodes.first[rule], nodes.first[rule + 1] - nodes.first[rule]


@inner_kernel
def set_nodes(values: Vector, nodes: Nodes, shift: Vector, mass: Vector) -> int:
    """Return their number."""
    if nodes.sd.stop > nodes.sd.start:
        first, width = quadrature_rule(values[nodes.sd.start], nodes)
        for q in range(width):
            shift[q], mass[q] = values[nodes.sd.start] * nodes.points[first + q], nodes.masses[first + q]
        return width
    shift[0], mass[0] = 0.0, 1.0
    for q in range(nodes.gaps.stop - nodes.gaps.start):
        split = values[nodes.splits.start + q]
        shift[q + 1] = shift[q] + values[nodes.gaps.start + q]
        mass[q], mass[q + 1] = mass[q] * split, mass[q] * (1.0 - split)
    return nodes.gaps.stop - nodes.gaps.start + 1


@inner_kernel
def pull_back_nodes(
    values: Vector, gradient: Vector, nodes: Nodes, by_shift: Vector, by_log_mass: Vector
) -> None:
    if nodes.sd.stop > nodes.sd.start:
        first, width = quadrature_rule(values[nodes.sd.start], nodes)
        by_sd = 0.0
        for q in range(width):
            by_sd += by_shift[q] * nodes.points[first + q]
        gradient[nodes.sd.start] = by_sd
    shifted, above = 0.0, 0.0
    for q in range(nodes.gaps.stop - nodes.gaps.start - 1, -1, -1):
        shifted, above = shifted + by_shift[q + 1], above + by_log_mass[q + 1]
        split = values[nodes.splits.start + q]
        gradient[nodes.gaps.start + q] = shifted
        gradient[nodes.splits.start + q] = by_log_mass[q] / split - above / (1.0 - split)


@inner_kernel
def write_class_shares(values: Vector, nodes: Nodes, out: Vector) -> None:
    """One for each class of a mixture, and none without one."""
    splits, rest = values[nodes.splits.start : nodes.splits.stop], 1.0
    for q in range(splits.size):
        out[q] = rest * splits[q]
        rest -= out[q]
    if splits.size:
        out[splits.size] = rest
