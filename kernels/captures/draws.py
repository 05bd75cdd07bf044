"""Random numbers of animals, held as floats."""

import math

from mcmc_engine.kernels.compiler.jit import Generator, Matrix, inner_kernel

_MOST_UNSEEN = 1e15  # a count that a float still holds exactly, and that a Poisson draw can reach


@inner_kernel
def draw_unseen(rng: Generator, caught: float, chance: float) -> float:
    """Each animal caught, with this chance, stands for a geometric number missed: a negative binomial."""
    mean = rng.standard_gamma(caught) * max(1.0 - chance, 0.0) / chance
    return float(rng.poisson(mean)) if mean < _MOST_UNSEEN else _MOST_UNSEEN


@inner_kernel
def draw_binomial(rng: Generator, count: float, chosen: float, other: float) -> float:
    """How many of count take the first of two options with these weights."""
    if count == 0.0 or not chosen > 0.0:
        return 0.0
    if not other > 0.0:
        return count
    rare, common = min(chosen, other), max(chosen, other)
    odds, taken = rare / common, 0.0
    if count * odds < 40.0:
        total, power, base = 1.0, int(count), 1.0 + odds
        while 0 < power < 64:  # base ** count by squaring, which beats exp and log
            total, power, base = total * base if power & 1 else total, power >> 1, base * base
        point, term = rng.random() * (math.exp(count * math.log1p(odds)) if power else total), 1.0
        while point >= term > 0.0 and taken < count:
            point, term = point - term, term * odds * (count - taken) / (taken + 1.0)
            taken += 1.0
    else:
        taken = float(rng.binomial(int(count), rare / (rare + common)))
    return taken if chosen <= other else count - taken


@inner_kernel
def summarise_entry(entries: Matrix, recruits: Matrix, alive: Matrix, per_head: Matrix) -> None:
    """Turn each group's entries into shares of its total, and fill its recruits for each animal alive before.

    All four are (groups, periods).
    """
    groups, periods = entries.shape
    for group in range(groups):
        entering = 0.0
        for t in range(periods):
            entering += entries[group, t]
        for t in range(periods):
            entries[group, t] /= entering
        for t in range(1, periods):
            before = alive[group, t - 1]
            per_head[group, t] = recruits[group, t] / before if before else math.nan
