"""Captures in a closed population, given that an animal is caught at all (Huggins 1989).

An animal's exposure is the rows of detection that it met, each as often as it did. At a node q, which shifts
every logit x by u_q and has the mass w_q, a history with k captures has the chance

    exp(Σ_captures x) exp(k u_q) Π_exposure (1 − p).

So animals with one exposure and one k make a pattern, which is summed over the nodes once. Each is divided
by p* = 1 − Σ_q w_q Π (1 − p), over the exposure of an animal like it that is never caught.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.captures.draws import draw_unseen
from mcmc_engine.kernels.captures.nodes import Nodes, pull_back_nodes, set_nodes, write_class_shares
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.numerics.elementary import exp, expit, log, softplus
from mcmc_engine.kernels.posterior.spans import Span


class Exposures(NamedTuple):
    first: Integers  # (exposures + 1,)
    rows: Integers
    times: Vector


class Patterns(NamedTuple):
    exposure: Integers
    captures: Vector
    animals: Vector


class Strata(NamedTuple):
    """Animals of one group that share p*."""

    exposure: Integers
    group: Integers
    animals: Vector


class ClosedData(NamedTuple):
    logits: Span
    nodes: Nodes
    exposures: Exposures
    patterns: Patterns
    strata: Strata
    captures: Vector  # by row
    shift: Vector  # by node; scratch from here on
    mass: Vector
    log_mass: Vector
    terms: Vector
    by_shift: Vector
    by_log_mass: Vector
    shifted: Vector  # by row and node: the logit
    log_missed: Vector  # log (1 − p), and then the derivative by it
    log_unseen: Vector  # by exposure and node: log Π (1 − p)
    by_log_unseen: Vector
    pattern_terms: Vector  # the log of each one's sum over the nodes
    ever_caught: Vector  # p*, by stratum


class ClosedStates(NamedTuple):
    data: ClosedData
    values: Vector
    groups: int  # whose abundances are reported; 0 without groups


@inner_kernel
def _set_exposures(values: Vector, data: ClosedData) -> int:
    """Fill the nodes, log_unseen and p*. Return the number of nodes."""
    logits, exposures = values[data.logits.start : data.logits.stop], data.exposures
    width = set_nodes(values, data.nodes, data.shift, data.mass)
    for row in range(logits.size):
        for q in range(width):
            data.shifted[row * width + q] = logits[row] + data.shift[q]
    for k in range(logits.size * width):
        data.log_missed[k] = -softplus(data.shifted[k])
    for e in range(exposures.first.size - 1):
        total = data.log_unseen[e * width : (e + 1) * width]
        for q in range(width):
            total[q] = 0.0
        for k in range(exposures.first[e], exposures.first[e + 1]):
            missed = data.log_missed[exposures.rows[k] * width :]
            for q in range(width):
                total[q] += exposures.times[k] * missed[q]
    for i in range(data.ever_caught.size):
        unseen, chance = data.log_unseen[data.strata.exposure[i] * width :], 0.0
        for q in range(width):
            chance -= data.mass[q] * math.expm1(unseen[q])
        data.ever_caught[i] = chance
    return width


@inner_kernel
def _sum_patterns(data: ClosedData, width: int, differentiate: bool) -> float:
    patterns, terms, total = data.patterns, data.terms, 0.0
    for q in range(width):
        data.log_mass[q] = log(data.mass[q])
    for j in range(patterns.animals.size):
        at, largest, chance = patterns.exposure[j] * width, -math.inf, 0.0
        unseen, by_unseen = data.log_unseen[at:], data.by_log_unseen[at:]
        for q in range(width):
            terms[q] = data.log_mass[q] + patterns.captures[j] * data.shift[q] + unseen[q]
            largest = max(largest, terms[q])
        for q in range(width):
            terms[q] = exp(terms[q] - largest)
        for q in range(width):
            chance += terms[q]
        data.pattern_terms[j] = largest + log(chance)
        total += patterns.animals[j] * data.pattern_terms[j]
        if differentiate:
            scale = patterns.animals[j] / chance
            for q in range(width):
                by_unseen[q] += scale * terms[q]
                data.by_log_mass[q] += scale * terms[q]
                data.by_shift[q] += scale * terms[q] * patterns.captures[j]
    return total


@inner_kernel
def _pull_back(values: Vector, gradient: Vector, data: ClosedData, width: int) -> None:
    exposures, strata, by_missed = data.exposures, data.strata, data.log_missed
    by_logit = gradient[data.logits.start : data.logits.stop]
    for i in range(strata.animals.size):
        at, scale = strata.exposure[i] * width, strata.animals[i] / data.ever_caught[i]
        unseen, by_unseen = data.log_unseen[at:], data.by_log_unseen[at:]
        for q in range(width):
            missed = exp(unseen[q])
            by_unseen[q] += scale * data.mass[q] * missed
            data.by_log_mass[q] -= scale * data.mass[q] * (1.0 - missed)
    for k in range(by_logit.size * width):
        by_missed[k] = 0.0
    for e in range(exposures.first.size - 1):
        by_unseen = data.by_log_unseen[e * width :]
        for k in range(exposures.first[e], exposures.first[e + 1]):
            by_row = by_missed[exposures.rows[k] * width :]
            for q in range(width):
                by_row[q] += exposures.times[k] * by_unseen[q]
    for k in range(by_logit.size * width):
        by_missed[k] *= expit(data.shifted[k])  # now the captures expected
    for row in range(by_logit.size):
        expected = 0.0
        for q in range(width):
            expected += by_missed[row * width + q]
        for q in range(width):
            data.by_shift[q] -= by_missed[row * width + q]
        by_logit[row] = data.captures[row] - expected
    pull_back_nodes(values, gradient, data.nodes, data.by_shift, data.by_log_mass)


@bound_kernel
def log_likelihood(values: Vector, gradient: Vector, data: ClosedData) -> float:
    width, logits = _set_exposures(values, data), values[data.logits.start : data.logits.stop]
    if gradient.size:
        for q in range(width):
            data.by_shift[q] = data.by_log_mass[q] = 0.0
        for k in range((data.exposures.first.size - 1) * width):
            data.by_log_unseen[k] = 0.0
    total = _sum_patterns(data, width, gradient.size > 0)
    for row in range(logits.size):
        total += data.captures[row] * logits[row]
    for i in range(data.ever_caught.size):
        total -= data.strata.animals[i] * log(data.ever_caught[i])
    if gradient.size:
        _pull_back(values, gradient, data, width)
    return total


@bound_kernel
def record_abundance(rng: Generator, out: Vector, states: ClosedStates) -> None:
    """Write the abundance, that of each group, and the shares of a mixture's classes."""
    data, strata = states.data, states.data.strata
    _set_exposures(states.values, data)
    for k in range(1 + states.groups):
        out[k] = 0.0
    for i in range(strata.animals.size):
        animals = strata.animals[i] + draw_unseen(rng, strata.animals[i], data.ever_caught[i])
        out[0] += animals
        if states.groups:
            out[1 + strata.group[i]] += animals
    write_class_shares(states.values, data.nodes, out[1 + states.groups :])
