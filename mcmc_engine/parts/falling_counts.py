"""Removal data read as repeat visits give several times too many animals. This notices them."""

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.table import Table
from mcmc_engine.kernels.compiler.jit import Integers, Vector
from mcmc_engine.parameters import Rate

# The second count and the last, as shares of the first. Three passes with p of 0.25 fall faster than this.
_SECOND, _LAST = 0.8, 0.62
_LEAST_Z = 3.5  # of the fall in all, as if the counts were Poisson
_LEAST_FALLING = 0.75  # of the units whose count changed


def falling_counts(table: Table, counts: Vector, unit_of: Integers, detection: Rate) -> list[Finding]:
    """counts are of the visits made, sorted by unit. A covariate of the visit may explain a fall."""
    _, first, visits = np.unique(unit_of, return_index=True, return_counts=True)
    first, last = first[visits > 1], (first + visits - 1)[visits > 1]
    for name, column in detection.design.columns.items():
        if name.casefold() != "visit" and (column.labels.codes[first] != column.labels.codes[last]).any():
            return []
    totals = counts[first].sum(), counts[first + 1].sum(), counts[last].sum()
    is_steep = totals[1] < _SECOND * totals[0] and totals[2] < _LAST * totals[0]
    is_clear = totals[0] - totals[2] > _LEAST_Z * np.sqrt(totals[0] + totals[2])
    is_general = np.sum(counts[first] > counts[last]) >= _LEAST_FALLING * np.sum(
        counts[first] != counts[last]
    )
    if not (is_steep and is_clear and is_general):
        return []
    return table.query(
        "counts_fall_like_removal",
        f"{table.source}: the counts fall from {totals[0]:,.0f} on first visits to {totals[2]:,.0f} on last "
        "ones, as removals do. If each animal was counted only once, abundance will come out several times "
        f'too high: name the column "pass", and add "removal: {{passes: {visits.max()}}}" to the options. If '
        "they are repeat visits, give detection a covariate for the fall, such as the date.",
    )
