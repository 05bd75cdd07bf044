"""How large the cells are beside the surveyed sites."""

from typing import NamedTuple

import numpy as np

from mcmc_engine.analysis.draws import Array
from mcmc_engine.analysis.prediction import covariates_in
from mcmc_engine.errors import Finding, listed
from mcmc_engine.inputs.geo.files import AREA
from mcmc_engine.inputs.table import Labels, Table
from mcmc_engine.parts.predicted_abundance import PredictedAbundance
from mcmc_engine.parts.protocols.area import SQUARE_METRES

_SAME = 0.02  # areas within this share of each other


class Sizes(NamedTuple):
    table: Table  # with the column that the formula's offset reads, where that follows from the area
    multiples: Array | None  # of a site, by row, where the formula has no offset to say so
    note: Finding


def cell_sizes(rule: PredictedAbundance, table: Table) -> Sizes:
    """Where the survey's units give the sites an area, a cell's own area is enough."""
    design = rule.rates[0].design
    offsets = covariates_in(design, design.formula.offsets)
    column = next((name for name in (AREA, "area") if name in table), None)
    if rule.area and column and not rule.is_dynamic and not any(name in table for name in offsets):
        unit, needed = rule.area.unit, design.frame.needed
        areas = table.numbers(column)
        table.refuse(areas <= 0, column, '"{}" is no area. Give one above 0, or delete the row.')
        if column == AREA:
            areas = areas * SQUARE_METRES["km2"] / SQUARE_METRES[unit.replace("²", "2")]
        efforts = design.columns[offsets[0]].labels.numbers()[needed] if len(offsets) == 1 else 1.0
        each = rule.area.by_unit[needed] / efforts
        if len(offsets) <= 1 and np.ptp(each) <= _SAME * each.max():
            text = f'Each cell\'s size is its "{column}", in {"km²" if column == AREA else unit}.'
            if offsets:
                table = table.with_columns({offsets[0]: Labels.of_numbers(areas / each.mean())})
            return Sizes(table, None if offsets else areas / each.mean(), Finding("cell_size", text))
    if offsets:
        text = f"Each cell's size is its {listed(offsets)}, in the same units as at the sites."
        return Sizes(table, None, Finding("cell_size", text))
    text = "Each cell is taken to be as large as a surveyed site."
    if column and column not in design.columns:
        text += (
            f' The column "{column}" played no part: to use it, give the sites their {column}, and fit again '
            f"with offset(log({column})) in the formula."
        )
    return Sizes(table, None, Finding("cell_size", text))
