"""The modes that pilot chains found, against the draws. No sampler here can jump between such modes."""

import itertools
import math
from typing import Any

import numpy as np

from mcmc_engine.analysis.draws import pooled
from mcmc_engine.analysis.outputs import readable
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import Finding, listed
from mcmc_engine.inference.landmarks import Landmarks, landmarks_of, standing_apart

_VISIBLE = 0.02  # a share of the mass that moves the end of a 95% interval
_MOST_DRAWS = 4000
_SHOWN = 3


def pilot_warnings(trace: Posterior, search: dict[str, Any]) -> list[Finding]:
    def read(name: str) -> Any:
        draws = pooled(trace, name, _MOST_DRAWS)
        return draws.reshape(len(draws), -1)

    marks = landmarks_of(trace.model.parameters, read)
    return [*_unmixed_chains(marks, trace.chains), *_unvisited_modes(trace, search, marks)]


def _unmixed_chains(marks: Landmarks, chains: int) -> list[Finding]:
    """R-hat sees only the summary, and latent factors may differ in nothing there."""
    by_chain = [{name: x.reshape(chains, -1)[k] for name, x in marks.items()} for k in range(chains)]
    for one, other in itertools.combinations(by_chain, 2):
        if names := standing_apart(one, other):
            text = (
                f"The chains sit in different modes, which differ in {listed(names, _SHOWN)}. Their draws "
                "are not in the modes' true shares, so read each chain by itself, as one explanation of the "
                "data. Firmer priors, or more latent factors, may leave only one."
            )
            return [Finding("modes_not_mixed", text)]
    return []


def _unvisited_modes(trace: Posterior, search: dict[str, Any], marks: Landmarks) -> list[Finding]:
    error, warnings = search["pilots"]["error"], []
    for mode in search["modes"]:
        if error is not None and mode["log_share"] + error < math.log(_VISIBLE):
            continue
        gaps = {
            name: abs(value - marks[name].mean()) / max(marks[name].std(), 1e-12)
            for name, value in mode["landmarks"].items()
            if name in marks and not marks[name].min() <= value <= marks[name].max()
        }
        # With one mode, a pilot that lies outside the draws had only not arrived yet.
        if gaps and len(search["modes"]) > 1:
            names = sorted(gaps, key=gaps.__getitem__, reverse=True)[:_SHOWN]
            warnings.append(Finding("mode_not_sampled", _account(trace, mode, marks, names, error)))
    return warnings


def _account(
    trace: Posterior, mode: dict[str, Any], marks: Landmarks, names: list[str], error: float | None
) -> str:
    ours = {name: np.median(marks[name]) for name in names}
    theirs = {name: mode["landmarks"][name] for name in names}
    for name, medians in mode["parameters"].items():
        entries = trace.variable(name).entries()
        ours |= zip(entries, np.ravel(np.median(pooled(trace, name, _MOST_DRAWS), axis=0)))
        theirs |= zip(entries, medians)
    here, there = (
        ", ".join(f"{name} ≈ {readable(float(x[name]))}" for name in names) for x in (ours, theirs)
    )
    weight = "Their probabilities could not be estimated."
    if error is not None:
        share = math.exp(mode["log_share"])
        weight = f"A rough estimate gives it {share:.2g} of the probability, and it may have much more."
    return (
        f"The data have rival explanations, and the chains do not cross between them. The draws are of one, "
        f"with {here}. Another was found and not sampled, with {there}. {weight} So these intervals may be "
        "too narrow. Fit again with priors that favour the other, and report both."
    )
