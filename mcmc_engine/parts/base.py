"""A part: one factor of a likelihood, with all that goes with it. A model is a recipe of parts."""

from collections.abc import Mapping, Sequence
from typing import Any

from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.parts.predicted_abundance import PredictedAbundance
from mcmc_engine.parts.results import Maps, Replicate, Series, Simulation, Total, Units
from mcmc_engine.parts.symmetries import Symmetry
from mcmc_engine.variables import Draws, Observed, Variable


class Part:
    """Its __init__ declares its parameters. The methods mean what those of a Model do."""

    variables: Sequence[Variable] = ()
    observed: Sequence[Observed] = ()
    field_stride = 1

    def bind(self, values: Vector) -> tuple[Density | None, Recorder | None]:
        """Its log-likelihood, if it has data, and what draws any variables. Scratch arrays must be fresh."""
        raise NotImplementedError

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        raise NotImplementedError

    def units(self) -> Units:
        raise NotImplementedError

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        raise NotImplementedError

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        return []

    def symmetries(self, values: Vector) -> list[Symmetry]:
        """Beyond the usual ones, which every model has."""
        return []

    def totals_to_check(self) -> list[Total]:
        return []

    def describe(self) -> list[str]:
        return []

    def notes(self) -> list[str]:
        return []

    def warnings(self, trace: Draws) -> list[str]:
        return []

    def predicted_abundance(self) -> PredictedAbundance | None:
        return None

    def pictures(self, trace: Draws) -> list[Series | Maps]:
        return []
