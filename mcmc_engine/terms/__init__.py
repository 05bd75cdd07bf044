"""The structured pieces of a predictor. Each is written once, and serves every rate of every model."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mcmc_engine.inputs.design import Design
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameter_table import ParameterTable
from mcmc_engine.terms.autoregressive import Autoregression
from mcmc_engine.terms.base import Term
from mcmc_engine.terms.correlated import CorrelatedTerm
from mcmc_engine.terms.independent import IndependentTerm
from mcmc_engine.terms.latent import LatentFactors
from mcmc_engine.terms.smooth import Smooth
from mcmc_engine.terms.spatial import SpatialField
from mcmc_engine.terms.walks import RandomWalk
from mcmc_engine.variables import Variable

_STRUCTURES = {
    "rw1": RandomWalk,
    "rw2": RandomWalk,
    "ar1": Autoregression,
    "s": Smooth,
    "gp": SpatialField,
    "latent": LatentFactors,
}
# Each kind of hyperparameter: its axis, its upper bound and its meaning.
_KINDS = {
    "sd": ("random_term", math.inf, "standard deviations of the random effects on {}"),
    "correlation": ("pair", 1.0, "correlations between the random effects on {}"),
    "autocorrelation": ("ar1_term", 1.0, "correlation of the effects on {} that are one unit of time apart"),
    "range": ("gp_term", math.inf, "distance at which the correlation of the field on {} falls to 0.14"),
}


def _terms_of(design: Design, integrated: Sequence[str]) -> list[Term]:
    independent, terms = [], list[Term]()
    for _, columns in itertools.groupby(design.random, lambda grouping: grouping.spec.place):
        block = list(columns)
        if len(block) > 1 and block[0].spec.is_correlated:
            terms.append(CorrelatedTerm(design, block))
        else:
            independent += block
    if independent:
        terms.insert(0, IndependentTerm(independent, integrated))
    return terms + [_STRUCTURES[each.spec.function](design, each) for each in design.structures]


def declare_terms(
    parameters: ParameterTable, rate: str, design: Design, integrated: Sequence[str], gibbs: bool
) -> list[Term]:
    """A formula's terms, with `<rate>_sd`, their other hyperparameters and `<rate>_effects`.

    The model itself sums out the effects named in `integrated`. With gibbs, its own steps move the rest.
    """
    terms = _terms_of(design, integrated)
    for term in terms:
        term.vectors, term.slots, term.effects, term.span = {}, {}, None, Span(0, 0)
    for kind in _KINDS:
        _declare_kind(parameters, rate, kind, terms, gibbs)
    if labels := [label for term in terms for label in term.labels]:
        meaning = f"random effects on {rate}, on the link scale"
        variable = Variable(f"{rate}_effects", {f"{rate}_level": labels}, description=meaning, headline=False)
        effects = parameters.add_latent(variable, gibbs)
        at = effects.span.start
        for term in terms:
            if term.labels:
                term.effects, term.span = effects, Span(at, at + len(term.labels))
                at = term.span.stop
    for term in terms:
        term.placed(parameters)
    return terms


def _declare_kind(parameters: ParameterTable, rate: str, kind: str, terms: list[Term], gibbs: bool) -> None:
    axis, high, meaning = _KINDS[kind]
    entries = [entry for term in terms for entry in term.entries if entry.kind == kind]
    entries.sort(key=lambda entry: entry.place)
    if not entries:
        return
    vector = parameters.add(
        f"{rate}_{kind}",
        [entry.prior for entry in entries],
        labels=[entry.label for entry in entries],
        dimension=f"{rate}_{axis}",
        low=[entry.low for entry in entries],
        high=high,
        start=[entry.start for entry in entries],
        gibbs=gibbs,
        description=meaning.format(rate),
    )
    for term in terms:
        if own := [entries.index(entry) for entry in term.entries if entry.kind == kind]:
            term.vectors[kind], term.slots[kind] = vector, vector.span.start + np.array(own)
