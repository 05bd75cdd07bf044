"""One draw of the stages, the flows and the rates."""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import record
from mcmc_engine.kernels.compiler.jit import Generator, Vector, bound_kernel
from mcmc_engine.kernels.hmm.life_cycle.recording import RateRows, invert_links


class PathOutput(NamedTuple):
    values: Vector
    offer: int  # the handle that draws a path; 0 where the exact chain holds one
    offered: Vector  # a log weight, and then the path
    rates: RateRows


@bound_kernel
def record_path(rng: Generator, out: Vector, source: PathOutput) -> None:
    if source.offer:
        record(source.offer, rng, source.offered)
    path, slots = source.offered[1:], source.rates.slots
    for i in range(path.size):
        out[i] = path[i]
    rates = out[path.size : path.size + slots.size]
    for i in range(slots.size):
        rates[i] = source.values[slots[i]]
    invert_links(source.rates, rates)
