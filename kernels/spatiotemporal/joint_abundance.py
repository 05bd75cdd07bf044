"""Animals in every cell, given the values of the general sampler.

Under a negative binomial, each transect and the rest of each cell has a gamma multiplier of its own, and a
transect's is drawn given what was found there. With groups, all of this counts groups, whose sizes follow.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import record
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.spatiotemporal.abundance import LARGEST_LOG, draw_poisson
from mcmc_engine.kernels.spatiotemporal.joint_counts import Strips, set_log_means
from mcmc_engine.kernels.spatiotemporal.joint_fields import Fields, set_means


class Found(NamedTuple):
    """What the counts account for on each transect: those counted, or a protocol's draw of all there."""

    states: int  # the handle of the Recorder that fills `numbers`, or 0 if they are data
    numbers: Vector
    groups: Integers  # each transect's place among the numbers
    reported: Integers  # the places of those numbers that each draw keeps
    seen_groups: Vector  # those of a known size, and their members
    seen_animals: Vector


class JointAbundance(NamedTuple):
    values: Vector
    fields: Fields
    places: Integers  # where the whole landscape needs the surface
    strips: Strips
    found: Found
    fraction: Vector  # by transect
    site_of: Integers  # by place, or −1
    first: Integers  # (sites + 1,): each site's stretch of the transects
    covered: Vector  # by site, the sum of its fractions
    dispersion: int  # slots, or −1
    size_dispersion: int
    size_slots: Integers  # by place, log(mean group size − 1); empty without groups
    region: Integers
    regions: int


@inner_kernel
def _clumped(rng: Generator, mean: float, data: JointAbundance) -> float:
    if data.dispersion >= 0:
        mean *= rng.standard_gamma(data.values[data.dispersion]) / data.values[data.dispersion]
    return draw_poisson(rng, mean)


@inner_kernel
def _animals_in(rng: Generator, groups: float, place: int, data: JointAbundance) -> float:
    if not data.size_slots.size or not groups:
        return groups
    shape, extra = (
        data.values[data.size_dispersion],
        math.exp(min(data.values[data.size_slots[place]], LARGEST_LOG)),
    )
    return groups + draw_poisson(rng, rng.standard_gamma(groups * shape) * extra / shape)


@inner_kernel
def _part_of(rng: Generator, number: float, share: float) -> float:
    return float(rng.binomial(int(number), share)) if share < 1.0 else number


@inner_kernel
def _realised(rng: Generator, rate: float, place: int, data: JointAbundance) -> float:
    """In a surveyed cell. Transects that run on beyond it have only a share of their animals in it."""
    site, found, animals = data.site_of[place], data.found, 0.0
    inside = 1.0 / max(data.covered[site], 1.0)
    unknown = _clumped(rng, rate * max(1.0 - data.covered[site], 0.0), data)
    for j in range(data.first[site], data.first[site + 1]):
        groups, mean = (
            found.numbers[found.groups[j]],
            math.exp(min(data.values[data.strips.slot[j]], LARGEST_LOG)),
        )
        missed = inside * max(rate * data.fraction[j] - mean, 0.0)
        if data.dispersion >= 0:
            shape = data.values[data.dispersion]
            missed *= rng.standard_gamma(shape + groups) / (shape + mean)
        unknown += draw_poisson(rng, missed)
        unknown += _part_of(rng, groups - found.seen_groups[j], inside)
        if found.seen_groups[j]:
            share = _part_of(rng, found.seen_groups[j], inside) / found.seen_groups[j]
            animals += (found.seen_animals[j] * share + 0.5) // 1.0
    return animals + _animals_in(rng, unknown, place, data)


@inner_kernel
def _expected(place: int, data: JointAbundance) -> float:
    """Given a surveyed cell's own noise, and over that of any other."""
    values, fields, site = data.values, data.fields, data.site_of[place]
    log_rate = fields.means[place] + fields.log_area[place % fields.log_area.size]
    if fields.noise_sd >= 0:
        log_rate += values[data.strips.noise + site] if site >= 0 else 0.5 * values[fields.noise_sd] ** 2
    if data.size_slots.size:
        log_rate += math.log1p(math.exp(values[data.size_slots[place]]))
    return math.exp(min(log_rate, LARGEST_LOG))


@bound_kernel
def draw_joint_abundance(rng: Generator, out: Vector, data: JointAbundance) -> None:
    """Write by time, and by region and time, abundance and realised abundance; then any groups by time, and
    what a protocol reports. If there is room, the maps follow, as in draw_abundance, and then
    each place's expected animals."""
    values, fields, regions = data.values, data.fields, data.regions
    times, cells, sites = fields.surface.levels.size, fields.log_area.size, data.covered.size
    set_means(values, fields, data.places)
    set_log_means(values, data.strips, fields.means)
    if data.found.states:
        record(data.found.states, rng, data.found.numbers)
    by_group = 2 * times * (regions + 1)
    reported = by_group + (times if data.size_slots.size else 0)
    maps = reported + data.found.reported.size
    for i in range(maps):
        out[i] = 0.0 if i < reported else data.found.numbers[data.found.reported[i - reported]]
    for place in range(times * cells):
        t, s, site = place // cells, place % cells, data.site_of[place]
        log_rate = fields.means[place] + fields.log_area[s]
        if fields.noise_sd >= 0 and site >= 0:
            log_rate += values[data.strips.noise + site]
        elif fields.noise_sd >= 0:
            log_rate += values[fields.noise_sd] * rng.standard_normal()
        rate = math.exp(min(log_rate, LARGEST_LOG))
        groups = _clumped(rng, rate, data)
        animals = _animals_in(rng, groups, place, data)
        realised = _realised(rng, rate, place, data) if site >= 0 else animals
        out[t] += animals
        out[times + t] += realised
        if data.region[s] < regions:
            out[(2 + data.region[s]) * times + t] += animals
            out[(2 + regions + data.region[s]) * times + t] += realised
        if data.size_slots.size:
            out[by_group + t] += groups
        if out.size > maps:
            out[maps + place] = animals
            out[maps + times * cells + 2 * sites + place] = _expected(place, data)
            if site >= 0:
                out[maps + times * cells + site] = realised
                out[maps + times * cells + sites + site] = fields.means[place]
