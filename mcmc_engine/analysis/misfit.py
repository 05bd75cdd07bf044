"""The quick check of fit that every verdict makes, and its search for outlying counts."""

import numpy as np
from scipy import special

from mcmc_engine.analysis.goodness import Check, Checks
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import Finding

_QUICK_DRAWS, _LEAST_DRAWS = 100, 30
_MOST_NUMBERS = 500_000  # simulated in all; a large study shows its misfit in few draws
_FALSE_OUTLIER = 0.001  # the chance of naming one in a whole study that has none
_VARIANCE_MARGIN = 1.25  # with few replicates a variance is rough, and too small a one would make outliers
_MOST_OUTLIERS = 3  # named
_OUTLYING_SHARE = 0.02  # with more than this, the fault is the model's and not the rows'


def quick_checks(trace: Posterior) -> Checks:
    size = sum(observed.values.size for observed in trace.model.observed)
    return trace.once(Checks, int(np.clip(_MOST_NUMBERS // max(size, 1), _LEAST_DRAWS, _QUICK_DRAWS)))


def misfit_warnings(checks: Checks) -> list[Finding]:
    found = [Finding("misfit", checks.conclusion())] if checks.misfit else []
    # Sums of the same counts would name the same outlier again.
    with_rows = [check for check in checks.values() if check.first.source]
    for check in with_rows or list(checks.values())[:1]:
        found += _outliers(check)
    return found


def _outliers(check: Check) -> list[Finding]:
    """Counts too far out for a negative binomial with the mean and variance of their replicates."""
    if check.first.statistic != "freeman_tukey":
        return []
    observed, mean, variance = check.predictive_moments()
    mean = np.maximum(mean, 1 / len(check.observed))
    variance = _VARIANCE_MARGIN * np.maximum(variance, mean)
    size, success = mean**2 / (variance - mean), mean / variance
    with np.errstate(all="ignore"):
        above = special.betainc(np.maximum(observed, 1e-9), size, 1 - success)
        below = special.betainc(size, observed + 1, success)
    tails = np.fmin(above, below)
    outlying = np.flatnonzero(tails < _FALSE_OUTLIER / (2 * tails.size))
    if not outlying.size:
        return []
    worst = outlying[np.argsort(tails[outlying], kind="stable")]
    places = [
        f"{_place(check, row)} is {observed[row]:,.0f}, where about {mean[row]:,.3g} is expected"
        for row in worst[:_MOST_OUTLIERS]
    ]
    more = f"; and {worst.size - _MOST_OUTLIERS:,} more" if worst.size > _MOST_OUTLIERS else ""
    cure = "Check for a typing error. If it is real, such as a flock, fit with and without it, and compare."
    if worst.size > max(_MOST_OUTLIERS, _OUTLYING_SHARE * tails.size):
        cure = "So many are a fault of the model, unless one wild count has dragged the fit: check the first."
    lead = "A count lies" if worst.size == 1 else "Some counts lie"
    return [
        Finding("outlier", f"{lead} far outside what the model allows: {'; '.join(places)}{more}. {cure}")
    ]


def _place(check: Check, row: int) -> str:
    replicate = check.first
    label = f"number {row + 1}" if replicate.labels is None else replicate.labels[row]
    if replicate.source is None:
        return f"{replicate.name}, {label},"
    table, rows = replicate.source
    return f"{table.source}, {table.unit} {table.lines[rows[row]]} ({label})"
