"""The protocol in which every animal is recorded."""

from mcmc_engine.kernels.compiler.jit import Vector, bound_kernel
from mcmc_engine.kernels.posterior.spans import Span

_CERTAIN = 60.0  # a logit at which no count that a table can hold misses an animal, to the last digit


@bound_kernel
def set_certain(inputs: Vector, values: Vector, logit: Span) -> float:
    for slot in range(logit.start, logit.stop):
        values[slot] = _CERTAIN
    return 0.0


@bound_kernel
def pull_back_certain(
    inputs: Vector, values: Vector, by_values: Vector, by_inputs: Vector, logit: Span
) -> None:
    """The logits depend on nothing."""
