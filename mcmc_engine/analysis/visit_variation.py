"""A score test of whether detection varies from visit to visit by more than its formula says.

A model of repeated counts takes such variation for low detection. It then fits well by every general check,
with a total that can be several times too high (Link et al. 2018).

Give each visit's logit a normal error of variance v. At v = 0, a unit's likelihood L has the score
½ Σ (∂²L / ∂logit²) / L for v, summed over its visits. The fitted parameters absorb most of that, so it is
regressed on their own scores, and the test is of what remains (Neyman's C(α) test).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcmc_engine.analysis.draws import Array, pooled
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import Finding
from mcmc_engine.kernels.compiler.jit import Integers
from mcmc_engine.models.base import Model

_LEAST_Z = 2.0  # the scores are skewed, so that a right model passes this less often than a normal would
_LEAST_RISE = 0.05  # of detection, as a share; in a large study, a harmless variation is also significant
_UNITS_A_PARAMETER = 4  # with fewer, the regression leaves too little to test
_DRAWS = 1000  # for the posterior means
_LOGIT_STEP, _SD_STEP = 0.02, 0.01  # of the finite differences; the second is in posterior sds


class VisitVariation(NamedTuple):
    z: float
    rise: float  # by what share detection would rise with the variation in the model, to first order


def visit_variation_warnings(trace: Posterior) -> list[Finding]:
    model = trace.model
    unit_of = model.unit_of_repeat_visits()
    if unit_of is None or "mode" in trace:  # between rival modes, the posterior mean is no estimate
        return []
    draws = {name: pooled(trace, name, _DRAWS) for name in model.parameters.all}
    means = {name: values.mean(axis=0) for name, values in draws.items()}
    sds = {name: draws[name].std(axis=0) for name, each in model.parameters.all.items() if each.priors}
    found = visit_variation(model, unit_of, means, sds)
    if found is None or not (found.z > _LEAST_Z and found.rise > _LEAST_RISE):
        return []
    place = "site:period:visit" if "period" in model.study.tables["counts"] else "site:visit"
    text = (
        f"Detection seems to vary from visit to visit by more than its formula explains (z = {found.z:.1f}). "
        "The model takes that for low detection, so the total may be far too high. Add covariates of the "
        f'visit, or add "+ (1 | {place})" to formulas.detection, and compare the totals.'
    )
    return [Finding("detection_varies", text)]


def visit_variation(
    model: Model, unit_of: Integers, means: dict[str, Array], sds: dict[str, Array]
) -> VisitVariation | None:
    """At these values of the parameters. Those in `sds` count as fitted; None if there are too few units."""
    parameters, detection = model.parameters, model.parameters.rates["detection"]
    fitted = [(name, i) for name, sd in sds.items() for i in np.flatnonzero(sd > 0)]
    if unit_of.max() + 1 < _UNITS_A_PARAMETER * (len(fitted) + 1):
        return None

    def log_likelihoods(values: Array) -> Array:
        return np.array(model.pointwise(values, means))

    def mean_logit(values: Array) -> float:
        return float(detection.of(values)[: unit_of.size].mean())

    centre = parameters.values_from(means)
    score = _variance_scores(log_likelihoods, centre, detection.predictor.start, unit_of)
    others, slopes = np.zeros((score.size, len(fitted))), np.zeros(len(fitted))
    for column, (name, i) in enumerate(fitted):
        step = np.zeros(sds[name].size)
        step[i] = _SD_STEP * sds[name].flat[i]
        up, down = (
            parameters.values_from(means | {name: means[name].ravel() + sign * step}) for sign in (1, -1)
        )
        others[:, column] = log_likelihoods(up) - log_likelihoods(down)
        slopes[column] = mean_logit(up) - mean_logit(down)
    if not (np.isfinite(score).all() and np.isfinite(others).all()):
        return None
    absorbed = np.linalg.lstsq(others, score, rcond=None)[0]
    left = score - others @ absorbed
    if not left.any():
        return None
    variance = left.sum() / (left @ left)
    missed = 1 - detection.inverse_link(np.array(mean_logit(centre)))
    return VisitVariation(left.sum() / np.sqrt(left @ left), float(-variance * (slopes @ absorbed) * missed))


def _variance_scores(
    log_likelihoods: Callable[[Array], Array], centre: Array, first_slot: int, unit_of: Integers
) -> Array:
    """Units are independent, so one visit of each is moved at a time."""
    base = log_likelihoods(centre)
    place, scores = pd.Series(unit_of).groupby(unit_of).cumcount().to_numpy(), np.zeros(base.size)
    for visit in range(place.max() + 1):
        for step in (_LOGIT_STEP, -_LOGIT_STEP):
            values = centre.copy()
            values[first_slot + np.flatnonzero(place == visit)] += step
            scores += np.expm1(log_likelihoods(values) - base)
    return scores / (2 * _LOGIT_STEP**2)
