"""What the engine and the analyses ask of a term: effects = L(θ) z, and how rows load on them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.inputs.design import Design
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.posterior.pseudo_data import PseudoData
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameter_table import Parameter, ParameterTable

ReadDraws = Callable[[str], NDArray[Any]]  # a variable's draws by its name, (draw, entry)
# Given slots of the values and a direction in them: −Hessian of the log-likelihood × direction, there.
Curvature = Callable[[Integers, Vector], Vector]

_MOST_SLOPES = 2_000_000  # effects × coefficients, past which following the coefficients costs too much
PROBES = 24  # products with a curvature, for one set of effects


class Loading(NamedTuple):
    """Adds multipliers[i] × values[first + levels[i]] to row i. A row with k effects takes k of these."""

    first: int
    levels: Integers
    multipliers: Vector


class EffectSet(NamedTuple):
    """Effects that belong in one picture, and where they stand in their variable."""

    name: str
    variable: str
    first: int
    levels: list[str]


class Entry(NamedTuple):
    """One of a term's hyperparameters, which will be an entry of the rate's vector `<rate>_<kind>`."""

    kind: str
    label: str
    place: tuple[int, int]  # in written order
    prior: str
    start: float
    low: float = 0.0


def sd_entry(label: str, place: tuple[int, int], size: float) -> Entry:
    """size is how far a typical row moves for an sd of 1, which makes the default prior free of units."""
    return Entry("sd", label, place, f"half_normal({1 / size:.3g})", 0.5 / size)


def typical_size(multipliers: Vector) -> float:
    """The root mean square of those that are not 0."""
    return float(np.sqrt((multipliers**2).sum() / max(np.count_nonzero(multipliers), 1))) or 1.0


class Coordinates:
    """One chain's z for a term. They may be fitted to the data in any way: no posterior depends on them.

    The transform takes z, reads θ from the values, writes the effects there, and returns z's log density.
    """

    transform: Transform

    def __init__(self, size: int, sources: Integers) -> None:
        """sources are the slots of the coefficients that the effects may follow."""
        self.size = size
        sources = sources if size * sources.size <= _MOST_SLOPES else sources[:0]
        information, base, *scratch = np.zeros((4, size))
        self.pseudo = PseudoData(information, base, sources, np.zeros((sources.size, size)), *scratch)
        # What was fitted; zeros stand for the prior's own coordinates.
        self.state = {"information": information, "weighted_mean": base, "slopes": self.pseudo.slopes}

    def measure(self, values: Vector, curvature: Curvature, rng: Generator) -> None:
        """Fit the information to the likelihood's curvature, with θ as in the values."""
        raise NotImplementedError

    def weighted_mean_at(self, values: Vector) -> Vector:
        """That with which z = 0 gives the effects in these values. It is linear in them."""
        raise NotImplementedError

    def widths(self, values: Vector) -> Vector:
        """How far each effect moves with its own z."""
        raise NotImplementedError

    def position_of(self, values: Vector) -> Vector:
        """The z that gives the effects in these values."""
        return self.widths(values) * (self.weighted_mean_at(values) - self.weighted_mean_given(values))

    def weighted_mean_given(self, values: Vector) -> Vector:
        """The fitted one, at the coefficients in these values."""
        return self.pseudo.base + values[self.pseudo.sources] @ self.pseudo.slopes

    def drop_prior(self) -> None:
        """Leave out any prior of θ that the transform itself adds."""

    def as_sampled(self, values: Vector) -> None:
        """Turn θ, in place, into the form in which the sampler moves it."""


def diagonal_of(product: Callable[[Vector], Vector], size: int, rng: Generator) -> Vector:
    """Of a nearly diagonal matrix, known by its products: exact for a small one, and else by random signs."""
    diagonal, probes = np.zeros(size), min(size, PROBES)
    for first in range(probes):
        signs = np.zeros(size)
        signs[first::probes] = rng.choice([-1.0, 1.0], signs[first::probes].size)
        diagonal += signs * product(signs)
    return diagonal


class PredictedTerm:
    """A term's share of the predictor on new rows. Slices of the rows belong to the same joint draws."""

    def draws(self, rows: slice) -> Matrix:
        """(draw, row): the fitted effects where there are any, and else fresh ones, given those."""
        raise NotImplementedError

    def variance(self, rows: slice) -> Matrix:
        """(draw, row), over fresh effects."""
        raise NotImplementedError

    def is_fitted(self) -> list[NDArray[Any]]:
        """For each set of effects, the rows whose effect the fit has."""
        raise NotImplementedError


class Term:
    """A rate's terms share its vectors: `declare_terms` gathers their entries and labels, and places them."""

    is_random = True  # else it is the effect of a covariate, which no prediction leaves out
    has_mode = True  # else its highest points are mirror images that hold no mass, and mislead a search
    entries: list[Entry]
    labels: list[str]  # of its effects
    vectors: dict[str, Parameter]  # by kind, those that hold its entries
    slots: dict[str, Integers]  # of its entries in the values, by kind
    effects: Parameter | None  # which holds its own; None if the model sums them all out
    span: Span  # of its own effects

    @property
    def hyperparameters(self) -> list[Parameter]:
        """θ, together with that of the rate's other terms."""
        return list(self.vectors.values())

    def placed(self, parameters: ParameterTable) -> None:
        """Called once it has its slots: check the priors, and take room for what it computes."""

    def own(self, kind: str, read: Callable[[str], Any]) -> NDArray[Any]:
        """Its entries of one kind, or its "effects", from a draw or from many."""
        if kind == "effects":
            assert self.effects is not None
            first = self.effects.span.start
            return read(self.effects.name)[..., self.span.start - first : self.span.stop - first]
        vector = self.vectors[kind]
        return read(vector.name)[..., self.slots[kind] - vector.span.start]

    def invariants(self, read: Callable[[str], Any]) -> dict[str, Vector]:
        """For a term without a mode: the draws of quantities in which its real modes would differ."""
        return {}

    def loadings(self) -> list[Loading]:
        """For the fitted rows."""
        return []

    def bind(self, sources: Integers) -> Coordinates:
        raise NotImplementedError

    def complete(self, values: Vector) -> None:
        """Fill in what it computes from its effects."""

    def draw_hyperparameters(self, draw: dict[str, Vector], given: Mapping[str, Any], rng: Generator) -> None:
        """Replace those whose joint prior is the term's own, unless they are given."""

    def draw(self, draw: Mapping[str, Any], rng: Generator) -> Vector:
        """The effects from their prior, given θ by name."""
        raise NotImplementedError

    def predict(self, design: Design, read: ReadDraws, seed: int) -> PredictedTerm:
        """design is the rate's, applied to the new rows."""
        raise NotImplementedError

    def effect_sets(self) -> list[EffectSet]:
        """Those that are drawn level by level."""
        return []

    def describe(self) -> list[str]:
        return []

    def notes(self) -> list[str]:
        return []

    def warnings(self, read: ReadDraws) -> list[str]:
        return []
