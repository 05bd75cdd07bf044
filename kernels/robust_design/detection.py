"""Within periods: detection, the nodes of its heterogeneity, and the derivatives of both."""

import math

import numpy as np

from mcmc_engine.kernels.captures.nodes import pull_back_nodes, set_nodes
from mcmc_engine.kernels.compiler.jit import Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.numerics import products
from mcmc_engine.kernels.numerics.elementary import exp, log
from mcmc_engine.kernels.robust_design.data import (
    LONGEST_RUN,
    RobustData,
    Runs,
    Work,
    across,
    clear,
    offset,
    sum_rows,
)


@scalar_kernel
def _rounding(odds: float, total: float) -> float:
    return odds - (total - 1.0)


@inner_kernel
def _outer_product(left: Vector, right: products.Address, width: int, out: products.Address) -> None:
    for q in range(0, width, products.WIDTH):
        factors = products.load_first(right, q, width - q)
        for row in range(left.size):
            product = products.multiply_add(products.splat(left[row]), factors, products.splat(0.0))
            products.store_first(out, row * width + q, width - q, product)


@inner_kernel
def set_exposures(values: Vector, data: RobustData) -> int:
    """Fill the nodes, detection and the exposures' factors. Return the number of nodes."""
    work, logits, pooled = data.work, values[data.detection.start : data.detection.stop], data.pooled
    width = set_nodes(values, data.nodes, work.shift, work.mass)
    detection, log_missed, log_factor = work.detection, work.log_missed, work.log_factor
    odds = detection if width == 1 else log_missed
    for row in range(logits.size):
        odds[row] = exp(logits[row])
    if width > 1:
        powers = work.powers
        for q in across(0, width):
            powers[q], powers[offset(1, width) + q] = 1.0, exp(work.shift[q])
        _outer_product(odds[: logits.size], products.at(powers, width), width, products.at(detection, 0))
    for i in range(logits.size * width):
        total = 1.0 + detection[i]
        missed = 1.0 / total
        # The second term restores what rounding lost, for p* when p is tiny.
        log_missed[i] = -log(total) - _rounding(detection[i], total) * missed
        detection[i] *= missed
    sum_rows(
        pooled.exposures,
        products.at(log_missed, 0),
        width,
        products.at(log_factor, pooled.segments.size * width),
    )
    for i in range(offset(pooled.segments.size, width), offset(pooled.factor_counts.size, width)):
        work.onsite[i] = exp(log_factor[i])
    return width


@scalar_kernel
def chance_seen(factor: int, width: int, mass: Vector, log_factor: Vector) -> float:
    """p*, the chance that an animal onsite is seen at all in a period, over the nodes."""
    total = 0.0
    for q in range(width):
        total -= mass[q] * math.expm1(log_factor[factor * width + q])
    return total


@inner_kernel
def set_runs(runs: Runs, width: int, work: Work) -> float:
    """Each run's term at each node, for its least captures, over the largest. Return what that takes out."""
    terms, powers, shift, log_mass, taken = work.run_terms, work.powers, work.shift, work.carried[0], 0.0
    for q in range(width):
        log_mass[q] = log(work.mass[q])
    for k in range(2, LONGEST_RUN):
        for q in across(0, width):
            powers[offset(k, width) + q] = powers[offset(k - 1, width) + q] * powers[offset(1, width) + q]
    sum_rows(runs.factors, products.at(work.log_factor, 0), width, products.at(terms, 0))
    for run in range(runs.least_captures.size):
        here, captures, top = offset(run, width), runs.least_captures[run], -math.inf
        for q in across(0, width):
            terms[here + q] = term = terms[here + q] + log_mass[q] + captures * shift[q]
            top = term if term > top else top
        for i in across(run, width):
            terms[i] -= top
        for i in range(runs.first_count[run], runs.first_count[run + 1]):
            taken += top * runs.counts[i]
    for i in range(runs.least_captures.size * width):
        terms[i] = exp(terms[i])
    return taken


@inner_kernel
def sum_runs(runs: Runs, width: int, work: Work) -> float:
    totals, powers, total = work.run_totals, products.at(work.powers, 0), 0.0
    clear(totals)
    for run in range(runs.least_captures.size):
        first, terms = runs.first_count[run], products.at(work.run_terms, run * width)
        products.add_dots(
            products.at(totals, first), runs.first_count[run + 1] - first, 1.0, terms, width, powers, width
        )
    for i in range(totals.size):
        total += runs.counts[i] * log(totals[i])
    return total


@inner_kernel
def pull_back_runs(runs: Runs, width: int, work: Work) -> None:
    """Turn the runs' terms into their expected animals at each node, and add those up by factor."""
    shares, terms, powers = work.run_totals, products.at(work.run_terms, 0), products.at(work.powers, 0)
    for i in range(shares.size):
        shares[i] = runs.counts[i] / shares[i]
    for q in range(0, width, products.WIDTH):
        by_shift = by_log_mass = zero = products.splat(0.0)
        for run in range(runs.least_captures.size):
            animals, captures, first = zero, zero, runs.first_count[run]
            for k in range(runs.first_count[run + 1] - first):
                power, share = (
                    products.load_first(powers, k * width + q, width - q),
                    shares[np.uint64(first + k)],
                )
                animals = products.multiply_add(products.splat(share), power, animals)
                captures = products.multiply_add(
                    products.splat(share * (runs.least_captures[run] + k)), power, captures
                )
            term = products.load_first(terms, run * width + q, width - q)
            by_shift = products.multiply_add(term, captures, by_shift)
            by_log_mass = products.multiply_add(term, animals, by_log_mass)
            products.store_first(
                terms, run * width + q, width - q, products.multiply_add(term, animals, zero)
            )
        products.store_first(products.at(work.by_shift, 0), q, width - q, by_shift)
        products.store_first(products.at(work.by_log_mass, 0), q, width - q, by_log_mass)
    sum_rows(runs.holders, terms, width, products.at(work.weight, 0))


@inner_kernel
def pull_back_detection(values: Vector, gradient: Vector, width: int, data: RobustData) -> None:
    work, pooled, by_logit = data.work, data.pooled, gradient[data.detection.start : data.detection.stop]
    expected = work.log_missed  # the captures, by row and node
    sum_rows(
        pooled.exposures_by_row,
        products.at(work.weight, pooled.segments.size * width),
        width,
        products.at(expected, 0),
    )
    for i in range(by_logit.size * width):
        expected[i] *= work.detection[i]
    for row in range(by_logit.size):
        by_logit[row] = pooled.captures[row] - (expected[row] if width == 1 else 0.0)
    if width > 1:
        ones, table = products.at(work.powers, 0), products.at(expected, 0)
        products.add_dots(products.at(by_logit, 0), by_logit.size, -1.0, ones, width, table, width)
        products.add_rows(products.at(work.by_shift, 0), width, -1.0, ones, 0, table, width, by_logit.size)
        pull_back_nodes(values, gradient, data.nodes, work.by_shift, work.by_log_mass)
