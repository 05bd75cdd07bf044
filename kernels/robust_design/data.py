"""What the robust design's kernels read, and the small operations on it that they share."""

from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.captures.nodes import Nodes
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.numerics import products
from mcmc_engine.kernels.posterior.spans import Span

FIRST_CAPTURE, EIGENVECTOR, RANDOM, ONE_STEP_BACK = range(4)
SURVIVAL, EMIGRATION, STAYING_AWAY, ENTRY, ONSITE_ENTRY = range(5)  # φ, γ'', γ', ψ, λ
LONGEST_RUN = 12  # captures, over which exp(k u) stays well in range
TINY = 1e-300


class Lists(NamedTuple):
    """List i is items[first[i] : first[i + 1]]."""

    first: Integers
    items: Integers


class Segments(NamedTuple):
    """A segment has a factor for each period from its first start to its end. Period −1 is before entry."""

    table: Integers  # (segments, 4): stratum, earliest start, end (T for never again), first factor
    course: Integers  # (strata,): strata that survive and move alike share a course
    missed: Integers  # (strata, T): the exposure of an animal that is onsite and not seen
    size: int  # the segments' factors come first, and then the exposures'


class Runs(NamedTuple):
    factors: Lists
    holders: Lists  # the runs that have each factor
    least_captures: Vector
    first_count: Integers  # (runs + 1,)
    counts: Vector  # animals with the least captures, one more, and so on


class Pooled(NamedTuple):
    segments: Segments
    exposures: Lists  # of detection's rows
    exposures_by_row: Lists  # the exposures that have each row
    runs: Runs
    factor_counts: Vector
    captures: Vector  # by detection's row
    first_capture_exposures: Integers  # under first capture: the p* that are divided by, and how often
    first_capture_counts: Vector


class Dynamics(NamedTuple):
    slots: Integers  # (courses, T, 4): the logits that lead into each period; −1 for a rate of 0
    durations: Vector  # (T,)
    rule: int
    origin: Span  # k_t, under random recruitment


class BetaPrior(NamedTuple):
    """p ~ Beta(a, b) within each period. a and b are empty without it."""

    logits: Span
    a: Span
    b: Span
    period: Integers


class Work(NamedTuple):
    """Scratch."""

    moves: Matrix  # (courses, T + 1, 5); into period T all rates are 0
    by_move: Matrix
    shift: Vector  # by node
    mass: Vector
    by_shift: Vector
    by_log_mass: Vector
    carried: Matrix  # (3, nodes)
    powers: Vector  # exp(k u), by k and node
    detection: Vector  # by row and node
    log_missed: Vector
    onsite: (
        Vector  # by factor and node: the chance of a segment's end from each state; a exposure's Π (1 − p)
    )
    offsite: Vector
    outside: Vector
    log_factor: Vector
    weight: Vector  # the expected number of each factor, which is the derivative by its log
    run_terms: Vector  # by run and node
    run_totals: Vector  # by count: its sum over the nodes


class RobustData(NamedTuple):
    pooled: Pooled
    dynamics: Dynamics
    nodes: Nodes
    beta: BetaPrior
    detection: Span
    work: Work


@scalar_kernel
def across(row: int, width: int) -> range:
    """A row of a flat table. Unsigned indices spare the test for negative ones, which would stop SIMD."""
    return range(np.uint64(row * width), np.uint64((row + 1) * width))


@scalar_kernel
def offset(row: int, width: int) -> np.uint64:
    return np.uint64(row * width)


@scalar_kernel
def rates_into(moves: Matrix, course: int, t: int) -> tuple[float, float, float, float, float]:
    c, u = np.uint64(course), np.uint64(t)
    return moves[c, u, 0], moves[c, u, 1], moves[c, u, 2], moves[c, u, 3], moves[c, u, 4]


@scalar_kernel
def missed_factor(segments: Segments, stratum: int, t: int, end: int) -> int:
    """A segment does not miss its own end. The first exposure is empty, so its factor is 1."""
    return segments.size + (segments.missed[stratum, t] if t < end else 0)


@scalar_kernel
def clear(array: Matrix) -> None:
    for i in range(array.size):
        array.flat[i] = 0.0


@inner_kernel
def sum_rows(lists: Lists, table: products.Address, width: int, out: products.Address) -> None:
    """Row i of out becomes the sum of the table's rows in list i."""
    first, items, one = lists.first, lists.items, products.splat(1.0)
    for i in range(first.size - 1):
        if width == 1:
            total = 0.0
            for item in range(np.uint64(first[i]), np.uint64(first[i + 1])):
                total += table[items[item]]
            out[i] = total
            continue
        for q in range(0, width, products.WIDTH):
            totals = products.splat(0.0)
            for item in range(np.uint64(first[i]), np.uint64(first[i + 1])):
                totals = products.multiply_add(
                    one, products.load_first(table, items[item] * width + q, width - q), totals
                )
            products.store_first(out, i * width + q, width - q, totals)
