"""The quantities by which the draws of two modes are told apart, where there is no peak to compare."""

import math
from collections.abc import Callable

import numpy as np

from mcmc_engine.inputs.priors import Prior
from mcmc_engine.kernels.compiler.jit import Matrix, Vector
from mcmc_engine.parameters import Parameters

_BULK = (0.05, 0.95)
_APART = 4.0  # sds; a short chain understates its own, and the halves of one normal are 2.65 apart

Landmarks = dict[str, Vector]  # the draws of each


def landmarks_of(parameters: Parameters, read: Callable[[str], Matrix]) -> Landmarks:
    """Each free scalar on an unbounded scale, and what the terms add. read gives (draw, entry) by name."""
    found: Landmarks = {}
    for name, parameter in parameters.all.items():
        if parameter.priors:
            for entry, prior, draws in zip(parameter.variable.entries(), parameter.priors, read(name).T):
                if not prior.is_fixed:
                    found[entry] = unbounded(prior, draws)
    for term in parameters.terms:
        found |= term.invariants(read)
    return found


def unbounded(prior: Prior, draws: Vector) -> Vector:
    """The logarithm of the distance to a bound, or the logit between two."""
    if math.isinf(prior.low) and math.isinf(prior.high):
        return draws.astype(float)
    logs = np.zeros(draws.size)
    if math.isfinite(prior.low):
        logs += np.log(np.maximum(draws - prior.low, 1e-300))
    if math.isfinite(prior.high):
        logs -= np.log(np.maximum(prior.high - draws, 1e-300))
    return logs


def standing_apart(ours: Landmarks, theirs: Landmarks) -> list[str]:
    """Those in which two sets of draws stand apart, the clearest first."""
    one, other = np.array(list(ours.values())), np.array([theirs[name] for name in ours])
    (our_low, our_high), (their_low, their_high) = (np.quantile(x, _BULK, axis=1) for x in (one, other))
    spreads = np.sqrt((one.var(axis=1) + other.var(axis=1)) / 2)
    gaps = np.abs(one.mean(axis=1) - other.mean(axis=1)) / np.maximum(spreads, 1e-12)
    is_apart = (gaps > _APART) & ((our_high < their_low) | (their_high < our_low))
    names = list(ours)
    return [names[j] for j in np.argsort(-gaps) if is_apart[j]]
