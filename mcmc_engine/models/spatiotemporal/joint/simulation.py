"""A landscape's animals and their survey, drawn forwards in plain NumPy from the general sampler's values."""

from typing import TYPE_CHECKING

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.models.spatiotemporal.simulation import refuse_vast, with_totals
from mcmc_engine.parts.results import Simulation

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.joint.model import JointSpatiotemporal


def simulate(model: "JointSpatiotemporal", values: Vector, rng: Generator) -> Simulation:
    transects, fields, observation = model.transects, model.fields, model.observation

    def clumped(means: Vector) -> Vector:
        return observation.mixture.draw(means, values, rng).astype(float)

    def animals_in(groups: Vector, places: Integers) -> Vector:
        return observation.sizes.animals_in(groups, places, values, rng) if observation.sizes else groups

    def part_of(numbers: Vector, share: Vector) -> Vector:
        return rng.binomial(numbers.astype(np.int64), np.minimum(share, 1)).astype(float)

    means = fields.log_intensity(values)
    noise = rng.normal(0, fields.last_noise_sd(values), means.shape)
    sites = transects.site_time * fields.cells + transects.site_cell
    if fields.noise:
        noise.flat[sites] = fields.noise.of(values)
    refuse_vast(model, means + noise + model.grid.log_area)
    rates = np.exp(means + noise + model.grid.log_area).ravel()
    groups = clumped(rates)
    abundance = animals_in(groups, np.arange(rates.size))

    present = clumped(rates[transects.place] * transects.fraction)
    found = part_of(present, transects.coverage(values) / transects.fraction)
    survey, sized_groups, sized_animals = observation.record(found, values, rng)
    inside = transects.inside[transects.site]
    sized = np.round(sized_animals * part_of(sized_groups, inside) / np.maximum(sized_groups, 1))
    others = transects.by_site(part_of(present - sized_groups, inside))
    others += clumped(rates[sites] * np.maximum(1 - transects.by_site(transects.fraction), 0))
    realised = abundance.copy()
    realised[sites] = transects.by_site(sized) + animals_in(others, sites)

    survey.truth |= with_totals(model, abundance.reshape(means.shape), realised.reshape(means.shape), means)
    if observation.sizes:
        survey.truth["total_groups"] = groups.reshape(means.shape).sum(axis=1)
    return survey
