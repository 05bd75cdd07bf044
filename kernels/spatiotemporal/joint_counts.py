"""The likelihood of transects under the general sampler.

The fields give each transect its mean, area × fraction × corrections × exp(μ + noise), which is written
into the values. Behind that stands any likelihood of counts: the plain one here, or a protocol's.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import log_density
from mcmc_engine.kernels.compiler.jit import Integers, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.numerics.elementary import digamma
from mcmc_engine.kernels.spatiotemporal.joint_fields import Fields, pull_back_means, set_means

_POISSON_SHAPE = 1e8  # past this the gamma functions lose their digits, and the counts are Poisson


class Counts(NamedTuple):
    """Each count is the sum of `multiples` numbers with the mean exp(values[slot]) and one dispersion."""

    slots: Integers
    counts: Vector
    multiples: Vector
    dispersion: int  # its slot, or −1 for Poisson counts
    constant: float  # −Σ log count!


@inner_kernel
def _add_counts(values: Vector, gradient: Vector, data: Counts) -> float:
    total, dispersion = data.constant, values[data.dispersion] if data.dispersion >= 0 else math.inf
    for i in range(data.counts.size):
        count, mean = data.counts[i], data.multiples[i] * math.exp(values[data.slots[i]])
        shape, by_shape = data.multiples[i] * dispersion, 0.0
        if count:
            total += count * math.log(mean)
        if shape > _POISSON_SHAPE:
            total, by_log = total - mean, count - mean
        else:
            excess = math.log1p(mean / shape)
            total -= (shape + count) * excess
            by_log, by_shape = (
                shape * (count - mean) / (shape + mean),
                (mean - count) / (shape + mean) - excess,
            )
            if count:
                total += math.lgamma(shape + count) - math.lgamma(shape) - count * math.log(shape)
                by_shape += digamma(shape + count) - digamma(shape)
        if gradient.size:
            gradient[data.slots[i]] += by_log
            if data.dispersion >= 0:
                gradient[data.dispersion] += data.multiples[i] * by_shape
    return total


@bound_kernel
def plain_counts(values: Vector, gradient: Vector, data: Counts) -> float:
    return _add_counts(values, gradient, data)


class Strips(NamedTuple):
    """One entry or row for each transect."""

    place: Integers
    site: Integers
    log_known: Vector  # of area × fraction × the corrections that are known
    corrections: Integers  # (transects, 2): the slots of those that are not, or −1
    slot: Integers  # where its log mean goes
    noise: int  # the first site's slot, or −1


class Joint(NamedTuple):
    fields: Fields
    places: Integers  # where the likelihood needs the surface
    strips: Strips
    counts: int  # the handle of the counts' likelihood
    sizes: Counts  # the animals beyond one a group, where a transect gives only their sum


@inner_kernel
def set_log_means(values: Vector, strips: Strips, means: Vector) -> None:
    for j in range(strips.place.size):
        log_mean = means[strips.place[j]] + strips.log_known[j]
        if strips.noise >= 0:
            log_mean += values[strips.noise + strips.site[j]]
        for kind in range(2):
            if strips.corrections[j, kind] >= 0:
                log_mean += math.log(values[strips.corrections[j, kind]])
        values[strips.slot[j]] = log_mean


@bound_kernel
def joint_likelihood(values: Vector, gradient: Vector, data: Joint) -> float:
    fields, strips = data.fields, data.strips
    set_means(values, fields, data.places)
    set_log_means(values, strips, fields.means)
    for j in range(strips.slot.size):
        if not abs(values[strips.slot[j]]) < 700.0:
            return -math.inf
    total = log_density(data.counts, values, gradient)
    total += _add_counts(values, gradient, data.sizes)
    if not gradient.size or not math.isfinite(total):
        return total
    for i in range(fields.by_means.size):
        fields.by_means[i] = 0.0
    for j in range(strips.place.size):
        slope = gradient[strips.slot[j]]
        gradient[strips.slot[j]] = 0.0
        fields.by_means[strips.place[j]] += slope
        if strips.noise >= 0:
            gradient[strips.noise + strips.site[j]] += slope
        for kind in range(2):
            slot = strips.corrections[j, kind]
            if slot >= 0:
                gradient[slot] += slope / values[slot]
    pull_back_means(values, gradient, fields, data.places)
    return total
