"""Coefficients that marked animals alone cannot separate (Catchpole and Morgan 1997).

They are those in the null space of the derivatives of the fates' chances. That has the same rank at
almost every point, so one point will do.
"""

import numpy as np

from mcmc_engine.errors import Finding, listed
from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.models.integrated.demography import Demography
from mcmc_engine.models.integrated.simulation import fate_chances
from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.captures.separability import ridge_directions

_STEP = 1e-5
_NULL = 1e-7  # a singular value, as a share of the largest; central differences are good to about 1e-10
_INVOLVED = 1e-4  # a coefficient's part in a direction that changes nothing
_MOST_COEFFICIENTS = 300


def redundancy_cautions(demography: Demography, parameters: Parameters) -> list[Finding]:
    """None where there are counts or moves between states, which also bear on survival."""
    names = {"survival", *(marks.encounter for marks in demography.marks)}
    rates = [rate for name, rate in parameters.rates.items() if name in names]
    free = [
        (rate, at)
        for rate in rates
        for at, prior in enumerate(rate.coefficients.priors)
        if not prior.is_fixed
    ]
    if (
        demography.counts
        or demography.moving
        or not demography.marks
        or not 1 < len(free) <= _MOST_COEFFICIENTS
    ):
        return []
    values, rng = np.zeros(parameters.size), np.random.default_rng(0)
    for rate in rates:
        coefficients, own = rate.coefficients, rate.coefficients.of(values)
        own[:] = rng.normal(0, 0.3, own.size) * coefficients.scale
        own[rate.design.intercepts] -= rate.column_means @ own
        for at, prior in enumerate(coefficients.priors):
            if prior.is_fixed:
                own[at] = prior.low

    def chances(slot: int, step: float) -> Vector:
        moved = values.copy()
        moved[slot] += step
        for rate in rates:
            rate.of(moved)[:] = rate.linear_predictor(moved)
        each = zip(demography.marks, demography.lives)
        return np.concatenate([fate_chances(demography, *pair, moved, None).ravel() for pair in each])

    steps = [(rate.coefficients.span.start + at, _STEP * rate.coefficients.scale[at]) for rate, at in free]
    slopes = np.column_stack([chances(slot, step) - chances(slot, -step) for slot, step in steps])
    sizes = np.linalg.norm(slopes, axis=0)
    # A coefficient that changes nothing at all is left to the warning that its prior stands alone.
    acts = np.flatnonzero(sizes > _NULL * sizes.max())
    if acts.size < 2:
        return []
    ridges = ridge_directions(slopes[:, acts] / sizes[acts], _NULL)
    involved = acts[np.linalg.norm(ridges, axis=0) > _INVOLVED]
    if not involved.size:
        return []
    entries = [rate.coefficients.variable.entries()[at] for rate, at in (free[i] for i in involved)]
    text = (
        f"The data cannot separate {listed(entries, 40)}: many values fit equally well, so the priors decide "
        "these estimates. Add data that bear on one of them, fix one, or simplify the model."
    )
    return [Finding("not_separable", text)]
