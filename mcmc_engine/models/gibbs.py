"""For a Gibbs sweep of one's own: the priors of conjugate blocks, and a sampler for the other blocks."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from mcmc_engine.inputs.study import Study
from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector
from mcmc_engine.kernels.numerics import distributions
from mcmc_engine.parameter_table import Parameter
from mcmc_engine.samplers.adaptation import METHODS, NEEDS_GRADIENT, AdaptiveStep
from mcmc_engine.samplers.modes import find_mode, with_numerical_gradient
from mcmc_engine.samplers.sweep import State

_FAMILIES = {
    "normal": (distributions.NORMAL, -math.inf, math.inf, "normal(mean, sd)"),
    "gamma": (distributions.GAMMA, 0, math.inf, "gamma(shape, rate)"),
    "beta": (distributions.BETA, 0, 1, "beta(a, b)"),
}


def conjugate_prior(study: Study, parameter: Parameter, family: Literal["normal", "gamma", "beta"]) -> Matrix:
    """The two arguments of each entry's prior, (entries, 2). A prior of any other form is refused."""
    code, low, high, form = _FAMILIES[family]
    for prior in parameter.priors:
        if (prior.family, prior.low, prior.high) != (code, low, high) or prior.centred:
            message = f"this model cannot use {prior.text} here. Give a prior of the form {form}."
            raise study.error(f"priors.{parameter.name}", message)
    return np.array([prior.arguments for prior in parameter.priors], float)


class SamplerStep(AdaptiveStep):
    """Moves `position` in place under its full conditional density, and tunes itself in warm-up."""

    def __init__(
        self, density: Density, position: Vector, method: str = "auto", *, has_gradient: bool = True
    ) -> None:
        usable = ["auto", *(name for name in METHODS if has_gradient or name not in NEEDS_GRADIENT)]
        if method not in usable:
            raise ValueError(f'this step cannot use the method "{method}". Choose from: {", ".join(usable)}.')
        super().__init__(density, position, method, conditional=True, has_gradient=has_gradient)

    def export(self) -> State:
        return {"sampled_block": self.sampler.result}

    def adopt(self, draw: Mapping[str, Any], rng: Generator) -> None:
        super().adopt(draw, rng)
        self.stand_at(self.sampler.result.copy())

    def begin(self, rng: Generator) -> None:
        """Start near the density's mode. Give this as Kernels.start, or call it from there."""
        density = self._density if self._has_gradient else with_numerical_gradient(self._density)
        self.start(find_mode(density, self.sampler.position.copy(), rng), rng)
