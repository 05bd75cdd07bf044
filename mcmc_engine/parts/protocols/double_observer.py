"""Two observers on one visit.

Independent ones keep their own lists, which are matched afterwards. Dependent ones work together: the second
notes only what the first has missed, which is removal in two passes (Nichols et al. 2000).
"""

import re

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Matrix
from mcmc_engine.kernels.detection.observers import observer_chances, pull_back_observers
from mcmc_engine.parameters import Parameters, Rate
from mcmc_engine.parts.protocols.removal import bind_passes, first_capture_chances
from mcmc_engine.parts.protocols.stage import Stage, Visits
from mcmc_engine.surveys.details.detail import Detail


class IndependentObservers(Stage):
    detail = Detail("seen_by", ("1", "2", "both"), occasions=2)
    check = "observers"

    def declare(self, parameters: Parameters, visits: Visits) -> list[Rate]:
        frame, observer = visits.frame(2)
        study = parameters.study
        if re.search(r"\bobserver\b", study.formula("detection") or "", re.IGNORECASE):
            study.cautions += self._cautions(parameters, "observer" in map(str.casefold, frame.names()))
        frame.add_factor("observer", ["1", "2"], observer)
        return [parameters.add_rate("detection", frame, "logit")]

    def _cautions(self, parameters: Parameters, has_column: bool) -> list[str]:
        if not has_column:
            return []
        message = (
            "observer here is 1 or 2, as in seen_by, and the column of that name is not read. To use it, "
            "give it another name, such as person."
        )
        return [Finding("column_unused", str(parameters.study.error("formulas.detection", message)))]

    def bind(self, rows: int) -> Transform:
        return Transform(observer_chances, pull_back_observers, rows)

    def chances(self, predictors: Matrix) -> Matrix:
        seen, missed = np.exp(-np.logaddexp(0, [-predictors, predictors]))
        return np.array([seen[0] * missed[1], seen[1] * missed[0], seen[0] * seen[1]])

    def describe(self) -> list[str]:
        return ["two independent observers"]


class DependentObservers(IndependentObservers):
    detail = Detail("seen_by", ("1", "2"), occasions=2)

    def _cautions(self, parameters: Parameters, has_column: bool) -> list[str]:
        message = (
            "with dependent observers, one visit cannot tell the first's detection from the second's. Let "
            "people swap roles, and use a column of who each was in place of observer."
        )
        confounded = Finding(
            "observers_confounded", str(parameters.study.error("formulas.detection", message))
        )
        return [*super()._cautions(parameters, has_column), confounded]

    def bind(self, rows: int) -> Transform:
        return bind_passes(np.ones(2), rows)

    def chances(self, predictors: Matrix) -> Matrix:
        return first_capture_chances(predictors, np.ones(2))

    def describe(self) -> list[str]:
        return ["two observers, of whom the second notes only what the first missed"]
