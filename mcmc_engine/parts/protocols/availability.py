"""Animals that come and go between visits (Chandler, Royle and King 2011). N is all that use the site."""

import numpy as np

from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Matrix
from mcmc_engine.kernels.detection.availability import availability_chances, pull_back_availability
from mcmc_engine.parameters import Parameters, Rate
from mcmc_engine.parts.protocols.stage import Stage, Visits


class Availability(Stage):
    tells_detection = False

    def declare(self, parameters: Parameters, visits: Visits) -> list[Rate]:
        return [parameters.add_rate("availability", visits.frame()[0], "logit")]

    def bind(self, rows: int) -> Transform:
        return Transform(availability_chances, pull_back_availability, rows)

    def chances(self, predictors: Matrix) -> Matrix:
        return np.exp(-np.logaddexp(0, -predictors))

    def describe(self) -> list[str]:
        return ["animals come and go between visits, and abundance is all that use a site"]
