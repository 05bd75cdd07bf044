"""The sum over N by generating functions, whose cost depends on the counts and not on N.

Under linear dynamics animals act independently (Winner and Sheldon 2016). The chance of the counts from
period t on, given N_t = N, is then u^N times a polynomial whose degree is the sum of those counts:

    β(N) = u^N Σ b_k e_k(N),    e_k(N) = N(N − 1)…(N − k + 1) / μ^k.

u is the chance that neither an animal nor its descendants are ever seen. Term k stands for k "marked"
animals, which are. μ is a guess at the unmarked, which keeps b near the posterior of k.
All rests on

    N e_k = k e_k + μ e_k+1,

so nothing is ever subtracted. A count y multiplies β by (N − i) / (i + 1) for each i < y. A step back from N
to M splits k into s survivors and n recruits:

    β(M) = F^M G Σ b_s+n C(s + n, n) a^s M(M − 1)…(M − s + 1) (ιu + γuM)^n / μ^(s+n),

with F = (1 − ω + ωu) exp(−γ(1 − u)), G = exp(−ι(1 − u)) and a = ωu / (1 − ω + ωu), for survival ω, inflow ι
and γ recruits a head. Horner's rule in n sums that. Eight sites go side by side.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Array, Integers, Matrix, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.compiler.simd import (
    WIDTH,
    Lanes,
    flattened,
    if_less,
    lane_sum,
    load,
    max_of,
    splat,
    store,
)
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.numerics.elementary import exp, expit, log, one_minus_exp, softplus

MOST_MARKED = 300  # a site's counts in all; the scaled factorials then stay far inside a float's range

# Planes of Lineages.numbers, by period: u, 1 − u, μ, a for the step into it, and the chance of being missed.
UNSEEN, SEEN, SCALE, STAYING, _MISSED = range(5)
# b is divided by _DIVISOR for each of the _COUNTED animals, and then by its _TOTAL.
_DIVISOR, _COUNTED, _TOTAL = range(5, 8)
NUMBER_PLANES = 8
# Planes of Lineages.coefficients: b with the period's own counts, and without them.
WITH_COUNTS, WITHOUT_COUNTS = range(2)
# Planes of Lineages.spare. The last two are the factors of `set_factors`.
FILTER, PULLED, BY_MARKED, BY_SURVIVORS = range(4)
SPARE_PLANES = 4

_LEAST_SCALE = 1e-3
SMALLEST, LARGEST = 1e-250, 1e250


class Lineages(NamedTuple):
    batches: c.Batches
    cursor: Integers  # of Choices
    # The counts as in Batches, but 0 for a site that has too many, and by row each site's sum from there on.
    counts: Matrix
    later_counts: Matrix  # (rows, 8)
    log_factorials: Matrix  # (batches, 8): Σ log y!
    numbers: Array  # (NUMBER_PLANES, rows of the longest batch, 8)
    coefficients: Array  # (2, rows of the longest batch × depth, 8)
    spare: Array  # (SPARE_PLANES, depth, 8)
    logs: Matrix  # (2, 8): the log of all that has been divided out of b; and scratch


@scalar_kernel
def degree_of(data: Lineages, first: int, t: int, rows: int) -> int:
    """Of β in period t with its counts, for the site that has most; 0 past the last."""
    return int(max_of(load(data.later_counts, first + t))) if t < rows else 0


@inner_kernel
def _set_chances(logs: Vector, chances: Vector, complements: Vector, size: int) -> None:
    for i in range(size):
        chance = exp(logs[i])
        chances[i], complements[i] = chance, one_minus_exp(logs[i], chance)


@inner_kernel
def _set_numbers(data: Lineages, first: int, rows: int) -> None:
    """u and 1 − u each come from sums of positive terms, so both keep their digits."""
    batches, numbers, spare = data.batches, data.numbers, data.spare
    rates, cells, r = batches.rates, batches.cells, batches.shape[0]
    log_missed = flattened(cells[c.LOG_MISSED, first:])
    _set_chances(log_missed, flattened(numbers[_MISSED]), flattened(numbers[SEEN]), rows * WIDTH)
    unseen, seen, log_total = splat(1.0), splat(0.0), splat(0.0)
    for t in range(rows - 1, -1, -1):
        row, missed = first + t, load(numbers, (_MISSED, t))
        unseen, seen = missed * unseen, load(numbers, (SEEN, t)) + missed * seen
        store(numbers, (UNSEEN, t), unseen)
        store(numbers, (SEEN, t), seen)
        if t == 0:
            break
        survival = load(rates, (c.SURVIVAL, row))
        itself_unseen = 1.0 - survival + survival * unseen
        store(numbers, (STAYING, t), survival * unseen / itself_unseen)
        log_total -= load(rates, (c.INFLOW, row)) * seen
        store(spare, (0, 0), 0.0 - load(rates, (c.PER_HEAD, row)) * seen)
        unseen, seen = itself_unseen, survival * seen
        if batches.form == c.LINEAR:  # its young may be seen too
            _set_chances(spare[0, 0], spare[1, 0], spare[2, 0], spare.shape[2])
            unseen, seen = unseen * load(spare, (1, 0)), seen + unseen * load(spare, (2, 0))
    store(data.logs, 0, log_total)
    animals = load(rates, (c.INFLOW, first))
    if batches.initial == c.NEGATIVE_BINOMIAL:
        animals *= (r + 0.5 * load(data.later_counts, first)) / (r + animals * seen)
    for t in range(rows):
        row = first + t
        if t > 0:
            growth = load(rates, (c.SURVIVAL, row)) + load(rates, (c.PER_HEAD, row))
            animals = growth * animals + load(rates, (c.INFLOW, row))
        store(numbers, (SCALE, t), animals * load(numbers, (UNSEEN, t)) + _LEAST_SCALE)
        animals = animals * load(numbers, (_MISSED, t)) + load(cells, (c.LEAST, row))


@scalar_kernel
def count_factors(count: Lanes, i: int, scale: Lanes, divisor: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """(N − i) / divisor takes b_k to (same + slope × max(k − i, 0)) b_k + lower b_k−1, where i < count."""
    slope = if_less(i, count, 1.0 / divisor, 0.0)
    return if_less(i, count, 0.0, 1.0), slope, slope * scale


@scalar_kernel
def divisor_of(data: Lineages, row: int, t: int) -> Lanes:
    """Large enough that no factor (N − i) makes b grow."""
    return load(data.numbers, (SCALE, t)) + load(data.later_counts, row) + 1.0


@inner_kernel
def _multiply_by_counts(data: Lineages, row: int, t: int, degree: int, most: int, b: Matrix) -> bool:
    """Take b from `degree` to `most`, with a sum of 1. False if that left the range of a float."""
    scale, divisor = load(data.numbers, (SCALE, t)), divisor_of(data, row, t)
    for k in range(degree + 1, most + 1):
        store(b, k, 0.0)
    counted = splat(0.0)
    for visit in range(data.batches.first_count[row], data.batches.first_count[row + 1]):
        count = load(data.counts, visit)
        counted += count
        for i in range(int(max_of(count))):
            same, slope, lower = count_factors(count, i, scale, divisor)
            degree, below = min(degree + 1, most), splat(0.0)
            for k in range(degree + 1):
                old = load(b, k)
                store(b, k, (same + slope * max(k - i, 0)) * old + lower * below)
                below = old
    total = splat(0.0)
    for k in range(most + 1):
        total += load(b, k)
    if not is_in_range(total):
        return False
    inverse = 1.0 / total
    for k in range(most + 1):
        store(b, k, load(b, k) * inverse)
    store(data.numbers, (_DIVISOR, t), divisor)
    store(data.numbers, (_COUNTED, t), counted)
    store(data.numbers, (_TOTAL, t), total)
    return True


@scalar_kernel
def is_in_range(lanes: Lanes) -> bool:
    return lane_sum(if_less(SMALLEST, lanes, if_less(lanes, LARGEST, 0.0, 1.0), 1.0)) == 0.0


@inner_kernel
def _add_logs(numbers: Array, rows: int, logs: Matrix) -> None:
    totals, counted = flattened(numbers[_TOTAL]), flattened(numbers[_COUNTED])
    divisors = flattened(numbers[_DIVISOR])
    for i in range(rows * WIDTH):
        totals[i] = log(totals[i]) + counted[i] * log(divisors[i])
    for t in range(rows):
        store(logs, 0, load(logs, 0) + load(numbers, (_TOTAL, t)))


@scalar_kernel
def factorial_scale(degree: int) -> float:
    """κ, for which k! / κ^k stays nearest to 1 up to this degree."""
    return 1.0 + degree / math.e


@inner_kernel
def set_factors(data: Lineages, row: int, t: int, degree: int, b: Matrix) -> tuple[Lanes, Lanes, Lanes]:
    """For the step into period t, fill b_k k! / κ^k and (aκ μ' / μ)^s / s!, where μ' is the period before's.

    Return what (ιu + γuM) / μ does: it takes v_j to (constant + slope × j) v_j + lower v_j−1.
    """
    numbers, spare, kappa = data.numbers, data.spare, factorial_scale(degree)
    scale, earlier_scale = load(numbers, (SCALE, t)), load(numbers, (SCALE, t - 1))
    ratio, power, factorial = load(numbers, (STAYING, t)) * earlier_scale / scale * kappa, splat(1.0), 1.0
    for k in range(degree + 1):
        store(spare, (BY_MARKED, k), load(b, k) * factorial)
        store(spare, (BY_SURVIVORS, k), power)
        factorial *= (k + 1) / kappa
        power *= ratio * (1.0 / (k + 1))
    store(spare, (BY_MARKED, degree + 1), 0.0)
    unseen = load(numbers, (UNSEEN, t)) / scale
    slope = load(data.batches.rates, (c.PER_HEAD, row)) * unseen
    return load(data.batches.rates, (c.INFLOW, row)) * unseen, slope, slope * earlier_scale


@inner_kernel
def _step_back(data: Lineages, row: int, t: int, degree: int, b: Matrix, out: Matrix) -> None:
    constant, slope, lower = set_factors(data, row, t, degree, b)
    by_marked, by_survivors, kappa = data.spare[BY_MARKED], data.spare[BY_SURVIVORS], factorial_scale(degree)
    for n in range(degree, -1, -1):
        factor, below = kappa / (n + 1), splat(0.0)
        same, rise, carried = constant * factor, slope * factor, lower * factor
        store(out, degree - n, 0.0)
        for j in range(degree - n + 1):
            old = load(out, j)
            store(out, j, same * old + (carried * below + load(by_marked, j + n) * load(by_survivors, j)))
            same, below = same + rise, old


@scalar_kernel
def depth_of(data: Lineages) -> int:
    return data.spare.shape[1]


@inner_kernel
def sum_backward(data: Lineages, first: int, rows: int) -> bool:
    """Fill the numbers and the coefficients of each period. False if they left the range of a float."""
    _set_numbers(data, first, rows)
    depth = depth_of(data)
    store(data.coefficients, (WITHOUT_COUNTS, (rows - 1) * depth), 1.0)
    for t in range(rows - 1, -1, -1):
        later, degree = degree_of(data, first, t + 1, rows), degree_of(data, first, t, rows)
        b = data.coefficients[WITH_COUNTS, t * depth :]
        for k in range(later + 1):
            store(b, k, load(data.coefficients, (WITHOUT_COUNTS, t * depth + k)))
        if not _multiply_by_counts(data, first + t, t, later, degree, b):
            return False
        if t > 0:
            _step_back(data, first + t, t, degree, b, data.coefficients[WITHOUT_COUNTS, (t - 1) * depth :])
    _add_logs(data.numbers, rows, data.logs)
    return True


@scalar_kernel
def unmarked_odds(data: Lineages, first: int) -> Lanes:
    """Given k, the first period's unmarked have the mean of this, times r + k if negative binomial."""
    rate = load(data.batches.rates, (c.INFLOW, first))
    unseen = rate * load(data.numbers, (UNSEEN, 0))
    if data.batches.initial == c.NEGATIVE_BINOMIAL:
        return unseen / (data.batches.shape[0] + rate * load(data.numbers, (SEEN, 0)))
    return unseen


@inner_kernel
def fill_start(data: Lineages, first: int, degree: int, out: Matrix) -> Lanes:
    """E[u^N e_k(N)] over E[u^N] in the first period, but for structural zeros. Return its product with b."""
    ratio, term, total = unmarked_odds(data, first) / load(data.numbers, (SCALE, 0)), splat(1.0), splat(0.0)
    is_dispersed, r = data.batches.initial == c.NEGATIVE_BINOMIAL, data.batches.shape[0]
    for k in range(degree + 1):
        store(out, k, term)
        total += term * load(data.coefficients, (WITH_COUNTS, k))
        # Past a site's own degree the terms count for nothing, and would overflow.
        term *= if_less(k, load(data.later_counts, first), ratio * (r + k if is_dispersed else 1.0), 0.0)
    return total


@inner_kernel
def finish_start(data: Lineages, first: int, total: Lanes) -> None:
    """Fill each site's TERM and STRUCTURAL, given what `fill_start` returned."""
    batches, cells, shape = data.batches, data.batches.cells, data.batches.shape[0]
    store(data.logs, 1, total)
    for lane in range(WIDTH):
        exposed = batches.rates[c.INFLOW, first, lane] * data.numbers[SEEN, 0, lane]
        if batches.initial == c.NEGATIVE_BINOMIAL:
            exposed = shape * math.log1p(exposed / shape)
        term, structural = math.log(data.logs[1, lane]) - exposed, 0.0
        if batches.initial == c.ZERO_INFLATED and shape > 0.0:
            term += math.log1p(-shape)
            if data.coefficients[WITH_COUNTS, 0, lane] > 0.0:
                log_odds = math.log(shape) + math.log(data.coefficients[WITH_COUNTS, 0, lane]) - term
                term, structural = term + softplus(log_odds), expit(log_odds)
        cells[c.TERM, first, lane] = (
            term + data.logs[0, lane] - data.log_factorials[data.cursor[c.BATCH], lane]
        )
        cells[c.STRUCTURAL, first, lane] = structural


@inner_kernel
def pull_counts(data: Lineages, row: int, t: int, degree: int, g: Matrix) -> None:
    """The transpose of multiplying by a period's counts, in place and up to a factor."""
    scale, divisor = load(data.numbers, (SCALE, t)), divisor_of(data, row, t)
    store(g, degree + 1, 0.0)
    for visit in range(data.batches.first_count[row + 1] - 1, data.batches.first_count[row] - 1, -1):
        count = load(data.counts, visit)
        for i in range(int(max_of(count)) - 1, -1, -1):
            same, slope, lower = count_factors(count, i, scale, divisor)
            for k in range(degree + 1):
                store(g, k, (same + slope * max(k - i, 0)) * load(g, k) + lower * load(g, k + 1))
