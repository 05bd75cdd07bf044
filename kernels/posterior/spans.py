"""The values vector holds each parameter on its own scale, each effect, and each rate's linear predictor."""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Vector, view_kernel


class Span(NamedTuple):
    """A stretch of the values vector."""

    start: int
    stop: int


@view_kernel
def part(vector: Vector, span: Span) -> Vector:
    """A span's view of the values or their gradient. It is empty for an empty gradient."""
    return vector[span.start : span.stop]
