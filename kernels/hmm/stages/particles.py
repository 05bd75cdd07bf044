"""A guided particle filter: an unbiased estimate of the counts' likelihood, and a path drawn by its weight.

Each particle's flows are whole numbers, weighed by their exact probabilities. The guide leads them towards
all the later counts, so the weights are nearly equal and a few particles do. A particle is judged for
resampling by its weight times the guide's likelihood of those later counts.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import log_density
from mcmc_engine.kernels.compiler.jit import (
    Array,
    Generator,
    Integers,
    Matrix,
    Vector,
    bound_kernel,
    inner_kernel,
)
from mcmc_engine.kernels.hmm.stages.flow_draws import MOST_TERMS, POISSON_TRIALS, draw_flow
from mcmc_engine.kernels.hmm.stages.guide import Guide, Model, fit_guide, new_guide
from mcmc_engine.kernels.hmm.stages.structure import log_count, sd_of

MOST_PARTICLES = 256
_FIRST_PARTICLES = 4
# The guide is followed to this power. Its normal tails are too light, which now and then gives a vast weight.
_TEMPER = 0.9
_RESAMPLING = 0.5  # the share of the particles under which their effective number may not fall


class Particles(NamedTuple):
    model: Model
    kalman: int  # the handle of the Density that fills the model's arrays
    guide: Guide
    log_factorials: Vector
    count: Integers  # type: ignore[assignment]  # (1,): the particles in use
    # Scratch.
    stages: Array  # (particles, years, stages)
    draws: Array  # (particles, years, draws)
    parent: Integers  # (years, particles): whose stages of the year before each one left from
    log_weight: Matrix  # (years + 1, particles); row t + 1 is that after year t, but for the later counts
    weight: Vector  # (particles,), with the later counts
    outlook: Vector  # (particles,): the guide's log-likelihood of the later counts
    expected: Vector  # (stages,): M
    poisson_mean: Vector  # (stages,)
    terms: Vector


def new_particles(model: Model, kalman: int, log_factorials: Vector) -> Particles:
    (years, stages), moves, most = model.filtered.shape, model.flows.moves, MOST_PARTICLES
    return Particles(
        model,
        kalman,
        new_guide(years, stages, moves),
        log_factorials,
        np.full(1, _FIRST_PARTICLES),
        np.zeros((most, years, stages)),
        np.zeros((most, years, moves + stages)),
        np.zeros((years, most), np.int64),
        np.zeros((years + 1, most)),
        *map(np.zeros, (most, most, stages, stages, MOST_TERMS)),
    )


@inner_kernel
def _expect(model: Model, t: int, before: Vector, expected: Vector, poisson_mean: Vector) -> None:
    flows = model.flows
    for i in range(expected.size):
        expected[i] = poisson_mean[i] = model.values[flows.first_initial + i] if t == 0 else 0.0
    if t > 0:
        for f in range(flows.rate.size):
            mean = model.rates[flows.rate[f], t - 1] * (
                before[flows.source[f]] if f < flows.with_source else 1.0
            )
            expected[flows.target[f]] += mean
            if f >= flows.moves:
                poisson_mean[flows.target[f]] += mean


@inner_kernel
def _advance(rng: Generator, particles: Particles, t: int, particle: int) -> float:
    """Draw one particle's year t, and return the log weight of its flows and counts."""
    model, guide, expected = particles.model, particles.guide, particles.expected
    flows, counts, before = model.flows, model.counts, particles.stages[particles.parent[t, particle], t - 1]
    stages, draws = particles.stages[particle, t], particles.draws[particle, t]
    _expect(model, t, before, expected, particles.poisson_mean)
    for i in range(stages.size):
        stages[i] = 0.0
    log_weight = unmoved = 0.0
    for draw in range(0 if t else flows.moves, draws.size):
        if draw < flows.moves:
            if draw == flows.first_move[flows.source[draw]]:
                unmoved = before[flows.source[draw]]
            target, trials, rate = np.int64(flows.target[draw]), unmoved, guide.chance[t, draw]
        else:
            target = draw - flows.moves  # type: ignore[assignment]
            trials, rate = POISSON_TRIALS, particles.poisson_mean[target]
        slope, curvature = guide.linear[t, draw], guide.curvature[t, draw]
        for i in range(stages.size):
            slope -= guide.coupling[t, draw, i] * expected[i]
        flow, of_flow = draw_flow(
            rng, trials, rate, _TEMPER * slope, _TEMPER * curvature, particles.log_factorials, particles.terms
        )
        excess = flow - abs(trials) * rate
        for i in range(stages.size):
            expected[i] += guide.direction[t, draw, i] * excess
        draws[draw] = flow
        stages[target] += flow
        unmoved -= flow
        log_weight += of_flow
    for k in range(counts.first_of_year[t], counts.first_of_year[t + 1]):
        series, total = counts.series[k], 0.0
        for i in range(stages.size):
            total += counts.members[series, i] * stages[i]
        share = model.rates[counts.share[series], t]
        log_weight += log_count(counts, k, share * total, sd_of(counts, k, model.values))
    return log_weight if log_weight < math.inf else -math.inf


@inner_kernel
def _weigh(particles: Particles, t: int) -> tuple[float, float]:
    """Fill the weights, which add up to 1. Return the log of their mean before that, and their ESS."""
    guide, weight, count = particles.guide, particles.weight, particles.count[0]
    log_weight, largest = particles.log_weight[t + 1], -math.inf
    for particle in range(count):
        stages, outlook = particles.stages[particle, t], 0.0
        for i in range(stages.size):
            outlook += stages[i] * guide.weighted_mean[t, i]
            for j in range(stages.size):
                outlook -= 0.5 * stages[i] * guide.information[t, i, j] * stages[j]
        particles.outlook[particle] = _TEMPER * outlook if math.isfinite(outlook) else 0.0
        largest = max(largest, log_weight[particle] + particles.outlook[particle])
    total = squares = 0.0
    for particle in range(count):
        relative = log_weight[particle] + particles.outlook[particle] - largest
        weight[particle] = math.exp(relative) if largest > -math.inf else 1.0
        total += weight[particle]
        squares += weight[particle] ** 2
    for particle in range(count):
        weight[particle] /= total
    return largest + math.log(total / count), total * total / squares


@inner_kernel
def _resample(rng: Generator, particles: Particles, t: int, log_mean: float) -> None:
    """Systematically, to give the parents of year t."""
    count, offset, parent = particles.count[0], rng.random(), 0
    below = particles.weight[0]
    for particle in range(count):
        while parent < count - 1 and below * count <= particle + offset:
            parent += 1
            below += particles.weight[parent]
        particles.parent[t, particle] = parent
        particles.log_weight[t, particle] = log_mean - particles.outlook[parent]


@inner_kernel
def _write_path(rng: Generator, particles: Particles, out: Vector) -> None:
    """The stages, (stages, years), and then the flows, (flows, years − 1), of a particle chosen by weight."""
    model, flows = particles.model, particles.model.flows
    years, size = model.filtered.shape
    particle, left = 0, rng.random()
    while particle < particles.count[0] - 1 and left >= particles.weight[particle]:
        left -= particles.weight[particle]
        particle += 1
    for t in range(years - 1, -1, -1):
        for i in range(size):
            out[i * years + t] = particles.stages[particle, t, i]
        if t == 0:
            break
        draws, particle = particles.draws[particle, t], particles.parent[t, particle]
        before, means = particles.stages[particle, t - 1], particles.poisson_mean
        _expect(model, t, before, particles.expected, means)
        for f in range(flows.rate.size):
            if f < flows.moves:
                flow = draws[f]
            else:
                # Given their sum, the Poisson flows into a stage are multinomial.
                target = flows.target[f]
                exposure = before[flows.source[f]] if f < flows.with_source else 1.0
                mean, flow = exposure * model.rates[flows.rate[f], t - 1], draws[flows.moves + target]
                if flow > 0.0 and mean < means[target] * (1.0 - 1e-12):
                    flow = float(rng.binomial(int(flow), mean / means[target])) if mean > 0.0 else 0.0
                draws[flows.moves + target] -= flow
                means[target] -= mean
            out[size * years + f * (years - 1) + t - 1] = flow


@bound_kernel
def offer_path(rng: Generator, out: Vector, particles: Particles) -> None:
    """A Recorder of the log of the estimate over the Kalman likelihood, and then of the path."""
    approximate = log_density(particles.kalman, particles.model.values, out[:0])
    fit_guide(particles.model, particles.guide)
    count, log_mean, effective = particles.count[0], 0.0, math.inf
    for t in range(particles.parent.shape[0]):
        if effective < _RESAMPLING * count:
            _resample(rng, particles, t, log_mean)
        else:
            for particle in range(count):
                particles.parent[t, particle] = particle
        for particle in range(count):
            log_weight = particles.log_weight[t, particle] + _advance(rng, particles, t, particle)
            particles.log_weight[t + 1, particle] = log_weight
        log_mean, effective = _weigh(particles, t)
    out[0] = log_mean - approximate if approximate > -math.inf else -math.inf
    _write_path(rng, particles, out[1:])
