"""Which fold each site, cell, animal or period is left out in. That depends on the data alone."""

import numpy as np

from mcmc_engine.analysis.draws import Array
from mcmc_engine.analysis.site_maps import PROJECTED_COLUMNS
from mcmc_engine.errors import InputError, listed, suggestion
from mcmc_engine.inputs.table import Integers, Labels
from mcmc_engine.models.base import Model
from mcmc_engine.parts.holdouts import Holdout
from mcmc_engine.terms import kriging
from mcmc_engine.terms.spatial import SpatialField

_DEFAULT_FOLDS, _MOST_BLOCK_FOLDS = 5, 10
_K_MEANS_ROUNDS = 50


def deal_folds(
    models: list[Model], holdouts: list[Holdout], folds: int | None, blocks: str | None
) -> Integers:
    members, noun = len(holdouts[0].members), holdouts[0].noun
    count = _DEFAULT_FOLDS if folds is None else folds
    if not isinstance(count, int) or count < 2 or (folds and count > members):
        raise InputError(
            f"folds: {folds} will not do. Give a whole number from 2 to the {members:,} {noun}s."
        )
    if blocks is None:
        block_of = np.arange(members)
    elif blocks == "space":
        block_of = _clusters(_places(models, holdouts), min(count, members))
    elif blocks == "time" and holdouts[0].is_in_time:
        block_of = np.arange(members) * min(count, members) // members
    else:
        block_of, count = _column(holdouts, blocks).sorted().codes, folds or _MOST_BLOCK_FOLDS
    size = block_of.max() + 1
    if size < (folds or 2):
        raise InputError(
            f"blocks: {blocks} makes {size}, and {folds or 2} folds need as many. Ask for fewer."
        )
    return (np.random.default_rng(0).permutation(size) % count)[block_of]


def _column(holdouts: list[Holdout], column: str) -> Labels:
    """Each member's label, from the first table of any run that has the column."""
    first, tables = holdouts[0], [each for holdout in holdouts for each in holdout.described()]
    for table, places in tables:
        if column not in table:
            continue
        rows, clashes = table[column].one_row_each(places, first.score_of.max() + 1)
        if clashes.size:
            article = "an" if first.noun[0] in "aeiou" else "a"
            message = (
                f"this changes within {article} {first.noun}, so it cannot make blocks of {first.noun}s."
            )
            raise table.error(clashes, column, message)
        labels = table[column].take(rows[first.score_of])
        if (gaps := labels.codes < 0).any():
            lacking = listed(np.array(first.members)[gaps], 3)
            raise InputError(
                f'{table.source}: blocks need "{column}" for every {first.noun}. Give it for {lacking}.'
            )
        return labels
    known = [
        "time" if first.is_in_time else "space",
        *(name for table, _ in tables for name in table.columns),
    ]
    raise InputError(f'blocks: the {first.noun}s have no column "{column}". {suggestion(column, known)}')


def _places(models: list[Model], holdouts: list[Holdout]) -> Array:
    """The coordinates of a field among the models, or else the usual columns."""
    fields = (term for model in models for term in model.parameters.terms if isinstance(term, SpatialField))
    named = [[argument.text for argument in field.rows.spec.arguments] for field in fields]
    tables = [table for holdout in holdouts for table, _ in holdout.described()]
    for names in (*named, *PROJECTED_COLUMNS):
        if all(any(name in table for table in tables) for name in names):
            places = np.column_stack([_column(holdouts, name).numbers() for name in names])
            if np.isfinite(places).all():
                return places
    raise InputError(
        f'blocks: "space" needs numbers x and y for each {holdouts[0].noun}. Add them, or name a column of '
        "blocks."
    )


def _clusters(places: Array, count: int) -> Integers:
    """Compact blocks, by k-means from places that lie far apart."""
    from scipy.cluster.vq import kmeans2

    starts = np.unique(places[kriging.coarse_to_fine(places, count)], axis=0)
    cluster_of = kmeans2(places, starts, _K_MEANS_ROUNDS, minit="matrix")[1]
    return np.unique(cluster_of, return_inverse=True)[1]
