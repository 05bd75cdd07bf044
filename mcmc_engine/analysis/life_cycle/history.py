"""The draws of a life cycle's stages and rates, year by year."""

from functools import partial

from mcmc_engine.analysis.draws import pooled
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import InputError
from mcmc_engine.kernels.compiler.jit import Matrix
from mcmc_engine.parts.life_cycle.arithmetic import Pick
from mcmc_engine.parts.life_cycle.fitted import FittedPopulation

DRAWS = 4000


def has_life_cycle(trace: Posterior) -> bool:
    return isinstance(getattr(trace.model, "population", None), FittedPopulation)


class History:
    """About `most` draws. stages is (draw, stage, year), in the years of the counts."""

    def __init__(self, trace: Posterior, most: int = DRAWS) -> None:
        population = getattr(trace.model, "population", None)
        if not isinstance(population, FittedPopulation):
            raise InputError(
                f"{trace.path}: this run has no life cycle. Fit the model integrated, with counts."
            )
        if most < 1:
            raise InputError(f"draws: {most} will not do. Ask for 1 or more.")
        self.population, self.cycle = population, population.cycle
        self.read, self._stored_as = partial(pooled, trace, most=most), trace.model.quantity_of
        self.stages = population.stored_stages(self.read)
        self.draws, self.steps = len(self.stages), self.stages.shape[2] - 1

    def rates(self) -> dict[Pick, Matrix]:
        """(draw, step), on their own scales. A single count has the rates of the step that would leave it."""
        stored = {name: self.read(self._stored_as(name)) for name in {pick.rate for pick in self.cycle.picks}}
        steps = max(self.steps, 1)
        return {
            pick: stored[pick.rate][:, self.population.rows_of(pick)[:steps]] for pick in self.cycle.picks
        }
