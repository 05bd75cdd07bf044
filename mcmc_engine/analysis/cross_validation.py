"""Cross-validation by site or by block: each model is fitted again without some sites, and predicts them.

Leaving out one unit lets its site's other periods, or its neighbours, tell its effects. Here a site's effects
are drawn afresh, or for a field given the sites that remain, as they would be at a place never surveyed.
"""

import copy

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from mcmc_engine.analysis import comparison, diagnostics
from mcmc_engine.analysis.draws import Array, JointDraws
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.site_maps import PROJECTED_COLUMNS
from mcmc_engine.errors import Finding, InputError, listed, suggestion
from mcmc_engine.inference.calibration import sample_in_memory, with_tables
from mcmc_engine.inputs.table import Integers, Labels
from mcmc_engine.models.base import Model
from mcmc_engine.models.loading import build_model
from mcmc_engine.terms import kriging
from mcmc_engine.terms.spatial import SpatialField

_DEFAULT_FOLDS, _MOST_BLOCK_FOLDS = 5, 10
_CHAINS, _DRAWS = 2, 500  # of each fit
_MOST_NUMBERS = 50_000_000  # of the predictors that are held together
_LEAST_EFFECTIVE = 5  # draws behind a site's score
_WORST_R_HAT = 1.1
_LEAST_DRAWS = 200  # at which a site is scored, however large the study
_CLUSTERING_ROUNDS = 50


def cross_validate(
    traces: dict[str, Posterior], folds: int | None, blocks: str | None, draws: int
) -> comparison.Comparison:
    """blocks is "space", or a column whose labels are the blocks. Without it sites are dealt at random."""
    units, first = comparison.common_units(traces), next(iter(traces.values()))
    if not units.sites:
        raise InputError(
            f"{first.path}: cross-validation leaves out sites, which {first.model.name} cannot do. Use LOO."
        )
    sites, site_of = Labels.of(units.sites)
    fold_of = _folds([trace.model for trace in traces.values()], sites, folds, blocks)
    scores, warnings = {}, list[str]()
    for name, trace in traces.items():
        scores[name], doubts = _scores(trace, sites, site_of, fold_of, draws)
        warnings += [Finding(doubt.code, f"{name}: {doubt}") for doubt in doubts]
    order, ones = sorted(scores, key=lambda name: -scores[name].sum()), np.ones(len(sites))
    rows = {
        name: comparison.total("elpd_cv", "se_cv", scores[name], ones)
        | comparison.total("elpd_diff", "se_diff", scores[name] - scores[order[0]], ones)
        for name in order
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("run")
    by_site = [
        pd.DataFrame({"run": x, "unit": sites, "fold": fold_of + 1, "elpd_cv": scores[x]}) for x in order
    ]
    how = {None: "at random", "space": "by place"}.get(blocks, f"by {blocks}")
    scope = f"Left out in turn: {fold_of.max() + 1} sets of the {len(sites):,} sites, chosen {how}."
    conclusion = comparison.conclusion(table, scope)
    return comparison.Comparison(table, pd.concat(by_site, ignore_index=True), "site", conclusion, warnings)


def _folds(models: list[Model], sites: list[str], folds: int | None, blocks: str | None) -> Integers:
    """Each site's fold, which depends on the data alone."""
    rng, count = np.random.default_rng(0), _DEFAULT_FOLDS if folds is None else folds
    if not isinstance(count, int) or count < 2 or (folds and count > len(sites)):
        raise InputError(
            f"folds: {folds} will not do. Give a whole number from 2 to the {len(sites):,} sites."
        )
    if blocks == "space":
        block_of = _clusters(_places(models, sites), min(count, len(sites)))
    elif blocks is None:
        block_of = np.arange(len(sites))
    else:
        block_of = _by_site(models, sites, blocks).sorted().codes
        count = folds or _MOST_BLOCK_FOLDS
    size = block_of.max() + 1
    if size < max(folds or 2, 2):
        raise InputError(
            f"blocks: {blocks} makes {size}, and {folds or 2} folds need as many. Ask for fewer."
        )
    return (rng.permutation(size) % count)[block_of]


def _by_site(models: list[Model], sites: list[str], column: str) -> Labels:
    tables = [table for model in models for table in model.study.tables.values() if "site" in table]
    for table in (table for table in tables if column in table):
        rows, clashes = table[column].one_row_each(table["site"].recode(sites), len(sites))
        if clashes.size:
            raise table.error(
                clashes, column, "this changes within a site, so it cannot make blocks of sites."
            )
        labels = table[column].take(rows)
        if (gaps := labels.codes < 0).any():
            lacking = listed(np.array(sites)[gaps], 3)
            raise InputError(f'{table.source}: blocks need "{column}" at every site. Give it for {lacking}.')
        return labels
    known = ["space", *(name for table in tables for name in table.columns)]
    raise InputError(f'blocks: the sites have no column "{column}". {suggestion(column, known)}')


def _places(models: list[Model], sites: list[str]) -> Array:
    """The coordinates of a field among the models, or else the usual columns."""
    fields = (term for model in models for term in model.parameters.terms if isinstance(term, SpatialField))
    named = [[argument.text for argument in field.rows.spec.arguments] for field in fields]
    tables = [table for model in models for table in model.study.tables.values() if "site" in table]
    for names in (*named, *PROJECTED_COLUMNS):
        if all(any(name in table for table in tables) for name in names):
            places = np.column_stack([_by_site(models, sites, name).numbers() for name in names])
            if np.isfinite(places).all():
                return places
    raise InputError(
        'blocks: "space" needs numbers x and y for each site. Add them, or name a column of blocks.'
    )


def _clusters(places: Array, count: int) -> Integers:
    """Compact blocks, by k-means from places that lie far apart."""
    from scipy.cluster.vq import kmeans2

    starts = places[kriging.coarse_to_fine(places, count)]
    _, cluster_of = kmeans2(places, np.unique(starts, axis=0), _CLUSTERING_ROUNDS, minit="matrix")
    return np.unique(cluster_of, return_inverse=True)[1]  # without the numbers of clusters that emptied


def _without(model: Model, sites: list[str]) -> Model:
    """The model on the other sites, with the centres, scales and levels of the whole."""
    study = with_tables(model.study, {}, chains=_CHAINS, draws=_DRAWS)
    for name, table in study.tables.items():
        if "site" in table:
            study.tables[name] = table.take(np.flatnonzero(table["site"].recode(sites) < 0))
    study.codings = {name: copy.deepcopy(rate.design.coding) for name, rate in model.parameters.rates.items()}
    rest = build_model(study)
    periods = [[x.dimensions.get("period") for x in each.variables] for each in (model, rest)]
    if model.predicted_abundance().is_dynamic and periods[0] != periods[1]:  # type: ignore[union-attr]
        raise InputError(
            f"folds: without {listed(sites, 3)}, the first or last period has no site. Ask for more."
        )
    return rest


def _held_out(model: Model, rest: Model, drawn: dict[str, Array], values: Array, most: int) -> Array:
    """Each unit's log-likelihood under draws of the fit to the rest, (draw, unit)."""
    rates, fitted = model.parameters.rates, _CHAINS * _DRAWS
    # Fresh effects differ each time that a draw is taken again.
    count = max(most, fitted) if model.parameters.terms else fitted
    count = min(
        count, max(_MOST_NUMBERS // sum(rate.design.frame.size for rate in rates.values()), _LEAST_DRAWS)
    )
    taken = np.arange(count) * fitted // count

    def read(name: str) -> Array:
        return drawn[name].reshape(fitted, -1)[taken]

    effects = {term.effects.name for term in model.parameters.terms if term.effects}
    pieces = [(each.span, read(name)) for name, each in model.parameters.all.items() if name not in effects]
    for seed, (name, rate) in enumerate(rest.parameters.rates.items()):
        design = rate.design.apply(rates[name].design.frame)
        predictor = design.offset + read(rate.coefficients.name) @ design.matrix.T
        for term in rate.terms:
            predictor += term.predict(design, read, seed).draws(slice(None))
        pieces.append((rates[name].predictor, predictor))
    logs = []
    for k in range(count):
        for span, draws in pieces:
            values[slice(*span)] = draws[k]
        logs.append(model.pointwise(values, {}))
    return np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)


def _scores(
    trace: Posterior, sites: list[str], site_of: Integers, fold_of: Integers, most: int
) -> tuple[Array, list[Finding]]:
    """The log of the chance of all that was seen at each site, and any doubts."""
    model, scores, effective, unsettled = trace.model, np.zeros(len(sites)), np.zeros(len(sites)), 0
    for fold in range(fold_of.max() + 1):
        left_out = np.flatnonzero(fold_of == fold)
        rest = _without(model, [sites[site] for site in left_out])
        drawn = sample_in_memory(rest)
        scalars = [
            drawn[name].reshape(_CHAINS, _DRAWS, -1) for name, x in rest.parameters.all.items() if x.priors
        ]
        summary = diagnostics.summarise(np.ascontiguousarray(np.dstack(scalars).transpose(2, 0, 1)))
        if (summary[:, diagnostics.COLUMNS.index("r_hat")] > _WORST_R_HAT).any():
            unsettled += 1
        by_unit = _held_out(model, rest, drawn, JointDraws(trace, 1)[0][0], most)
        logs = np.column_stack([by_unit[:, site_of == site].sum(axis=1) for site in left_out])
        scores[left_out] = logsumexp(logs, axis=0) - np.log(len(logs))
        effective[left_out] = np.exp(2 * logsumexp(logs, axis=0) - logsumexp(2 * logs, axis=0))
    doubts = []
    if unsettled:
        text = f"{unsettled} of the fits did not converge, so its score is doubtful. Simplify the model."
        doubts.append(Finding("fold_not_converged", text))
    if (rough := ~(effective >= _LEAST_EFFECTIVE)).any():
        text = (
            f"few draws came near the counts of {rough.sum()} of the {len(sites):,} sites "
            f"({listed(np.array(sites)[rough], 3)}), whose scores are rough, and tend to be too low. Ask for "
            "more draws, or check those sites."
        )
        doubts.append(Finding("rough_cross_validation", text))
    return scores, doubts
