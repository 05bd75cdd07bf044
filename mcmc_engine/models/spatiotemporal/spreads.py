"""How far each part of log intensity varies: as a precision, or as an sd that does not depend on units.

A part's sd is that of its own contribution to log intensity, at the average cell and time, so one prior
suits any knots and any number of times (Sørbye and Rue 2014). Dispersal's is in cell spacings. Each sd is
√(scale / precision).
"""

import math
from dataclasses import dataclass

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.priors import Prior, prior_table
from mcmc_engine.kernels.compiler.jit import Matrix, Vector
from mcmc_engine.kernels.numerics.prior_table import HIGH, LOW, ON_SD
from mcmc_engine.models.spatiotemporal.grid import Grid
from mcmc_engine.models.spatiotemporal.timeline import Timeline
from mcmc_engine.parameter_table import Parameter
from mcmc_engine.parameters import Parameters

PRECISION_PRIOR = "gamma(1, 0.01)"
# Each part's meaning, and the prior of its sd. An sd of 1 lets density vary about sevenfold either way.
_PARTS = {
    "noise": ("noise in each cell at each time", "half_normal(1)"),
    "spatial": ("smooth surface over the knots", "half_normal(1)"),
    "slope": ("knots' own trends, over the whole study", "half_normal(0.5)"),
    "temporal": ("changes over time", "half_normal(0.5)"),
    "observation": ("noise that does not carry over to the next time", "half_normal(1)"),
    "dispersal": ("distance moved in one step", "lognormal(0, 0.5)"),
}


@dataclass
class Spread:
    parameter: Parameter
    scale: float | None  # None if the parameter is the precision itself

    def precision(self, value: float) -> float:
        if self.scale is None:
            return value
        return self.scale / value**2 if value else math.inf

    def stated(self, precision: float) -> float:
        """The parameter's value at this precision."""
        return precision if self.scale is None else math.sqrt(self.scale / precision)

    def of(self, values: Vector) -> float:
        return self.precision(float(self.parameter.of(values)[0]))


def scales(process: str, grid: Grid, timeline: Timeline) -> dict[str, float]:
    """Each part's variance where its precision is 1."""
    knots, walk = (
        float((grid.basis**2).sum(axis=0).mean()),
        float((timeline.walk_basis() ** 2).sum(axis=1).mean()),
    )
    temporal = {"additive": walk, "resource_selection": 1.0}.get(process, walk * knots)
    slope = knots * float(np.mean(timeline.positions**2))
    return {
        "noise": 1.0,
        "spatial": knots,
        "slope": slope,
        "temporal": temporal,
        "observation": 1.0,
        "dispersal": grid.spacing**-2,
    }


def declare_sd(parameters: Parameters, part: str, gibbs: bool = False) -> Parameter:
    meaning, prior = _PARTS[part]
    unit = "in cell spacings" if part == "dispersal" else "on the log scale"
    description = f"standard deviation of the {meaning}, {unit}"
    sd = parameters.add(f"{part}_sd", prior, low=0, start=0.5, gibbs=gibbs, description=description)
    sd.is_spread = True
    return sd


def declare_spread(parameters: Parameters, part: str, scale: float) -> Spread:
    """For the sweeps: the sd if the config gives it a prior, and else the precision."""
    study, (meaning, sd_prior) = parameters.study, _PARTS[part]
    if f"{part}_sd" in study.config.priors:
        if f"{part}_precision" in study.config.priors:
            raise study.error(
                f"priors.{part}_precision", f"{part}_sd says the same thing. Keep one of the two."
            )
        sd = declare_sd(parameters, part, gibbs=True)
        if sd.priors[0].high == 0:
            raise study.error(
                f"priors.{sd.name}", "the sampler cannot work with an sd of 0. Use fixed(0.001)."
            )
        return Spread(sd, scale)
    description = f"1 / variance of the {'weights of the knots' if part == 'spatial' else meaning}"
    precision = parameters.add(
        f"{part}_precision", PRECISION_PRIOR, low=0, gibbs=True, description=description
    )
    if precision.priors[0].high == 0:
        message = "a precision of 0 is an infinite variance. To switch this part off, use fixed(1e6)."
        raise study.error(f"priors.{precision.name}", message)
    if precision.priors[0].text == PRECISION_PRIOR:
        # 95% of that prior lies above a precision of 5.
        most = math.sqrt(scale / 5)
        precision.prior_advice = Finding(
            "default_precision",
            f"The default prior, {PRECISION_PRIOR}, settles {precision.name}, and not the data. It "
            "holds the sd "
            f"of the {meaning} under {most:.2g}, which may flatten what the counts would show. Put a "
            "prior on "
            f'that sd in its place, as in "{part}_sd: {sd_prior}", and fit again.',
        )
    return Spread(precision, None)


def precision_table(priors: list[Prior], spreads: list[Spread | None]) -> Matrix:
    """The sweeps' table of priors, whose bounds are always those of the precisions."""
    table = np.column_stack([prior_table(priors), np.zeros(len(priors))])
    for row, prior, spread in zip(table, priors, spreads):
        if spread and spread.scale is not None:
            row[[LOW, HIGH, ON_SD]] = spread.precision(prior.high), spread.precision(prior.low), spread.scale
    return table
