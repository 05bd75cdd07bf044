"""Parameters with their priors, and their places in the values vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.priors import Prior, PriorError, assign_priors
from mcmc_engine.inputs.study import Study
from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.kernels.numerics import distributions
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.variables import Variable


@dataclass
class Parameter:
    variable: Variable
    span: Span
    priors: list[Prior]  # one for each entry; none for random effects
    start: Vector  # a rough guess; NaN leaves it to the engine
    scale: Vector  # the size of a natural step
    gibbs: bool = False  # moved by the model's own steps, not by the engine's sampler
    borrowed: bool = False  # its prior is another study's estimate, which these data need not add to
    is_spread: bool = False  # an sd of effects, of which few levels say little
    prior_advice: Finding | None = None  # for a default prior that is at fault if the data do not move it

    @property
    def name(self) -> str:
        return self.variable.name

    def of(self, values: Vector) -> Vector:
        """This parameter's view of a values vector."""
        return values[self.span.start : self.span.stop]


class ParameterTable:
    def __init__(self, study: Study) -> None:
        self.study = study
        self.all: dict[str, Parameter] = {}
        self.size = 0

    def allocate(self, size: int) -> Span:
        """Room in the values for something computed from the parameters, such as a linear predictor."""
        self.size += int(size)
        return Span(self.size - int(size), self.size)

    def _register(
        self, variable: Variable, priors: list[Prior], start: Any, scale: Any, gibbs: bool
    ) -> Parameter:
        start, scale = (np.broadcast_to(np.asarray(x, float), variable.size).copy() for x in (start, scale))
        self.all[variable.name] = Parameter(
            variable, self.allocate(variable.size), priors, start, scale, gibbs
        )
        return self.all[variable.name]

    def add(
        self,
        name: str,
        prior: str | Sequence[str] | Prior,
        *,
        labels: Sequence[str] | None = None,
        dimension: str | None = None,
        low: float | Sequence[float] = -math.inf,
        high: float = math.inf,
        start: Any = math.nan,
        scale: Any = 1.0,
        gibbs: bool = False,
        description: str = "",
        headline: bool = True,
    ) -> Parameter:
        """A scalar, or a vector if it has labels, within (low, high).

        prior is the default, which the config overrides. A Prior object is final: the model has dealt
        with the config itself. `own_prior(text)` makes one whose density the likelihood adds.
        """
        entries = [name] if labels is None else list(labels)
        try:
            if isinstance(prior, Prior):
                priors = [prior] * len(entries)
            else:
                defaults = [prior] * len(entries) if isinstance(prior, str) else list(prior)
                priors = assign_priors(self.study.config.priors.get(name), entries, defaults)
            if not name.endswith("_correlation") and any(entry.lkj_shape for entry in priors):
                raise PriorError("lkj() is for the correlations of a term such as (1 + x | site). Change it.")
            priors = [
                entry.within(float(x), high) for entry, x in zip(priors, np.broadcast_to(low, len(priors)))
            ]
        except PriorError as fault:
            raise self.study.error(f"priors.{name}", str(fault)) from None
        dimensions: dict[str, Sequence[str]] = {} if labels is None else {dimension or f"{name}_dim": entries}
        variable = Variable(name, dimensions, description=description, headline=headline)
        return self._register(variable, priors, start, scale, gibbs)

    def add_latent(self, variable: Variable, gibbs: bool = False) -> Parameter:
        """Effects, whose prior is a term's business."""
        return self._register(variable, [], 0.0, 1.0, gibbs)

    def free_entries(self) -> list[tuple[Parameter, int]]:
        """The scalars that the engine's sampler moves, in the position's order. The terms follow them."""
        movable = [parameter for parameter in self.all.values() if not parameter.gibbs]
        return [(p, i) for p in movable for i, prior in enumerate(p.priors) if not prior.is_fixed]

    def parameter_at(self, slot: int) -> Parameter:
        return next(p for p in self.all.values() if p.span.start <= slot < p.span.stop)

    def prior_texts(self) -> dict[str, str | list[str]]:
        """Every prior, defaults included, as a config would write it."""
        texts = {name: [prior.text for prior in p.priors] for name, p in self.all.items() if p.priors}
        return {name: entries[0] if len(set(entries)) == 1 else entries for name, entries in texts.items()}


class OwnPrior(Prior):
    """One whose density is part of what the model gives as its likelihood."""


def own_prior(text: str) -> Prior:
    """For a parameter whose prior the model applies itself; text is what the stored config says."""
    return OwnPrior(text, distributions.FLAT)
