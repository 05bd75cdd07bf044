"""The likelihood and the states of a model that is made of several parts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density, handle_table, log_density, record
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector, bound_kernel


class Summands(NamedTuple):
    likelihoods: Integers  # (parts, 1): handles
    gradient: Vector  # scratch


@bound_kernel
def sum_likelihoods(values: Vector, gradient: Vector, data: Summands) -> float:
    """Each part gets a zeroed gradient of its own, so it may assign to it as well as add."""
    total, own = 0.0, data.gradient[: gradient.size]
    for k in range(data.likelihoods.shape[0]):
        for i in range(own.size):
            own[i] = 0.0
        total += log_density(data.likelihoods[k, 0], values, own)
        if not total > -math.inf:
            return -math.inf
        for i in range(own.size):
            gradient[i] += own[i]
    return total


def summed(likelihoods: Sequence[Density], values_size: int) -> Density:
    handles = handle_table([[each.handle] for each in likelihoods], 1)
    return Density(sum_likelihoods, Summands(handles, np.zeros(values_size)))


class Recorders(NamedTuple):
    parts: Integers  # (parts, 3): a handle, how many numbers it always writes, and how many more as fields
    width: int  # the sum of the second column
    row: Vector  # scratch


@bound_kernel
def record_parts(rng: Generator, out: Vector, data: Recorders) -> None:
    """The fields of all parts come last, and only if out has room for them."""
    at, field_at = 0, data.width
    for k in range(data.parts.shape[0]):
        width = data.parts[k, 1]
        fields = data.parts[k, 2] if out.size > data.width else 0
        record(data.parts[k, 0], rng, data.row[: width + fields])
        for i in range(width):
            out[at + i] = data.row[i]
        for i in range(fields):
            out[field_at + i] = data.row[width + i]
        at += width
        field_at += fields
