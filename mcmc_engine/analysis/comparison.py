"""PSIS-LOO and WAIC (Vehtari, Gelman and Gabry 2017), with the states summed out."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcmc_engine.analysis import diagnostics, notebook
from mcmc_engine.analysis.draws import Array, JointDraws
from mcmc_engine.analysis.pareto import smooth_ratios
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.verdict import sampling_problems, wrapped
from mcmc_engine.errors import Finding, InputError, listed, shell_word
from mcmc_engine.parts.results import Units
from mcmc_engine.progress import counted

_LEAST_DRAWS = 100
_MOST_NUMBERS = 50_000_000  # of one pointwise log-likelihood; beyond it, fewer draws are used
LEAST_THINNED_DRAWS = 400  # however many units there are
_NUMBERS_AT_ONCE = 100_000  # so that the work on them stays in the processor's cache
_WAIC_VARIANCE_LIMIT = 0.4
_SMALL_DIFFERENCE = 4.0


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`. Print it to see the table and the conclusion.

    - `table` has a row of scores for each run, with the best first.
    - `pointwise` has a row for each run and unit.
    - `unit` says what was left out in turn, such as a site.
    - `conclusion` says in words whether the scores choose a model, and `warnings` where to doubt them.
    """

    table: pd.DataFrame
    pointwise: pd.DataFrame
    unit: str
    conclusion: str
    warnings: list[str]

    def __str__(self) -> str:
        table = self.table.to_string(float_format="{:.1f}".format, index_names=False)
        return f"{table}\n\n" + wrapped([self.conclusion, *(f"Warning: {text}" for text in self.warnings)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        conclusion = notebook.paragraph(self.conclusion)
        return notebook.block(
            notebook.scores(self.table), conclusion, notebook.findings(warning=self.warnings)
        )


def compare_runs(traces: dict[str, Posterior], draws: int) -> Comparison:
    units = common_units(traces)
    weights = _weights(units)
    points = {name: _score(log_likelihood(trace, draws)) for name, trace in traces.items()}
    order = sorted(points, key=lambda name: -weights @ points[name]["elpd_loo"])
    rows, warnings = {}, []
    for name in order:
        scores = points[name]
        doubtful = scores["pareto_k"] > scores.attrs["k_limit"]
        rows[name] = {
            **total("elpd_loo", "se_loo", scores["elpd_loo"], weights),
            "p_loo": weights @ scores["p_loo"],
            **total("elpd_diff", "se_diff", scores["elpd_loo"] - points[order[0]]["elpd_loo"], weights),
            **total("elpd_waic", "se_waic", scores["elpd_waic"], weights),
            "p_waic": weights @ scores["p_waic"],
            "high_k": int(doubtful.sum()),
        }
        for text in _doubts(traces[name], scores, doubtful, units):
            warnings.append(
                Finding(text.code, f"{name}: {text}") if isinstance(text, Finding) else f"{name}: {text}"
            )
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("run")
    labelled = [points[name].assign(run=name, unit=list(units.labels), weight=weights) for name in order]
    pointwise = pd.concat(labelled, ignore_index=True)[["run", "unit", "weight", *points[order[0]]]]
    scope = f"Left out in turn: each {units.name} ({weights.sum():,.0f} in all)."
    return Comparison(table, pointwise, units.name, conclusion(table, scope), warnings)


def units_of(trace: Posterior) -> Units:
    units = trace.model.units()
    if isinstance(units, str):
        raise InputError(
            f"{trace.path}: LOO and WAIC need independent units to leave out. {units} "
            "`mcmc-engine gof` checks the fit of each model."
        )
    return units


def _weights(units: Units) -> Array:
    return np.ones(len(units.labels)) if units.weights is None else np.asarray(units.weights, float)


def common_units(traces: dict[str, Posterior]) -> Units:
    first, *others = traces.values()
    units, data = units_of(first), first.file.observed()
    for other in others:
        theirs, their_data = units_of(other), other.file.observed()
        if data.keys() != their_data.keys() or not all(
            np.array_equal(data[name][1], their_data[name][1], equal_nan=True) for name in data
        ):
            raise InputError(
                f"{first.path} and {other.path}: these runs are on different data, so their scores cannot be "
                "compared. Fit both models to the same observations."
            )
        if list(units.labels) != list(theirs.labels) or not np.array_equal(_weights(units), _weights(theirs)):
            raise InputError(
                f"{first.path} and {other.path}: these runs divide the data into different units "
                f"({_weights(units).sum():,.0f} by {units.name}, and {_weights(theirs).sum():,.0f} by "
                f"{theirs.name}), so their scores cannot be compared. Use the same data and the same kind "
                "of likelihood."
            )
    return units


def log_likelihood(trace: Posterior, most: int) -> Array:
    """(chain, draw, unit), for about `most` evenly spaced draws."""
    size = len(units_of(trace).labels)
    draws = JointDraws(trace, min(most, max(_MOST_NUMBERS // size, LEAST_THINNED_DRAWS)))
    if len(draws) < _LEAST_DRAWS:
        raise InputError(
            f"{trace.path}: {len(draws)} draws are too few for LOO, which needs {_LEAST_DRAWS}. Run longer."
        )
    result = np.empty((len(draws), size))
    for row, (values, draw) in zip(result, draws):
        row[:] = trace.model.pointwise(values, draw)
    if not np.isfinite(result).all():
        raise InputError(f"{trace.path}: at some draws the data have no likelihood. Check the run's verdict.")
    return result.reshape(draws.chains, draws.per_chain, size)


def _score(log_likelihoods: Array) -> pd.DataFrame:
    """A row for each unit of (chain, draw, unit)."""
    by_unit = np.moveaxis(log_likelihoods, 2, 0)
    draws = by_unit[0].size
    step = max(1, _NUMBERS_AT_ONCE // draws)
    starts = counted("Leaving out each unit", range(0, len(by_unit), step))
    rows = [_score_units(np.ascontiguousarray(by_unit[start : start + step])) for start in starts]
    scores = pd.DataFrame(np.vstack(rows), columns=["elpd_loo", "p_loo", "elpd_waic", "p_waic", "pareto_k"])
    scores.attrs["k_limit"] = min(1 - 1 / math.log10(draws), 0.7)
    return scores


def _score_units(logs: Array) -> Array:
    """The columns of `_score`, from (unit, chain, draw)."""
    falling = -np.sort(-logs.reshape(len(logs), -1))
    highest, lowest = falling[:, 0], falling[:, -1]
    likelihoods = np.exp(logs - highest[:, None, None])
    fitted, variance = highest + np.log(likelihoods.mean(axis=(1, 2))), falling.var(axis=1, ddof=1)
    # An importance ratio is 1 / likelihood, here over the largest.
    ratios = np.exp(lowest[:, None] - falling)
    weights, shape = smooth_ratios(ratios, diagnostics.relative_efficiency(likelihoods))
    total_weight = weights.sum(axis=1)
    # Weight × likelihood is the same for all draws but the smoothed ones.
    raised = np.divide(weights, ratios, out=np.ones(ratios.shape), where=weights != ratios)
    left_out = lowest + np.log(raised.sum(axis=1) / total_weight)
    # Where the largest ratios tie there is no tail to fit. Raw weights are sound if many draws share them.
    is_shared = total_weight**2 / np.vecdot(weights, weights) > _LEAST_DRAWS / 2
    shape = np.where(np.isnan(shape), np.where(is_shared, -math.inf, math.inf), shape)
    return np.column_stack([left_out, fitted - left_out, fitted - variance, variance, shape])


def total(name: str, error_name: str, scores: pd.Series | Array, weights: Array) -> dict[str, float]:
    whole, count = weights @ scores, weights.sum()
    variance = weights @ (scores - whole / count) ** 2 / (count - 1) if count > 1 else math.nan
    return {name: float(whole), error_name: math.sqrt(count * variance)}


def _doubts(trace: Posterior, scores: pd.DataFrame, doubtful: pd.Series, units: Units) -> list[str]:
    doubts = []
    if sampling_problems(trace):
        doubts.append(f"this run has not converged. See: mcmc-engine summary {shell_word(trace.path)}")
    if doubtful.any():
        worst = scores["pareto_k"][doubtful].sort_values(ascending=False)
        cure = (
            "A random effect that rests on one unit does this: judge that term by its sd, and by `gof`."
            if any(term.effects for term in trace.model.parameters.terms)
            else "Check those records, or try a model that allows more variation."
        )
        doubts.append(
            f"Pareto k is over {scores.attrs['k_limit']:.2g} for {len(worst)} of {len(scores)} units, so "
            "the scores are too hopeful there. The worst: "
            f"{'; '.join(units.labels[i] for i in worst.index[:3])}. {cure}"
        )
    elif (unsteady := int((scores["p_waic"] > _WAIC_VARIANCE_LIMIT).sum())) > len(scores) / 20:
        doubts.append(f"WAIC is unreliable for {unsteady} of {len(scores)} units. Use LOO.")
    if units.sites and _shares_effects(trace, len(set(units.sites)) < len(units.sites)):
        text = (
            "a unit that is left out still learns its effects from its site or its neighbours, so this "
            "score is too hopeful for new places. Cross-validate with --folds 5, or with --blocks space."
        )
        doubts.append(Finding("loo_too_hopeful", text))
    return doubts


def _shares_effects(trace: Posterior, sites_have_several_units: bool) -> bool:
    for rate in trace.model.parameters.rates.values():
        if any(spec.function in ("gp", "latent") for spec in rate.design.formula.structures):
            return True
        if sites_have_several_units and any(spec.groups == ("site",) for spec in rate.design.formula.random):
            return True
    return False


def conclusion(table: pd.DataFrame, scope: str) -> str:
    scope += " A higher elpd is better."
    best, rest = table.index[0], table.iloc[1:]
    close = rest.index[~(-rest["elpd_diff"] > np.maximum(2 * rest["se_diff"], _SMALL_DIFFERENCE))]
    if rest.empty:
        return scope
    if close.empty:
        return f"{scope} The run {best} predicts best, by more than two standard errors."
    return (
        f"{scope} The run {best} scores highest, but the data do not clearly separate it from "
        f"{listed(close)}: the difference is under two standard errors, or under {_SMALL_DIFFERENCE:g}."
    )
