"""Any life cycle, bound to the Kalman filter and to the particle filter that corrects it."""

import math
from functools import partial

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector
from mcmc_engine.kernels.hmm.life_cycle.recording import RateRows
from mcmc_engine.kernels.hmm.stages.density import (
    Dependence,
    Reweighting,
    Surrogate,
    offer_reweighted,
    surrogate_likelihood,
)
from mcmc_engine.kernels.hmm.stages.guide import Model
from mcmc_engine.kernels.hmm.stages.kalman import Filter, kalman_likelihood, new_filter
from mcmc_engine.kernels.hmm.stages.particles import MOST_PARTICLES, Particles, new_particles, offer_path
from mcmc_engine.kernels.hmm.stages.recording import PathOutput, record_path
from mcmc_engine.kernels.hmm.stages.structure import CountData, Flows
from mcmc_engine.kernels.posterior.sums import summed
from mcmc_engine.models.base import Kernels
from mcmc_engine.models.integrated.counts import FAMILIES
from mcmc_engine.models.integrated.demography import Demography
from mcmc_engine.models.integrated.nests import factorial_table
from mcmc_engine.parts.factorials import log_factorials
from mcmc_engine.parts.life_cycle.arithmetic import build_program
from mcmc_engine.samplers.exchange import Exchange

_PARTICLES, _TRIES = (2, MOST_PARTICLES), (2, 24)  # the fewest and the most
_ROUGH_STEP = 0.5  # the paths at one point are a noisy guide to the posterior's
_PILOT_RUNS = 40
# Of the log estimate. Less noise buys few more swaps, and a particle costs about two gradients.
_WANTED_VARIANCE = 0.2
_LOWEST_LOG_RATIO = -6.0  # an estimate this far under the largest is as good as zero
_MOST_CHANGE = 4  # the factor by which one window may change the effort


def kalman_filter(demography: Demography) -> Filter:
    cycle, counts = demography.cycle, demography.counts
    assert cycle and counts
    stages, years, series = len(cycle.stages), counts.years.size, counts.series
    slots = {pick: demography.slots_of(pick) for pick in cycle.picks + cycle.share_picks}
    expressions = [flow.rate for flow in cycle.flows] + [each.counted.share for each in series]
    program, rows = build_program(expressions, slots, cycle.links, years)
    indices = partial(np.array, dtype=np.uint32)
    movers = [flow.source for flow in cycle.flows if flow.kind == "move"]
    flows = Flows(
        moves=len(movers),
        with_source=sum(flow.source is not None for flow in cycle.flows),
        source=indices([flow.source or 0 for flow in cycle.flows]),
        target=indices([flow.target for flow in cycle.flows]),
        rate=indices(rows[: len(cycle.flows)]),
        first_move=indices(np.searchsorted(indices(movers), range(stages + 1))),
        first_initial=demography.initial.span.start,
    )
    year, which = np.nonzero(np.transpose([each.made for each in series]))
    values = np.array([each.values for each in series])[which, year]
    count_data = CountData(
        first_of_year=indices(np.searchsorted(year, range(years + 1))),
        series=indices(which),
        value=values,
        known_sd=np.array([each.known_sd for each in series])[which, year],
        log_factorial=log_factorials(np.abs(values)),
        members=np.array([np.isin(range(stages), each.counted.stages) for each in series], float),
        family=np.array([FAMILIES[each.family] for each in series], np.int64),
        share=indices(rows[len(cycle.flows) :]),
        sd_slot=np.array([demography.sd_slot(each) for each in series], np.int64),
    )
    return new_filter(flows, count_data, program, is_skewed=demography.options.likelihood == "exact")


def dependence_of(demography: Demography) -> Dependence:
    assert demography.cycle is not None
    rows = [
        (
            yearly.rate.predictor.start + row,
            yearly.slope[row],
            yearly.interval[row] - demography.counted_years[0],
        )
        for yearly in demography.rates.values()
        for row in np.flatnonzero(yearly.slope >= 0)
    ]
    table = np.array(rows, np.int64).reshape(-1, 3)
    counted = np.array(demography.cycle.counted.stages, np.int64)
    return Dependence(table, counted, float(demography.reference), demography.counted_years.size)


def filtered_kernels(
    demography: Demography, values: Vector, rates: RateRows, others: list[Density]
) -> Kernels:
    """others are the likelihoods of the tables beside the counts."""
    kalman, dependence = kalman_filter(demography), dependence_of(demography)
    counts, (years, stages) = Density(kalman_likelihood, kalman), kalman.mean.shape
    read = np.zeros(values.size) if dependence.rows.size else values
    model = Model(kalman.flows, kalman.counts, read, kalman.program.results, kalman.mean, kalman.predicted)
    particles = new_particles(model, counts.handle, factorial_table(np.abs(kalman.counts.value).max()))
    likelihood, offer = summed([*others, counts], values.size), Recorder(offer_path, particles)
    offered = np.zeros(1 + stages * years + kalman.flows.rate.size * (years - 1))
    output = PathOutput(values, 0, offered, rates, dependence, np.zeros(years), np.zeros(values.size))
    if demography.options.likelihood == "kalman":
        return Kernels(likelihood, Recorder(record_path, output._replace(offer=offer.handle)))
    if not dependence.rows.size:
        retune = partial(_choose_effort, offer, offered.size, particles.count, _PARTICLES)
        exchange = Exchange(offer, offered[1:], retune, {"particles": particles.count})
        return Kernels(likelihood, Recorder(record_path, output), exchange=exchange)
    assert demography.counts is not None
    main, tries = demography.counts.main, np.full(1, _TRIES[0])
    reference = demography.reference if demography.counts.are_of_abundance else main.mean
    rough = main.rough_path() / reference - 1
    reweighting = Reweighting(
        dependence,
        rough,
        values,
        read,
        offer.handle,
        summed(others, values.size).handle,
        kalman.flows,
        kalman.program,
        particles.log_factorials,
        tries,
        *map(np.zeros, (offered.size, years, values.size)),
    )
    reweighted = Recorder(offer_reweighted, reweighting)
    tuning = {"particles": particles.count, "tries": tries, "rough_density": rough}
    return Kernels(
        Density(surrogate_likelihood, Surrogate(dependence, rough, likelihood.handle, read)),
        Recorder(record_path, output),
        exchange=Exchange(
            reweighted,
            offered[1:],
            partial(_retune_density, reweighted, reweighting, offer, particles),
            tuning,
        ),
    )


def _choose_effort(offer: Recorder, size: int, effort: Integers, limits: tuple[int, int]) -> Matrix:
    """From the weight's noise at the chain's values, which falls as 1 / effort. Return the trials."""
    rng, offers = np.random.default_rng(0), np.zeros((_PILOT_RUNS, size))
    for out in offers:
        offer(rng, out)
    logs, factor = offers[:, 0], float(_MOST_CHANGE)
    if math.isfinite(logs.max()):
        factor = np.maximum(logs - logs.max(), _LOWEST_LOG_RATIO).var() / _WANTED_VARIANCE
    # One point is a rough guide to the others, so the effort falls more slowly than it rises.
    factor = min(factor, _MOST_CHANGE) if factor > 1 else math.sqrt(max(factor, 1 / _MOST_CHANGE))
    effort[0] = np.clip(round(effort[0] * factor), *limits)
    return offers


def _retune_density(reweighted: Recorder, data: Reweighting, offer: Recorder, particles: Particles) -> None:
    """Also move the rough path towards those that are drawn."""
    offers, dependence = _choose_effort(reweighted, data.tried.size, data.tries, _TRIES), data.dependence
    _choose_effort(offer, data.tried.size, particles.count, _PARTICLES)
    paths = offers[np.isfinite(offers[:, 0]), 1:]
    if len(paths):
        years = dependence.years
        abundance = sum(paths[:, stage * years : (stage + 1) * years] for stage in dependence.counted)
        data.rough[:] += _ROUGH_STEP * (np.mean(abundance, axis=0) / dependence.reference - 1 - data.rough)
