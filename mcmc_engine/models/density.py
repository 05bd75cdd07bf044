"""The short way to a model of one's own: some priors, and a compiled log-likelihood of a table's columns."""

import math
from typing import Any, ClassVar

from mcmc_engine.inputs.priors import parse_prior
from mcmc_engine.inputs.study import Study
from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.compiler.jit import Vector, is_kernel
from mcmc_engine.models.base import Kernels, Model


class DensityModel(Model):
    """A subclass gives name, tables, priors and log_likelihood(values, gradient, data).

    values holds the scalar parameters in the order of `priors`, each within its prior's support. data is a
    tuple of the tables' columns, as numbers, in the order of `tables`. Set has_gradient once the function
    fills gradient whenever that is not empty.
    """

    priors: ClassVar[dict[str, str]]
    log_likelihood: ClassVar[Any]
    has_gradient = False

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        if not is_kernel(type(self).log_likelihood):
            raise TypeError(
                f"{type(self).__name__}.log_likelihood must be compiled. Decorate it with @kernel."
            )
        for name, text in self.priors.items():
            # The default's support is the likelihood's domain, so it bounds any prior that a config gives.
            default = parse_prior(text)
            low, high = (-math.inf, math.inf) if default.is_fixed else (default.low, default.high)
            self.parameters.add(name, text, low=low, high=high)
        self.columns = tuple(
            study.tables[name].numbers(column)
            for name, spec in self.tables.items()
            for column in spec.columns
        )

    def kernels(self, values: Vector) -> Kernels:
        return Kernels(Density(type(self).log_likelihood, self.columns))
