"""Between periods: the rates, the chance of each segment, and the derivatives of both."""

from mcmc_engine.kernels.compiler.jit import Matrix, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.numerics.elementary import exp, expit, log
from mcmc_engine.kernels.robust_design.data import (
    EMIGRATION,
    ENTRY,
    FIRST_CAPTURE,
    ONE_STEP_BACK,
    ONSITE_ENTRY,
    RANDOM,
    STAYING_AWAY,
    SURVIVAL,
    TINY,
    Dynamics,
    Segments,
    Work,
    across,
    missed_factor,
    offset,
    rates_into,
)


@scalar_kernel
def origin_share(values: Vector, dynamics: Dynamics, moves: Matrix, course: int, t: int) -> float:
    """k_t, or −1 for the stationary share. One step back, it is the expected share, which is λ_t−1."""
    if dynamics.rule == RANDOM:
        return values[dynamics.origin.start + t]
    if dynamics.rule == ONE_STEP_BACK and t > 0:
        return moves[course, t - 1, ONSITE_ENTRY]
    return -1.0 if dynamics.rule != FIRST_CAPTURE else 1.0


@inner_kernel
def set_moves(values: Vector, dynamics: Dynamics, moves: Matrix) -> None:
    for course in range(dynamics.slots.shape[0]):
        for t in range(dynamics.durations.size):
            for rate in range(4):
                slot = dynamics.slots[course, t, rate]
                moves[course, t, rate] = expit(values[slot]) if slot >= 0 else 0.0
            if dynamics.durations[t] != 1.0:
                moves[course, t, SURVIVAL] = exp(dynamics.durations[t] * log(moves[course, t, SURVIVAL]))
            leave, stay = moves[course, t, EMIGRATION], moves[course, t, STAYING_AWAY]
            share = origin_share(values, dynamics, moves, course, t)
            mixed = share * (1.0 - leave) + (1.0 - share) * (1.0 - stay)
            moves[course, t, ONSITE_ENTRY] = mixed if share >= 0.0 else (1.0 - stay) / (1.0 - stay + leave)


@inner_kernel
def set_segments(segments: Segments, width: int, work: Work) -> None:
    onsite, offsite, outside, moves = work.onsite, work.offsite, work.outside, work.moves
    for segment in range(segments.table.shape[0]):
        stratum, earliest, end = (
            segments.table[segment, 0],
            segments.table[segment, 1],
            segments.table[segment, 2],
        )
        zero, course = segments.table[segment, 3] - earliest, segments.course[stratum]
        never = 1.0 if end == segments.missed.shape[1] else 0.0
        for i in across(zero + end, width):
            onsite[i], offsite[i], outside[i] = 1.0, never, never
        for t in range(end, earliest, -1):
            survive, leave, stay, enter, arrive = rates_into(moves, course, t)
            before, after = offset(zero + t - 1, width), offset(zero + t, width)
            missed, dead = offset(missed_factor(segments, stratum, t, end), width), never * (1.0 - survive)
            for q in across(0, width):
                on, off = onsite[missed + q] * onsite[after + q], offsite[after + q]
                out = enter * (arrive * on + (1.0 - arrive) * off) + (1.0 - enter) * outside[after + q]
                onsite[before + q] = survive * ((1.0 - leave) * on + leave * off) + dead if t else out
                offsite[before + q] = survive * ((1.0 - stay) * on + stay * off) + dead
                outside[before + q] = out
    for i in range(segments.size * width):
        work.log_factor[i] = log(onsite[i] + TINY)


@inner_kernel
def pull_back_segments(segments: Segments, width: int, work: Work) -> None:
    """The forward pass: the derivative by the chance of the segment's end from each state."""
    onsite, offsite, outside, weight, by_move = (
        work.onsite,
        work.offsite,
        work.outside,
        work.weight,
        work.by_move,
    )
    by_on, by_off, by_out = work.carried[0], work.carried[1], work.carried[2]
    for i in range(segments.size * width):
        weight[i] /= onsite[i] + TINY
    for segment in range(segments.table.shape[0]):
        stratum, earliest, end = (
            segments.table[segment, 0],
            segments.table[segment, 1],
            segments.table[segment, 2],
        )
        zero, course, periods = (
            segments.table[segment, 3] - earliest,
            segments.course[stratum],
            segments.missed.shape[1],
        )
        never = 1.0 if end == periods else 0.0
        for q in across(0, width):
            by_on[q], by_off[q], by_out[q] = 0.0, 0.0, 0.0
        for t in range(earliest + 1, min(end + 1, periods)):
            survive, leave, stay, enter, arrive = rates_into(work.moves, course, t)
            before, after = offset(zero + t - 1, width), offset(zero + t, width)
            missed = offset(missed_factor(segments, stratum, t, end), width)
            by_survive, by_leave, by_stay, by_enter, by_arrive = 0.0, 0.0, 0.0, 0.0, 0.0
            for q in across(0, width):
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


@inner_kernel
def pull_back_moves(
    values: Vector, gradient: Vector, dynamics: Dynamics, moves: Matrix, by_move: Matrix
) -> None:
    for course in range(dynamics.slots.shape[0]):
        for t in range(dynamics.durations.size - 1, -1, -1):
            survive, leave, stay, _, arrive = rates_into(moves, course, t)
            by_arrive, share = (
                by_move[course, t, ONSITE_ENTRY],
                origin_share(values, dynamics, moves, course, t),
            )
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
