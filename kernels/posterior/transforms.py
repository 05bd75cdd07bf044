"""From the position to the scalar parameters, with their priors, and back again for the gradient.

The position is unbounded and standardised: slopes are scaled by their covariate's spread, and intercepts
are taken at the mean covariates.
"""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel
from mcmc_engine.kernels.numerics.distributions import constrain, log_prior
from mcmc_engine.kernels.numerics.prior_table import FAMILY, FIRST, HIGH, LOW, SECOND, THIRD


class Scalars(NamedTuple):
    """One entry or row for each free scalar, in the position's order."""

    slots: Integers  # in the values
    priors: Matrix  # a prior table, which also has the bounds
    scales: Vector  # the size of a natural step
    shifts: Vector  # the mean offset, for an intercept
    centred: Integers  # 1 where the prior is on the value at mean covariates
    # values[intercept] −= mean × values[slope]
    centring: Integers  # (k, 2): the slots of an intercept and a slope
    means: Vector  # (k,)


class Derivatives(NamedTuple):
    """What `set_scalars` leaves for `pull_back_scalars`."""

    of_value: Vector  # by the position
    of_log_jacobian: Vector  # by the position
    of_log_prior: Vector  # by the value
    at_means: Vector  # the values before the intercepts are moved to zero covariates


@inner_kernel
def set_scalars(position: Vector, scalars: Scalars, values: Vector, derivatives: Derivatives) -> float:
    """Return the log prior density of the position."""
    priors, total = scalars.priors, 0.0
    for i in range(scalars.slots.size):
        value, derivatives.of_value[i], log_jacobian, derivatives.of_log_jacobian[i] = constrain(
            position[i], priors[i, LOW], priors[i, HIGH], scalars.scales[i]
        )
        values[scalars.slots[i]] = value - scalars.shifts[i]
        derivatives.at_means[i] = value
        total += log_jacobian
    for k in range(scalars.means.size):
        values[scalars.centring[k, 0]] -= scalars.means[k] * values[scalars.centring[k, 1]]
    for i in range(scalars.slots.size):
        value = derivatives.at_means[i] if scalars.centred[i] else values[scalars.slots[i]]
        density, derivatives.of_log_prior[i] = log_prior(
            int(priors[i, FAMILY]), priors[i, FIRST], priors[i, SECOND], priors[i, THIRD], value
        )
        total += density
    return total


@inner_kernel
def pull_back_scalars(
    scalars: Scalars, derivatives: Derivatives, with_prior: bool, by_values: Vector, by_position: Vector
) -> None:
    for i in range(scalars.slots.size):
        if with_prior and not scalars.centred[i]:
            by_values[scalars.slots[i]] += derivatives.of_log_prior[i]
    for k in range(scalars.means.size):
        by_values[scalars.centring[k, 1]] -= scalars.means[k] * by_values[scalars.centring[k, 0]]
    for i in range(scalars.slots.size):
        by_value = by_values[scalars.slots[i]]
        if with_prior and scalars.centred[i]:
            by_value += derivatives.of_log_prior[i]
        by_position[i] = by_value * derivatives.of_value[i]
        if with_prior:
            by_position[i] += derivatives.of_log_jacobian[i]
