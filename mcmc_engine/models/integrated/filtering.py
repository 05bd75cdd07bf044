"""Any life cycle, bound to the Kalman filter and to the particle filter that corrects it."""

import math
from functools import partial

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.kernels.hmm.life_cycle.recording import RateRows
from mcmc_engine.kernels.hmm.stages.guide import Model
from mcmc_engine.kernels.hmm.stages.kalman import Filter, kalman_likelihood, new_filter
from mcmc_engine.kernels.hmm.stages.particles import MOST_PARTICLES, Particles, new_particles, offer_path
from mcmc_engine.kernels.hmm.stages.recording import PathOutput, record_path
from mcmc_engine.kernels.hmm.stages.structure import CountData, Flows
from mcmc_engine.models.base import Kernels
from mcmc_engine.models.integrated.arithmetic import build_program
from mcmc_engine.models.integrated.counts import FAMILIES
from mcmc_engine.models.integrated.nests import factorial_table, log_factorials
from mcmc_engine.models.integrated.rates import Demography
from mcmc_engine.samplers.exchange import Exchange

_PILOT_RUNS = 40
# Of the log estimate. Less noise buys few more swaps, and a particle costs about two gradients.
_WANTED_VARIANCE = 0.2
_LOWEST_LOG_RATIO = -6.0  # an estimate this far under the largest is as good as zero
_MOST_CHANGE = 4  # the factor by which one window may change the number of particles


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


def filtered_kernels(demography: Demography, values: Vector, rates: RateRows) -> Kernels:
    """Their likelihood is that of the counts alone."""
    kalman = kalman_filter(demography)
    likelihood = Density(kalman_likelihood, kalman)
    model = Model(kalman.flows, kalman.counts, values, kalman.program.results, kalman.mean, kalman.predicted)
    particles = new_particles(model, likelihood.handle, factorial_table(np.abs(kalman.counts.value).max()))
    offer, (years, stages) = Recorder(offer_path, particles), kalman.mean.shape
    offered = np.zeros(1 + stages * years + kalman.flows.rate.size * (years - 1))
    if demography.options.likelihood == "kalman":
        return Kernels(likelihood, Recorder(record_path, PathOutput(values, offer.handle, offered, rates)))
    retune = partial(_choose_particles, offer, particles, offered.size)
    return Kernels(
        likelihood,
        Recorder(record_path, PathOutput(values, 0, offered, rates)),
        exchange=Exchange(offer, offered[1:], retune, {"particles": particles.count}),
    )


def _choose_particles(offer: Recorder, particles: Particles, size: int) -> None:
    """From the noise of the estimate at the chain's present values, which falls as 1 / particles."""
    rng, offers = np.random.default_rng(0), np.zeros((_PILOT_RUNS, size))
    for out in offers:
        offer(rng, out)
    logs, factor = offers[:, 0], float(_MOST_CHANGE)
    if math.isfinite(logs.max()):
        factor = np.maximum(logs - logs.max(), _LOWEST_LOG_RATIO).var() / _WANTED_VARIANCE
    # One point is a rough guide to the others, so the number falls more slowly than it rises.
    factor = min(factor, _MOST_CHANGE) if factor > 1 else math.sqrt(max(factor, 1 / _MOST_CHANGE))
    particles.count[0] = min(max(round(particles.count[0] * factor), 2), MOST_PARTICLES)
