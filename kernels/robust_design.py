"""The likelihood of Pollock's robust design, with the states summed out, and its gradient.

An animal that is seen is onsite, so its history falls into independent factors:

    legs      from one period with a sighting (or from not yet entered) to the next, or to never again
    sittings  Π (1 − p) over the surveys that it sat through in a period with a sighting
    captures  Π p / (1 − p) over its captures

All legs that end in one period come from one backward recursion. Animals with the same rates form a
stratum, and the data are then the number of each leg and sitting: the cost is free of the animals.

Heterogeneity shifts logit p by u, which takes a few values, the nodes: a mixture's classes, or those
of a quadrature rule. A history with k captures then gains exp(k u), so histories that share their legs
and sittings form a run over k. Arrays by node are flat, with the node varying fastest.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.elementary import digamma, exp, expit, log, softplus
from mcmc_engine.kernels.jit import Integers, Matrix, Vector, kernel, scalar_kernel
from mcmc_engine.kernels.posterior import Span, part

FIRST_CAPTURE, EIGENVECTOR, RANDOM, ONE_STEP_BACK = range(4)
SURVIVAL, EMIGRATION, STAYING_AWAY, ENTRY, ONSITE_ENTRY = range(5)  # φ, γ'', γ', ψ, λ
_TINY = 1e-300


class Lists(NamedTuple):
    """List i is items[first[i] : first[i + 1]]."""

    first: Integers
    items: Integers


class Legs(NamedTuple):
    """A leg has a factor for each period from its earliest start to its end. Period −1 is before entry."""

    table: Integers  # (legs, 4): stratum, earliest start, end (T for never again), first factor
    course: Integers  # (strata,): strata that survive and move alike share a course
    missed: Integers  # (strata, T): the sitting of an animal that is onsite and not seen
    size: int  # the legs' factors come first, and then the sittings'


class Runs(NamedTuple):
    factors: Lists
    least_captures: Vector
    first_count: Integers  # (runs + 1,)
    counts: Vector  # animals with the least captures, one more, and so on


class Pooled(NamedTuple):
    legs: Legs
    sittings: Lists  # of detection's rows
    runs: Runs
    factor_counts: Vector
    captures: Vector  # by detection's row
    debut_sittings: Integers  # under first capture: the p* that are divided by, and how often
    debut_counts: Vector


class Dynamics(NamedTuple):
    slots: Integers  # (courses, T, 4): the logits that lead into each period; −1 for a rate of 0
    durations: Vector  # (T,)
    rule: int
    origin: Span  # k_t, under random recruitment


class Nodes(NamedTuple):
    sd: Span  # of a normal random effect
    reach: Vector  # the largest sd that each quadrature rule serves
    first: Integers  # (rules + 1,)
    points: Vector
    masses: Vector
    gaps: Span  # between a mixture's classes
    splits: Span  # each class's share of itself and those above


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
    shift: Vector  # by node, to mass
    odds: Vector
    mass: Vector
    by_shift: Vector
    by_log_mass: Vector
    carried: Matrix  # (3, nodes)
    detection: Vector  # by row and node
    log_missed: Vector
    onsite: Vector  # by factor and node: the chance of a leg's end from each state; a sitting's Π (1 − p)
    offsite: Vector
    outside: Vector
    log_factor: Vector
    weight: Vector  # the expected number of each factor, which is the derivative by its log
    run_terms: Vector  # by run and node
    run_totals: Vector  # by count


class RobustData(NamedTuple):
    pooled: Pooled
    dynamics: Dynamics
    nodes: Nodes
    beta: BetaPrior
    detection: Span
    work: Work


@scalar_kernel
def lanes(row: int, width: int) -> range:
    """A row of a flat table. Unsigned indices spare the test for negative ones, which would stop SIMD."""
    return range(np.uint64(row * width), np.uint64((row + 1) * width))


@scalar_kernel
def at(row: int, width: int) -> np.uint64:
    return np.uint64(row * width)


@kernel
def set_moves(values: Vector, dynamics: Dynamics, moves: Matrix) -> None:
    for course in range(dynamics.slots.shape[0]):
        for t in range(dynamics.durations.size):
            for rate in range(4):
                slot = dynamics.slots[course, t, rate]
                moves[course, t, rate] = expit(values[slot]) if slot >= 0 else 0.0
            if dynamics.durations[t] != 1.0:
                moves[course, t, SURVIVAL] = exp(dynamics.durations[t] * log(moves[course, t, SURVIVAL]))
            leave, stay = moves[course, t, EMIGRATION], moves[course, t, STAYING_AWAY]
            share = _origin(values, dynamics, moves, course, t)
            mixed = share * (1.0 - leave) + (1.0 - share) * (1.0 - stay)
            moves[course, t, ONSITE_ENTRY] = mixed if share >= 0.0 else (1.0 - stay) / (1.0 - stay + leave)


@scalar_kernel
def _origin(values: Vector, dynamics: Dynamics, moves: Matrix, course: int, t: int) -> float:
    """k_t, or −1 for the stationary share. One step back, it is the expected share, which is λ_t−1."""
    if dynamics.rule == RANDOM:
        return values[dynamics.origin.start + t]
    if dynamics.rule == ONE_STEP_BACK and t > 0:
        return moves[course, t - 1, ONSITE_ENTRY]
    return -1.0 if dynamics.rule != FIRST_CAPTURE else 1.0


@scalar_kernel
def _first_point(sd: float, nodes: Nodes) -> tuple[int, int]:
    rule = 0
    while rule < nodes.reach.size - 1 and sd > nodes.reach[rule]:
        rule += 1
    return nodes.first[rule], nodes.first[rule + 1] - nodes.first[rule]


@kernel
def _set_nodes(values: Vector, nodes: Nodes, shift: Vector, mass: Vector) -> int:
    if nodes.sd.stop > nodes.sd.start:
        first, width = _first_point(values[nodes.sd.start], nodes)
        for q in range(width):
            shift[q], mass[q] = values[nodes.sd.start] * nodes.points[first + q], nodes.masses[first + q]
        return width
    shift[0], mass[0] = 0.0, 1.0
    for q in range(nodes.gaps.stop - nodes.gaps.start):
        split = values[nodes.splits.start + q]
        shift[q + 1] = shift[q] + values[nodes.gaps.start + q]
        mass[q], mass[q + 1] = mass[q] * split, mass[q] * (1.0 - split)
    return nodes.gaps.stop - nodes.gaps.start + 1


@kernel
def set_sittings(values: Vector, data: RobustData) -> int:
    """Fill the nodes, detection and the sittings' factors. Return the number of nodes."""
    work, logits, sittings = data.work, part(values, data.detection), data.pooled.sittings
    width = _set_nodes(values, data.nodes, work.shift, work.mass)
    detection, log_missed, log_factor = work.detection, work.log_missed, work.log_factor
    for q in range(width):
        work.odds[q] = exp(work.shift[q])
    odds = detection if width == 1 else log_missed
    for row in range(logits.size):
        odds[row] = exp(logits[row])
    for row in range(logits.size if width > 1 else 0):
        here, typical = at(row, width), odds[row]
        for q in lanes(0, width):
            detection[here + q] = typical * work.odds[q]
    for i in range(logits.size * width):
        total = 1.0 + detection[i]
        # The second term restores what rounding lost, for p* when p is tiny.
        log_missed[i] = -log(total) - (detection[i] - (total - 1.0)) / total
        detection[i] /= total
    first, count = data.pooled.legs.size, sittings.first.size - 1
    for i in range(at(first, width), at(first + count, width)):
        log_factor[i] = 0.0
    for sitting in range(count):
        here = at(first + sitting, width)
        for item in range(sittings.first[sitting], sittings.first[sitting + 1]):
            row_at = at(sittings.items[item], width)
            for q in lanes(0, width):
                log_factor[here + q] += log_missed[row_at + q]
    for i in range(at(first, width), at(first + count, width)):
        work.onsite[i] = exp(log_factor[i])
    return width


@scalar_kernel
def missed_factor(legs: Legs, stratum: int, t: int, end: int) -> int:
    """A leg does not miss its own end. The first sitting is empty, so its factor is 1."""
    return legs.size + (legs.missed[stratum, t] if t < end else 0)


@kernel
def _set_legs(legs: Legs, width: int, work: Work) -> None:
    onsite, offsite, outside, moves = work.onsite, work.offsite, work.outside, work.moves
    for leg in range(legs.table.shape[0]):
        stratum, earliest, end = legs.table[leg, 0], legs.table[leg, 1], legs.table[leg, 2]
        zero, course = legs.table[leg, 3] - earliest, legs.course[stratum]
        never = 1.0 if end == legs.missed.shape[1] else 0.0
        for i in lanes(zero + end, width):
            onsite[i], offsite[i], outside[i] = 1.0, never, never
        for t in range(end, earliest, -1):
            survive, leave, stay, enter, arrive = rates_into(moves, course, t)
            before, after = at(zero + t - 1, width), at(zero + t, width)
            missed, dead = at(missed_factor(legs, stratum, t, end), width), never * (1.0 - survive)
            for q in lanes(0, width):
                on, off = onsite[missed + q] * onsite[after + q], offsite[after + q]
                out = enter * (arrive * on + (1.0 - arrive) * off) + (1.0 - enter) * outside[after + q]
                onsite[before + q] = survive * ((1.0 - leave) * on + leave * off) + dead if t else out
                offsite[before + q] = survive * ((1.0 - stay) * on + stay * off) + dead
                outside[before + q] = out
    for i in range(legs.size * width):
        work.log_factor[i] = log(onsite[i] + _TINY)


@scalar_kernel
def rates_into(moves: Matrix, course: int, t: int) -> tuple[float, float, float, float, float]:
    c, u = np.uint64(course), np.uint64(t)
    return moves[c, u, 0], moves[c, u, 1], moves[c, u, 2], moves[c, u, 3], moves[c, u, 4]


@kernel
def set_factors(values: Vector, data: RobustData) -> int:
    """Fill the moves and every factor. Return the number of nodes."""
    set_moves(values, data.dynamics, data.work.moves)
    width = set_sittings(values, data)
    _set_legs(data.pooled.legs, width, data.work)
    return width


@kernel
def set_runs(runs: Runs, width: int, work: Work) -> float:
    """Each run's term at each node, for its least captures, over the largest. Return what that takes out."""
    terms, log_factor, log_mass, taken = work.run_terms, work.log_factor, work.carried[0], 0.0
    for q in range(width):
        log_mass[q] = log(work.mass[q])
    for run in range(runs.least_captures.size):
        here, captures, top = at(run, width), runs.least_captures[run], -math.inf
        for q in lanes(0, width):
            terms[here + q] = log_mass[q] + captures * work.shift[q]
        for item in range(runs.factors.first[run], runs.factors.first[run + 1]):
            factor = at(runs.factors.items[item], width)
            for q in lanes(0, width):
                terms[here + q] += log_factor[factor + q]
        for i in lanes(run, width):
            top = terms[i] if terms[i] > top else top
        for i in lanes(run, width):
            terms[i] -= top
        for i in range(runs.first_count[run], runs.first_count[run + 1]):
            taken += top * runs.counts[i]
    for i in range(runs.least_captures.size * width):
        terms[i] = exp(terms[i])
    return taken


@kernel
def _sum_runs(runs: Runs, width: int, differentiate: bool, work: Work) -> float:
    terms, animals, weight = work.run_terms, work.carried[0], work.weight
    odds, by_shift, by_log_mass = work.odds, work.by_shift, work.by_log_mass
    for run in range(runs.least_captures.size):
        here, captures = at(run, width), runs.least_captures[run]
        for q in lanes(0, width):
            animals[q] = 0.0
        for i in range(runs.first_count[run], runs.first_count[run + 1]):
            total = 0.0
            for q in lanes(0, width):
                total += terms[here + q]
            work.run_totals[i], share = total, runs.counts[i] / total
            for q in lanes(0, width):
                term = terms[here + q]
                animals[q] += share * term
                by_shift[q] += captures * share * term
                terms[here + q] = term * odds[q]
            captures += 1.0
        if differentiate:
            for q in lanes(0, width):
                by_log_mass[q] += animals[q]
            for item in range(runs.factors.first[run], runs.factors.first[run + 1]):
                factor = at(runs.factors.items[item], width)
                for q in lanes(0, width):
                    weight[factor + q] += animals[q]
    total = 0.0
    for i in range(runs.counts.size):
        total += runs.counts[i] * log(work.run_totals[i])
    return total


@scalar_kernel
def chance_seen(factor: int, width: int, mass: Vector, log_factor: Vector) -> float:
    """p*, the chance that an animal onsite is seen at all in a period, over the nodes."""
    total = 0.0
    for q in range(width):
        total -= mass[q] * math.expm1(log_factor[factor * width + q])
    return total


@kernel
def _condition_on_debuts(pooled: Pooled, width: int, work: Work) -> float:
    total = 0.0
    for i in range(pooled.debut_counts.size):
        factor, count = pooled.legs.size + pooled.debut_sittings[i], pooled.debut_counts[i]
        seen = chance_seen(factor, width, work.mass, work.log_factor)
        total -= count * log(seen)
        for q in range(width):
            share, missed = count * work.mass[q] / seen, work.onsite[factor * width + q]
            work.weight[factor * width + q] += share * missed
            work.by_log_mass[q] -= share * (1.0 - missed)
    return total


@kernel
def _pull_back_legs(legs: Legs, width: int, work: Work) -> None:
    """The forward pass: the derivative by the chance of the leg's end from each state."""
    onsite, offsite, outside, weight, by_move = (
        work.onsite,
        work.offsite,
        work.outside,
        work.weight,
        work.by_move,
    )
    by_on, by_off, by_out = work.carried[0], work.carried[1], work.carried[2]
    for i in range(legs.size * width):
        weight[i] /= onsite[i] + _TINY
    for leg in range(legs.table.shape[0]):
        stratum, earliest, end = legs.table[leg, 0], legs.table[leg, 1], legs.table[leg, 2]
        zero, course, periods = legs.table[leg, 3] - earliest, legs.course[stratum], legs.missed.shape[1]
        never = 1.0 if end == periods else 0.0
        for q in lanes(0, width):
            by_on[q], by_off[q], by_out[q] = 0.0, 0.0, 0.0
        for t in range(earliest + 1, min(end + 1, periods)):
            survive, leave, stay, enter, arrive = rates_into(work.moves, course, t)
            before, after = at(zero + t - 1, width), at(zero + t, width)
            missed = at(missed_factor(legs, stratum, t, end), width)
            by_survive, by_leave, by_stay, by_enter, by_arrive = 0.0, 0.0, 0.0, 0.0, 0.0
            for q in lanes(0, width):
                on, off, starting = (
                    onsite[missed + q] * onsite[after + q],
                    offsite[after + q],
                    weight[before + q],
                )
                a, b, c = by_on[q] + starting if t else 0.0, by_off[q], by_out[q] if t else starting
                by_survive += a * ((1.0 - leave) * on + leave * off - never)
                by_survive += b * ((1.0 - stay) * on + stay * off - never)
                by_leave += a * (off - on)
                by_stay += b * (off - on)
                by_enter += c * (arrive * on + (1.0 - arrive) * off - outside[after + q])
                by_arrive += c * (on - off)
                landing = survive * (a * (1.0 - leave) + b * (1.0 - stay)) + c * enter * arrive
                weight[missed + q] += landing * on
                by_on[q] = landing * onsite[missed + q]
                by_off[q] = survive * (a * leave + b * stay) + c * enter * (1.0 - arrive)
                by_out[q] = c * (1.0 - enter)
            by_move[course, t, SURVIVAL] += by_survive
            by_move[course, t, EMIGRATION] += by_leave * survive
            by_move[course, t, STAYING_AWAY] += by_stay * survive
            by_move[course, t, ENTRY] += by_enter
            by_move[course, t, ONSITE_ENTRY] += by_arrive * enter


@kernel
def _pull_back_moves(
    values: Vector, gradient: Vector, dynamics: Dynamics, moves: Matrix, by_move: Matrix
) -> None:
    for course in range(dynamics.slots.shape[0]):
        for t in range(dynamics.durations.size - 1, -1, -1):
            survive, leave, stay, _, arrive = rates_into(moves, course, t)
            by_arrive, share = by_move[course, t, ONSITE_ENTRY], _origin(values, dynamics, moves, course, t)
            if share < 0.0:
                by_arrive, share = by_arrive / (1.0 - stay + leave), arrive
            elif dynamics.rule == RANDOM:
                gradient[dynamics.origin.start + t] += by_arrive * (stay - leave)
            elif dynamics.rule == ONE_STEP_BACK:
                by_move[course, t - 1, ONSITE_ENTRY] += by_arrive * (stay - leave)
            by_move[course, t, EMIGRATION] -= by_arrive * share
            by_move[course, t, STAYING_AWAY] -= by_arrive * (1.0 - share)
            for rate in range(4):
                slot, chance = dynamics.slots[course, t, rate], moves[course, t, rate]
                if slot >= 0:
                    slope = chance * (1.0 - chance)
                    if rate == SURVIVAL and dynamics.durations[t] != 1.0:
                        slope = survive * dynamics.durations[t] * expit(-values[slot])
                    gradient[slot] += by_move[course, t, rate] * slope


@kernel
def _pull_back_detection(values: Vector, gradient: Vector, width: int, data: RobustData) -> None:
    work, pooled, nodes, by_logit = data.work, data.pooled, data.nodes, part(gradient, data.detection)
    sittings, by_shift = pooled.sittings, work.by_shift
    for row in range(by_logit.size):
        by_logit[row] = pooled.captures[row]
    for sitting in range(sittings.first.size - 1):
        here = at(pooled.legs.size + sitting, width)
        for item in range(sittings.first[sitting], sittings.first[sitting + 1]):
            row, expected = sittings.items[item], 0.0
            for q in lanes(0, width):
                term = work.weight[here + q] * work.detection[at(row, width) + q]
                by_shift[q] -= term
                expected += term
            by_logit[row] -= expected
    if nodes.sd.stop > nodes.sd.start:
        first, _ = _first_point(values[nodes.sd.start], nodes)
        for q in range(width):
            gradient[nodes.sd.start] += by_shift[q] * nodes.points[first + q]
    shifted, above = 0.0, 0.0
    for q in range(nodes.gaps.stop - nodes.gaps.start - 1, -1, -1):
        shifted, above = shifted + by_shift[q + 1], above + work.by_log_mass[q + 1]
        split = values[nodes.splits.start + q]
        gradient[nodes.gaps.start + q] = shifted
        gradient[nodes.splits.start + q] = work.by_log_mass[q] / split - above / (1.0 - split)


@kernel
def _log_beta_prior(values: Vector, gradient: Vector, beta: BetaPrior) -> float:
    total, log_scale, by_a, by_b = 0.0, 0.0, 0.0, 0.0
    for j in range(beta.period.size):
        t, x = beta.period[j], values[beta.logits.start + j]
        a, b, missed = values[beta.a.start + t], values[beta.b.start + t], softplus(x)
        if j == 0 or t != beta.period[j - 1]:
            log_scale, both = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b), digamma(a + b)
            by_a, by_b = both - digamma(a), both - digamma(b)
        total += log_scale + a * x - (a + b) * missed
        if gradient.size:
            gradient[beta.logits.start + j] += a - (a + b) * expit(x)
            gradient[beta.a.start + t] += by_a + x - missed
            gradient[beta.b.start + t] += by_b - missed
    return total


@kernel
def log_likelihood(values: Vector, gradient: Vector, data: RobustData) -> float:
    work, pooled, logits = data.work, data.pooled, part(values, data.detection)
    width, total = set_factors(values, data), 0.0
    for q in range(width):
        work.by_shift[q], work.by_log_mass[q] = 0.0, 0.0
    if width == 1:
        for i in range(pooled.factor_counts.size):
            work.weight[i] = pooled.factor_counts[i]
            total += pooled.factor_counts[i] * work.log_factor[i]
    else:
        for i in range(pooled.factor_counts.size * width):
            work.weight[i] = 0.0
        total += set_runs(pooled.runs, width, work)
        total += _sum_runs(pooled.runs, width, gradient.size > 0, work)
    for row in range(logits.size):
        total += pooled.captures[row] * logits[row]
    total += _condition_on_debuts(pooled, width, work) + _log_beta_prior(values, gradient, data.beta)
    if gradient.size:
        by_move = work.by_move.ravel()
        for i in range(by_move.size):
            by_move[i] = 0.0
        _pull_back_legs(pooled.legs, width, work)
        _pull_back_moves(values, gradient, data.dynamics, work.moves, work.by_move)
        _pull_back_detection(values, gradient, width, data)
    return total
