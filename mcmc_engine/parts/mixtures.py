"""The distribution of abundance around its rate λ: Poisson, negative binomial or zero-inflated Poisson."""

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameters import Parameters

MIXTURE_SPELLINGS = {"P": "poisson", "NB": "negative_binomial", "ZIP": "zero_inflated_poisson"}


class Mixture:
    """Declares the distribution's own parameter. The span of one that it lacks is empty."""

    def __init__(self, name: str, parameters: Parameters) -> None:
        self.dispersion = self.zero_inflation = Span(0, 0)
        if name == "negative_binomial":
            meaning = "the variance of abundance is λ + λ² / dispersion"
            self.dispersion = parameters.add(
                "dispersion", "lognormal(1, 1.5)", low=0, description=meaning
            ).span
        if name == "zero_inflated_poisson":
            meaning = "the probability of a structural zero"
            self.zero_inflation = parameters.add(
                "zero_inflation", "beta(1, 1)", low=0, high=1, description=meaning
            ).span

    def mean(self, rate: Vector, values: Vector) -> Vector:
        return rate * (1 - values[slice(*self.zero_inflation)].sum())

    def draw(self, rate: Vector, values: Vector, rng: Generator) -> Integers:
        for dispersion in values[slice(*self.dispersion)]:
            rate = rate * rng.gamma(dispersion, 1 / dispersion, rate.shape)
        for zero in values[slice(*self.zero_inflation)]:
            rate = rate * (rng.random(rate.shape) >= zero)
        return rng.poisson(np.minimum(rate, 1e15))
