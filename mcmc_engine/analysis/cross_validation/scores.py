"""Fit a model without a fold, carry the draws over to the whole model, and score the fold's members there."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from mcmc_engine.analysis import diagnostics
from mcmc_engine.analysis.draws import Array
from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inference.calibration import with_tables
from mcmc_engine.inference.chains import Chains
from mcmc_engine.inputs.table import Integers, Mask
from mcmc_engine.models.base import Model
from mcmc_engine.models.loading import build_model
from mcmc_engine.parameters import Rate
from mcmc_engine.parts.holdouts import Holdout
from mcmc_engine.progress import counted
from mcmc_engine.terms.base import ReadDraws

_CHAINS, _DRAWS, _BLOCK = 2, 500, 25  # of each fit; a block's maps are in memory together
_MOST_NUMBERS = 50_000_000  # of the predictors that are held together
_LEAST_DRAWS = 200  # at which a member is scored, however large the study
_LEAST_EFFECTIVE = 5  # draws behind a member's score
_WORST_R_HAT = 1.1
_TIME_AXES = ("period", "interval", "occasion", "time", "year")


def score_members(
    model: Model, holdout: Holdout, fold_of: Integers, most: int
) -> tuple[Array, list[Finding]]:
    """The log of the chance of all that was seen of each member, from about `most` draws, and any doubts."""
    scores, effective, unsettled = np.zeros(fold_of.size), np.zeros(fold_of.size), 0
    for fold in counted("Fitting without each fold", range(fold_of.max() + 1)):
        left_out = fold_of == fold
        rest = _without(model, holdout, left_out)
        drawn = _sample(rest, holdout.states)
        unsettled += not _has_converged(rest, drawn)
        wanted, place = np.unique(holdout.score_of[left_out], return_inverse=True)
        with np.errstate(all="ignore"):
            logs = np.array(
                [holdout.log_likelihoods(*x)[wanted] for x in _carried_over(model, rest, drawn, most)]
            )
            logs[np.isnan(logs)] = -np.inf
            scores[left_out] = (logsumexp(logs, axis=0) - np.log(len(logs)))[place]
            effective[left_out] = np.exp(2 * logsumexp(logs, axis=0) - logsumexp(2 * logs, axis=0))[place]
    names, noun, doubts = np.array(holdout.members), holdout.noun, []
    if not np.isfinite(scores).all():
        raise InputError(
            f"folds: no draw of the fit to the other {noun}s makes the data of {noun} "
            f"{listed(names[~np.isfinite(scores)], 3)} possible. Ask for more folds, or check those data."
        )
    if unsettled:
        text = f"{unsettled} of the fits did not converge, so its score is doubtful. Simplify the model."
        doubts.append(Finding("fold_not_converged", text))
    if (rough := effective < _LEAST_EFFECTIVE).any():
        text = (
            f"few draws came near the data of {rough.sum()} of the {names.size:,} {noun}s "
            f"({listed(names[rough], 3)}), whose scores are rough, and tend to be too low. Ask for more "
            f"draws or folds, or check those {noun}s."
        )
        doubts.append(Finding("rough_cross_validation", text))
    return scores, doubts


def _without(model: Model, holdout: Holdout, left_out: Mask) -> Model:
    """The model on the rest, with the options, centres, scales and levels of the whole."""
    study = with_tables(model.study, {}, chains=_CHAINS, draws=_DRAWS)
    study.config = replace(study.config, options=model.options)
    study.tables |= holdout.tables_without(left_out)
    study.codings = {name: copy.deepcopy(rate.design.coding) for name, rate in model.parameters.rates.items()}
    lacking = f"folds: without {holdout.noun} {listed(np.array(holdout.members)[left_out], 3)}"
    cure = "Ask for more folds, or for other blocks."
    try:
        rest = build_model(study)
    except InputError as error:
        raise InputError(f"{lacking}, the model cannot be fitted. {cure} The reason: {error}") from None
    rule = model.predicted_abundance()
    if getattr(rule, "is_dynamic", True) and _times(rest) != _times(model):
        raise InputError(f"{lacking}, the study loses a period, which changes the model. {cure}")
    return rest


def _times(model: Model) -> dict[str, list[str]]:
    axes = (each for variable in model.variables for each in variable.dimensions.items())
    return {name: list(labels) for name, labels in axes if name in _TIME_AXES}


def _sample(model: Model, states: Sequence[str]) -> dict[str, Array]:
    """The parameters and these variables, (draw, ...), chain after chain."""
    chains, names, blocks = Chains(model, field_stride=1), [*model.parameters.all, *states], []
    chains.start()
    for chain in chains.chains:
        chain.finish_warm_up()
        for _ in range(_DRAWS // _BLOCK):
            block = chain.take_draws(_BLOCK)
            blocks.append([block[name].copy() for name in names])
    return {name: np.concatenate(pieces) for name, pieces in zip(names, zip(*blocks))}


def _has_converged(model: Model, drawn: dict[str, Array]) -> bool:
    scalars = [
        drawn[name].reshape(_CHAINS, _DRAWS, -1) for name, x in model.parameters.all.items() if x.priors
    ]
    summary = diagnostics.summarise(np.ascontiguousarray(np.dstack(scalars).transpose(2, 0, 1)))
    return not (summary[:, diagnostics.COLUMNS.index("r_hat")] > _WORST_R_HAT).any()


def _carried_over(
    model: Model, rest: Model, drawn: dict[str, Array], most: int
) -> Iterator[tuple[Array, dict[str, Array]]]:
    """The whole model's values under draws of the fit to the rest, each with that draw's variables."""
    parameters, fitted = model.parameters, _CHAINS * _DRAWS
    # Fresh effects differ each time that a draw is taken again.
    count = max(most, fitted) if parameters.terms else fitted
    count = min(count, max(_MOST_NUMBERS // parameters.size, _LEAST_DRAWS))
    taken = np.arange(count) * fitted // count

    def read(name: str) -> Array:
        return drawn[name].reshape(fitted, -1)[taken]

    pieces = [
        (parameters.all[name].span, draws) for name, draws in _parameters(model, rest, read, count).items()
    ]
    for seed, (name, rate) in enumerate(parameters.rates.items()):
        if rate.predictor.stop > rate.predictor.start:
            pieces.append((rate.predictor, _predictor(rest.parameters.rates[name], rate, read, seed)))
    values = np.full(parameters.size, np.nan)  # a likelihood that read a formula's effects would show it
    for k, source in enumerate(taken):
        for span, draws in pieces:
            values[slice(*span)] = draws[k]
        yield values, {name: draws[source] for name, draws in drawn.items()}


def _parameters(model: Model, rest: Model, read: ReadDraws, count: int) -> dict[str, Array]:
    """All but the formulas' effects, (draw, entry). An entry that the rest lacks comes from its prior."""
    parameters, rng, carried = model.parameters, np.random.default_rng(0), dict[str, Array]()
    of_formulas = [term for rate in parameters.rates.values() for term in rate.terms]
    own_terms = {
        term.effects.name: term for term in parameters.terms if term.effects and term not in of_formulas
    }
    for name, parameter in parameters.all.items():
        if any(term.effects is parameter for term in of_formulas):
            continue
        theirs = rest.parameters.all[name].variable.entries() if name in rest.parameters.all else []
        place_of = {entry: place for place, entry in enumerate(theirs)}
        places = np.array([place_of.get(entry, -1) for entry in parameter.variable.entries()], np.int64)
        draws = read(name)[:, places] if theirs else np.empty((count, places.size))
        if name in own_terms and (places < 0).any():
            fresh = [own_terms[name].draw({x: carried[x][k] for x in carried}, rng) for k in range(count)]
            draws = np.where(places < 0, fresh, draws)
        else:
            for entry in np.flatnonzero(places < 0):
                draws[:, entry] = [parameter.priors[entry].draw(rng) for _ in range(count)]
        carried[name] = draws
    return carried


def _predictor(fitted: Rate, whole: Rate, read: ReadDraws, seed: int) -> Array:
    """(draw, row), on the rows of the whole. The effects that the likelihood sums out stay out."""
    design = fitted.design.apply(whole.design.frame)
    if term := fitted.independent:
        for grouping in design.random:
            if grouping.name in term.sd_slots and grouping.name not in term.spans:
                grouping.multipliers = np.zeros(design.frame.size)
    predictor = design.offset + read(fitted.coefficients.name) @ design.matrix.T
    for each in fitted.terms:
        predictor += each.predict(design, read, seed).draws(slice(None))
    return predictor
