"""Coefficients that are fixed, and the rates that they then imply."""

import math
from dataclasses import replace

import numpy as np

from mcmc_engine.errors import Finding, listed
from mcmc_engine.inputs.design import Design
from mcmc_engine.inputs.study import Study
from mcmc_engine.parameter_table import Parameter

_EXTREME = 30.0  # stands for infinity on a link's scale: within 1e-13 of a rate of 0 or 1


def fix_rates(study: Study, rate: str, link: str, design: Design, coefficients: Parameter) -> None:
    """Put each fixed_rate() on the link's scale, and say which rate a plain fixed() means."""
    priors, implied = coefficients.priors, []
    for at, prior in enumerate(priors):
        if prior.text.startswith("fixed_rate"):
            if not _is_whole_rate(design, at) or design.random or design.structures:
                message = (
                    f"fixed_rate() is for a coefficient that alone gives the rate, and {design.names[at]} "
                    "does not. Use the formula ~ 1, or one like ~ 0 + period, or write fixed()."
                )
                raise study.error(f"priors.{coefficients.name}", message)
            if link != "identity" and not 0 <= prior.low <= (1 if link == "logit" else math.inf):
                limits = "from 0 to 1" if link == "logit" else "0 or more"
                raise study.error(
                    f"priors.{coefficients.name}", f"{rate} must be {limits}. Change {prior.text}."
                )
            value = _on_link_scale(prior.low, link)
            priors[at] = replace(prior, low=value, high=value)
        elif (
            prior.is_fixed and link != "identity" and (at in design.intercepts or _is_whole_rate(design, at))
        ):
            implied.append(at)
    if implied:
        study.notes.append(_implied_rates(rate, link, design, coefficients, implied))


def _is_whole_rate(design: Design, at: int) -> bool:
    """Whether this coefficient is the whole linear predictor wherever it plays a part."""
    rows = design.matrix[:, at] != 0
    terms = design.matrix[rows]
    return bool(
        (terms[:, at] == 1).all() and np.count_nonzero(terms) == len(terms) and not design.offset[rows].any()
    )


def _on_link_scale(value: float, link: str) -> float:
    if link == "identity":
        return value
    with np.errstate(divide="ignore"):
        linked = np.log(value) - (np.log1p(-value) if link == "logit" else 0.0)
    return float(linked) if np.isfinite(linked) else math.copysign(_EXTREME, linked)


def _implied_rates(
    rate: str, link: str, design: Design, coefficients: Parameter, fixed: list[int]
) -> Finding:
    values = np.array([coefficients.priors[at].low for at in fixed])
    with np.errstate(over="ignore"):
        rates = 1 / (1 + np.exp(-values)) if link == "logit" else np.exp(values)
    said = [
        f"{natural:.4g}" + (f" for {design.names[at]}" if len(design.names) > 1 else "")
        for at, natural in zip(fixed, rates)
    ]
    is_alone = all(_is_whole_rate(design, at) for at in fixed) and not (design.random or design.structures)
    text = (
        f"{coefficients.name} is fixed at {listed(f'{value:g}' for value in values)} on the {link} scale, so "
        f"{rate} is {listed(said)}" + ("." if is_alone else ", before its other terms.")
    )
    if is_alone and 0 <= values[0] <= (1 if link == "logit" else math.inf):
        text += f" To fix {rate} itself at {values[0]:g}, write fixed_rate({values[0]:g})."
    return Finding("rate_implied", text)
