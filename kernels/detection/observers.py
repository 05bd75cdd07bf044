"""Two independent observers: the cells are the first alone, the second alone, and both."""

from mcmc_engine.kernels.compiler.jit import Vector, bound_kernel
from mcmc_engine.kernels.numerics.elementary import expit


@bound_kernel
def observer_chances(logits: Vector, chances: Vector, rows: int) -> float:
    first, second = logits[:rows], logits[rows:]
    only_first, only_second, both = chances[:rows], chances[rows:], chances[2 * rows :]
    for i in range(rows):
        p1, p2 = expit(first[i]), expit(second[i])
        only_first[i] = p1 * expit(-second[i])
        only_second[i] = p2 * expit(-first[i])
        both[i] = p1 * p2
    return 0.0


@bound_kernel
def pull_back_observers(
    logits: Vector, chances: Vector, by_chances: Vector, by_logits: Vector, rows: int
) -> None:
    for observer in range(2):
        own, other = observer * rows, (1 - observer) * rows
        logit, by_logit = logits[own:], by_logits[own:]
        alone, missed, both = chances[own:], chances[other:], chances[2 * rows :]
        by_alone, by_missed, by_both = by_chances[own:], by_chances[other:], by_chances[2 * rows :]
        for i in range(rows):
            seen = by_alone[i] * alone[i] + by_both[i] * both[i]
            by_logit[i] = seen * expit(-logit[i]) - by_missed[i] * missed[i] * expit(logit[i])
