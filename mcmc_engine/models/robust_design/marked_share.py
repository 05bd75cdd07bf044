"""The share of animals that carry marks, from counts or from an estimate, as a beta distribution."""

from dataclasses import dataclass

import numpy as np

from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs.table import Integers, Table, Vector
from mcmc_engine.models.robust_design.population import Population


@dataclass
class MarkedShare:
    share_of: Integers  # (groups, periods): a table without one of those columns has one share along it
    shapes: Vector  # (shares, 2): a and b; or the share and 0, if it is known exactly
    by_group: bool
    by_period: bool


def read_marked_share(table: Table, population: Population) -> MarkedShare:
    histories, periods = population.histories, population.schedule.periods
    groups, source = histories.groups.levels, histories.table.source
    by_group, by_period = "group" in table, "period" in table
    first = np.zeros(len(table), np.int64)
    group = table.match("group", groups, f"the groups of {source}") if by_group else first
    period = table.match("period", periods, "the periods of this study") if by_period else first
    keys, share = np.unique(group * len(periods) + period, return_inverse=True)
    wanted = np.arange(len(groups))[:, None] * len(periods) * by_group + np.arange(len(periods)) * by_period

    def name(key: int) -> str:
        g, t = divmod(key, len(periods))
        parts = [f'group "{groups[g]}"'] if by_group else []
        if by_period:
            parts.append(f'period "{periods[t]}"')
        return " in ".join(parts) or "the study"

    missing = np.setdiff1d(wanted[:, population.reported], keys)
    if missing.size:
        raise InputError(
            f"{table.source}: there is no row for {listed(map(name, missing))}. Add one, or drop the group "
            "or period column to use one share throughout."
        )
    if "marked" in table and "unmarked" in table:
        marked, unmarked = (np.bincount(share, table.counts(column)) for column in ("marked", "unmarked"))
        for key in np.flatnonzero(marked == 0):
            message = (
                f"no marked animal was counted for {name(keys[key])}, so nothing bounds the total. Pool "
                "more counts."
            )
            raise table.error(np.flatnonzero(share == key), "marked", message)
        shapes = 1 + np.column_stack([marked, unmarked]).astype(float)
    elif "estimate" in table and "se" in table:
        if keys.size < len(table):
            repeated = np.flatnonzero(share == np.bincount(share).argmax())
            raise table.error(
                repeated, None, f"these are all estimates for {name(keys[share[repeated[0]]])}. Keep one."
            )
        shapes = _shapes_of_estimates(table)[np.argsort(share)]
    else:
        raise InputError(
            f"{table.source}: a marked share needs the columns marked and unmarked, or estimate and se; "
            f'this has {listed(table.columns)}. Add them, or name yours in the config under "columns".'
        )
    return MarkedShare(np.minimum(np.searchsorted(keys, wanted), keys.size - 1), shapes, by_group, by_period)


def _shapes_of_estimates(table: Table) -> Vector:
    """The beta distribution with this mean and sd."""
    mean, se = table.numbers("estimate"), table.numbers("se")
    table.refuse(
        (mean <= 0) | (mean > 1),
        "estimate",
        '"{}" is not a share. Give one above 0 and up to 1, such as 0.8.',
    )
    exact = (se >= 0) & (se < 1e-9)
    size = mean * (1 - mean) / np.where(exact, 1, se**2) - 1
    # With a shape of 1 or less, the total would have no finite mean.
    table.refuse(
        ~exact & ((se < 0) | (mean * size <= 1)),
        "se",
        '"{}" is negative, or too large for a share with this estimate. Correct it, or give the counts.',
    )
    return np.where(
        exact[:, None], np.column_stack([mean, 0 * mean]), size[:, None] * np.column_stack([mean, 1 - mean])
    )
