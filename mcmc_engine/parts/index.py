"""Single counts with detection fixed at 1: a plain log-linear model, which gives an index."""

from dataclasses import replace

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.kernels.detection.certain import pull_back_certain, set_certain
from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.detection import RepeatedCounts
from mcmc_engine.variables import Variable

INDEX_NOTE = Finding(
    "index_not_abundance",
    "Detection is fixed at 1, so abundance here is an index: the count that one survey would give, and not "
    "the number of animals. Its changes are the population's only if detection stayed the same.",
)


def as_index(variable: Variable) -> Variable:
    return replace(variable, description=variable.description.replace("animals at", "the index: counts at"))


class IndexCounts(RepeatedCounts):
    """The count is N itself. A site that was missed in a period gets one from the model."""

    tells_detection = True
    total_title = "Index of abundance"

    def declare(self, parameters: Parameters) -> None:
        surveys, repeats = self.surveys, np.flatnonzero(np.diff(self.unit_of) == 0)
        if repeats.size:
            message = (
                f"{surveys.name_unit(self.unit_of[repeats[0]])} was counted twice, but an index takes one "
                "count. Give the sum or the largest, or remove options.index to estimate detection."
            )
            raise surveys.table.error(surveys.made[repeats[0] : repeats[0] + 2], "count", message)
        self.logit = parameters.allocate(self.counts.size)

    def bind(self) -> Transform:
        return Transform(set_certain, pull_back_certain, self.logit)

    def chances(self, values: Vector) -> Vector:
        return np.ones(self.counts.size)

    def notes(self) -> list[str]:
        return [INDEX_NOTE]
