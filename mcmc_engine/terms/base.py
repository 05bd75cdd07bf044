"""What the engine and the analyses ask of a term: effects = L(θ) z, and how rows load on them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from numpy.typing import NDArray

from mcmc_engine.inputs.design import Design
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.parameter_table import Parameter, ParameterTable

ReadDraws = Callable[[str], NDArray[Any]]  # a variable's draws by its name, (draw, entry)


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


class Coordinates:
    """One chain's z for a term. They may be fitted to the data in any way: no posterior depends on them.

    The transform takes z, reads θ from the values, writes the effects there, and returns z's log density.
    """

    size: int
    transform: Transform
    state: dict[str, NDArray[Any]]  # what was fitted; zeros stand for the prior's own coordinates

    def standardise(self, values: Vector, mode: Vector, precision: Vector) -> None:
        """Refit, given z's mode and the curvature along each axis, found with zeros and θ as in values."""
        raise NotImplementedError

    def position_of(self, values: Vector) -> Vector:
        """The z that gives the effects in these values."""
        raise NotImplementedError


class PredictedTerm:
    """A term's share of the predictor on new rows."""

    def draws(self, rows: slice) -> Matrix:
        """(draw, row): the fitted effects where there are any, and else fresh ones."""
        raise NotImplementedError

    def variance(self, rows: slice) -> Matrix:
        """(draw, row), over fresh effects."""
        raise NotImplementedError

    def is_fitted(self) -> list[NDArray[Any]]:
        """For each set of effects, the rows whose effect the fit has."""
        raise NotImplementedError


class Term:
    columns: frozenset[str] = frozenset()  # what it reads
    hyperparameters: list[Parameter]  # θ
    effects: Parameter | None  # None if the model sums them all out

    def declare(self, parameters: ParameterTable, rate: str, gibbs: bool) -> None:
        """Add θ and the effects. With gibbs, the model's own steps move them."""
        raise NotImplementedError

    def loadings(self) -> list[Loading]:
        """For the fitted rows."""
        return []

    def bind(self) -> Coordinates:
        raise NotImplementedError

    def draw(self, draw: Mapping[str, Any], rng: Generator) -> Vector:
        """The effects from their prior, given θ by name."""
        raise NotImplementedError

    def predict(self, design: Design, read: ReadDraws, seed: int) -> PredictedTerm:
        """design is the rate's, applied to the new rows."""
        raise NotImplementedError

    def effect_sets(self) -> list[EffectSet]:
        raise NotImplementedError
