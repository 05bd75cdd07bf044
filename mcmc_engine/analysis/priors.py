"""Each scalar's draws beside its prior. This runs at the end of every fit, so it avoids scipy.stats."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mcmc_engine.analysis.draws import Array, pooled
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.inputs.priors import Prior
from mcmc_engine.kernels.numerics import distributions
from mcmc_engine.parameter_table import OwnPrior

_OVERLAP_BINS = 10
MOST_DRAWS = 8000


@dataclass
class Learned:
    """draws are of what the prior is on: for a centred one, the predictor at the mean covariates."""

    name: str
    variable: str
    prior: Prior
    draws: Array

    def prior_share(self, values: Array) -> Array:
        """The prior's distribution function."""
        prior = self.prior
        below, above = _distribution_function(prior, np.array([prior.low, prior.high]))
        with np.errstate(all="ignore"):
            return (_distribution_function(prior, np.clip(values, prior.low, prior.high)) - below) / (
                above - below
            )

    @cached_property
    def shares(self) -> Array:
        """Each draw's place in the prior, from 0 to 1."""
        return self.prior_share(self.draws)

    def log_prior(self) -> Array:
        """At each draw, up to a constant, on the scale that the prior is written for."""
        logs = self.prior.log_density(self.draws)
        if self.prior.family != distributions.LOGNORMAL:
            return logs
        # As a normal of the logarithm: its 1 / x is a change of scale, and no belief.
        with np.errstate(all="ignore"):
            return logs + np.log(self.draws)

    def overlap(self) -> float:
        """The area under both densities: 1 if the data taught nothing, and 0.1 at least, being binned."""
        counts, _ = np.histogram(self.shares, _OVERLAP_BINS, (0, 1))
        return float(np.minimum(counts / self.draws.size, 1 / _OVERLAP_BINS).sum())


def _distribution_function(prior: Prior, x: Array) -> Array:
    a, b, c = (*prior.arguments, 0.0, 0.0, 0.0)[:3]
    with np.errstate(divide="ignore"):
        return {
            distributions.FLAT: lambda: x,
            distributions.NORMAL: lambda: special.ndtr((x - a) / b),
            distributions.STUDENT_T: lambda: special.stdtr(a, (x - b) / c),
            distributions.GAMMA: lambda: special.gammainc(a, b * x),
            distributions.BETA: lambda: special.betainc(a, b, x),
            distributions.LOGNORMAL: lambda: special.ndtr((np.log(x) - a) / b),
            distributions.LOGIT_BETA: lambda: special.betainc(a, b, special.expit(x)),
        }[prior.family]()


def _is_comparable(prior: Prior) -> bool:
    """Not a fixed value, an improper prior, or one that the model applies itself."""
    return (
        not prior.is_fixed
        and not isinstance(prior, OwnPrior)
        and not prior.lkj_shape
        and (prior.family != distributions.FLAT or prior.high - prior.low < np.inf)
    )


def priors_and_posteriors(trace: Posterior) -> Iterator[Learned]:
    parameters = trace.model.parameters
    rates = {rate.coefficients.name: rate for rate in parameters.rates.values()}
    for name, parameter in parameters.all.items():
        if not any(map(_is_comparable, parameter.priors)):
            continue
        draws = pooled(trace, name, MOST_DRAWS).reshape(-1, len(parameter.priors))
        shift = draws @ rates[name].column_means + rates[name].offset_mean if name in rates else 0
        for entry, prior, column in zip(parameter.variable.entries(), parameter.priors, draws.T):
            if _is_comparable(prior) and np.isfinite(column).all():
                yield Learned(entry, name, prior, column + shift if prior.centred else column)


def learned_scalars(trace: Posterior) -> list[Learned]:
    return list(priors_and_posteriors(trace))
