"""What the search for modes found, and what rival explanations of the data say."""

import math
from typing import Any

import numpy as np

from mcmc_engine.analysis.draws import Array, pooled
from mcmc_engine.analysis.outputs import readable
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.unsampled import pilot_warnings
from mcmc_engine.errors import Finding, listed

_VISIBLE = 0.02  # a share of the draws that moves the end of a 95% interval
_SEPARATION = 3.2  # sds between two explanations; the halves of one normal are 2.65 apart
_LEAST_DRAWS = 10
_SHOWN = 3
_MOST_DRAWS = 8000


def describe_search(search: dict[str, Any]) -> str:
    found, sampled = len(search["modes"]), search["sampled"]
    starts = f"from {search['starts']} starts"
    if found == 1:
        return f"one found {starts}"
    if sampled == 1 and "pilots" in search:
        return f"{found} found {starts}, and the chains started in the likeliest"
    if sampled == 1:
        return f"{found} found {starts}, and one holds the mass"
    return f"{found} found {starts}, and {sampled} sampled"


def mode_findings(trace: Posterior) -> tuple[list[Finding], list[Finding]]:
    """Warnings and notes."""
    search = trace.file.search
    if search is not None and "pilots" in search:
        return pilot_warnings(trace, search), []
    if search is None or "mode" not in trace:
        return [], []
    labels = pooled(trace, "mode", _MOST_DRAWS)
    shares = np.bincount(labels, minlength=len(search["modes"])) / labels.size
    estimated = np.exp([mode["log_share"] for mode in search["modes"]])
    warnings, notes = [], []
    missed = estimated[shares < estimated / 20].sum()
    if missed > _VISIBLE:
        warnings.append(
            Finding(
                "mode_not_sampled",
                f"The posterior has modes that the chains did not sample, with about {missed:.0%} of its "
                "mass, so these intervals are too narrow. Simplify the model, or give firmer priors.",
            )
        )
    order = [int(k) for k in np.argsort(-shares) if shares[k] * labels.size >= _LEAST_DRAWS]
    draws = _headline_draws(trace)
    telling = {k: _telling_entries(draws, labels == order[0], labels == k) for k in order[1:]}
    rivals = [k for k in order[1:] if telling[k]]
    if rivals:
        entries = list(dict.fromkeys(entry for k in rivals for entry in telling[k]))
        text = _explanations(trace, draws, labels, [order[0], *rivals], entries)
        if shares[rivals].sum() >= _VISIBLE:
            warnings.append(Finding("several_modes", text))
        else:
            notes.append(Finding("minor_mode", text))
    return warnings, notes


def _headline_draws(trace: Posterior) -> dict[str, Array]:
    draws: dict[str, Array] = {}
    for name in trace.chosen(None):
        if trace.variable(name).group == "posterior":
            block = pooled(trace, name, _MOST_DRAWS)
            draws |= dict(zip(trace.variable(name).entries(), block.reshape(len(block), -1).T))
    return draws


def _telling_entries(draws: dict[str, Array], ours: Array, theirs: Array) -> list[str]:
    """Those in which two modes' draws stand apart, the clearest first, and one for each variable."""
    separations = {}
    for entry, column in draws.items():
        # Counts of animals are compared by their ratio.
        scaled = np.log1p(column) if column.dtype.kind == "i" and column.min() >= 0 else column
        spread = math.sqrt((scaled[ours].var() + scaled[theirs].var()) / 2)
        gap = abs(scaled[ours].mean() - scaled[theirs].mean())
        if gap > _SEPARATION * spread:
            separations[entry] = gap / max(spread, 1e-300)
    clearest: dict[str, str] = {}
    for entry in sorted(separations, key=separations.__getitem__, reverse=True):
        clearest.setdefault(entry.partition("[")[0], entry)
    return list(clearest.values())


def _explanations(
    trace: Posterior, draws: dict[str, Array], labels: Array, modes: list[int], entries: list[str]
) -> str:
    parameters = trace.model.parameters.all
    variables = [entry.partition("[")[0] for entry in entries]
    outputs = [entry for entry, name in zip(entries, variables) if name not in parameters]
    shown = [entry for entry in entries if entry not in outputs][: _SHOWN - len(outputs[:1])] + outputs[:1]
    accounts = []
    for k in modes:
        figures = (f"{entry} ≈ {readable(float(np.median(draws[entry][labels == k])))}" for entry in shown)
        accounts.append(f"With probability {(labels == k).mean():.2g}: {', '.join(figures)}.")
    differing = [name for name in variables if name in parameters][:2] or variables
    informed = [name for name in differing if name in trace.model.informed_by]
    cure = f"data that bear directly on {listed(differing, 2)}"
    if informed:
        cure = f"data on {informed[0]} alone, such as {trace.model.informed_by[informed[0]]}"
    return (
        f"The data have {'two' if len(modes) == 2 else len(modes)} rival explanations. {' '.join(accounts)} "
        "The draws hold each in its true share, so a mean may lie where neither does; the variable `mode` "
        f"tells them apart. Report each. To choose between them takes {cure}, or a prior from another study."
    )
