"""Where the data give out: a rate best fitted at its limit, and parameters that they cannot tell apart."""

import numpy as np
from scipy import special

from mcmc_engine.analysis.draws import Array
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.priors import Learned, learned_scalars
from mcmc_engine.errors import Finding, coded, listed
from mcmc_engine.parameters import Rate

_NEAR_LIMIT = 2.0  # posterior sds of the rate, beyond which the likelihood's peak cannot be at the limit
_HELD_UP = 0.7  # the likelihood next to the limit, over that at the median, allowing for noise
_SMALL = 0.25  # a rate that is typically further than this from its limit is not at it
_TAIL, _MIDDLE = 0.1, 0.2  # shares of the draws: nearest to the limit, and around the median
_GRID = 300
_MOST_NEWTON_STEPS, _LEAST_STEP, _CONVERGED = 30, 1e-4, 1e-3
_UNINFORMED = 0.7  # the share of its prior variance that a combination of parameters keeps
_INVOLVED = 0.35  # a parameter's weight in that combination
_ELONGATION = 4  # the variance along that combination, over the least across it
_MOST_SCALARS = 300


def limit_findings(trace: Posterior, told: set[str]) -> tuple[list[Finding], list[Finding]]:
    """A warning for a whole rate, and a note for one of many levels. It adds those entries to `told`."""
    scalars = {scalar.name: scalar for scalar in trace.once(learned_scalars) if scalar.name not in told}
    warnings, levels = [], []
    for rate in trace.model.parameters.rates.values():
        if rate.link == "identity" or not rate.design.frame.needed.any():
            continue
        entries = rate.coefficients.variable.entries()
        for scalar in filter(None, (scalars.get(entries[j]) for j in rate.design.intercepts)):
            limit = limit_reached(scalar, rate)
            if limit is None:
                continue
            told.add(scalar.name)
            if len(rate.design.intercepts) > 1:
                levels.append(scalar.name)
            else:
                warnings.append(_limit_warning(trace, rate, scalar, limit))
    if not levels:
        return warnings, []
    note = (
        f"The data fit best with the rate at 0 or 1 for {listed(levels, 4)}, so the prior sets how near it "
        "is. A random effect would let such levels borrow from the others."
    )
    return warnings, [Finding("level_at_limit", note)]


def _limit_warning(trace: Posterior, rate: Rate, scalar: Learned, limit: int) -> Finding:
    data = trace.model.informed_by.get(scalar.variable, "data that bear on it directly")
    return Finding(
        "rate_at_limit",
        f"The data fit best with {rate.name} at its limit of {limit}, so the estimate, "
        f"{rate.inverse_link(np.median(scalar.draws)):.3g}, is the prior's doing: read it as "
        f"{'a lower' if limit else 'an upper'} bound. Often the data cannot separate it from another rate, "
        f"or the model is wrong. Try a simpler model, or add {data}.",
    )


def limit_reached(scalar: Learned, rate: Rate) -> int | None:
    """0 or 1, if the likelihood, with all else averaged out, is highest with the rate there."""
    if np.isfinite([scalar.prior.low, scalar.prior.high]).any():
        return None
    limit = int(rate.link == "logit" and np.median(scalar.draws) > 0)
    sign = -1 if limit else 1
    gaps = rate.inverse_link(sign * scalar.draws)
    if not 0 < gaps.mean() < _NEAR_LIMIT * gaps.std() or gaps.mean() > _SMALL:
        return None
    # Posterior over prior is the likelihood. It must not fall away between the median and the limit.
    ends = np.quantile(sign * scalar.draws, [_TAIL, 0.5 - _MIDDLE / 2, 0.5 + _MIDDLE / 2])
    tail, low, high = scalar.prior_share(sign * ends)
    if _TAIL * abs(high - low) < _MIDDLE * abs(tail - limit) * _HELD_UP:
        return None
    edges = np.linspace(scalar.draws.min() - 1, scalar.draws.max() + 1, _GRID + 1)
    shares = scalar.prior_share(edges)
    # The prior's tail towards the limit is one cell, in which the likelihood is as at the limit.
    shares[-1 if limit else 0] = limit
    grid = rate.inverse_link(sign * (edges[1:] + edges[:-1]) / 2)
    return limit if _slope_at_zero(gaps, grid, np.diff(shares)) < 0 else None


def _slope_at_zero(draws: Array, grid: Array, prior: Array) -> float:
    """a, in the log-likelihood a x + b x² that turns this prior into these draws, by maximum likelihood."""
    unit = draws.std()
    powers = np.array([grid / unit, (grid / unit) ** 2])
    wanted = np.array([draws.mean() / unit, (draws**2).mean() / unit**2])
    log_prior, fitted = np.log(np.maximum(prior, 1e-300)), np.array([0.0, -0.25])

    def log_likelihood(coefficients: Array) -> float:
        return float(coefficients @ wanted - np.logaddexp.reduce(log_prior + coefficients @ powers))

    for _ in range(_MOST_NEWTON_STEPS):
        weights = special.softmax(log_prior + fitted @ powers)
        centred = powers - (powers @ weights)[:, None]
        step = np.linalg.lstsq((centred * weights) @ centred.T, wanted - powers @ weights, rcond=None)[0]
        while np.abs(step).max() > _LEAST_STEP and log_likelihood(fitted + step) < log_likelihood(fitted):
            step /= 2
        fitted += step
        if np.abs(step).max() < _CONVERGED:
            break
    return float(fitted[0])


def separation_warnings(trace: Posterior, told: set[str]) -> list[Finding]:
    """Parameters that the data inform only together, such as through their product."""
    parameters = trace.model.parameters
    if any(coded(caution).code == "not_separable" for caution in trace.model.study.cautions):
        return []  # the model has shown it from its structure
    names = trace.model.confounded() or _uninformed_combination(trace, told)
    if not names:
        return []
    informed = (trace.model.informed_by.get(name.partition("[")[0]) for name in names)
    data = next(filter(None, informed), "data that bear on one of them")
    told.update(entry for name in names if name in parameters.all for entry in trace.variable(name).entries())
    told.update(names)
    return [
        Finding(
            "not_separable",
            f"The data cannot separate {listed(names, 6)}: a change in one is made up by the others, so the "
            f"priors decide between them. Fix one, simplify the model, or add {data}.",
        )
    ]


def _uninformed_combination(trace: Posterior, told: set[str]) -> list[str]:
    """On the scale that makes each prior standard normal, a direction in which the draws are as wide."""
    parameters = trace.model.parameters
    spreads = {parameter.name for term in parameters.terms for parameter in term.hyperparameters}
    scalars = [
        scalar
        for scalar in trace.once(learned_scalars)
        if scalar.name not in told
        and scalar.variable not in spreads
        and trace.variable(scalar.variable).headline
        and not parameters.all[scalar.variable].borrowed
    ]
    if not 2 <= len(scalars) <= _MOST_SCALARS:
        return []
    scores = special.ndtri(np.clip([scalar.shares for scalar in scalars], 1e-6, 1 - 1e-6))
    covariance = np.cov(scores)
    variances, directions = np.linalg.eigh(covariance)
    involved = np.flatnonzero(np.abs(directions[:, -1]) > _INVOLVED)
    # Parameters that are each vague alone make a wide direction too, but not a narrow one beside it.
    narrowest = np.linalg.eigvalsh(covariance[np.ix_(involved, involved)])[0] if involved.size > 1 else np.inf
    if variances[-1] < _UNINFORMED or narrowest > variances[-1] / _ELONGATION:
        return []
    return [scalars[i].name for i in involved]
