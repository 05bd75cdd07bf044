"""The robust design's states given its parameters, drawn as counts, and all that is reported from them.

Animals whose next sighting is in the same period have the same future, whatever their past. So each
leg carries three counts (onsite, offsite, not yet entered) forward, and splits them by binomial draws.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels import robust_design as rd
from mcmc_engine.kernels.elementary import expit
from mcmc_engine.kernels.jit import Generator, Integers, Matrix, Vector, kernel, scalar_kernel

ON, OFF, NEW_ON, NEW_OFF = range(4)  # the census: the living, and the recruits among them
# The sheet's first axis. Sums over groups are taken of those before PENT.
ONSITE, ALIVE, RECRUITS, SUPERPOPULATION, ALL_ONSITE, ALL_ALIVE, PENT, PER_HEAD, MARKED_SHARE = range(9)
QUANTITIES = 9


class Report(NamedTuple):
    """All that may be reported is worked out in `numbers`, and `picks` chooses the model's variables."""

    seen: Integers  # under first capture, (n, 4): group, period, the sitting that misses, animals seen
    padded: Vector  # (groups,): M
    share_of: Integers  # (groups, T): the marked share that applies; empty without any
    share_shapes: Matrix  # (shares, 2): of its beta law; (share, 0) if it is known
    averaged: rd.Lists  # for each reported rate, the logits that it averages
    averaging: Vector  # their weights
    picks: Integers
    shares: Vector  # scratch from here on
    sheet: Matrix  # (QUANTITIES, groups + 1, T), ending with all groups together
    rates: Vector  # and after them the classes' shares
    numbers: Vector  # the memory of sheet and rates


class States(NamedTuple):
    data: rd.RobustData
    values: Vector
    census: Matrix  # (groups, T, 4)
    report: Report


class Exchange(NamedTuple):
    """The chain of the coupled model, beside the engine's own."""

    states: States  # with the coupled chain's census
    proposed: Matrix  # scratch for a census
    engine_position: Vector
    position: Vector
    values: Vector
    log_weight: Vector  # (1,); −inf before the first sweep


@kernel
def draw_binomial(rng: Generator, count: float, chosen: float, other: float) -> float:
    """How many of count take the first of two options with these weights."""
    if count == 0.0 or not chosen > 0.0:
        return 0.0
    if not other > 0.0:
        return count
    if count < 6.0:
        taken = 0.0
        for _ in range(int(count)):
            taken += rng.random() * (chosen + other) < chosen
        return taken
    return float(rng.binomial(int(count), chosen / (chosen + other)))


@scalar_kernel
def _split(rng: Generator, count: float, on: float, off: float, other: float) -> tuple[float, float]:
    if count == 0.0:
        return 0.0, 0.0
    onsite = draw_binomial(rng, count, on, off + other)
    return onsite, draw_binomial(rng, count - onsite, off, other)


@kernel
def _draw_nodes(rng: Generator, runs: rd.Runs, width: int, work: rd.Work) -> None:
    """Give each animal a node, and count each factor's animals at each node in `weight`."""
    terms, animals, below = work.run_terms, work.carried[0], work.carried[1]
    for run in range(runs.least_captures.size):
        for q in range(width):
            animals[q] = 0.0
        for i in range(runs.first_count[run], runs.first_count[run + 1]):
            count, total = runs.counts[i], 0.0
            for q in range(width):
                total += terms[run * width + q]
                below[q] = total
                terms[run * width + q] *= work.odds[q]
            if count < 2 * width:
                for _ in range(int(count)):
                    point, node = rng.random() * total, 0
                    for q in range(width - 1):
                        node += below[q] < point
                    animals[node] += 1.0
            else:
                for q in range(width - 1, 0, -1):
                    taken = draw_binomial(rng, count, below[q] - below[q - 1], below[q - 1])
                    animals[q] += taken
                    count -= taken
                animals[0] += count
        for item in range(runs.factors.first[run], runs.factors.first[run + 1]):
            for q in range(width):
                work.weight[runs.factors.items[item] * width + q] += animals[q]


@kernel
def _draw_paths(rng: Generator, legs: rd.Legs, width: int, work: rd.Work, census: Matrix) -> None:
    periods = census.shape[1]
    for leg in range(legs.table.shape[0]):
        group, earliest, end = legs.table[leg, 0], legs.table[leg, 1], legs.table[leg, 2]
        zero = legs.table[leg, 3] - earliest
        for q in range(width):
            onsite, offsite, outside = 0.0, 0.0, work.weight[(zero - 1) * width + q] if earliest < 0 else 0.0
            for t in range(earliest + 1, min(end + 1, periods)):
                onsite += work.weight[(zero + t - 1) * width + q] if t else 0.0
                if onsite + offsite + outside == 0.0:
                    continue
                survive, leave, stay, enter, arrive = rd.rates_into(work.moves, legs.course[group], t)
                after, dead = (zero + t) * width + q, 1.0 - survive if end == periods else 0.0
                on = work.onsite[rd.missed_factor(legs, group, t, end) * width + q] * work.onsite[after]
                off, out = work.offsite[after], (1.0 - enter) * work.outside[after]
                stayed, left = _split(rng, onsite, survive * (1.0 - leave) * on, survive * leave * off, dead)
                back, away = _split(rng, offsite, survive * (1.0 - stay) * on, survive * stay * off, dead)
                new_on, new_off = _split(rng, outside, enter * arrive * on, enter * (1.0 - arrive) * off, out)
                onsite, offsite = stayed + back + new_on, left + away + new_off
                outside -= new_on + new_off
                census[group, t, ON] += onsite
                census[group, t, OFF] += offsite
                census[group, t, NEW_ON] += new_on
                census[group, t, NEW_OFF] += new_off


@kernel
def _clear(numbers: Vector) -> None:
    for i in range(numbers.size):
        numbers[i] = 0.0


@kernel
def _draw_census(rng: Generator, values: Vector, data: rd.RobustData, census: Matrix) -> None:
    """Under full capture, where the strata are the groups."""
    work, pooled = data.work, data.pooled
    width = rd.set_factors(values, data)
    for i in range(pooled.factor_counts.size * width):
        work.weight[i] = pooled.factor_counts[i] if width == 1 else 0.0
    if width > 1:
        rd.set_runs(pooled.runs, width, work)
        _draw_nodes(rng, pooled.runs, width, work)
    _clear(census.ravel())
    _draw_paths(rng, pooled.legs, width, work, census)


@kernel
def _add_unseen(rng: Generator, states: States) -> None:
    """Each animal seen stands for a geometric number unseen, so the mean is Horvitz–Thompson's Σ 1 / p*."""
    data, seen = states.data, states.report.seen
    width = rd.set_sittings(states.values, data)
    for i in range(seen.shape[0]):
        chance = rd.chance_seen(
            data.pooled.legs.size + seen[i, 2], width, data.work.mass, data.work.log_factor
        )
        mean = rng.standard_gamma(float(seen[i, 3])) * max(1.0 - chance, 0.0) / chance
        unseen = float(rng.poisson(mean)) if mean < 1e15 else 1e15
        states.report.sheet[ONSITE, seen[i, 0], seen[i, 1]] += seen[i, 3] + unseen


@kernel
def _tabulate_census(census: Matrix, moves: Matrix, course: Integers, padded: Vector, sheet: Matrix) -> None:
    groups = census.shape[0]
    for group in range(groups):
        waiting = padded[group]
        for t in range(census.shape[1]):
            sheet[ONSITE, group, t] = census[group, t, ON]
            sheet[ALIVE, group, t] = census[group, t, ON] + census[group, t, OFF]
            sheet[RECRUITS, group, t] = census[group, t, NEW_ON] + census[group, t, NEW_OFF]
            sheet[SUPERPOPULATION, group, 0] += sheet[RECRUITS, group, t]
            sheet[PENT, group, t] = waiting * moves[course[group], t, rd.ENTRY]
            sheet[PENT, groups, t] += sheet[PENT, group, t]
            waiting -= sheet[PENT, group, t]


@kernel
def _finish_sheet(rng: Generator, report: Report) -> None:
    sheet, groups, periods = report.sheet, report.sheet.shape[1] - 1, report.sheet.shape[2]
    for i in range(report.shares.size):
        a, b = report.share_shapes[i, 0], report.share_shapes[i, 1]
        report.shares[i] = rng.beta(a, b) if b > 0.0 else a
    for group in range(groups):
        for t in range(periods):
            if report.shares.size:
                share = sheet[MARKED_SHARE, group, t] = report.shares[report.share_of[group, t]]
                sheet[ALL_ONSITE, group, t] = sheet[ONSITE, group, t] / share
                sheet[ALL_ALIVE, group, t] = sheet[ALIVE, group, t] / share
            for quantity in range(PENT):
                sheet[quantity, groups, t] += sheet[quantity, group, t]
    for group in range(groups + 1):
        entering = 0.0
        for t in range(periods):
            entering += sheet[PENT, group, t]
        for t in range(periods):
            sheet[PENT, group, t] /= entering
        for t in range(1, periods):
            alive = sheet[ALIVE, group, t - 1]
            sheet[PER_HEAD, group, t] = sheet[RECRUITS, group, t] / alive if alive else math.nan


@kernel
def record_states(rng: Generator, out: Vector, states: States) -> None:
    data, report, values = states.data, states.report, states.values
    _clear(report.numbers)
    if data.dynamics.rule == rd.FIRST_CAPTURE:
        _add_unseen(rng, states)
    else:
        if data.dynamics.rule == rd.ONE_STEP_BACK:
            rd.set_moves(values, data.dynamics, data.work.moves)
        else:
            _draw_census(rng, values, data, states.census)
        _tabulate_census(states.census, data.work.moves, data.pooled.legs.course, report.padded, report.sheet)
    _finish_sheet(rng, report)
    averaged, rest = report.averaged, 1.0
    count = averaged.first.size - 1
    for i in range(count):
        logit = 0.0
        for item in range(averaged.first[i], averaged.first[i + 1]):
            logit += report.averaging[item] * values[averaged.items[item]]
        report.rates[i] = expit(logit) if averaged.first[i + 1] > averaged.first[i] else 0.0
    for i in range(count, report.rates.size):
        report.rates[i] = rest * (
            values[data.nodes.splits.start + i - count] if i + 1 < report.rates.size else 1.0
        )
        rest -= report.rates[i]
    for i in range(report.picks.size):
        out[i] = report.numbers[report.picks[i]]


@kernel
def log_coupling(census: Matrix, moves: Matrix, course: Integers) -> float:
    """The log ratio of the paths' probability with the realised share onsite to that with the expected."""
    total = 0.0
    for group in range(census.shape[0]):
        for t in range(1, census.shape[1]):
            _, leave, stay, _, expected = rd.rates_into(moves, course[group], t)
            on, off = census[group, t - 1, ON], census[group, t - 1, OFF]
            share = on / (on + off) if on + off else (1.0 - stay) / (1.0 - stay + leave)
            realised = share * (1.0 - leave) + (1.0 - share) * (1.0 - stay)
            if census[group, t, NEW_ON]:
                total += census[group, t, NEW_ON] * math.log(realised / expected)
            if census[group, t, NEW_OFF]:
                total += census[group, t, NEW_OFF] * math.log((1.0 - realised) / (1.0 - expected))
    return total


@kernel
def exchange(rng: Generator, tuning: int, chain: Exchange) -> None:
    """One step back: offer the coupled chain the engine's parameters, with paths drawn for them.

    The engine's chain targets the model with the expected share. Swapping two chains is a
    Metropolis–Hastings move on their joint law, whose ratio is that of the two couplings.
    """
    states, values = chain.states, chain.states.values
    _draw_census(rng, values, states.data, chain.proposed)
    log_weight = log_coupling(chain.proposed, states.data.work.moves, states.data.pooled.legs.course)
    first = chain.log_weight[0] == -math.inf
    if first or log_weight - chain.log_weight[0] > -rng.standard_exponential():
        for i in range(chain.position.size):
            held = chain.engine_position[i] if first else chain.position[i]
            chain.position[i], chain.engine_position[i] = chain.engine_position[i], held
        for i in range(values.size):
            chain.values[i] = values[i]
        census, proposed = states.census.ravel(), chain.proposed.ravel()
        for i in range(census.size):
            census[i] = proposed[i]
        chain.log_weight[0] = log_weight
    for i in range(values.size):
        values[i] = chain.values[i]
