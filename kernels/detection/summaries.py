"""What a protocol adds to each draw: the chance of detection, the effective distance, density, individuals.

A total is one entry of the model's total abundance: a period, or a period and a species.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import record
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.detection.stages import Stages, multiply_stages

ABSENT = -1
_MOST_TRIES = 1_000_000  # for one missed group; more would mean that the model had all but ruled it out
_MOST_DRAWN_SINGLY = 100_000  # of the missed groups of a unit; past this their mean size is exact enough
_LARGEST_MEAN = 1e15


class Individuals(NamedTuple):
    """By unit. The slots are empty if animals are counted singly."""

    slots: Integers  # of log μ, in the values
    dispersion: int
    edges: Integers  # of the classes of size
    kind: Integers  # of the unit's first visit, or ABSENT
    groups_seen: Vector  # on that visit
    individuals_seen: Vector
    first_abundance: int  # where N by unit stands in the model's draw


class Summaries(NamedTuple):
    states: int  # the handle that draws the model's own variables, and leaves the stages computed
    stages: Stages
    values: Vector
    before: int  # how many of the model's numbers come before these
    width: int  # of these
    first_total: int  # where the totals stand in the model's draw
    species: int
    total_of: Integers  # (kinds,)
    visits: Vector  # (kinds,)
    # The places of some stages, or ABSENT.
    distance: int
    availability: int
    sizes: int
    dimensions: int
    truncation: float
    areas: Vector  # (totals,), or empty
    individuals: Individuals
    # Scratch.
    drawn: Vector
    sums: Vector  # (totals,)
    weights: Vector


@inner_kernel
def _sum_by_total(stage: int, data: Summaries) -> None:
    """Sum a stage's chance over the visits of each total, or P itself if the stage is ABSENT."""
    stages, kinds = data.stages, data.visits.size
    for total in range(data.sums.size):
        data.sums[total] = data.weights[total] = 0.0
    for kind in range(kinds):
        chance = stages.recorded[kind]
        if stage != ABSENT:
            chance = 0.0
            for at in range(kind, stages.products.size, kinds):
                share = 1.0 if data.sizes == ABSENT else stages.chances[stages.places[data.sizes, at]]
                chance += share * stages.chances[stages.places[stage, at]]
        data.sums[data.total_of[kind]] += data.visits[kind] * chance
        data.weights[data.total_of[kind]] += data.visits[kind]


@inner_kernel
def _mean_of_species(species: int, data: Summaries) -> float:
    total = weight = 0.0
    for at in range(species, data.sums.size, data.species):
        total += data.sums[at]
        weight += data.weights[at]
    return total / weight


@inner_kernel
def _draw_extra(rng: Generator, groups: float, mean: float, k: float) -> float:
    """The members beyond the first, in all of so many groups."""
    rate = rng.standard_gamma(groups * k) * mean / k
    return float(rng.poisson(rate)) if rate < _LARGEST_MEAN else rate


@inner_kernel
def _draw_missed_extra(rng: Generator, groups: float, mean: float, kind: int, data: Summaries) -> float:
    """The same for groups that were missed, which are the smaller ones if size helps detection."""
    k, edges = data.values[data.individuals.dispersion], data.individuals.edges
    if kind == ABSENT or edges.size == 1:
        return _draw_extra(rng, groups, mean, k)
    total, drawn = 0.0, int(min(groups, _MOST_DRAWN_SINGLY))
    for _ in range(drawn):
        extra = 0.0
        for _ in range(_MOST_TRIES):
            extra, size_class = _draw_extra(rng, 1.0, mean, k), 0
            while size_class + 1 < edges.size and edges[size_class + 1] <= extra:
                size_class += 1
            if rng.random() >= data.stages.products[size_class * data.visits.size + kind]:
                break
        total += extra
    return np.rint(total * groups / drawn)


@inner_kernel
def _draw_individuals(rng: Generator, out: Vector, data: Summaries) -> None:
    """Those seen on each unit's first visit, and those in the groups that it missed."""
    units = data.individuals
    multiply_stages(data.stages, data.sizes)
    for total in range(out.size):
        out[total] = 0.0
    for unit in range(units.slots.size):
        missed = data.drawn[units.first_abundance + unit] - units.groups_seen[unit]
        individuals = units.individuals_seen[unit] + missed
        if missed > 0.0:
            mean = math.exp(data.values[units.slots[unit]])
            individuals += _draw_missed_extra(rng, missed, mean, units.kind[unit], data)
        out[unit % out.size] += individuals


@inner_kernel
def _write_density(totals: Vector, out: Vector, data: Summaries) -> None:
    """Animals that come and go count by the share of the time that they are present."""
    if data.availability != ABSENT:
        _sum_by_total(data.availability, data)
    for total in range(data.areas.size):
        present = 1.0
        if data.availability != ABSENT and data.weights[total] > 0.0:
            present = data.sums[total] / data.weights[total]
        elif data.availability != ABSENT:
            present = _mean_of_species(total % data.species, data)
        out[total] = totals[total] * present / data.areas[total] if data.areas[total] > 0.0 else 0.0


@inner_kernel
def _summarise(rng: Generator, out: Vector, data: Summaries) -> None:
    at, totals = 0, data.sums.size
    if data.areas.size:
        _write_density(data.drawn[data.first_total :], out, data)
        at += totals
    if data.sizes != ABSENT:
        _draw_individuals(rng, out[at : at + totals], data)
        at += totals
        if data.areas.size:
            _write_density(out[at - totals :], out[at:], data)
            at += totals
    _sum_by_total(ABSENT, data)
    for species in range(data.species):
        out[at + species] = _mean_of_species(species, data)
    if data.distance != ABSENT:
        _sum_by_total(data.distance, data)
        for species in range(data.species):
            share = _mean_of_species(species, data) ** (1.0 / data.dimensions)
            out[at + data.species + species] = data.truncation * share


@bound_kernel
def record_summaries(rng: Generator, out: Vector, data: Summaries) -> None:
    """Write the model's draw, with the summaries set in before its fields."""
    own = out.size - data.width
    record(data.states, rng, data.drawn[: own if data.sizes == ABSENT else data.drawn.size])
    for i in range(data.before):
        out[i] = data.drawn[i]
    fields, drawn = out[data.before + data.width :], data.drawn[data.before :]
    for i in range(fields.size):
        fields[i] = drawn[i]
    _summarise(rng, out[data.before :], data)
