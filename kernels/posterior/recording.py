"""Writing one draw."""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import record
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector, bound_kernel


class Recording(NamedTuple):
    values: Vector
    slots: Integers  # of the values that are stored
    statistics: Vector
    states: int  # a Recorder's handle, or 0


@bound_kernel
def record_draw(rng: Generator, out: Vector, recording: Recording) -> None:
    """Write the parameters, the sampler's statistics, and then the model's own variables."""
    count = recording.slots.size
    if recording.states:
        record(recording.states, rng, out[count + recording.statistics.size :])
    for i in range(count):
        out[i] = recording.values[recording.slots[i]]
    for i in range(recording.statistics.size):
        out[count + i] = recording.statistics[i]
