"""What an expert would say of any model's posterior, however well it was sampled."""

from functools import partial

import numpy as np

from mcmc_engine.analysis.draws import Array, pooled
from mcmc_engine.analysis.outputs import readable
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.priors import Learned, learned_scalars
from mcmc_engine.errors import Finding, coded, listed
from mcmc_engine.kernels.numerics import distributions
from mcmc_engine.parameters import Rate
from mcmc_engine.parts.results import Total

_REPEATING_OVERLAP = 0.85  # a normal posterior with three quarters of its prior's sd overlaps it this much
_PRIOR_TAIL = 0.001
# A density cut off at its peak has 12% of its mass within a quarter of an sd of the cut, and one cut off
# two sds from its peak has under 2%.
_BOUND_WIDTH, _BOUND_SHARE = 0.25, 0.05
_FAINT_DETECTION, _RUNAWAY_RATIO = 0.05, 5.0
_DWARFING = 10.0  # times what the data show
_FEWEST_SEEN = 5.0  # under this, the ratio is mostly noise
_CERTAIN, _LOOSE_LOGIT = 0.99, 0.8


def concerns(trace: Posterior, told: set[str]) -> tuple[list[Finding], list[Finding]]:
    """Warnings, and milder notes. The entries that they name are added to `told`."""
    parameters = trace.model.parameters
    rates = parameters.rates.values()
    spreads = {parameter.name for term in parameters.terms for parameter in term.hyperparameters}
    repeating, vague_spreads, conflicting = (list[str]() for _ in range(3))
    warnings: list[Finding] = []
    for scalar in trace.once(learned_scalars):
        parameter = parameters.all[scalar.variable]
        if scalar.overlap() > _REPEATING_OVERLAP and parameter.prior_advice:
            told.add(scalar.name)
            warnings.append(parameter.prior_advice)
        elif scalar.overlap() > _REPEATING_OVERLAP and not parameter.borrowed:
            is_spread = parameter.is_spread or scalar.variable in spreads
            (vague_spreads if is_spread else repeating).append(scalar.name)
        elif (bound := _pressed_bound(scalar)) is not None:
            told.add(scalar.name)
            warnings.append(
                Finding(
                    "prior_bound",
                    f"{scalar.name} piles up against {bound:.3g}, where its prior, {scalar.prior.text}, "
                    "cuts it off. Widen the prior, unless that limit is known.",
                )
            )
        elif scalar.prior.family != distributions.FLAT and _is_in_prior_tail(scalar):
            conflicting.append(scalar.name)
    told.update(repeating, vague_spreads, conflicting)
    if repeating:
        warnings.append(
            Finding(
                "prior_alone",
                f"The data say next to nothing about {listed(repeating, 4)}: the posterior only repeats the "
                "prior. Do not report it as a finding. Simplify the model, or make sure that the prior is "
                "one you believe.",
            )
        )
    if conflicting:
        warnings.append(
            Finding(
                "prior_conflict",
                f"The data push {listed(conflicting, 4)} far into the tail of the prior, which holds the "
                "estimate back. Check the units of the covariates, or widen the prior.",
            )
        )
    for rate in rates:
        if rate.link == "logit" and rate.design.frame.needed.any():
            extreme = _extreme_probability(trace, rate)
            if extreme:
                told.update(rate.coefficients.variable.entries())
            warnings += extreme
    for total in trace.model.totals_to_check():
        warnings += _dwarfing(trace, total)
    read = partial(pooled, trace, most=1000)
    warnings += [coded(text) for term in parameters.terms for text in term.warnings(read)]
    if not vague_spreads:
        return warnings, []
    note = Finding(
        "vague_random_effects",
        f"The size of the random effects, {listed(vague_spreads, 4)}, comes from the prior more than from "
        "the data, as is usual with few levels.",
    )
    return warnings, [note]


def _is_in_prior_tail(scalar: Learned) -> bool:
    return bool(abs(scalar.prior_share(np.median(scalar.draws)) - 0.5) > 0.5 - _PRIOR_TAIL)


def _pressed_bound(scalar: Learned) -> float | None:
    """A bound that the prior chose. Zero for an sd or a rate, and 1 for a probability, are nature's."""
    natural: tuple[int, ...] = (0, 1)
    if scalar.variable.endswith("_coef"):
        natural = ()
    elif scalar.variable.endswith("_sd"):
        natural = (0,)
    for bound in (scalar.prior.low, scalar.prior.high):
        near = np.abs(scalar.draws - bound) < _BOUND_WIDTH * scalar.draws.std()
        if bound not in natural and near.mean() > _BOUND_SHARE:
            return bound
    return None


def _mean_predictor(trace: Posterior, rate: Rate) -> Array:
    mean_row = rate.design.matrix.sum(axis=0) / rate.design.frame.needed.sum()
    return pooled(trace, rate.coefficients.name) @ mean_row + rate.offset_mean


def _extreme_probability(trace: Posterior, rate: Rate) -> list[Finding]:
    predictor = _mean_predictor(trace, rate)
    low, median, high = rate.inverse_link(np.quantile(predictor, [0.025, 0.5, 0.975]))
    if rate.name == "detection" and low < _FAINT_DETECTION and high > _RUNAWAY_RATIO * low:
        return [
            Finding(
                "detection_near_zero",
                f"Detection may be near zero (95% interval {low:.2g} to {high:.2g}), so abundance can run "
                "away: many animals seldom seen fit as well as few often seen, and the priors set the upper "
                "limit. Report relative change only, or add visits, or give detection_coef a prior from "
                "another study.",
            )
        ]
    if median > _CERTAIN and predictor.std() > _LOOSE_LOGIT:
        return [
            Finding(
                "rate_at_limit",
                f"The estimate of {rate.name} lies against its bound of 1, which often means that the data "
                "cannot separate it from another rate. Try a simpler model, or a prior from another study.",
            )
        ]
    return []


def _dwarfing(trace: Posterior, total: Total) -> list[Finding]:
    """The entries are added up, so that one poor survey among many raises no warning."""
    medians, known = trace.summary(total.variable)["q50"], np.isfinite(total.seen)
    if not medians[known].sum() > _DWARFING * max(total.seen[known].sum(), _FEWEST_SEEN):
        return []
    worst = int(np.nanargmax(medians.to_numpy() / np.maximum(total.seen, 1)))
    return [
        Finding(
            "total_dwarfs_data",
            f"{medians.index[worst]} is about {readable(medians.iloc[worst], is_count=True)}, and "
            f"{total.what} only {readable(total.seen[worst], is_count=True)}. {total.advice}",
        )
    ]
