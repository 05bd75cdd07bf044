"""The count chains by dense matrices and SciPy: slow, plain, and independent of the kernels."""

import numpy as np
from scipy import signal, stats


def transition(size, survival, mean):
    """(from, to), where mean(m) is that of the recruits."""
    n = np.arange(size)
    thinned, recruits = stats.binom.pmf(n, n[:, None], survival), stats.poisson.pmf(n, mean(n)[:, None])
    if survival == 0:
        return recruits
    return np.array([signal.convolve(a, b, method="direct")[:size] for a, b in zip(thinned, recruits)])


def smooth(start, steps, visits, removed=None):
    """The log-likelihood and each period's posterior of N. visits lists (count, p) for each period."""
    n = np.arange(start.size)
    removed = np.zeros(len(visits), int) if removed is None else np.asarray(removed, int)
    emissions = [
        np.prod([n >= r, *(stats.binom.pmf(y, np.maximum(n - r, 0), p) for y, p in made)], axis=0)
        for made, r in zip(visits, removed)
    ]
    steps = [step[np.maximum(n - r, 0)] for step, r in zip(steps, removed)]
    filters, total = [], 0.0
    for t, emission in enumerate(emissions):
        mass = (filters[-1] @ steps[t - 1] if t else start) * emission
        total += np.log(mass.sum())
        filters.append(mass / mass.sum())
    later, posterior = np.ones(n.size), [filters[-1]]
    for t in range(len(visits) - 1, 0, -1):
        later = steps[t - 1] @ (emissions[t] * later)
        later /= later.max()
        posterior.insert(0, filters[t - 1] * later / (filters[t - 1] @ later))
    return total, np.array(posterior)
