"""Open populations in new places: a first abundance, carried through the periods by the fitted dynamics."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.models.open_dynamics import survival_and_recruits
from mcmc_engine.parts.mixtures import Mixture
from mcmc_engine.parts.predicted_abundance import NewCells, PredictedAbundance, mixed, poisson, thinned


@dataclass
class OpenPrediction(PredictedAbundance):
    """rates begins with the first abundance. A step reads the others in the period that it leaves."""

    mixture: Mixture
    dynamics: str
    gaps: Vector  # from each period to the next

    is_dynamic = True

    def __post_init__(self) -> None:
        self.has_expectation = self.dynamics not in ("ricker", "gompertz")

    def animals(self, cells: NewCells, rng: Generator | None) -> Iterator[Matrix]:
        for first in (entry for entry in cells.entries if entry[0] == 0):
            initial = cells.rate(self.rates[0], first)
            animals = mixed(self.mixture, initial, cells, rng, first)
            yield animals
            for period in range(cells.entries[-1][0]):
                rates = {rate.name: cells.rate(rate, (period, *first[1:])) for rate in self.rates[1:]}
                gap = self.gaps[period]
                survival, recruits = survival_and_recruits(self.dynamics, animals, initial, rates, gap)
                animals = thinned(animals, survival, rng) + poisson(recruits, rng)
                yield animals


@dataclass
class GroupPrediction(PredictedAbundance):
    """New groups, in which no animal is marked. Recruitment is read in the period that a step reaches."""

    gaps: Vector
    fixed_survival: Vector  # for each step, what all groups were given; else NaN
    fixed_recruitment: Vector

    is_dynamic = True

    def animals(self, cells: NewCells, rng: Generator | None) -> Iterator[Matrix]:
        rates = {rate.name: rate for rate in self.rates}
        animals = poisson(cells.rate(rates["abundance"], (0,)), rng)
        yield animals
        for period in range(cells.entries[-1][0]):
            staying, recruits = self.fixed_survival[period], self.fixed_recruitment[period]
            if np.isnan(staying):
                staying = cells.rate(rates["survival"], (period,))
            if "dispersal" in rates:
                staying = staying * (1 - cells.rate(rates["dispersal"], (period,)))
            if np.isnan(recruits):
                recruits = cells.rate(rates["recruitment"], (period + 1,))
            survivors = thinned(animals, staying ** self.gaps[period], rng)
            animals = survivors + poisson(np.broadcast_to(recruits, animals.shape), rng)
            yield animals


def shared_by_all(values: Vector, period: Integers, size: int) -> Vector:
    """For each period, the value that all its steps have, or NaN."""
    distinct = (np.unique(values[period == each]) for each in range(size))
    return np.array([found[0] if found.size == 1 else np.nan for found in distinct])
