"""The draws of a life cycle's stages and rates, year by year."""

from functools import partial

from mcmc_engine.analysis.draws import pooled
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import InputError
from mcmc_engine.kernels.compiler.jit import Matrix
from mcmc_engine.models.integrated import Integrated
from mcmc_engine.models.integrated.arithmetic import Pick

DRAWS = 4000


def has_life_cycle(trace: Posterior) -> bool:
    return isinstance(trace.model, Integrated) and trace.model.outputs is not None


class History:
    """About `most` draws. stages is (draw, stage, year), in the years of the counts."""

    def __init__(self, trace: Posterior, most: int = DRAWS) -> None:
        model = trace.model
        if not (isinstance(model, Integrated) and model.outputs and model.demography.cycle):
            raise InputError(
                f"{trace.path}: this run has no life cycle. Fit the model integrated, with counts."
            )
        if most < 1:
            raise InputError(f"draws: {most} will not do. Ask for 1 or more.")
        self.demography, self.cycle = model.demography, model.demography.cycle
        self.read = partial(pooled, trace, most=most)
        self.stages = model.outputs.stored_stages(self.read)
        self.draws, self.steps = len(self.stages), self.stages.shape[2] - 1

    def rates(self) -> dict[Pick, Matrix]:
        """(draw, step), on their own scales. A single count has the rates of the step that would leave it."""
        stored = {name: self.read(name) for name in {pick.rate for pick in self.cycle.picks}}
        steps = max(self.steps, 1)
        return {
            pick: stored[pick.rate][:, self.demography.rows_of(pick)[:steps]] for pick in self.cycle.picks
        }
