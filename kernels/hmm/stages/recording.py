"""One draw of the stages, the flows and the rates."""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import record
from mcmc_engine.kernels.compiler.jit import Generator, Vector, bound_kernel
from mcmc_engine.kernels.hmm.life_cycle.recording import RateRows, invert_links
from mcmc_engine.kernels.hmm.stages.density import Dependence, add_density, set_density


class PathOutput(NamedTuple):
    values: Vector
    offer: int  # the handle that draws a path; 0 where the exact chain holds one
    offered: Vector  # a log weight, and then the path
    rates: RateRows
    dependence: Dependence
    density: Vector  # scratch, by year
    true_values: Vector  # scratch


@bound_kernel
def record_path(rng: Generator, out: Vector, source: PathOutput) -> None:
    if source.offer:
        record(source.offer, rng, source.offered)
    path, slots = source.offered[1:], source.rates.slots
    for i in range(path.size):
        out[i] = path[i]
    set_density(source.dependence, path, source.density)
    add_density(source.dependence, source.density, source.values, source.true_values)
    rates = out[path.size : path.size + slots.size]
    for i in range(slots.size):
        rates[i] = source.true_values[slots[i]]
    invert_links(source.rates, rates)
