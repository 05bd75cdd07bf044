"""A community: each species has a likelihood of its own, on values gathered from those of the whole."""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import log_density, record
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector, bound_kernel, inner_kernel

LIKELIHOOD, STATES, START, STOP = range(4)  # a species' handles, and its stretch of the gathered values


class Members(NamedTuple):
    species: Integers  # (species, 4)
    sources: Integers  # for each gathered value, its slot among the whole's; unsigned
    gathered: Vector  # scratch
    gradient: Vector


@inner_kernel
def _gather(members: Members, species: int, values: Vector) -> None:
    start, stop = members.species[species, START], members.species[species, STOP]
    sources, own = members.sources[start:stop], members.gathered[start:stop]
    for i in range(own.size):
        own[i] = values[sources[i]]


@bound_kernel
def community_likelihood(values: Vector, gradient: Vector, members: Members) -> float:
    total = 0.0
    for species in range(members.species.shape[0]):
        _gather(members, species, values)
        own = members.gathered[members.species[species, START] : members.species[species, STOP]]
        by_own = members.gradient[: own.size if gradient.size else 0]
        for i in range(by_own.size):
            by_own[i] = 0.0
        total += log_density(members.species[species, LIKELIHOOD], own, by_own)
        if not total > -math.inf:
            return -math.inf
        sources = members.sources[members.species[species, START] :]
        for i in range(by_own.size):
            gradient[sources[i]] += by_own[i]
    return total


class Outputs(NamedTuple):
    """Places count along all of the community's variables, of which a draw may hold only the first."""

    members: Members
    values: Vector
    places: Integers  # of each number that a species draws, for the first species
    abundance: tuple[int, int]  # the stretch of those numbers that is N
    first_richness: int
    # Each species' own coefficients: out[place] += weight × values[slot].
    coefficient_places: Integers
    coefficient_slots: Integers
    coefficient_weights: Vector
    first_loading: int  # in the values, where they are (rank, species)
    rank: int  # 0 without latent factors
    first_correlation: int
    drawn: Vector  # scratch, for one species
    whole: Vector


@inner_kernel
def _covariance(loadings: Vector, rank: int, species: int, a: int, b: int) -> float:
    total = 0.0
    for k in range(rank):
        total += loadings[k * species + a] * loadings[k * species + b]
    return total


@bound_kernel
def record_community(rng: Generator, out: Vector, data: Outputs) -> None:
    whole, count = data.whole, data.members.species.shape[0]
    for i in range(whole.size):
        whole[i] = 0.0
    animals, richness = data.drawn[data.abundance[0] : data.abundance[1]], whole[data.first_richness :]
    for species in range(count):
        _gather(data.members, species, data.values)
        record(data.members.species[species, STATES], rng, data.drawn)
        for i in range(data.drawn.size):
            whole[data.places[i] + species] = data.drawn[i]
        for i in range(animals.size):
            richness[i] += 1.0 if animals[i] > 0.0 else 0.0
    for k in range(data.coefficient_slots.size):
        whole[data.coefficient_places[k]] += (
            data.coefficient_weights[k] * data.values[data.coefficient_slots[k]]
        )
    if data.rank:
        loadings, rank = data.values[data.first_loading :], data.rank
        for a in range(count):
            for b in range(count):
                scale = _covariance(loadings, rank, count, a, a) * _covariance(loadings, rank, count, b, b)
                correlation = _covariance(loadings, rank, count, a, b) / math.sqrt(max(scale, 1e-300))
                whole[data.first_correlation + a * count + b] = 1.0 if a == b else correlation
    for i in range(out.size):
        out[i] = whole[i]
