"""Rates as a run reports them: on their own scale, at the mean linear predictor of the animals concerned."""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector, bound_kernel


class Averages(NamedTuple):
    """A choice is a set of entries whose chances sum to 1. A logit is a choice against an unreported 0."""

    values: Vector
    first_slot: Integers  # (entries + 1,); an entry without slots has the predictor 0
    slots: Integers
    weights: Vector
    first_entry: Integers  # (choices + 1,)
    reported: Integers  # the entries that are written out
    entries: Vector  # scratch


@bound_kernel
def record_averages(rng: Generator, out: Vector, data: Averages) -> None:
    entries = data.entries
    for i in range(entries.size):
        mean = 0.0
        for k in range(data.first_slot[i], data.first_slot[i + 1]):
            mean += data.weights[k] * data.values[data.slots[k]]
        entries[i] = mean
    for choice in range(data.first_entry.size - 1):
        first, stop = data.first_entry[choice], data.first_entry[choice + 1]
        largest, total = -math.inf, 0.0
        for i in range(first, stop):
            largest = max(largest, entries[i])
        for i in range(first, stop):
            entries[i] = math.exp(entries[i] - largest)
            total += entries[i]
        for i in range(first, stop):
            entries[i] /= total
    for k in range(data.reported.size):
        out[k] = entries[data.reported[k]]
