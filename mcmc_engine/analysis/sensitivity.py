"""How far each estimate rests on the priors, from the draws at hand.

Raise one parameter's prior to the power α (Kallioinen et al. 2023). At α = 1, the posterior mean of any g
then moves at the rate Cov(g, log prior). Here g is a quantity's normal score, so the rate is in posterior
sds, whatever the quantity's scale or tails. Its sign is turned, to give the shift as the prior weakens.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mcmc_engine.analysis.draws import Array, pooled
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.priors import MOST_DRAWS, learned_scalars
from mcmc_engine.errors import Finding, listed

# A prior with sds 1.65 times as wide is one unit of log α, and then shifts the estimate by this many sds.
_LARGE_SHIFT = 0.6
_STANDARD_ERRORS = 2.0  # by which a shift must exceed that, so that noise does not raise the warning
_TYPICAL = 0.25  # the share of a variable's entries that makes it the variable's fault
_MOST_ENTRIES = 400  # of one variable, spread evenly


class Sensitivity(NamedTuple):
    table: pd.DataFrame  # by quantity: the prior that moves it most, the shift, and its Monte Carlo error
    variables: list[str]  # of each row


def prior_sensitivity(trace: Posterior) -> Sensitivity:
    log_priors: dict[str, Array] = {}
    for scalar in trace.once(learned_scalars):
        if not trace.model.parameters.all[scalar.variable].borrowed:
            log_priors[scalar.variable] = log_priors.get(scalar.variable, 0) + scalar.log_prior()
    log_priors = {name: logs for name, logs in log_priors.items() if np.isfinite(logs).all()}
    tables, variables = [], []
    if log_priors:
        names = [name for name in trace.chosen(None) if trace.variable(name).group == "posterior"]
        for name in names:
            tables.append(_shifts(trace, name, log_priors))
            variables += [name] * len(tables[-1])
    table = pd.concat(tables) if tables else pd.DataFrame(columns=["prior", "shift", "mcse"])
    return Sensitivity(table.rename_axis("quantity"), variables)


def _shifts(trace: Posterior, name: str, log_priors: dict[str, Array]) -> pd.DataFrame:
    logs = np.array(list(log_priors.values()))
    logs -= logs.mean(axis=1, keepdims=True)
    draws, entries = (
        pooled(trace, name, MOST_DRAWS).reshape(logs.shape[1], -1),
        trace.variable(name).entries(),
    )
    taken = np.linspace(0, len(entries) - 1, min(len(entries), _MOST_ENTRIES)).astype(int)
    index = [entries[i] for i in taken]
    shifts = -(logs @ normal_scores(draws[:, taken])) / logs.shape[1]
    strongest = np.abs(shifts).argmax(axis=0)
    ess = np.fmin(trace.summary(name)["ess_bulk"].to_numpy()[taken], logs.shape[1])
    columns = {
        "prior": np.array(list(log_priors))[strongest],
        "shift": shifts[strongest, np.arange(len(index))],
        "mcse": logs.std(axis=1)[strongest] / np.sqrt(ess),
    }
    return pd.DataFrame(columns, index)


def normal_scores(draws: Array) -> Array:
    """Of each column of (draw, quantity). Ties share their mean rank."""
    count = len(draws)
    by_twice_rank = special.ndtri((np.arange(2 * count + 1) + 0.5) / (2 * count + 1))
    scores = np.empty(draws.shape[::-1])
    for score, column in zip(scores, draws.T):
        _, place, ties = np.unique(column, return_inverse=True, return_counts=True)
        score[:] = by_twice_rank[(2 * np.cumsum(ties) - ties)[place]]
    return scores.T


def sensitivity_findings(trace: Posterior, told: set[str]) -> tuple[list[Finding], list[Finding]]:
    """A warning for what the model is fitted for, and a note for odd levels, spreads and shapes.

    told names the entries of which another warning says enough.
    """
    table, variables = trace.once(prior_sensitivity)
    parameters = trace.model.parameters
    size = table["shift"].abs() - _STANDARD_ERRORS * table["mcse"]
    table = table.assign(
        variable=variables, size=size, is_large=(size > _LARGE_SHIFT) & ~table.index.isin(told)
    )
    large = table[table["is_large"]]
    if large.empty:
        return [], []
    coefficients = [rate.coefficients.name for rate in parameters.rates.values()]
    is_output = ~large["variable"].isin(list(parameters.all))
    is_total = large["variable"].isin([total.variable for total in trace.model.totals_to_check()])
    # Of many yearly rates, a few are bound to be near a limit, where any prior has a say.
    is_typical = large["variable"].map(table.groupby("variable")["is_large"].mean()) >= _TYPICAL
    matters = (is_output | large["variable"].isin(coefficients)) & (
        is_total | is_typical | (large["size"] > 2 * _LARGE_SHIFT)
    )
    if matters.any():
        ordered = large.assign(total=is_total, output=is_output)[matters]
        return [_warning(trace, ordered.sort_values(["total", "output", "size"], ascending=False))], []
    text = f"The priors have a large say in {listed(large.index, 4)}, but not in the other estimates."
    return [], [Finding("prior_sensitive_detail", text)]


def _warning(trace: Posterior, large: pd.DataFrame) -> Finding:
    prior, shift = large["prior"].iloc[0], large["shift"].iloc[0]
    data = trace.model.informed_by.get(prior, "data that bear on it directly")
    return Finding(
        "prior_sensitive",
        f"The estimate of {listed(large.index, 3)} depends on the priors. Were that of {prior} two thirds "
        f"wider, {large.index[0]} would {'rise' if shift > 0 else 'fall'} by about {abs(shift):.1f} sds. Fit "
        f"again with a wider prior and report both, or settle {prior} with {data}, or with a prior from "
        "another study.",
    )
