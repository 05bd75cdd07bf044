"""A faster pass for one class of few animals, over every state from 0.

The step from n breeders has the generating function (1 − S + Sz)ⁿ exp(λ(z − 1)). Its derivative gives

    (k + 1) P(k + 1) = ((n − k) o + λ) P(k) + λ o P(k − 1),    with o = S / (1 − S),

which runs for all n at once. Rounding errors can grow like oᵏ, so high survival takes the plain
convolution. Where the states outgrow the tables, or a count is a great surprise, the lattice takes over.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels import lanes
from mcmc_engine.kernels.elementary import exp, log
from mcmc_engine.kernels.handles import log_density, record
from mcmc_engine.kernels.integrated.cycle import (
    PRODUCTIVITY,
    Cycle,
    credit_emission,
    credit_vital,
    log_emission,
    set_plan,
    set_vital,
)
from mcmc_engine.kernels.integrated.smoothing import pick
from mcmc_engine.kernels.jit import Generator, Integers, Matrix, Vector, kernel
from mcmc_engine.kernels.lanes import at, load, multiply_add, splat, store_first

MOST_STATES = 160
_EDGE = 1e-8  # the most that the last state may hold
_SURPRISE = 1e-5
_MOST_ERROR_GROWTH = 22.0  # in logs


class Small(NamedTuple):
    cycle: Cycle
    crowded: bool  # rates depend on density
    steady: bool  # the emissions depend on no parameter, and are filled already
    least_widths: Integers  # (years,), multiples of 8
    likelihood: int  # the lattice's handles
    draw_path: int
    emission: Matrix  # (years, MOST_STATES), over its largest value
    log_peaks: Vector
    # Scratch.
    widths: Integers
    starts: Integers  # of each year's table: a row of zeros, then P(k | n) with k down and n across
    tables: Vector
    filtered: Matrix
    survival: Matrix
    arrivals: Matrix  # λ
    totals: Vector
    vital: Matrix  # (1, 3)
    work: Matrix  # (2 × MOST_STATES + 3, MOST_STATES)


@kernel
def _fill_table(
    table: Vector, width: int, rows: int, survival: Vector, arrivals: Vector, work: Matrix
) -> bool:
    odds, lead, lag, first = work[0], work[1], work[2], table[width:]
    for n in range(width):
        odds[n] = survival[n] / (1.0 - survival[n])
        lead[n], lag[n] = n * odds[n] + arrivals[n], arrivals[n] * odds[n]
    for n in range(width):
        first[n], table[n] = exp(n * log(1.0 - survival[n]) - arrivals[n]), 0.0
    if not first[width - 1] > 1e-250:
        return False
    zero, cells = splat(0.0), at(table, 0)
    if rows * math.log(max(odds[0], odds[width - 1])) < _MOST_ERROR_GROWTH:
        for k in range(rows - 1):
            down, inverse = splat(-float(k)), splat(1.0 / (k + 1))
            for n in range(0, width, 8):
                factor = multiply_add(down, load(at(odds, 0), n), load(at(lead, 0), n))
                earlier = multiply_add(load(at(lag, 0), n), load(cells, k * width + n), zero)
                total = multiply_add(factor, load(cells, (k + 1) * width + n), earlier)
                store_first(cells, (k + 2) * width + n, 8, multiply_add(inverse, total, zero))
        return True
    binomial, poisson = work[3 : 3 + MOST_STATES], work[3 + MOST_STATES :]
    for n in range(width):
        binomial[0, n], poisson[0, n] = first[n], 1.0
    for k in range(1, rows):
        for n in range(width):
            binomial[k, n] = binomial[k - 1, n] * odds[n] * (n - k + 1) / k
            poisson[k, n] = poisson[k - 1, n] * arrivals[n] / k
        for n in range(0, width, 8):
            total = zero
            for s in range(min(k + 1, n + 8)):
                ours, theirs = at(binomial, s * MOST_STATES), at(poisson, (k - s) * MOST_STATES)
                total = multiply_add(load(ours, n), load(theirs, n), total)
            store_first(cells, (k + 1) * width + n, 8, total)
    return True


@kernel
def _set_year(small: Small, t: int) -> None:
    """The rates out of year t, and its emissions."""
    cycle, vital, width = small.cycle, small.vital, small.widths[t]
    survival, arrivals, emission = small.survival[t], small.arrivals[t], small.emission[t]
    if small.crowded:
        for n in range(width):
            set_vital(cycle, t, float(n), vital, 0)
            survival[n], arrivals[n] = vital[0, 1], vital[0, 0] + vital[0, 2]
    else:
        set_vital(cycle, t, 1.0, vital, 0)
        inflow = 0.0 if cycle.per_capita else vital[0, 2]
        living, per_head = vital[0, 1], vital[0, 0] + vital[0, 2] - inflow
        for n in range(width):
            survival[n], arrivals[n] = living, inflow + n * per_head
    if not small.steady:
        for n in range(width):
            emission[n] = log_emission(cycle, t, float(n))
        small.log_peaks[t] = peak = emission[:width].max()
        for n in range(width):
            emission[n] = exp(emission[n] - peak)


@kernel
def _forward(small: Small) -> float:
    """NaN where the lattice must take over."""
    widths, total, start, extra, t = small.widths, 0.0, 0, 0, 1
    while t < widths.size:
        widths[t] = width = small.least_widths[t] + extra
        if width > MOST_STATES:
            return math.nan
        _set_year(small, t)
        mass, emission, before = small.filtered[t], small.emission[t], widths[t - 1]
        if t == 1:
            rate = small.cycle.plan[0, PRODUCTIVITY]
            mass[0] = exp(-rate)
            for n in range(1, width):
                mass[n] = mass[n - 1] * (rate / n)
        else:
            table, small.starts[t] = small.tables[start:], start
            if not _fill_table(
                table, before, width, small.survival[t - 1], small.arrivals[t - 1], small.work
            ):
                return math.nan
            lanes.fill(at(mass, 0), width, 0.0)
            lanes.add_dots(
                at(mass, 0), width, 1.0, at(small.filtered[t - 1], 0), before, at(table, before), before
            )
        kept = 0.0
        for n in range(width):
            mass[n] = max(mass[n], 0.0) * emission[n]
            kept += mass[n]
        if mass[width - 1] > _EDGE * kept:
            extra += 8 + extra // 16 * 8
            continue
        if not kept > _SURPRISE:
            return math.nan
        lanes.rescale(at(mass, 0), width, 1.0 / kept)
        small.totals[t], total = kept, total + math.log(kept) + small.log_peaks[t]
        start, extra, t = start + (width + 1) * before * (t > 1), max(extra - 8, 0), t + 1
    return total


@kernel
def _backward(small: Small, gradient: Matrix) -> None:
    cycle, work, vital, scores = small.cycle, small.work, small.vital, small.work[5:6]
    ahead, weighed, sized, one_fewer, breeders = work[0], work[1], work[2], work[3], work[4]
    ahead.fill(1.0)
    for t in range(small.widths.size - 1, 0, -1):
        rows, width, mass, emission = (
            small.widths[t],
            small.widths[t - 1],
            small.filtered[t],
            small.emission[t],
        )
        for k in range(0 if small.steady else rows):
            if mass[k] > 0.0:
                credit_emission(cycle, t, float(k), mass[k] * ahead[k], gradient)
        if t == 1:
            for k in range(rows):
                gradient[0, PRODUCTIVITY] += mass[k] * ahead[k] * (k / cycle.plan[0, PRODUCTIVITY] - 1.0)
            return
        inverse, table = 1.0 / small.totals[t], at(small.tables, small.starts[t])
        for k in range(rows):
            weighed[k] = ahead[k] * emission[k] * inverse
            sized[k] = k * weighed[k]
        for n in range(width):
            ahead[n] = one_fewer[n] = breeders[n] = 0.0
        lanes.add_rows(at(ahead, 0), width, 1.0, at(weighed, 0), 1, at(table, width), width, rows)
        lanes.add_rows(at(breeders, 0), width, 1.0, at(sized, 0), 1, at(table, width), width, rows)
        lanes.add_rows(at(one_fewer, 0), width, 1.0, at(weighed, 0), 1, table, width, rows)
        mass, survival, arrivals = small.filtered[t - 1], small.survival[t - 1], small.arrivals[t - 1]
        by_logit, by_inflow, by_head = 0.0, 0.0, 0.0
        for n in range(width):
            # These become the scores of logit S and of λ.
            breeders[n] = mass[n] * (breeders[n] - arrivals[n] * one_fewer[n] - n * survival[n] * ahead[n])
            one_fewer[n] = mass[n] * (one_fewer[n] - ahead[n])
            by_logit, by_inflow, by_head = (
                by_logit + breeders[n],
                by_inflow + one_fewer[n],
                by_head + n * one_fewer[n],
            )
        for n in range(width if small.crowded else 1):
            size = float(n) if small.crowded else 1.0
            if small.crowded:
                by_logit, by_inflow, by_head = breeders[n], one_fewer[n], one_fewer[n]
            set_vital(cycle, t - 1, size, vital, 0)
            scores[0, 0], scores[0, 1] = by_head * vital[0, 0], by_logit
            scores[0, 2] = (by_head if cycle.per_capita else by_inflow) * vital[0, 2]
            credit_vital(cycle, t - 1, size, scores, 0, gradient)


@kernel
def small_likelihood(plan: Vector, gradient: Vector, small: Small) -> float:
    set_plan(plan, small.cycle)
    total = _forward(small)
    if math.isnan(total):
        return log_density(small.likelihood, plan, gradient)
    if gradient.size:
        _backward(small, gradient.reshape(small.cycle.plan.shape))
    return total


@kernel
def draw_small(rng: Generator, plan: Vector, small: Small) -> None:
    cycle, weights, last = small.cycle, small.work[0], small.widths.size - 1
    set_plan(plan, cycle)
    if math.isnan(_forward(small)):
        record(small.draw_path, rng, plan)
        return
    cycle.breeders[last] = pick(rng, small.filtered[last, : small.widths[last]])
    for t in range(last, 1, -1):
        after, width = cycle.breeders[t], small.widths[t - 1]
        row = small.tables[small.starts[t] + (after + 1) * width :]
        for n in range(width):
            weights[n] = small.filtered[t - 1, n] * max(row[n], 0.0)
        before = cycle.breeders[t - 1] = pick(rng, weights[:width])
        survival, most = small.survival[t - 1, before], min(before, after)
        # Each entry is for one survivor fewer, and one arrival more.
        weights[0], factor = 1.0, small.arrivals[t - 1, before] * (1.0 - survival) / max(survival, 1e-300)
        for i in range(most):
            weights[i + 1] = min(
                weights[i] * factor * (most - i) / ((before - most + i + 1) * (after - most + i + 1)), 1e300
            )
        cycle.arrivals[t] = after - most + pick(rng, weights[: most + 1])
    cycle.arrivals[1] = cycle.breeders[1]


def new_small(cycle: Cycle, crowded: bool, steady: bool, likelihood: int, draw_path: int) -> Small:
    years, states = cycle.counts.size, np.arange(MOST_STATES)
    emission, filtered, survival, arrivals = np.zeros((4, years, MOST_STATES))
    log_peaks, totals = np.zeros((2, years))
    for t, count in enumerate(cycle.counts if steady else []):
        with np.errstate(divide="ignore"):
            seen = count * np.log(states) if count > 0 else 0.0
        logs = 0.0 * states if np.isnan(count) else seen - states - math.lgamma(count + 1)
        log_peaks[t], emission[t] = logs.max(), np.exp(logs - logs.max())
    least = 8 * np.ceil((cycle.start + 5 * np.sqrt(cycle.start) + 4) / 8).astype(np.int64)
    widths, starts = np.zeros((2, years), np.int64)
    tables, work = (
        np.zeros(years * (MOST_STATES + 1) * MOST_STATES),
        np.zeros((2 * MOST_STATES + 3, MOST_STATES)),
    )
    scratch = widths, starts, tables, filtered, survival, arrivals, totals, np.zeros((1, 3)), work
    return Small(cycle, crowded, steady, least, likelihood, draw_path, emission, log_peaks, *scratch)
