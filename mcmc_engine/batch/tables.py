"""A batch's outcomes as one table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mcmc_engine.analysis.diagnostics import COLUMNS
from mcmc_engine.batch.fits import Outcome
from mcmc_engine.batch.planning import Fit

_OF_A_FIT = ("status", "file", "seed", "message")
_PERFORMANCE = ("truth", "estimate", "bias", "bias_se", "rmse", "sd", "coverage", "power")
_COUNTS = ("replicates", "converged", "failed")
_TAKEN = {"config", "replicate", "variable", "signed", *COLUMNS, *_OF_A_FIT, *_PERFORMANCE, *_COUNTS}


def _key_headings(by: str | None) -> list[str]:
    if not by:
        return ["config"]
    return ["config", "group" if by in _TAKEN else by]


def estimates_table(outcomes: Mapping[Fit, Outcome], by: str | None, replicated: bool) -> pd.DataFrame:
    """A row for each estimate of each fit, and one without numbers for a fit that failed."""
    headings, numbers, rows = _key_headings(by), list(COLUMNS), []
    if replicated:
        headings.append("replicate")
        numbers += ["truth", "signed"]
    for fit, outcome in outcomes.items():
        keys: list[str | int] = [fit.config]
        if by:
            keys.append(fit.group or "")
        if replicated:
            keys.append(fit.replicate or 0)
        if outcome.estimates is None:
            rows.append([*keys, "", *[np.nan] * len(numbers), outcome.status, "", fit.seed, outcome.message])
            continue
        notes = outcome.status, fit.file, fit.seed, outcome.message
        estimates = zip(outcome.estimates.index, outcome.estimates[numbers].to_numpy(float))
        rows += [[*keys, variable, *values, *notes] for variable, values in estimates]
    return pd.DataFrame(rows, columns=[*headings, "variable", *numbers, *_OF_A_FIT])


def performance_table(estimates: pd.DataFrame, by: str | None) -> pd.DataFrame:
    """Bias, coverage and power over the replicates.

    Fits that did not converge count too: they are often the poor data sets, which a design must answer for.
    """
    keys, rows = _key_headings(by), []
    for labels, design in estimates.groupby(keys, sort=False):
        failed = int((design["variable"] == "").sum())
        known = design[design["truth"].notna()]
        for variable, fits in known.groupby("variable", sort=False):
            converged = int((fits["status"] == "converged").sum())
            rows.append([*labels, variable, *_performance(fits), len(fits), converged, failed])
        if known.empty:
            rows.append([*labels, "", *[np.nan] * len(_PERFORMANCE), 0, 0, failed])
    return pd.DataFrame(rows, columns=[*keys, "variable", *_PERFORMANCE, *_COUNTS])


def _performance(fits: pd.DataFrame) -> list[float]:
    truth, low, high = fits["truth"], fits["q2.5"], fits["q97.5"]
    errors = fits["mean"] - truth
    # An interval on the wrong side of zero is no detection. With a true zero, either side is a false one.
    detected = ((low > 0) & (truth >= 0)) | ((high < 0) & (truth <= 0))
    signed = fits["signed"].any() or (low < 0).any() or (truth < 0).any()
    accuracy = [truth.mean(), fits["mean"].mean(), errors.mean(), errors.sem(), np.sqrt((errors**2).mean())]
    coverage = ((low <= truth) & (truth <= high)).mean()
    return [*accuracy, fits["sd"].mean(), coverage, detected.mean() if signed else np.nan]
