"""First captures in an open population (Schwarz and Arnason 1996), given that an animal is ever caught.

A share b_t of the superpopulation enters at period t. The share that is present and not yet caught is

    u_0 = b_0,    u_{t+1} = u_t (1 − p_t) φ_t + b_{t+1},

so an animal is first caught at t with chance u_t p_t, and ever caught with P = Σ u_t p_t. The likelihood is
Π (u_t p_t / P)^n_t. Given P, the animals never caught are negative binomial, which is their posterior under
the prior 1 / N. The entries and deaths of all animals are then drawn as counts, by binomial splits.
"""

from typing import NamedTuple

from mcmc_engine.kernels.captures.chances import Chances, Indices, pull_back_chances, set_chances
from mcmc_engine.kernels.captures.draws import draw_binomial, draw_unseen, summarise_entry
from mcmc_engine.kernels.compiler.jit import (
    Array,
    Generator,
    Integers,
    Matrix,
    Vector,
    bound_kernel,
    inner_kernel,
)
from mcmc_engine.kernels.numerics.elementary import exp, log
from mcmc_engine.kernels.posterior.spans import Span

SURVIVAL, DETECTION, ENTRY, GROUP = range(4)  # a stratum's columns: its profile for each rate, and its group
ABUNDANCE, RECRUITS, SUPERPOPULATION, PENT, PER_HEAD = range(5)  # the first axis of what is drawn
QUANTITIES = 5


class EntryData(NamedTuple):
    strata: Indices  # (strata, 4)
    first_caught: Matrix  # (strata, periods): animals
    survival: Chances  # by interval
    detection: Chances  # by period
    entry: Span  # log b_t / b_0
    entry_rows: Indices  # (profiles, intervals)
    entering: Vector  # b; scratch from here on
    uncaught: Vector  # u
    log_first: Matrix  # (strata, periods): log u p / P, where any animal was first caught


class Superpopulation(NamedTuple):
    data: EntryData
    values: Vector
    last_released: Matrix  # (strata, periods): animals that were never caught again
    known_alive: Matrix  # (groups, periods): animals after their first capture, up to their last
    picks: Integers  # of the numbers, for the model's variables
    scratch: Matrix  # (2, periods)
    sheet: Array  # (QUANTITIES, groups + 1, periods), ending with all groups together
    numbers: Vector  # the sheet's memory


@inner_kernel
def _set_uncaught(values: Vector, data: EntryData, i: int) -> float:
    """Fill b and u for stratum i, and return P."""
    strata, entering, uncaught = data.strata, data.entering, data.uncaught
    entering[0], total = 1.0, 1.0
    for t in range(1, entering.size):
        entering[t] = exp(values[data.entry.start + data.entry_rows[strata[i, ENTRY], t - 1]])
        total += entering[t]
    caught, staying = 0.0, 0.0
    for t in range(entering.size):
        entering[t] /= total
        uncaught[t] = staying + entering[t]
        row = data.detection.rows[strata[i, DETECTION], t, 0]
        caught += uncaught[t] * data.detection.success[row]
        if t + 1 < entering.size:
            survives = data.survival.success[data.survival.rows[strata[i, SURVIVAL], t, 0]]
            staying = uncaught[t] * data.detection.failure[row] * survives
    return caught


@bound_kernel
def log_likelihood(values: Vector, gradient: Vector, data: EntryData) -> float:
    survival, detection, strata, uncaught = data.survival, data.detection, data.strata, data.uncaught
    set_chances(values, survival)
    set_chances(values, detection)
    total, periods = 0.0, uncaught.size
    for i in range(strata.shape[0]):
        caught, animals = _set_uncaught(values, data, i), 0.0
        for t in range(periods):
            if data.first_caught[i, t] > 0.0:
                first = uncaught[t] * detection.success[detection.rows[strata[i, DETECTION], t, 0]]
                data.log_first[i, t] = log(first / caught)
                total += data.first_caught[i, t] * data.log_first[i, t]
                animals += data.first_caught[i, t]
        if not gradient.size:
            continue
        # The likelihood is the same for any multiple of b, so the sum that b was divided by adds nothing.
        by_uncaught = 0.0
        for t in range(periods - 1, -1, -1):
            row, by_first = detection.rows[strata[i, DETECTION], t, 0], -animals / caught
            if data.first_caught[i, t] > 0.0:
                by_first += data.first_caught[i, t] / (uncaught[t] * detection.success[row])
            by_missed = 0.0
            if t + 1 < periods:
                interval = survival.rows[strata[i, SURVIVAL], t, 0]
                survival.by_success[interval] += by_uncaught * uncaught[t] * detection.failure[row]
                by_missed = by_uncaught * survival.success[interval]
            detection.by_success[row] += (by_first - by_missed) * uncaught[t]
            by_uncaught = by_first * detection.success[row] + by_missed * detection.failure[row]
            if t > 0:
                slot = data.entry.start + data.entry_rows[strata[i, ENTRY], t - 1]
                gradient[slot] += by_uncaught * data.entering[t]
    if gradient.size:
        pull_back_chances(values, gradient, survival)
        pull_back_chances(values, gradient, detection)
    return total


@inner_kernel
def _draw_stratum(rng: Generator, states: Superpopulation, i: int) -> None:
    """Add the animals of stratum i to the sheet, but for those known to be alive."""
    data, sheet = states.data, states.sheet
    survival, detection, strata, periods = data.survival, data.detection, data.strata, data.uncaught.size
    caught, group, animals = _set_uncaught(states.values, data, i), strata[i, GROUP], 0.0
    # The chance of being last present at t and never caught, and its sum over the periods before.
    last_present, left_before = states.scratch[0], states.scratch[1]
    for t in range(periods):
        dies = survival.failure[survival.rows[strata[i, SURVIVAL], t, 0]] if t + 1 < periods else 1.0
        missed = detection.failure[detection.rows[strata[i, DETECTION], t, 0]]
        last_present[t] = data.uncaught[t] * missed * dies
        left_before[t] = left_before[t - 1] + last_present[t - 1] if t else 0.0
        animals += data.first_caught[i, t]
    unseen, unmarked = draw_unseen(rng, animals, caught), 0.0
    sheet[SUPERPOPULATION, group, 0] += animals + unseen
    for t in range(periods - 1, -1, -1):
        leaving = draw_binomial(rng, unseen, last_present[t], left_before[t])
        unmarked += data.first_caught[i, t] + leaving
        recruits = draw_binomial(rng, unmarked, data.entering[t], data.uncaught[t] - data.entering[t])
        sheet[ABUNDANCE, group, t] += unmarked
        sheet[RECRUITS, group, t] += recruits
        sheet[PENT, group, t] += data.entering[t] * animals / caught
        unseen, unmarked = unseen - leaving, unmarked - recruits
    # The two ways for an animal alive at t never to be caught again, which sum to χ.
    dying, living, never_again = states.scratch[0], states.scratch[1], 1.0
    for t in range(periods - 2, -1, -1):
        interval = survival.rows[strata[i, SURVIVAL], t, 0]
        missed = detection.failure[detection.rows[strata[i, DETECTION], t + 1, 0]]
        dying[t], living[t] = survival.failure[interval], survival.success[interval] * missed * never_again
        never_again = dying[t] + living[t]
    marked = 0.0
    for t in range(periods - 1):
        marked = draw_binomial(rng, marked + states.last_released[i, t], living[t], dying[t])
        sheet[ABUNDANCE, group, t + 1] += marked


@bound_kernel
def record_population(rng: Generator, out: Vector, states: Superpopulation) -> None:
    data, sheet = states.data, states.sheet
    groups, periods = states.known_alive.shape
    set_chances(states.values, data.survival)
    set_chances(states.values, data.detection)
    for k in range(states.numbers.size):
        states.numbers[k] = 0.0
    for i in range(data.strata.shape[0]):
        _draw_stratum(rng, states, i)
    for group in range(groups):
        for t in range(periods):
            sheet[ABUNDANCE, group, t] += states.known_alive[group, t]
            for quantity in range(PER_HEAD):
                sheet[quantity, groups, t] += sheet[quantity, group, t]
    summarise_entry(sheet[PENT], sheet[RECRUITS], sheet[ABUNDANCE], sheet[PER_HEAD])
    for k in range(states.picks.size):
        out[k] = states.numbers[states.picks[k]]
