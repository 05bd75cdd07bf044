"""The robust design's states given its parameters, drawn as counts.

Animals whose next sighting is in the same period have the same future, whatever their past. So each
segment carries three counts (onsite, offsite, not yet entered) forward, and splits them by binomial draws.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.captures.draws import draw_binomial
from mcmc_engine.kernels.compiler.jit import (
    Generator,
    Integers,
    Matrix,
    Vector,
    bound_kernel,
    inner_kernel,
    scalar_kernel,
)
from mcmc_engine.kernels.numerics import products
from mcmc_engine.kernels.robust_design import data as rd
from mcmc_engine.kernels.robust_design.detection import set_runs
from mcmc_engine.kernels.robust_design.likelihood import set_factors

ON, OFF, NEW_ON, NEW_OFF = range(4)  # the occupants: the living, and the recruits among them


class Coupling(NamedTuple):
    data: rd.RobustData
    values: Vector
    occupants: Matrix  # scratch


@scalar_kernel
def _split(rng: Generator, count: float, on: float, off: float, other: float) -> tuple[float, float]:
    if count == 0.0:
        return 0.0, 0.0
    onsite = draw_binomial(rng, count, on, off + other)
    return onsite, draw_binomial(rng, count - onsite, off, other)


@inner_kernel
def _draw_nodes(rng: Generator, runs: rd.Runs, width: int, work: rd.Work) -> None:
    """Give each animal a node, and count each factor's animals at each node in `weight`."""
    terms, powers, animals, below = work.run_terms, work.powers, work.carried[0], work.carried[1]
    for run in range(runs.least_captures.size):
        here = rd.offset(run, width)
        for q in range(width):
            animals[q] = 0.0
        for i in range(runs.first_count[run], runs.first_count[run + 1]):
            count, total = runs.counts[i], 0.0
            for q in rd.across(0, width if count else 0):
                total += terms[here + q] * powers[rd.offset(i - runs.first_count[run], width) + q]
                below[q] = total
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
        for q in rd.across(0, width):
            terms[here + q] = animals[q]
    rd.sum_rows(runs.holders, products.at(terms, 0), width, products.at(work.weight, 0))


@inner_kernel
def _draw_paths(rng: Generator, segments: rd.Segments, width: int, work: rd.Work, occupants: Matrix) -> None:
    periods = occupants.shape[1]
    for segment in range(segments.table.shape[0]):
        group, earliest, end = (
            segments.table[segment, 0],
            segments.table[segment, 1],
            segments.table[segment, 2],
        )
        zero = segments.table[segment, 3] - earliest
        for q in range(width):
            onsite, offsite, outside = 0.0, 0.0, work.weight[(zero - 1) * width + q] if earliest < 0 else 0.0
            for t in range(earliest + 1, min(end + 1, periods)):
                onsite += work.weight[(zero + t - 1) * width + q] if t else 0.0
                if onsite + offsite + outside == 0.0:
                    continue
                survive, leave, stay, enter, arrive = rd.rates_into(work.moves, segments.course[group], t)
                after, dead = (zero + t) * width + q, 1.0 - survive if end == periods else 0.0
                on = work.onsite[rd.missed_factor(segments, group, t, end) * width + q] * work.onsite[after]
                off, out = work.offsite[after], (1.0 - enter) * work.outside[after]
                stayed, left = _split(rng, onsite, survive * (1.0 - leave) * on, survive * leave * off, dead)
                back, away = _split(rng, offsite, survive * (1.0 - stay) * on, survive * stay * off, dead)
                new_on, new_off = _split(rng, outside, enter * arrive * on, enter * (1.0 - arrive) * off, out)
                onsite, offsite = stayed + back + new_on, left + away + new_off
                outside -= new_on + new_off
                occupants[group, t, ON] += onsite
                occupants[group, t, OFF] += offsite
                occupants[group, t, NEW_ON] += new_on
                occupants[group, t, NEW_OFF] += new_off


@inner_kernel
def draw_occupants(rng: Generator, values: Vector, data: rd.RobustData, occupants: Matrix) -> None:
    """Under full capture, where the strata are the groups."""
    work, pooled = data.work, data.pooled
    width = set_factors(values, data)
    if width == 1:
        for i in range(pooled.factor_counts.size):
            work.weight[i] = pooled.factor_counts[i]
    else:
        set_runs(pooled.runs, width, work)
        _draw_nodes(rng, pooled.runs, width, work)
    rd.clear(occupants)
    _draw_paths(rng, pooled.segments, width, work, occupants)


@inner_kernel
def log_coupling(occupants: Matrix, moves: Matrix, course: Integers) -> float:
    """The log ratio of the paths' probability with the realised share onsite to that with the expected."""
    total = 0.0
    for group in range(occupants.shape[0]):
        for t in range(1, occupants.shape[1]):
            _, leave, stay, _, expected = rd.rates_into(moves, course[group], t)
            on, off = occupants[group, t - 1, ON], occupants[group, t - 1, OFF]
            share = on / (on + off) if on + off else (1.0 - stay) / (1.0 - stay + leave)
            realised = share * (1.0 - leave) + (1.0 - share) * (1.0 - stay)
            if occupants[group, t, NEW_ON]:
                total += occupants[group, t, NEW_ON] * math.log(realised / expected)
            if occupants[group, t, NEW_OFF]:
                total += occupants[group, t, NEW_OFF] * math.log((1.0 - realised) / (1.0 - expected))
    return total


@bound_kernel
def offer_occupants(rng: Generator, out: Vector, coupling: Coupling) -> None:
    """For the exchange chain of one step back, whose surrogate has the expected share onsite."""
    data, occupants = coupling.data, coupling.occupants
    draw_occupants(rng, coupling.values, data, occupants)
    out[0] = log_coupling(occupants, data.work.moves, data.pooled.segments.course)
    for i in range(occupants.size):
        out[1 + i] = occupants.flat[i]
