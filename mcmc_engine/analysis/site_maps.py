"""Maps of the animals at a run's own sites, wherever a table gives their coordinates."""

import itertools

import numpy as np

from mcmc_engine.analysis.draws import Array, pooled
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.inputs.geo.projection import degree_columns
from mcmc_engine.inputs.table import Table
from mcmc_engine.parts.results import Maps

_DRAWS = 2000
PROJECTED_COLUMNS = (("x", "y"), ("easting", "northing"))


def site_maps(trace: Posterior) -> list[Maps]:
    """Of the model's first variable by site."""
    variable = next((v for v in trace.model.variables if next(iter(v.dimensions), None) == "site"), None)
    if variable is None:
        return []
    sites, *others = variable.dimensions.values()
    for table in sorted(trace.model.study.tables.values(), key=len):
        projected = next((names for names in PROJECTED_COLUMNS if all(name in table for name in names)), None)
        names = projected or degree_columns(table)
        if "site" not in table or not names or set(map(table.name, names)) & set(table.doubts):
            continue
        x, y = (_by_site(table, name, list(sites)) for name in names)
        placed = np.isfinite(x + y)
        if placed.sum() > 1:
            draws = pooled(trace, variable.name, _DRAWS)
            median, low, high = np.quantile(
                draws.reshape(len(draws), len(sites), -1)[:, placed], [0.5, 0.025, 0.975], axis=0
            )
            title = variable.description[:1].upper() + variable.description[1:]
            if not placed.all():
                title += f" ({placed.sum():,} of the {len(sites):,} have coordinates)"
            times = [", ".join(labels) for labels in itertools.product(*others)]
            return [
                Maps(
                    title,
                    x[placed],
                    y[placed],
                    times,
                    median.T,
                    low.T,
                    high.T,
                    are_sites=True,
                    in_degrees=not projected,
                )
            ]
    return []


def _by_site(table: Table, column: str, sites: list[str]) -> Array:
    """A column that changes within a site is some other x, and gives no place."""
    site = table["site"].recode(sites)
    rows, clashes = table[column].one_row_each(site, len(sites))
    return np.full(len(sites), np.nan) if clashes.size else table[column].take(rows).numbers()
