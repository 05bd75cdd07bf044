"""From a sampler's position to a model's values, and the log posterior with its gradient.

`values` holds each parameter on its own scale, each random effect, and each rate's linear predictor.
A model's likelihood reads that vector and differentiates with respect to it; the chain rule is here.

The position is standardised. Slopes are scaled by their covariate's spread, and intercepts are taken
at the mean covariates. A random effect e with sd σ, about which the data hold information I and pull
b (I times their own estimate), is e = s² b + s z with s = (σ⁻² + I)^−½. So z is about standard normal
whether the data say much or little, and no choice between centred and non-centred forms is left.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.elementary import log
from mcmc_engine.kernels.handles import log_density, record
from mcmc_engine.kernels.jit import Generator, Integers, Matrix, Vector, bound_kernel, kernel, view_kernel
from mcmc_engine.kernels.laws import constrain, log_prior
from mcmc_engine.kernels.linking import inner_kernel


class Span(NamedTuple):
    """A stretch of the values vector."""

    start: int
    stop: int


@view_kernel
def part(vector: Vector, span: Span) -> Vector:
    """A span's view of the values or their gradient. It is empty for an empty gradient."""
    return vector[span.start : span.stop]


class Layout(NamedTuple):
    # One entry or row for each free scalar, in the position's order.
    slots: Integers
    laws: Integers
    arguments: Matrix  # (n, 3)
    bounds: Matrix  # (n, 4): low, high, scale, shift
    centred: Integers  # 1 where the prior is on the value at mean covariates
    # values[intercept] −= mean × values[slope]
    centring: Integers  # (k, 2): intercept, slope
    means: Vector
    # Random effects, which follow the scalars in the position.
    terms: Integers  # (k, 3): the sd's slot, the first effect's slot, the number of effects
    information: Vector
    pull: Vector
    # Linear predictors.
    rates: Integers  # (k, 5): first slot, rows, first coefficient's slot, coefficients, start in columns
    columns: Vector  # for each rate its offset, then each column of its design
    loadings: Integers  # (k, 4): the predictor's slot, rows, the first effect's slot, start in levels
    levels: Integers
    multipliers: Vector


class Posterior(NamedTuple):
    layout: Layout
    likelihood: int  # a Density's handle
    prior_weight: float  # 1, or 0 for maximum likelihood
    position: Vector  # where the chain stands
    values: Vector
    value_gradient: Vector
    links: Matrix  # (n, 3) scratch: d value / dx, d log Jacobian / dx, d log prior / d value


@inner_kernel
def _set_scalars(position: Vector, posterior: Posterior) -> float:
    layout, values, links, total = posterior.layout, posterior.values, posterior.links, 0.0
    for i in range(layout.slots.size):
        low, high, scale, shift = (
            layout.bounds[i, 0],
            layout.bounds[i, 1],
            layout.bounds[i, 2],
            layout.bounds[i, 3],
        )
        value, links[i, 0], log_jacobian, links[i, 1] = constrain(position[i], low, high, scale)
        values[layout.slots[i]] = value - shift
        links[i, 2] = value
        total += log_jacobian
    for k in range(layout.means.size):
        values[layout.centring[k, 0]] -= layout.means[k] * values[layout.centring[k, 1]]
    for i in range(layout.slots.size):
        value = links[i, 2] if layout.centred[i] else values[layout.slots[i]]
        a, b, c = layout.arguments[i, 0], layout.arguments[i, 1], layout.arguments[i, 2]
        density, links[i, 2] = log_prior(layout.laws[i], a, b, c, value)
        total += density
    return total if posterior.prior_weight else 0.0


@inner_kernel
def _set_effects(standard: Vector, layout: Layout, values: Vector) -> float:
    total, at = 0.0, 0
    for k in range(layout.terms.shape[0]):
        sd, first = values[layout.terms[k, 0]], layout.terms[k, 1]
        information, pull, own, effects = (
            layout.information[at:],
            layout.pull[at:],
            standard[at:],
            values[first:],
        )
        for j in range(layout.terms[k, 2]):
            shrink = 1.0 / math.sqrt(1.0 + information[j] * sd * sd)
            effects[j] = sd * shrink * (sd * shrink * pull[j] + own[j])
        for j in range(layout.terms[k, 2]):
            shrink = 1.0 / math.sqrt(1.0 + information[j] * sd * sd)
            unit = shrink * (sd * shrink * pull[j] + own[j])
            total += log(shrink) - 0.5 * unit * unit
        at += layout.terms[k, 2]
    return total


@kernel
def set_predictors(layout: Layout, values: Vector) -> None:
    for k in range(layout.rates.shape[0]):
        first, rows, at = layout.rates[k, 0], layout.rates[k, 1], layout.rates[k, 4]
        predictor, offset = values[first : first + rows], layout.columns[at:]
        for i in range(rows):
            predictor[i] = offset[i]
        for j in range(layout.rates[k, 3]):
            coefficient, column = values[layout.rates[k, 2] + j], layout.columns[at + (j + 1) * rows :]
            for i in range(rows):
                predictor[i] += coefficient * column[i]
    for k in range(layout.loadings.shape[0]):
        predictor, effects = values[layout.loadings[k, 0] :], values[layout.loadings[k, 2] :]
        levels, multipliers = (
            layout.levels[layout.loadings[k, 3] :],
            layout.multipliers[layout.loadings[k, 3] :],
        )
        for i in range(layout.loadings[k, 1]):
            predictor[i] += multipliers[i] * effects[levels[i]]


@kernel
def expand(position: Vector, posterior: Posterior) -> float:
    """Fill the values, and return the log prior density of the position."""
    total = _set_scalars(position, posterior)
    total += _set_effects(position[posterior.layout.slots.size :], posterior.layout, posterior.values)
    set_predictors(posterior.layout, posterior.values)
    return total


@kernel
def pull_back_predictors(layout: Layout, gradient: Vector) -> None:
    """Add what the predictors' gradient implies to that of the coefficients and effects."""
    for k in range(layout.rates.shape[0]):
        first, rows, at = layout.rates[k, 0], layout.rates[k, 1], layout.rates[k, 4]
        predictor = gradient[first : first + rows]
        for j in range(layout.rates[k, 3]):
            total, column = 0.0, layout.columns[at + (j + 1) * rows :]
            for i in range(rows):
                total += predictor[i] * column[i]
            gradient[layout.rates[k, 2] + j] += total
    for k in range(layout.loadings.shape[0]):
        predictor, effects = gradient[layout.loadings[k, 0] :], gradient[layout.loadings[k, 2] :]
        levels, multipliers = (
            layout.levels[layout.loadings[k, 3] :],
            layout.multipliers[layout.loadings[k, 3] :],
        )
        for i in range(layout.loadings[k, 1]):
            effects[levels[i]] += multipliers[i] * predictor[i]


@inner_kernel
def _pull_back_effects(
    standard: Vector, out: Vector, layout: Layout, values: Vector, gradient: Vector
) -> None:
    at = 0
    for k in range(layout.terms.shape[0]):
        sd, first, by_sd = values[layout.terms[k, 0]], layout.terms[k, 1], 0.0
        information, pull, own = layout.information[at:], layout.pull[at:], standard[at:]
        by_effect, by_standard = gradient[first:], out[at:]
        for j in range(layout.terms[k, 2]):
            shrink = 1.0 / math.sqrt(1.0 + information[j] * sd * sd)
            unit = shrink * (sd * shrink * pull[j] + own[j])
            by_standard[j] = (by_effect[j] * sd - unit) * shrink
        for j in range(layout.terms[k, 2]):
            shrink = 1.0 / math.sqrt(1.0 + information[j] * sd * sd)
            unit = shrink * (sd * shrink * pull[j] + own[j])
            log_shrink_by_sd = -information[j] * sd * shrink * shrink
            unit_by_sd = log_shrink_by_sd * unit + pull[j] * shrink * shrink * shrink * shrink
            by_unit = by_effect[j] * sd - unit
            by_sd += by_effect[j] * unit + by_unit * unit_by_sd + log_shrink_by_sd
        at += layout.terms[k, 2]
        gradient[layout.terms[k, 0]] += by_sd


@inner_kernel
def _pull_back_scalars(out: Vector, posterior: Posterior) -> None:
    layout, gradient, links = posterior.layout, posterior.value_gradient, posterior.links
    weight = posterior.prior_weight
    for i in range(layout.slots.size):
        if weight and not layout.centred[i]:
            gradient[layout.slots[i]] += links[i, 2]
    for k in range(layout.means.size):
        gradient[layout.centring[k, 1]] -= layout.means[k] * gradient[layout.centring[k, 0]]
    for i in range(layout.slots.size):
        by_value = gradient[layout.slots[i]] + (links[i, 2] if weight and layout.centred[i] else 0.0)
        out[i] = by_value * links[i, 0] + weight * links[i, 1]


@bound_kernel
def log_posterior(position: Vector, gradient: Vector, posterior: Posterior) -> float:
    layout, values = posterior.layout, posterior.values
    total = expand(position, posterior)
    if not math.isfinite(total):
        return -math.inf
    by_value = posterior.value_gradient[: values.size if gradient.size else 0]
    for i in range(by_value.size):
        by_value[i] = 0.0
    total += log_density(posterior.likelihood, values, by_value)
    if not math.isfinite(total):
        return -math.inf
    if gradient.size:
        scalars = layout.slots.size
        pull_back_predictors(layout, by_value)
        _pull_back_effects(position[scalars:], gradient[scalars:], layout, values, by_value)
        _pull_back_scalars(gradient, posterior)
    return total


@bound_kernel
def refresh_values(rng: Generator, tuning: int, posterior: Posterior) -> None:
    """A move leaves its last proposal in the values; put the chain's own position back."""
    expand(posterior.position, posterior)


class Recording(NamedTuple):
    values: Vector
    slots: Integers  # of the values that are stored
    tally: Vector
    states: int  # a Recorder's handle, or 0


@bound_kernel
def record_draw(rng: Generator, out: Vector, recording: Recording) -> None:
    """Write the parameters, the sampler's tally, and then the model's own variables."""
    count = recording.slots.size
    if recording.states:
        record(recording.states, rng, out[count + recording.tally.size :])
    for i in range(count):
        out[i] = recording.values[recording.slots[i]]
    for i in range(recording.tally.size):
        out[count + i] = recording.tally[i]
