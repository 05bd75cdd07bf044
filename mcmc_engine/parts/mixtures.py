"""The distribution of abundance around its rate λ: Poisson, negative binomial or zero-inflated Poisson."""

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameters import Parameters

LARGEST_POISSON_MEAN = 1e15  # its draws are whole numbers that a float holds exactly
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

    @property
    def has_dispersion(self) -> bool:
        return self.dispersion.stop > self.dispersion.start

    @property
    def is_zero_inflated(self) -> bool:
        return self.zero_inflation.stop > self.zero_inflation.start

    @property
    def shape(self) -> Span:
        """Of whichever parameter it has."""
        return self.dispersion if self.has_dispersion else self.zero_inflation

    def mean(self, rate: Vector, values: Vector) -> Vector:
        return rate * (1 - values[self.zero_inflation.start]) if self.is_zero_inflated else rate

    def draw(self, rate: Vector, values: Vector, rng: Generator) -> Integers:
        if self.has_dispersion:
            dispersion = values[self.dispersion.start]
            rate = rate * rng.gamma(dispersion, 1 / dispersion, rate.shape)
        if self.is_zero_inflated:
            rate = np.where(rng.random(rate.shape) < values[self.zero_inflation.start], 0.0, rate)
        return rng.poisson(np.minimum(rate, LARGEST_POISSON_MEAN))
