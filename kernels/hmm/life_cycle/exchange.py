"""Survival that depends on density, where marked animals tell of it too.

Their likelihood M then ties together the breeders of many years, which no forward pass can sum out. So
an exchange chain is run, whose surrogate has the marked animals live at a fixed, rough path. The weight is
w = M(path) / M(rough path). Averaging it over several paths is exact too, and makes swaps more frequent.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import record
from mcmc_engine.kernels.compiler.jit import Generator, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.hmm.life_cycle.cycle import Cycle
from mcmc_engine.kernels.hmm.life_cycle.fates import log_lost, log_trials
from mcmc_engine.kernels.hmm.life_cycle.likelihood import IntegratedData, gather_plan


class Offer(NamedTuple):
    values: Vector
    data: IntegratedData  # with densities of its own in the trials
    rough: Vector  # the surrogate's densities
    cycle: Cycle
    draw_path: int  # a Recorder's handle
    tries: int


@inner_kernel
def _log_marks(offer: Offer) -> float:
    return log_trials(offer.values, offer.data.trials) + log_lost(offer.data.cells, offer.data.trials, False)


@bound_kernel
def offer_path(rng: Generator, out: Vector, offer: Offer) -> None:
    """Write the log of several paths' mean w, then the breeders and arrivals of one, chosen by its w."""
    cycle, density, total = offer.cycle, offer.data.trials.density, -math.inf
    gather_plan(offer.values, offer.data.counts)
    for _ in range(offer.tries):
        record(offer.draw_path, rng, offer.data.counts.plan)
        for t in range(density.size):
            density[t] = cycle.breeders[t] / cycle.reference - 1.0
        marks = _log_marks(offer)
        total = max(total, marks) + math.log1p(math.exp(-abs(total - marks)))
        if rng.random() < math.exp(marks - total):
            for t in range(density.size):
                out[1 + t], out[1 + density.size + t] = cycle.breeders[t], cycle.arrivals[t]
    for t in range(density.size):
        density[t] = offer.rough[t]
    out[0] = total - math.log(offer.tries) - _log_marks(offer)
