"""Independent normal effects, from standardised coordinates.

Take an effect e with sd σ, about which the data hold information I and the precision-weighted mean b (I times
their own estimate). Then e = s² b + s z with s = (σ⁻² + I)^−½. So z is about standard normal whether the
data say much or little, and no choice between centred and non-centred forms is left. Any I and b give the
same posterior.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.numerics.elementary import log
from mcmc_engine.kernels.posterior.pseudo_data import PseudoData, pull_back_weighted_means, set_weighted_means


class IndependentData(NamedTuple):
    groups: Integers  # (k, 3): the sd's slot, the first effect's slot, the number of effects
    pseudo: PseudoData


@inner_kernel
def set_normals(standard: Vector, values: Vector, data: IndependentData) -> float:
    """Return the log density of z."""
    total, at, pseudo = 0.0, 0, data.pseudo
    set_weighted_means(pseudo, values)
    for k in range(data.groups.shape[0]):
        sd, effects = values[data.groups[k, 0]], values[data.groups[k, 1] :]
        information, weighted_mean, z = pseudo.information[at:], pseudo.weighted_mean[at:], standard[at:]
        for j in range(data.groups[k, 2]):
            shrink = 1.0 / math.sqrt(1.0 + information[j] * sd * sd)
            effects[j] = sd * shrink * (sd * shrink * weighted_mean[j] + z[j])
        for j in range(data.groups[k, 2]):
            shrink = 1.0 / math.sqrt(1.0 + information[j] * sd * sd)
            unit = shrink * (sd * shrink * weighted_mean[j] + z[j])
            total += log(shrink) - 0.5 * unit * unit
        at += data.groups[k, 2]
    return total


@inner_kernel
def pull_back_normals(
    standard: Vector, values: Vector, by_values: Vector, by_standard: Vector, data: IndependentData
) -> None:
    at, pseudo = 0, data.pseudo
    for k in range(data.groups.shape[0]):
        sd, by_effect, by_sd = values[data.groups[k, 0]], by_values[data.groups[k, 1] :], 0.0
        information, weighted_mean = pseudo.information[at:], pseudo.weighted_mean[at:]
        z, by_z, by_weighted_mean = standard[at:], by_standard[at:], pseudo.by_weighted_mean[at:]
        for j in range(data.groups[k, 2]):
            shrink = 1.0 / math.sqrt(1.0 + information[j] * sd * sd)
            unit = shrink * (sd * shrink * weighted_mean[j] + z[j])
            by_z[j] = (by_effect[j] * sd - unit) * shrink
            by_weighted_mean[j] = by_z[j] * sd * shrink
        for j in range(data.groups[k, 2]):
            shrink = 1.0 / math.sqrt(1.0 + information[j] * sd * sd)
            unit = shrink * (sd * shrink * weighted_mean[j] + z[j])
            log_shrink_by_sd = -information[j] * sd * shrink * shrink
            unit_by_sd = log_shrink_by_sd * unit + weighted_mean[j] * shrink * shrink * shrink * shrink
            by_unit = by_effect[j] * sd - unit
            by_sd += by_effect[j] * unit + by_unit * unit_by_sd + log_shrink_by_sd
        at += data.groups[k, 2]
        by_values[data.groups[k, 0]] += by_sd
    pull_back_weighted_means(pseudo, by_values)


@bound_kernel
def set_effects(standard: Vector, values: Vector, data: IndependentData) -> float:
    return set_normals(standard, values, data)


@bound_kernel
def pull_back_effects(
    standard: Vector, values: Vector, by_values: Vector, by_standard: Vector, data: IndependentData
) -> None:
    pull_back_normals(standard, values, by_values, by_standard, data)
