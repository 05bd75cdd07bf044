"""What both sources of a landscape's animals share."""

from typing import NamedTuple

import numpy as np

from mcmc_engine.analysis.draws import Array
from mcmc_engine.analysis.prediction import covariates_in
from mcmc_engine.inputs.design import Design

NUMBERS_AT_ONCE = 500_000  # draws × cells; more would only miss the processor's cache


class Block(NamedTuple):
    entry: int  # its place among the source's entries
    cells: slice
    animals: Array  # (draw, cell)


def surveyed_ranges(design: Design, rows: Array) -> dict[str, tuple[float, float]]:
    """Of each numeric covariate. An offset scales abundance as it is told to, so it cannot extrapolate."""
    only_offsets = set(covariates_in(design, design.formula.offsets))
    only_offsets -= set(covariates_in(design, design.formula.factors))
    ranges = {}
    for name, column in design.columns.items():
        if design.kind(name) == "number" and name not in only_offsets:
            values = column.labels.numbers()[rows]
            if np.isfinite(values).any():
                ranges[name] = (float(np.nanmin(values)), float(np.nanmax(values)))
    return ranges
