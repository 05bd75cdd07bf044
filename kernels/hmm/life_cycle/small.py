"""A faster pass for one class of few animals, over every state from 0.

The step from n breeders has the generating function (1 − S + Sz)ⁿ exp(λ(z − 1)). Its derivative gives

    (k + 1) P(k + 1) = ((n − k) o + λ) P(k) + λ o P(k − 1),    with o = S / (1 − S),

which runs for all n at once. Rounding errors alternate in sign and can grow like oᵏ, so a second copy of
the recurrence follows their growth, and the columns where it is too great take the plain convolution.
So does all of a careful pass, on more states, which is made if some count is a great surprise.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import log_density, record
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.compiler.simd import (
    WIDTH,
    aligned,
    at,
    lane_sum,
    load,
    multiply_add,
    splat,
    store,
)
from mcmc_engine.kernels.hmm.life_cycle.cycle import (
    PRODUCTIVITY,
    Cycle,
    credit_emission,
    credit_vital,
    log_emission,
    set_plan,
    set_vital,
)
from mcmc_engine.kernels.hmm.open_counts.pmf import pick
from mcmc_engine.kernels.numerics import products
from mcmc_engine.kernels.numerics.elementary import exp, log

MOST_STATES = 160
_EDGE = 1e-8  # the most that the last state may hold
_SURPRISE = 1e-5  # a count that is less likely than this, beside its peak, calls for the careful pass
_MOST_ERROR_GROWTH = 1e5  # of a rounding error
_UNDERFLOW = 1e-250
_INVERSES = 1.0 / np.arange(1.0, MOST_STATES + 1)  # 1 / (k + 1)
_LOG_FACTORIALS = np.append(0.0, np.cumsum(np.log(np.arange(1.0, MOST_STATES))))


class Small(NamedTuple):
    cycle: Cycle
    density_dependent: bool  # rates depend on density
    steady: bool  # the emissions depend on no parameter, and are filled already
    least_widths: Integers  # (years,), multiples of WIDTH
    overflow: int  # the handle of a likelihood for more than MOST_STATES; with 0, the sum stops there
    emission: Matrix  # (years, MOST_STATES), over its largest value
    log_peaks: Vector
    # Scratch.
    solved: Vector  # the plan that the rest belongs to, or NaN
    widths: Integers
    starts: Integers  # of each year's table, which is P(k | n) with k down and n across
    tables: Vector
    filtered: Matrix
    smoothed: Matrix  # the posterior of each year's states, after a call with a gradient
    survival: Matrix
    arrivals: Matrix  # λ
    totals: Vector
    vital: Matrix  # (years, 3)
    work: Matrix  # (4, WIDTH × MOST_STATES)


class SmallPath(NamedTuple):
    small: Small
    likelihood: int  # the handle of small_likelihood on it
    overflow: int  # that of a Recorder, to go with the overflow's likelihood


@inner_kernel
def _recur(table: Vector, width: int, rows: int, survival: Vector, arrivals: Vector, work: Matrix) -> int:
    """Fill the table from its last columns, and return how many are left where digits would be lost."""
    falls, lead, lag = work[0], work[1], work[2]
    for n in range(width):
        odds = survival[n] / (1.0 - survival[n])
        falls[n], lead[n], lag[n] = -odds, n * odds + arrivals[n], arrivals[n] * odds
    for n in range(width):
        table[n] = exp(n * log(1.0 - survival[n]) - arrivals[n])
    if not table[width - 1] > _UNDERFLOW:
        return width
    for n in range(width - WIDTH, -1, -WIDTH):
        factor, lags, fall, now, sign = load(lead, n), load(lag, n), load(falls, n), load(table, n), 1.0
        earlier = error = earlier_error = splat(0.0)
        for k in range(rows - 1):
            inverse, sign = _INVERSES[k], -sign
            near, far = inverse * multiply_add(splat(float(k)), fall, factor), inverse * lags
            earlier, now = now, multiply_add(near, now, far * earlier)
            store(table, (k + 1) * width + n, now)
            earlier_error, error = (
                error,
                multiply_add(near, error, multiply_add(far, earlier_error, sign * now)),
            )
        if not lane_sum(error * error) < _MOST_ERROR_GROWTH**2:
            return n + WIDTH
    return 0


@inner_kernel
def _convolve(
    table: Vector, width: int, rows: int, n: int, survival: Vector, arrivals: Vector, work: Matrix
) -> None:
    """Fill the eight columns from n. survival and arrivals start there."""
    binomial, poisson, odds, sizes = work[0], work[1], work[2], work[3]
    reach = min(rows, n + WIDTH)
    for i in range(WIDTH):
        binomial[i], poisson[i] = exp((n + i) * log(1.0 - survival[i])), exp(-arrivals[i])
        odds[i], sizes[i] = survival[i] / (1.0 - survival[i]), n + i
    if binomial[0] > _UNDERFLOW and binomial[WIDTH - 1] > _UNDERFLOW:
        term = load(binomial, 0)
        for s in range(reach - 1):
            term *= (load(sizes, 0) - float(s)) * load(odds, 0) * _INVERSES[s]
            store(binomial, WIDTH * (s + 1), term)
    else:
        for i in range(WIDTH):
            lives, dies = max(log(survival[i]), -700.0), max(log(1.0 - survival[i]), -700.0)
            for s in range(reach):
                dead = n + i - s
                ways = _LOG_FACTORIALS[n + i] - _LOG_FACTORIALS[s] - _LOG_FACTORIALS[abs(dead)]
                binomial[WIDTH * s + i] = exp(ways + s * lives + dead * dies) if dead >= 0 else 0.0
    term = load(poisson, 0)
    for k in range(rows - 1):
        term *= load(arrivals, 0) * _INVERSES[k]
        store(poisson, WIDTH * (k + 1), term)
    for k in range(rows):
        total = splat(0.0)
        for s in range(min(k + 1, reach)):
            total = multiply_add(load(binomial, WIDTH * s), load(poisson, WIDTH * (k - s)), total)
        store(table, k * width + n, total)


@inner_kernel
def _set_year(small: Small, t: int) -> None:
    """The rates out of year t, and its emissions."""
    cycle, vital, width = small.cycle, small.vital, small.widths[t]
    survival, arrivals, emission = small.survival[t], small.arrivals[t], small.emission[t]
    for n in range(width if small.density_dependent else 1):
        set_vital(cycle, t, float(n) if small.density_dependent else 1.0, vital, t)
        survival[n], arrivals[n] = vital[t, 1], vital[t, 0] + vital[t, 2]
    inflow = 0.0 if cycle.per_capita else vital[t, 2]
    living, per_head = vital[t, 1], vital[t, 0] + (vital[t, 2] - inflow)
    if not small.density_dependent:
        for n in range(width):
            survival[n], arrivals[n] = living, inflow + n * per_head
    if not small.steady:
        peak = -1e300
        for n in range(width):
            emission[n] = log_emission(cycle, t, float(n))
            peak = max(peak, emission[n])
        for n in range(width):
            emission[n] = exp(emission[n] - peak)
        small.log_peaks[t] = peak


@inner_kernel
def _forward(small: Small, careful: int) -> float:
    """A careful pass has at least that many states in every year. NaN asks for a more careful one."""
    widths, total, start, extra = small.widths, 0.0, 0, 0
    for t in range(1, widths.size):
        mass, emission, before = small.filtered[t], small.emission[t], widths[t - 1]
        table, small.starts[t] = small.tables[start:], start
        while True:
            widths[t] = width = min(max(small.least_widths[t], careful) + extra, MOST_STATES)
            _set_year(small, t)
            if t == 1:
                rate = small.cycle.plan[0, PRODUCTIVITY]
                mass[0] = exp(-rate)
                for n in range(1, width):
                    mass[n] = mass[n - 1] * (rate * _INVERSES[n - 1])
            else:
                survival, arrivals = small.survival[t - 1], small.arrivals[t - 1]
                left = before if careful else _recur(table, before, width, survival, arrivals, small.work)
                for n in range(0, left, WIDTH):
                    _convolve(table, before, width, n, survival[n:], arrivals[n:], small.work)
                for n in range(width):
                    mass[n] = 0.0
                earlier = at(small.filtered[t - 1], 0)
                products.add_dots(at(mass, 0), width, 1.0, earlier, before, at(table, 0), before)
            for n in range(width):
                mass[n] = max(mass[n], 0.0) * emission[n]
            kept = 0.0
            for n in range(width):
                kept += mass[n]
            if not kept > _SURPRISE and (small.overflow or not careful):
                return math.nan
            if not mass[width - 1] > _EDGE * kept or (width == MOST_STATES and not small.overflow):
                break
            if width == MOST_STATES:
                return math.nan
            extra += WIDTH * (1 + extra // (2 * WIDTH))  # half as much again, in whole lanes
        if not kept > 1e-280:
            return -math.inf
        for n in range(width):
            mass[n] *= 1.0 / kept
        small.totals[t], total = kept, total + math.log(kept) + small.log_peaks[t]
        extra = max(extra - WIDTH, 0)
        if t > 1:
            start += width * before
    return total


@inner_kernel
def _weigh_table(table: Vector, width: int, rows: int, work: Matrix) -> None:
    """With weights w in work[0], fill the next rows with the sums over k of w(k), k w(k) and w(k + 1)."""
    work[0, rows] = 0.0
    for n in range(0, width, WIDTH):
        plain = sized = shifted = splat(0.0)
        for k in range(rows):
            cells = load(table, k * width + n)
            plain = multiply_add(splat(work[0, k]), cells, plain)
            sized = multiply_add(splat(k * work[0, k]), cells, sized)
            shifted = multiply_add(splat(work[0, k + 1]), cells, shifted)
        store(work[1], n, plain)
        store(work[2], n, sized)
        store(work[3], n, shifted)


@inner_kernel
def _backward(small: Small, gradient: Matrix) -> None:
    cycle, work, scores = small.cycle, small.work, small.vital
    weighed, ahead, by_logit, by_arrivals = work[0], work[1], work[2], work[3]
    for k in range(MOST_STATES):
        ahead[k] = 1.0
    for t in range(small.widths.size - 1, 0, -1):
        rows, width = small.widths[t], small.widths[t - 1]
        mass, emission, inverse = small.filtered[t], small.emission[t], 1.0 / small.totals[t]
        for k in range(rows):
            small.smoothed[t, k] = mass[k] * ahead[k]
        if not small.steady:
            for k in range(rows):
                if mass[k] > 0.0:
                    credit_emission(cycle, t, float(k), mass[k] * ahead[k], gradient)
        if t == 1:
            for k in range(rows):
                gradient[0, PRODUCTIVITY] += mass[k] * ahead[k] * (k / cycle.plan[0, PRODUCTIVITY] - 1.0)
            return
        for k in range(rows):
            weighed[k] = ahead[k] * emission[k] * inverse
        _weigh_table(small.tables[small.starts[t] :], width, rows, work)
        mass, survival, arrivals = small.filtered[t - 1], small.survival[t - 1], small.arrivals[t - 1]
        for n in range(width):
            # The sums become the scores of logit S and of λ.
            by_logit[n] = mass[n] * (by_logit[n] - arrivals[n] * by_arrivals[n] - n * survival[n] * ahead[n])
            by_arrivals[n] = mass[n] * (by_arrivals[n] - ahead[n])
        logit, inflow, head = 0.0, 0.0, 0.0
        for n in range(width):
            logit, inflow, head = logit + by_logit[n], inflow + by_arrivals[n], head + n * by_arrivals[n]
        for n in range(width if small.density_dependent else 1):
            size = float(n) if small.density_dependent else 1.0
            if small.density_dependent:
                logit, inflow, head = by_logit[n], by_arrivals[n], by_arrivals[n]
            set_vital(cycle, t - 1, size, scores, t)
            scores[t, 0], scores[t, 1] = head * scores[t, 0], logit
            scores[t, 2] *= head if cycle.per_capita else inflow
            credit_vital(cycle, t - 1, size, scores, t, gradient)


@bound_kernel
def small_likelihood(plan: Vector, gradient: Vector, small: Small) -> float:
    set_plan(plan, small.cycle)
    small.solved[0], widest = math.nan, 0
    for width in small.least_widths:
        widest = max(widest, width)
    for attempt in range(2):
        total = _forward(small, widest + 2 * WIDTH if attempt else 0)
        if not math.isnan(total):
            break
        if small.overflow:
            return log_density(small.overflow, plan, gradient)
    for i in range(plan.size):
        small.solved[i] = plan[i]
    if gradient.size and math.isfinite(total):
        _backward(small, gradient.reshape(small.cycle.plan.shape))
    return total


@bound_kernel
def draw_small(rng: Generator, plan: Vector, source: SmallPath) -> None:
    small, changed = source.small, False
    cycle, weights, last = small.cycle, small.work[0], small.widths.size - 1
    # More often than not, the sampler's last pass was at the point that it kept.
    for i in range(plan.size):
        changed |= plan[i] != small.solved[i]
    if changed:
        log_density(source.likelihood, plan, plan[:0])
    if math.isnan(small.solved[0]):
        record(source.overflow, rng, plan)
        return
    cycle.breeders[last] = pick(rng, small.filtered[last, : small.widths[last]])
    for t in range(last, 1, -1):
        after, width = cycle.breeders[t], small.widths[t - 1]
        row = small.tables[small.starts[t] + after * width :]
        for n in range(width):
            weights[n] = small.filtered[t - 1, n] * max(row[n], 0.0)
        before = cycle.breeders[t - 1] = pick(rng, weights[:width])
        survival, most = small.survival[t - 1, before], min(before, after)
        # Each entry is for one survivor fewer, and one arrival more.
        weights[0], factor = 1.0, small.arrivals[t - 1, before] * (1.0 - survival) / max(survival, 1e-300)
        for i in range(most):
            ratio = factor * (most - i) / ((before - most + i + 1) * (after - most + i + 1))
            weights[i + 1] = min(weights[i] * ratio, 1e300)
        cycle.arrivals[t] = after - most + pick(rng, weights[: most + 1])
    cycle.arrivals[1] = cycle.breeders[1]


def new_small(cycle: Cycle, density_dependent: bool, steady: bool, overflow: int) -> Small:
    years, states = cycle.counts.size, np.arange(MOST_STATES)
    emission, log_peaks = aligned(years, MOST_STATES), np.zeros(years)
    if steady:
        for t, count in enumerate(cycle.counts):
            with np.errstate(divide="ignore"):
                seen = count * np.log(states) if count > 0 else 0.0
            logs = np.zeros(MOST_STATES) if np.isnan(count) else seen - states - math.lgamma(count + 1)
            log_peaks[t], emission[t] = logs.max(), np.exp(logs - logs.max())
    level = np.fmax(cycle.start, cycle.counts)
    first_guess = level + (cycle.reach - 1.5) * np.sqrt(level) + 4  # the pass widens a year that needs more
    return Small(
        cycle,
        density_dependent,
        steady,
        WIDTH * np.ceil(first_guess / WIDTH).astype(np.int64),
        overflow,
        emission,
        log_peaks,
        solved=np.full(cycle.plan.size, np.nan),
        widths=np.zeros(years, np.int64),
        starts=np.zeros(years, np.int64),
        tables=aligned(years * MOST_STATES**2),
        filtered=aligned(years, MOST_STATES),
        smoothed=aligned(years, MOST_STATES),
        survival=aligned(years, MOST_STATES),
        arrivals=aligned(years, MOST_STATES),
        totals=np.zeros(years),
        vital=np.zeros((years, 3)),
        work=aligned(4, WIDTH * MOST_STATES),
    )
