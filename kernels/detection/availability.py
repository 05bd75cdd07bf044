"""Availability: one cell, whose chance is that of being present on the visit."""

from mcmc_engine.kernels.compiler.jit import Vector, bound_kernel
from mcmc_engine.kernels.numerics.elementary import expit


@bound_kernel
def availability_chances(logits: Vector, chances: Vector, rows: int) -> float:
    for i in range(rows):
        chances[i] = expit(logits[i])
    return 0.0


@bound_kernel
def pull_back_availability(
    logits: Vector, chances: Vector, by_chances: Vector, by_logits: Vector, rows: int
) -> None:
    for i in range(rows):
        by_logits[i] = by_chances[i] * chances[i] * (1.0 - chances[i])
