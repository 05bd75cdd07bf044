"""Where the chains follow the ridge of full capture. kernels/robust_design/ridge.py has the mathematics."""

import math

import numpy as np

from mcmc_engine.inputs.priors import prior_table
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.kernels.numerics.distributions import LOGIT_BETA
from mcmc_engine.kernels.robust_design import ridge as kernels
from mcmc_engine.models.robust_design.population import Population
from mcmc_engine.parameters import Rate
from mcmc_engine.terms.reparameterisation import Reparameterisation


class Ridge(Reparameterisation):
    def __init__(self, population: Population) -> None:
        entry, staying_away, emigration = (
            population.rates[name].rate for name in ("entry", "staying_away", "emigration")
        )
        self._entry = np.arange(*entry.coefficients.span)
        self._staying_away = staying_away.coefficients.span.start
        self._emigration = emigration.coefficients.span.start + np.array(
            emigration.design.intercepts, np.int64
        )
        self.slots = np.append(self._entry, self._staying_away)
        self._priors = prior_table([*entry.coefficients.priors, *staying_away.coefficients.priors])

    @staticmethod
    def suits(population: Population) -> bool:
        """Whether there is a ridge to follow, and coefficients that are the logits themselves.

        Beta priors on entry give the far end its mass. The default priors give it next to none. Where
        staying away changes from period to period, these coordinates were measured to do no better.
        """
        rates = {name: rows.rate for name, rows in population.rates.items()}
        if not population.full or "staying_away" not in rates or not rates["emigration"].design.intercepts:
            return False
        entry = rates["entry"]
        return (
            np.array_equal(entry.design.matrix, np.eye(len(population.schedule.periods)))
            and all(prior.family == LOGIT_BETA for prior in entry.coefficients.priors)
            and len(rates["staying_away"].design.names) == 1
            and _has_free_levels(entry)
            and _has_free_levels(rates["staying_away"])
        )

    def bind(self) -> Transform:
        scratch = map(np.zeros, (self.slots.size, self._entry.size, 3))
        data = kernels.Ridge(
            self._entry, self._staying_away, self._emigration, self.slots, self._priors, *scratch
        )
        return Transform(kernels.to_coefficients, kernels.pull_back_coefficients, data)

    def as_sampled(self, values: Vector) -> None:
        logits = values[self._entry]
        log_outside = -np.cumsum(np.logaddexp(0, logits))
        log_shares = logits + log_outside
        log_entered = np.logaddexp.reduce(log_shares)
        leaving = np.exp(-np.logaddexp(0, -values[self._emigration])).mean()
        a, offset = log_outside[-1] - log_entered, np.log1p(1 / leaving)
        b = values[self._staying_away] - offset
        values[self._staying_away] -= a + offset
        values[self._entry] = log_shares - log_shares[0]
        values[self._entry[0]] = log_shares[0] - log_entered - np.logaddexp.reduce([a, b, a + b])


def _has_free_levels(rate: Rate) -> bool:
    """Whether each coefficient is an unbounded intercept."""
    is_unbounded = all(
        prior.low == -math.inf and prior.high == math.inf for prior in rate.coefficients.priors
    )
    is_plain = not rate.terms and not rate.design.offset.any()
    return is_unbounded and is_plain and len(rate.design.intercepts) == len(rate.design.names)
