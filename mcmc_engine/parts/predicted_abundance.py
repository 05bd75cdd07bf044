"""What a model says of the animals in places that it was not fitted to, for totals and maps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mcmc_engine.inputs.table import Table
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameters import Rate
from mcmc_engine.parts.detection import SurveyedArea
from mcmc_engine.parts.mixtures import LARGEST_POISSON_MEAN, Mixture

Entry = tuple[int, ...]  # a place on each axis, such as (period, species)


class NewCells(Protocol):
    """Some cells of a landscape. Every matrix is (draw, cell)."""

    @property
    def entries(self) -> list[Entry]: ...

    def rate(self, rate: Rate, entry: Entry) -> Matrix:
        """On its own scale, with all its terms."""

    def parameter(self, span: Span) -> Matrix:
        """(draw, entry of the parameter)."""

    def average(self, rate: Rate, entry: Entry) -> Matrix:
        """(draw, 1): over the rows of the fit, or those of this entry if it has any."""


class Members(NamedTuple):
    """A group is one animal, plus a negative binomial number with this mean and dispersion."""

    extra: Rate
    dispersion: Span


@dataclass
class PredictedAbundance:
    """Abundance that follows from rates."""

    rates: list[Rate]  # those that `animals` reads
    axes: dict[str, Sequence[str]]  # besides the cells; each is a factor of the rates' frames
    surveyed: Integers  # the units of those frames that have counts
    _: KW_ONLY
    members: Members | None = None  # if `animals` gives groups
    availability: Rate | None = None  # if it gives all that use a place, of which this share is there at once
    area: SurveyedArea | None = None  # of the sites, where it is known
    counted: str = "animals"

    is_dynamic = False  # whether each period follows from the one before, so that none can be left out
    has_expectation = True  # False if only simulation gives the mean

    def animals(self, cells: NewCells, rng: Generator | None) -> Iterator[Matrix]:
        """For each of the cells' entries in turn: a draw of the animals, or without rng their mean."""
        raise NotImplementedError

    @property
    def every_rate(self) -> list[Rate]:
        """Those that are needed in the cells."""
        return [*self.rates, self.members.extra] if self.members else self.rates

    def individuals(self, cells: NewCells, rng: Generator | None) -> Iterator[Matrix]:
        """As `animals`, but single and present: those that use several cells would else count in each."""
        for entry, animals in zip(cells.entries, self.animals(cells, rng)):
            if self.availability:
                animals = thinned(animals, cells.average(self.availability, entry), rng)
            if self.members:
                extra = animals * cells.rate(self.members.extra, entry)
                if rng is not None:
                    shape = np.maximum(animals, 1) * cells.parameter(self.members.dispersion)
                    extra = poisson(extra * rng.standard_gamma(shape) / shape, rng)
                animals = animals + extra
            yield animals


@dataclass
class StoredAbundance:
    """Abundance that the fit itself draws for a whole landscape, as variables whose last axis is cells."""

    realised: str
    expected: str  # empty if there is none
    locate: Callable[[Table], tuple[Integers, Vector]]  # each row's cell, and its share of that cell
    places: Matrix  # (cell, 2)
    rate: Rate  # with a row for each entry of the variable
    surveyed: Integers  # the rows of that rate that have counts
    counted: str = "animals"


def mixed(mixture: Mixture, rate: Matrix, cells: NewCells, rng: Generator | None, entry: Entry) -> Matrix:
    """Animals around their rate, or their mean."""
    if mixture.is_zero_inflated:
        zero = _entry_of(cells.parameter(mixture.zero_inflation), entry)
        rate = rate * (1 - zero if rng is None else rng.random(rate.shape) >= zero)
    if rng is None:
        return rate
    if mixture.has_dispersion:
        dispersion = _entry_of(cells.parameter(mixture.dispersion), entry)
        rate = rate * rng.standard_gamma(dispersion, rate.shape) / dispersion
    return poisson(rate, rng)


def _entry_of(draws: Matrix, entry: Entry) -> Matrix:
    """A parameter with several entries has one for each label of the last axis."""
    return draws[:, [entry[-1] if draws.shape[1] > 1 else 0]]


def poisson(mean: Matrix, rng: Generator | None) -> Matrix:
    """A draw, or without rng the mean."""
    return mean if rng is None else rng.poisson(np.minimum(mean, LARGEST_POISSON_MEAN)).astype(float)


def thinned(animals: Matrix, chance: Matrix | float, rng: Generator | None) -> Matrix:
    """A binomial draw, or without rng the mean."""
    return animals * chance if rng is None else rng.binomial(animals.astype(np.int64), chance).astype(float)


@dataclass
class ClosedPrediction(PredictedAbundance):
    """Each cell has a new N in each period."""

    mixture: Mixture

    def animals(self, cells: NewCells, rng: Generator | None) -> Iterator[Matrix]:
        for entry in cells.entries:
            yield mixed(self.mixture, cells.rate(self.rates[0], entry), cells, rng, entry)
