"""The log-likelihood of all sites with its gradient, and the draws of N."""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import (
    Generator,
    Integers,
    Vector,
    bound_kernel,
    inner_kernel,
    scalar_kernel,
)
from mcmc_engine.kernels.hmm.closed_counts.direct_sums import draw_directly, sum_directly
from mcmc_engine.kernels.hmm.closed_counts.long_sums import largest_term, log_rising, sum_terms
from mcmc_engine.kernels.hmm.closed_counts.short_sums import ShortSums, draw_short, normalise, sum_short
from mcmc_engine.kernels.numerics.elementary import digamma, exp, log, log1p, softplus
from mcmc_engine.kernels.posterior.spans import Span, part

_OVERFLOW = 1e290
_HIGHEST_LOGIT = 690.0  # whose odds are finite, and yet count as an overflow


class Sites(NamedTuple):
    """The counts, sorted by site."""

    counts: Vector
    site_of: Integers  # (visits,)
    first_visit: Integers  # (sites + 1,)
    largest: Vector  # (sites,)
    occupied: Integers  # the sites with a count above 0: the short, then the long, then the direct
    first_term: Integers  # (occupied + 1,), into the tables; a direct site has no terms
    log_terms: Vector  # log c_k
    ratios: Vector  # c_k+1 / c_k


class NMixtureData(NamedTuple):
    sites: Sites
    short: ShortSums
    values: Vector
    abundance: Span  # log λ
    detection: Span  # logit p
    dispersion: Span  # r; empty unless negative binomial
    zero_inflation: Span  # empty unless zero-inflated
    periods: int  # site i belongs to period i mod this
    # Scratch, by visit.
    detection_odds: Vector  # p / (1 − p)
    # Scratch, by site.
    log_unseen: Vector  # log q
    exposed: Vector  # λ(1 − q)
    odds: Vector  # u
    log_odds: Vector
    site_terms: Vector  # the log-likelihood, but for Σ y logit p
    seen: Vector  # E[k]
    present: Vector  # the chance that the site is no structural zero
    rising: Vector  # (2 × counts up to the short sites' largest,): log r(r + 1)…, and its derivative


@inner_kernel
def _set_exposure_in_logs(values: Vector, data: NMixtureData) -> None:
    """For detection so near 1 that a site's odds of being seen overflow."""
    log_rate, logit = part(values, data.abundance), part(values, data.detection)
    for i in range(log_rate.size):
        log_unseen = 0.0
        for j in range(data.sites.first_visit[i], data.sites.first_visit[i + 1]):
            log_unseen -= softplus(logit[j])
        data.exposed[i] = -math.exp(log_rate[i]) * math.expm1(log_unseen)
        data.log_unseen[i], data.odds[i] = log_unseen, math.exp(log_rate[i] + log_unseen)


@inner_kernel
def _set_rates(values: Vector, r: float, data: NMixtureData) -> None:
    """All that takes an exp or a log, in loops that vectorise.

    The odds of being seen on some visit, 1 / q − 1, need no logarithm for each visit.
    """
    log_rate, logit, sites = part(values, data.abundance), part(values, data.detection), data.sites
    odds, seen_odds, overflows = data.detection_odds, data.log_unseen, 0
    for j in range(odds.size):
        odds[j] = exp(min(logit[j], _HIGHEST_LOGIT))
    for i in range(log_rate.size):
        seen_odds[i] = 0.0
    for j in range(odds.size):
        site = np.uint64(sites.site_of[j])
        seen_odds[site] = seen_odds[site] * (1.0 + odds[j]) + odds[j]
    for i in range(log_rate.size):
        overflows += not seen_odds[i] < _OVERFLOW
    for i in range(log_rate.size):
        data.odds[i] = exp(log_rate[i]) / (1.0 + seen_odds[i])
        data.exposed[i] = data.odds[i] * seen_odds[i]
    for i in range(log_rate.size):
        seen_odds[i] = -log1p(seen_odds[i])
    if overflows:
        _set_exposure_in_logs(values, data)
    for at in range(data.short.odds.size, sites.occupied.size):
        if sites.first_term[at] == sites.first_term[at + 1]:
            data.exposed[sites.occupied[at]] += data.odds[sites.occupied[at]]
    for i in range(log_rate.size):
        data.log_odds[i], data.site_terms[i] = log_rate[i] + data.log_unseen[i], -data.exposed[i]
    if r > 0.0:
        log_r = log(r)
        for i in range(log_rate.size):
            widening = log1p(data.exposed[i] / r)
            data.site_terms[i] = -r * widening
            data.log_odds[i] -= widening + log_r
            data.odds[i] /= r + data.exposed[i]


@inner_kernel
def _inflate(zero: float, data: NMixtureData) -> None:
    terms, log_rest = data.site_terms, math.log1p(-zero)
    for i in range(terms.size):
        empty, ordinary = data.sites.largest[i] == 0.0, (1.0 - zero) * exp(terms[i])
        data.present[i] = ordinary / (zero + ordinary) if empty else 1.0
        terms[i] = log(zero + ordinary) if empty else terms[i] + log_rest


@scalar_kernel
def _scalar(values: Vector, span: Span) -> float:
    return values[span.start] if span.stop > span.start else 0.0


@inner_kernel
def _sum_short_sites(r: float, moments: bool, data: NMixtureData) -> int:
    """Return how many of the occupied sites are done: the short ones, or none if a sum overflowed."""
    short, overflowed = data.short, False
    for at in range(short.odds.size):
        short.odds[at] = data.odds[np.uint64(data.sites.occupied[at])]
    sum_short(short, r, moments)
    for at in range(short.odds.size):
        overflowed |= not short.total[at] < _OVERFLOW
    return 0 if overflowed else short.odds.size


@inner_kernel
def _add_short_sites(r: float, data: NMixtureData) -> float:
    """Add their sums to the site terms, and return the derivative with respect to r."""
    short, rising, by_r = data.short, data.rising, 0.0
    normalise(short)
    for at in range(short.odds.size):
        i = np.uint64(data.sites.occupied[at])
        data.site_terms[i] += short.total[at] + short.least[at] * data.log_odds[i]
        data.seen[i] = short.by_k[at]
    if r > 0.0:
        for k in range(1, rising.size // 2):
            rising[2 * k] = rising[2 * k - 2] + log(r + (k - 1.0))
            rising[2 * k + 1] = rising[2 * k - 1] + 1.0 / (r + (k - 1.0))
        for at in range(short.odds.size):
            data.site_terms[data.sites.occupied[at]] += rising[2 * int(short.least[at])]
            by_r += rising[2 * int(short.least[at]) + 1] + short.by_r[at]
    return by_r


@inner_kernel
def _add_other_site(at: int, r: float, data: NMixtureData) -> float:
    """The same for one occupied site that is long or direct."""
    sites = data.sites
    i, first, stop = sites.occupied[at], sites.first_term[at], sites.first_term[at + 1]
    least = sites.largest[i]
    if stop > first:
        peak = largest_term(sites.ratios[first:stop], least, data.odds[i], r)
        total, data.seen[i], harmonic = sum_terms(
            sites.ratios[first:stop], least, peak, data.odds[i], r, math.inf
        )
        k = least + peak
        data.site_terms[i] += (
            sites.log_terms[first + peak] + k * data.log_odds[i] + log(total) + log_rising(r, k)
        )
        return digamma(r + k) + harmonic - digamma(r) if r > 0.0 else 0.0
    counts = sites.counts[sites.first_visit[i] : sites.first_visit[i + 1]]
    log_total, data.seen[i], mean_digamma, _ = sum_directly(counts, least, data.log_odds[i], r)
    for count in counts:
        log_total -= math.lgamma(count + 1.0)
    data.site_terms[i] += log_total
    data.odds[i] = 0.0
    return mean_digamma - digamma(r) if r > 0.0 else 0.0


@bound_kernel
def log_likelihood(values: Vector, gradient: Vector, data: NMixtureData) -> float:
    sites, r, zero = data.sites, _scalar(values, data.dispersion), _scalar(values, data.zero_inflation)
    if data.dispersion.stop > data.dispersion.start and not r > 0.0:
        return -math.inf
    _set_rates(values, r, data)
    done = _sum_short_sites(r, gradient.size > 0, data)
    by_r = _add_short_sites(r, data) if done else 0.0
    for at in range(done, sites.occupied.size):
        by_r += _add_other_site(at, r, data)
    if zero > 0.0:
        _inflate(zero, data)
    total, logit = 0.0, part(values, data.detection)
    for i in range(data.site_terms.size):
        total += data.site_terms[i]
    for j in range(sites.counts.size):
        total += sites.counts[j] * logit[j]
    if gradient.size:
        _differentiate(gradient, r, by_r, zero, data)
    return total


@inner_kernel
def _differentiate(gradient: Vector, r: float, by_r: float, zero: float, data: NMixtureData) -> None:
    by_rate, by_logit, sites = part(gradient, data.abundance), part(gradient, data.detection), data.sites
    expected, seen, exposed = data.log_unseen, data.seen, data.exposed
    if r > 0.0:
        for i in range(seen.size):
            by_rate[i] = r * (seen[i] - exposed[i]) / (r + exposed[i])
            by_r -= log1p(exposed[i] / r) + by_rate[i] / r
        for i in range(seen.size):
            expected[i] = seen[i] + (seen[i] + r) * data.odds[i]
        gradient[data.dispersion.start] = by_r
    else:
        for i in range(seen.size):
            by_rate[i] = data.present[i] * (seen[i] - exposed[i])
        for i in range(seen.size):
            expected[i] = data.present[i] * (seen[i] + data.odds[i])
    if zero > 0.0:
        by_zero = 0.0
        for i in range(seen.size):
            by_zero += (1.0 - data.present[i]) / zero - data.present[i] / (1.0 - zero)
        gradient[data.zero_inflation.start] = by_zero
    for j in range(sites.counts.size):
        by_logit[j] = expected[np.uint64(sites.site_of[j])]
    for j in range(sites.counts.size):
        odds = data.detection_odds[j]
        by_logit[j] = sites.counts[j] - by_logit[j] * (odds / (1.0 + odds))


@inner_kernel
def _draw_seen(rng: Generator, abundance: Vector, r: float, data: NMixtureData) -> None:
    sites = data.sites
    for i in range(abundance.size):
        abundance[i] = sites.largest[i]
    done = _sum_short_sites(r, False, data)
    if done:
        draw_short(rng, data.short, r)
    for at in range(done):
        abundance[sites.occupied[at]] = data.short.by_k[at]
    for at in range(done, sites.occupied.size):
        i, first, stop = sites.occupied[at], sites.first_term[at], sites.first_term[at + 1]
        if stop > first + 1:
            ratios, least, u = sites.ratios[first:stop], sites.largest[i], data.odds[i]
            peak = largest_term(ratios, least, u, r)
            enough = rng.random() * sum_terms(ratios, least, peak, u, r, math.inf)[0]
            abundance[i] = np.rint(sum_terms(ratios, least, peak, u, r, enough)[1])
        elif stop == first:
            counts = sites.counts[sites.first_visit[i] : sites.first_visit[i + 1]]
            abundance[i] = draw_directly(rng, counts, sites.largest[i], data.log_odds[i], r)
            data.odds[i] = 0.0


@inner_kernel
def _add_unseen(rng: Generator, abundance: Vector, r: float, data: NMixtureData) -> None:
    """Most sites hide no animal, so one exponential clock runs through them all and rings at each event.

    An event is one animal for the Poisson, and a logarithmic number for the negative binomial.
    """
    hazard = data.log_odds
    for i in range(abundance.size):
        hazard[i] = (r + abundance[i]) * log1p(data.odds[i]) if r > 0.0 else data.odds[i]
    clock = rng.standard_exponential()
    for i in range(abundance.size):
        clock -= hazard[i] if hazard[i] < 8.0 else 0.0
        if clock > 0.0 and hazard[i] < 8.0:
            continue
        unseen, u = 0.0, data.odds[i]
        if not (hazard[i] < 8.0 and u < 1e6):
            mean = u * rng.standard_gamma(r + abundance[i]) if r > 0.0 else u
            unseen = rng.poisson(mean) if mean < 1e15 else mean
        while clock <= 0.0:
            unseen += (rng.logseries(u / (1.0 + u)) if u < 1e6 else 0.0) if r > 0.0 else 1.0
            clock += rng.standard_exponential()
        if data.present[i] == 1.0 or rng.random() < data.present[i]:
            abundance[i] += unseen


@bound_kernel
def draw_abundance(rng: Generator, out: Vector, data: NMixtureData) -> None:
    """Write each period's total, the ratios of successive totals and, if there is room, each site's N."""
    values, size = data.values, data.odds.size
    r, zero = _scalar(values, data.dispersion), _scalar(values, data.zero_inflation)
    _set_rates(values, r, data)
    if zero > 0.0:
        _inflate(zero, data)
    rest = out[2 * data.periods - 1 :]
    abundance = rest if rest.size else data.exposed
    _draw_seen(rng, abundance, r, data)
    _add_unseen(rng, abundance, r, data)
    for period in range(data.periods):
        total = 0.0
        for site in range(size // data.periods):
            total += abundance[site * data.periods + period]
        out[period] = total
        if period:
            out[data.periods + period - 1] = total / max(out[period - 1], 1.0)
