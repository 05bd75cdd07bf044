"""Coordinates that follow the ridge of full capture.

The data fix the animals onsite, M π_1 λ at first, where π_t is the share of the M that enters in period t
and λ the share of the living that is onsite. Let Ψ = Σ π_t, and let q be λ over its value at γ' = 0, so that
logit q = log(1 + 1 / γ'') − logit γ'. The ridge is Ψ q = constant. In the logits it turns a right
angle: γ' rises until Ψ is nearly 1, and then the ψ run off to 1. So the sampler moves

    across = logit(Ψ q) + log(π_1 / Ψ),   along = logit Ψ − logit q,   and each log(π_t / π_1)

in the places of logit ψ_1, of logit γ' and of the later logit ψ_t. With a = −logit Ψ, b = −logit q and
w = logit(Ψ q), (1 + eᵃ)(1 + eᵇ) = 1 + e⁻ʷ is a quadratic in eᵃ. The Jacobian is ∂a / ∂w, since that between
the logits of ψ and the log ratios of π is 1. Where γ'' has several levels, their mean stands for it.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.numerics.distributions import log_prior
from mcmc_engine.kernels.numerics.elementary import expit, softplus
from mcmc_engine.kernels.numerics.prior_table import FAMILY, FIRST, SECOND, THIRD


class Ridge(NamedTuple):
    # Slots of coefficients in the values.
    entry: Integers  # by period
    staying_away: int
    emigration: Integers  # which are only read
    moved: Integers  # the first two together
    priors: Matrix  # a prior table of those
    # Scratch.
    prior_slopes: Vector
    shares: Vector  # π_t / Ψ
    logits: Vector  # a, b and w


@inner_kernel
def _mean_chance(values: Vector, slots: Integers) -> float:
    total = 0.0
    for slot in slots:
        total += expit(values[slot])
    return total / slots.size


@bound_kernel
def to_coefficients(_: Vector, values: Vector, ridge: Ridge) -> float:
    """Replace the coordinates by the coefficients. Return their log prior, with the log Jacobian."""
    entry, shares = ridge.entry, ridge.shares
    across, along, total = values[entry[0]], values[ridge.staying_away], 0.0
    values[entry[0]] = 0.0
    for t in range(entry.size):
        shares[t] = math.exp(values[entry[t]])
        total += shares[t]
    w, ratio = across + math.log(total), math.exp(along)
    odds = math.exp(-w)
    a = math.log(2.0 * odds / (1.0 + ratio + math.sqrt((1.0 + ratio) ** 2 + 4.0 * ratio * odds)))
    ridge.logits[0], ridge.logits[1], ridge.logits[2] = a, a + along, w
    later = math.exp(a) * total  # those that have yet to enter, or never will, over π_1
    for t in range(entry.size - 1, -1, -1):
        values[entry[t]] -= math.log(later)
        later += shares[t]
        shares[t] /= total
    values[ridge.staying_away] += a + math.log1p(1.0 / _mean_chance(values, ridge.emigration))
    density = -softplus(w) - math.log(expit(a) + expit(a + along))
    for i in range(ridge.moved.size):
        row = ridge.priors[i]
        term, ridge.prior_slopes[i] = log_prior(
            int(row[FAMILY]), row[FIRST], row[SECOND], row[THIRD], values[ridge.moved[i]]
        )
        density += term
    return density


@bound_kernel
def pull_back_coefficients(_: Vector, values: Vector, by_values: Vector, __: Vector, ridge: Ridge) -> None:
    entry, by_later = ridge.entry, 0.0
    for i in range(ridge.moved.size):
        by_values[ridge.moved[i]] += ridge.prior_slopes[i]
    by_staying = by_values[ridge.staying_away]
    for slot in entry:
        chance, by_logit = expit(values[slot]), by_values[slot]
        by_values[slot] += chance * by_later
        by_later = (1.0 - chance) * by_later - by_logit
    never, away, onsite = expit(ridge.logits[0]), expit(ridge.logits[1]), expit(ridge.logits[2])
    slope = never + away
    by_b = -away * (1.0 - away) / slope
    by_a = by_later + by_staying + by_b - never * (1.0 - never) / slope
    by_along, by_w = by_b - by_a * away / slope, -onsite - by_a * (1.0 - onsite) / slope
    for t in range(1, entry.size):
        by_values[entry[t]] += (by_later + by_w) * ridge.shares[t]
    by_values[entry[0]] = by_w
    by_values[ridge.staying_away] += by_along
    leaving = _mean_chance(values, ridge.emigration)
    by_leaving = -by_staying / (leaving * (1.0 + leaving) * ridge.emigration.size)
    for slot in ridge.emigration:
        by_values[slot] += by_leaving * expit(values[slot]) * expit(-values[slot])
