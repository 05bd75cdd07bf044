"""The closed N-mixture likelihood, with N summed out and no bound on it.

Let q = Π(1 − p_j) be the chance that an animal is never seen. In falling factorials,
Π C(N, y_j) = Σ c_k N(N − 1)…(N − k + 1), where k, the number of distinct animals seen, runs from
max y to Σ y. The factorial moments of N are known, so the infinite sum over N is a finite one over k:

    Poisson:            exp(−λ(1 − q)) Σ c_k uᵏ,                with u = λq
    negative binomial:  (r / d)ʳ Σ c_k uᵏ r(r + 1)…(r + k − 1),  with d = r + λ(1 − q), u = λq / d

each times Π (p_j / (1 − p_j))^y_j. Given k, the N − k unseen are Poisson(u), or negative binomial with
size r + k and mean (r + k) u. Terms are summed outward from the largest by their ratios.

Tabulating c costs (Σ y)², so a "crowded" site is summed over N itself, on a stride. That is the same
formula with k = N, c_N = Π C(N, y_j) / N!, 1 in place of 1 − q, and none unseen.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.elementary import digamma, exp, log
from mcmc_engine.kernels.jit import Generator, Integers, Vector, kernel, scalar_kernel
from mcmc_engine.kernels.posterior import Span, part

MOST_TABULATED = 3000
_NEGLIGIBLE = 1e-15
_LARGEST_ABUNDANCE = 1e13


class Sites(NamedTuple):
    """The counts, sorted by site."""

    counts: Vector
    site_of: Integers  # (visits,)
    first_visit: Integers  # (sites + 1,)
    largest: Vector  # (sites,)
    occupied: Integers  # the sites with a count above 0
    first_term: Integers  # (occupied + 1,), into the tables; a crowded site has no terms
    log_terms: Vector  # log c_k
    ratios: Vector  # c_k+1 / c_k


class NMixtureData(NamedTuple):
    sites: Sites
    values: Vector
    abundance: Span  # log λ
    detection: Span  # logit p
    dispersion: Span  # r; empty unless negative binomial
    zero_inflation: Span  # empty unless zero-inflated
    periods: int  # site i belongs to period i mod this
    # Scratch, by visit.
    probability: Vector
    log_missed: Vector
    # Scratch, by site.
    log_unseen: Vector  # log q
    exposed: Vector  # λ(1 − q)
    odds: Vector  # u
    log_odds: Vector
    site_terms: Vector  # the log-likelihood, but for Σ y logit p
    seen: Vector  # E[k]
    present: Vector  # the chance that the site is no structural zero


@kernel
def tabulate(counts: Vector, log_terms: Vector, ratios: Vector) -> None:
    """Fill one site's log c_k and c_k+1 / c_k, multiplying in one factor N − a at a time."""
    largest, growth, size = counts.argmax(), np.empty(ratios.size + 1), 1
    top, log_first = counts[largest], 0.0
    ratios[0] = 0.0
    for j in range(counts.size):
        log_first -= math.lgamma(counts[j] + 1.0)
        for a in range(0 if j == largest else int(counts[j])):
            # c'_k = c_k−1 + (k − a) c_k, and growth is c'_k / c_k−1.
            gap = top - a
            log_first += math.log(gap)
            for i in range(size):
                growth[i] = 1.0 + (gap + i + 1.0) * ratios[i]
            below, above = growth[: size - 1], growth[1:size]
            for i in range(size - 1):
                below[i] = ratios[i] * above[i] / (1.0 + (gap + i + 1.0) * ratios[i])
            ratios[0] = (1.0 + (gap + 1.0) * ratios[0]) / gap
            shifted = ratios[1:]
            for i in range(size - 1):
                shifted[i] = below[i]
            ratios[size] = 0.0
            size += 1
    log_terms[0] = log_first
    for i in range(1, size):
        log_terms[i] = log_terms[i - 1] + math.log(ratios[i - 1])


@scalar_kernel
def _rising(r: float, k: float) -> float:
    """The factor that the mixture adds from term k to term k + 1. r is 0 for the Poisson."""
    return r + k if r > 0.0 else 1.0


@scalar_kernel
def _log_rising(r: float, k: float) -> float:
    return math.lgamma(r + k) - math.lgamma(r) if r > 0.0 else 0.0


@kernel
def _largest_term(ratios: Vector, least: float, u: float, r: float) -> int:
    low, high = 0, ratios.size - 1
    while low < high:
        middle = (low + high) // 2
        if ratios[middle] * u * _rising(r, least + middle) > 1.0:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _sum_terms(
    ratios: Vector, least: float, peak: int, u: float, r: float, enough: float
) -> tuple[float, float, float]:
    """Sum terms relative to the peak's, with their moments in k and in digamma(r + k), about the peak.

    If the sum reaches `enough`, stop, and return that term's k in second place.
    """
    total, by_k, by_digamma = 1.0, 0.0, 0.0
    if total >= enough:
        return total, least + peak, 0.0
    term, harmonic = 1.0, 0.0
    for i in range(peak, ratios.size - 1):
        term *= ratios[i] * u * _rising(r, least + i)
        total += term
        by_k += term * (i + 1 - peak)
        if r > 0.0:
            harmonic += 1.0 / (r + least + i)
            by_digamma += term * harmonic
        if total >= enough:
            return total, least + i + 1, 0.0
        if term < _NEGLIGIBLE:
            break
    term, harmonic = 1.0, 0.0
    for i in range(peak - 1, -1, -1):
        term *= 1.0 / (ratios[i] * u * _rising(r, least + i))
        total += term
        by_k += term * (i - peak)
        if r > 0.0:
            harmonic -= 1.0 / (r + least + i)
            by_digamma += term * harmonic
        if total >= enough:
            return total, least + i, 0.0
        if term < _NEGLIGIBLE:
            break
    return total, least + peak + by_k / total, by_digamma / total


@kernel
def _crowded_term(counts: Vector, n: float, log_u: float, r: float) -> float:
    total = n * log_u + _log_rising(r, n) + (counts.size - 1) * math.lgamma(n + 1.0)
    for count in counts:
        total -= math.lgamma(n - count + 1.0)
    return total


@kernel
def _crowded_log_ratio(counts: Vector, n: float, log_u: float, r: float) -> float:
    total = log_u + math.log(_rising(r, n) / (n + 1.0))
    for count in counts:
        total -= math.log1p(-count / (n + 1.0))
    return total


@kernel
def _sum_crowded(counts: Vector, least: float, log_u: float, r: float) -> tuple[float, float, float, float]:
    """The log of the sum over N, without Π y!, then E[N], E[digamma(r + N)] and the mode."""
    low, high = least, least
    while _crowded_log_ratio(counts, high, log_u, r) > 0.0:
        low, high = high + 1.0, 2.0 * high
        if high > _LARGEST_ABUNDANCE:
            return -math.inf, 0.0, 0.0, least
    while low < high:
        middle = np.floor((low + high) / 2.0)
        if _crowded_log_ratio(counts, middle, log_u, r) > 0.0:
            low = middle + 1.0
        else:
            high = middle
    reach = np.floor(math.sqrt(low - least)) + 1.0
    curvature = (
        _crowded_log_ratio(counts, low, log_u, r) - _crowded_log_ratio(counts, low + reach, log_u, r)
    ) / reach
    sd = 1.0 / math.sqrt(max(curvature, 1.0 / (low * low)))
    stride = max(1.0, np.floor(sd / 2.0)) if low - least > 9.0 * sd else 1.0
    top, total, by_n, by_digamma = _crowded_term(counts, low, log_u, r), 0.0, 0.0, 0.0
    for step in (stride, -stride):
        n, term = low if step > 0.0 else low + step, 1.0
        while n >= least and term > _NEGLIGIBLE:
            term = math.exp(_crowded_term(counts, n, log_u, r) - top)
            total += term
            by_n += term * n
            by_digamma += term * digamma(r + n) if r > 0.0 else 0.0
            n += step
    return top + math.log(total * stride), by_n / total, by_digamma / total, low


@kernel
def _draw_crowded(rng: Generator, counts: Vector, least: float, log_u: float, r: float) -> float:
    """By rejection under the envelope that every log-concave law lies beneath (Devroye 1987)."""
    log_total, _, _, mode = _sum_crowded(counts, least, log_u, r)
    top = _crowded_term(counts, mode, log_u, r)
    height = math.exp(top - log_total)
    flat = 1.0 + height / 2.0
    while math.isfinite(height):
        beyond = 0.0 if rng.random() * (1.0 + flat) < flat else rng.standard_exponential()
        distance = np.rint((flat + beyond if beyond else flat * rng.random()) / height)
        n = mode + distance if rng.random() < 0.5 else mode - distance
        if n >= least and _crowded_term(counts, n, log_u, r) - top + beyond > -rng.standard_exponential():
            return n
    return math.nan


@kernel
def _set_rates(values: Vector, r: float, data: NMixtureData) -> None:
    """All that takes an exp or a log, in loops that vectorise."""
    log_rate, logit, sites = part(values, data.abundance), part(values, data.detection), data.sites
    for j in range(sites.counts.size):
        small = exp(-abs(logit[j]))
        data.log_missed[j] = -max(logit[j], 0.0) - log(1.0 + small)
        data.probability[j] = (1.0 if logit[j] > 0.0 else small) / (1.0 + small)
    for i in range(log_rate.size):
        data.log_unseen[i] = 0.0
    for j in range(sites.counts.size):
        data.log_unseen[np.uint64(sites.site_of[j])] += data.log_missed[j]
    for i in range(log_rate.size):
        rate, unseen = exp(log_rate[i]), exp(data.log_unseen[i])
        data.exposed[i], data.odds[i] = rate * (1.0 - unseen), rate * unseen
    for at in range(sites.occupied.size):
        if sites.first_term[at] == sites.first_term[at + 1]:
            data.exposed[sites.occupied[at]] += data.odds[sites.occupied[at]]
    for i in range(log_rate.size):
        data.log_odds[i], data.site_terms[i] = log_rate[i] + data.log_unseen[i], -data.exposed[i]
    if r > 0.0:
        log_r = log(r)
        for i in range(log_rate.size):
            widening = log(1.0 + data.exposed[i] / r)
            data.site_terms[i] = -r * widening
            data.log_odds[i] -= widening + log_r
            data.odds[i] /= r + data.exposed[i]


@kernel
def _inflate(zero: float, data: NMixtureData) -> None:
    terms, log_rest = data.site_terms, math.log1p(-zero)
    for i in range(terms.size):
        empty, ordinary = data.sites.largest[i] == 0.0, (1.0 - zero) * exp(terms[i])
        data.present[i] = ordinary / (zero + ordinary) if empty else 1.0
        terms[i] = log(zero + ordinary) if empty else terms[i] + log_rest


@scalar_kernel
def _scalar(values: Vector, span: Span) -> float:
    return values[span.start] if span.stop > span.start else 0.0


@kernel
def log_likelihood(values: Vector, gradient: Vector, data: NMixtureData) -> float:
    sites, r, zero = data.sites, _scalar(values, data.dispersion), _scalar(values, data.zero_inflation)
    if data.dispersion.stop > data.dispersion.start and not r > 0.0:
        return -math.inf
    _set_rates(values, r, data)
    by_r, wants_r = 0.0, r > 0.0 and gradient.size > 0
    log_gamma_r, digamma_r = (math.lgamma(r), digamma(r)) if r > 0.0 else (0.0, 0.0)
    for at in range(sites.occupied.size):
        i, first, stop = sites.occupied[at], sites.first_term[at], sites.first_term[at + 1]
        if stop > first:
            peak = _largest_term(sites.ratios[first:stop], sites.largest[i], data.odds[i], r)
            total, data.seen[i], harmonic = _sum_terms(
                sites.ratios[first:stop], sites.largest[i], peak, data.odds[i], r, math.inf
            )
            k = sites.largest[i] + peak
            data.site_terms[i] += sites.log_terms[first + peak] + k * data.log_odds[i] + log(total)
            if r > 0.0:
                data.site_terms[i] += math.lgamma(r + k) - log_gamma_r
            by_r += digamma(r + k) - digamma_r + harmonic if wants_r else 0.0
        else:
            counts = sites.counts[sites.first_visit[i] : sites.first_visit[i + 1]]
            log_total, data.seen[i], mean_digamma, _ = _sum_crowded(
                counts, sites.largest[i], data.log_odds[i], r
            )
            for count in counts:
                log_total -= math.lgamma(count + 1.0)
            data.site_terms[i] += log_total
            data.odds[i] = 0.0
            by_r += mean_digamma - digamma_r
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


@kernel
def _differentiate(gradient: Vector, r: float, by_r: float, zero: float, data: NMixtureData) -> None:
    by_rate, by_logit, sites = part(gradient, data.abundance), part(gradient, data.detection), data.sites
    expected, seen, exposed = data.log_unseen, data.seen, data.exposed
    if r > 0.0:
        for i in range(seen.size):
            by_rate[i] = r * (seen[i] - exposed[i]) / (r + exposed[i])
            by_r -= log(1.0 + exposed[i] / r) + by_rate[i] / r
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
        by_logit[j] = sites.counts[j] - data.probability[j] * expected[np.uint64(sites.site_of[j])]


@kernel
def _draw_seen(rng: Generator, abundance: Vector, r: float, data: NMixtureData) -> None:
    sites = data.sites
    for i in range(abundance.size):
        abundance[i] = sites.largest[i]
    for at in range(sites.occupied.size):
        i, first, stop = sites.occupied[at], sites.first_term[at], sites.first_term[at + 1]
        if stop > first + 1:
            ratios, least, u = sites.ratios[first:stop], sites.largest[i], data.odds[i]
            peak = _largest_term(ratios, least, u, r)
            enough = rng.random() * _sum_terms(ratios, least, peak, u, r, math.inf)[0]
            abundance[i] = np.rint(_sum_terms(ratios, least, peak, u, r, enough)[1])
        elif stop == first:
            counts = sites.counts[sites.first_visit[i] : sites.first_visit[i + 1]]
            abundance[i] = _draw_crowded(rng, counts, sites.largest[i], data.log_odds[i], r)
            data.odds[i] = 0.0


@kernel
def _add_unseen(rng: Generator, abundance: Vector, r: float, data: NMixtureData) -> None:
    """Most sites hide no animal, so one exponential clock runs through them all and rings at each event.

    An event is one animal for the Poisson, and a logarithmic number for the negative binomial.
    """
    hazard = data.log_odds
    for i in range(abundance.size):
        hazard[i] = (r + abundance[i]) * log(1.0 + data.odds[i]) if r > 0.0 else data.odds[i]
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


@kernel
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
