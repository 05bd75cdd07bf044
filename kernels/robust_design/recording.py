"""All that a draw reports: abundance, recruitment, the whole population, and rates on their own scale."""

from typing import NamedTuple

from mcmc_engine.kernels.captures.draws import draw_unseen, summarise_entry
from mcmc_engine.kernels.captures.nodes import write_class_shares
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.numerics.elementary import expit
from mcmc_engine.kernels.robust_design import data as rd
from mcmc_engine.kernels.robust_design.detection import chance_seen, set_exposures
from mcmc_engine.kernels.robust_design.movement import set_moves
from mcmc_engine.kernels.robust_design.states import NEW_OFF, NEW_ON, OFF, ON, draw_occupants

# The sheet's first axis. Sums over groups are taken of those before PENT.
ONSITE, ALIVE, RECRUITS, SUPERPOPULATION, ALL_ONSITE, ALL_ALIVE, PENT, PER_HEAD, MARKED_SHARE = range(9)
QUANTITIES = 9


class Report(NamedTuple):
    """All that may be reported is worked out in `numbers`, and `picks` chooses the model's variables."""

    seen: Integers  # under first capture, (n, 4): group, period, the exposure that misses, animals seen
    padded: Vector  # (groups,): M
    share_of: Integers  # (groups, T): the marked share that applies; empty without any
    share_shapes: Matrix  # (shares, 2): of its beta distribution; (share, 0) if it is known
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
    occupants: Matrix  # (groups, T, 4)
    report: Report


@inner_kernel
def _add_unseen(rng: Generator, states: States) -> None:
    """Each animal seen stands for a geometric number unseen, so the mean is Horvitz–Thompson's Σ 1 / p*."""
    data, seen = states.data, states.report.seen
    width = set_exposures(states.values, data)
    for i in range(seen.shape[0]):
        chance = chance_seen(
            data.pooled.segments.size + seen[i, 2], width, data.work.mass, data.work.log_factor
        )
        unseen = draw_unseen(rng, float(seen[i, 3]), chance)
        states.report.sheet[ONSITE, seen[i, 0], seen[i, 1]] += seen[i, 3] + unseen


@inner_kernel
def _tabulate_occupants(
    occupants: Matrix, moves: Matrix, course: Integers, padded: Vector, sheet: Matrix
) -> None:
    groups = occupants.shape[0]
    for group in range(groups):
        waiting = padded[group]
        for t in range(occupants.shape[1]):
            sheet[ONSITE, group, t] = occupants[group, t, ON]
            sheet[ALIVE, group, t] = occupants[group, t, ON] + occupants[group, t, OFF]
            sheet[RECRUITS, group, t] = occupants[group, t, NEW_ON] + occupants[group, t, NEW_OFF]
            sheet[SUPERPOPULATION, group, 0] += sheet[RECRUITS, group, t]
            sheet[PENT, group, t] = waiting * moves[course[group], t, rd.ENTRY]
            sheet[PENT, groups, t] += sheet[PENT, group, t]
            waiting -= sheet[PENT, group, t]


@inner_kernel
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
    summarise_entry(sheet[PENT], sheet[RECRUITS], sheet[ALIVE], sheet[PER_HEAD])


@bound_kernel
def record_states(rng: Generator, out: Vector, states: States) -> None:
    data, report, values = states.data, states.report, states.values
    rd.clear(report.numbers)
    if data.dynamics.rule == rd.FIRST_CAPTURE:
        _add_unseen(rng, states)
    else:
        if data.dynamics.rule == rd.ONE_STEP_BACK:
            set_moves(values, data.dynamics, data.work.moves)
        else:
            draw_occupants(rng, values, data, states.occupants)
        _tabulate_occupants(
            states.occupants, data.work.moves, data.pooled.segments.course, report.padded, report.sheet
        )
    _finish_sheet(rng, report)
    averaged = report.averaged
    count = averaged.first.size - 1
    for i in range(count):
        logit = 0.0
        for item in range(averaged.first[i], averaged.first[i + 1]):
            logit += report.averaging[item] * values[averaged.items[item]]
        report.rates[i] = expit(logit) if averaged.first[i + 1] > averaged.first[i] else 0.0
    write_class_shares(values, data.nodes, report.rates[count:])
    for i in range(report.picks.size):
        out[i] = report.numbers[report.picks[i]]
