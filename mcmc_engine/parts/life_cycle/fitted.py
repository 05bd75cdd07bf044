"""What the analyses of a life cycle ask of a model, which offers it as its attribute `population`."""

from collections.abc import Mapping

from mcmc_engine.kernels.compiler.jit import Array, Integers, Vector
from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.life_cycle.arithmetic import Pick
from mcmc_engine.parts.life_cycle.future import Future
from mcmc_engine.parts.life_cycle.structure import LifeCycle
from mcmc_engine.terms.base import ReadDraws


class FittedPopulation:
    cycle: LifeCycle
    parameters: Parameters
    last_year: int  # of the counts
    forecast_years: int
    threshold: float | None
    depends_on_density: bool

    def stored_stages(self, read: ReadDraws) -> Array:
        """(draw, stage, year) in the years of the counts, from a run's variables."""
        raise NotImplementedError

    def rows_of(self, pick: Pick) -> Integers:
        """Its rate's row in each of those years."""
        raise NotImplementedError

    def future_of(self, years: int, covariates: Mapping[str, Vector]) -> Future:
        """covariates, by step, replace the tables' unless they are NaN. May raise UnknownFutureError."""
        raise NotImplementedError
