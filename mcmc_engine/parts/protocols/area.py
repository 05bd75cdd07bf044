"""The area that each unit's N lives in, in the user's units."""

from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.study import Study
from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.parts.detection import SurveyedArea
from mcmc_engine.parts.protocols.distance import Distance

METRES = {"cm": 0.01, "m": 1.0, "km": 1000.0, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344, "nmi": 1852.0}
SQUARE_METRES = {"m2": 1.0, "ha": 1e4, "km2": 1e6, "acre": 4046.8564224, "mi2": METRES["mi"] ** 2}
LENGTH, TIMES_SURVEYED = "length", "times_surveyed"

Length = Literal["cm", "m", "km", "ft", "yd", "mi", "nmi"]

# In metres. Searches for dung reach about a metre, and those for whales from a ship about ten kilometres.
_SHORTEST_REACH, _LONGEST_REACH = 0.2, 20_000.0
_LONGEST_LINE = 5e6
_SAME = 0.02  # areas or lengths within this share of each other


class UnitOptions(Section):
    distance: Annotated[Length, Meta(description="Of the distances, breaks and truncation.")] | None = None
    length: Annotated[Length, Meta(description="Of the column length, for lines.")] | None = None
    area: Annotated[Literal["m2", "ha", "km2", "acre", "mi2"], Meta(description="Of density.")] = "ha"


def surveyed_area(
    study: Study, frame: Frame, distance: Distance | None, units: UnitOptions | None
) -> SurveyedArea | None:
    """From the reach of the distances, or else from a column `area`. None if no units are given."""
    effort = _effort(study, frame, distance, is_needed=units is not None)
    if units is None:
        return None
    if distance is None:
        if units.distance or units.length:
            raise study.error("options.units", "without distances, give only area. Remove the others.")
        return SurveyedArea(effort, units.area.replace("2", "²"))
    if units.distance is None or (distance.transect == "line") != (units.length is not None):
        example = "{distance: m, length: km, area: km2}" if distance.transect == "line" else "{distance: m}"
        raise study.error("options.units", f"for {distance.transect}s, write it as in {example}.")
    distance.unit, reach = units.distance, distance.truncation * METRES[units.distance]
    if not _SHORTEST_REACH <= reach <= _LONGEST_REACH:
        message = f"no survey reaches to {distance.truncation:g} {units.distance}. Correct the unit."
        raise study.error("options.units.distance", message)
    if units.length is None:
        square_metres = np.pi * reach**2 * effort
    else:
        square_metres = 2 * reach * effort * METRES[units.length]
        typical = float(np.median(effort[frame.needed]))
        said = f"the typical line is {typical:g} {units.length} long"
        if not reach / 10 < typical * METRES[units.length] < _LONGEST_LINE:
            message = f"{said}, with distances to {distance.truncation:g} {units.distance}. Correct a unit."
            raise study.error("options.units.length", message)
        if typical * METRES[units.length] < reach:
            message = f"{said}, which is less than the distances reach. Check both units."
            study.cautions.append(Finding("doubtful_unit", str(study.error("options.units.length", message))))
    area = SurveyedArea(square_metres / SQUARE_METRES[units.area], units.area.replace("2", "²"))
    study.cautions += _other_area(study, frame, area)
    return area


def _effort(study: Study, frame: Frame, distance: Distance | None, is_needed: bool) -> Vector:
    """What each unit's area is in proportion to: a line's length, the visits pooled at a point, or `area`."""
    name = "area"
    if distance:
        name = LENGTH if distance.transect == "line" else TIMES_SURVEYED
    column = frame.column(name) if is_needed or distance else None
    if column is None:
        if is_needed and name != TIMES_SURVEYED:
            message = f'density needs each site\'s "{name}". Add that column to the sites or the counts.'
            raise study.error("options.units", message)
        return frame.needed.astype(float)
    effort = np.where(frame.needed, column.labels.numbers(), 0)
    if is_needed and (bad := frame.needed & ~(effort > 0)).any():
        raise frame.error(column, bad, "density needs a number above 0 here. Correct it.")
    known, formula = effort[effort > 0], study.config.model.formulas.get("abundance")
    is_ignored = formula is not None and "offset" not in (text := study.formula("abundance") or "")
    if known.size and np.ptp(known) > _SAME * known.max() and is_ignored and name not in text:
        message = (
            f'the sites differ in "{name}", from {known.min():g} to {known.max():g}, but this formula '
            f'expects as many animals at each. Add "+ offset(log({name}))".'
        )
        study.cautions.append(Finding("effort_ignored", str(study.error("formulas.abundance", message))))
    return effort


def _other_area(study: Study, frame: Frame, area: SurveyedArea) -> list[str]:
    """A column `area` in the formula sets the unit of its coefficients, which should be that of density."""
    column = frame.column("area") if "area" in study.config.formulas.get("abundance", "") else None
    if column is None:
        return []
    given, computed = column.labels.numbers()[frame.needed], area.by_unit[frame.needed]
    differs = np.abs(given / computed - 1) > _SAME
    if not differs.any():
        return []
    at = differs.argmax()
    message = (
        f'the distances cover {computed[at]:.4g} {area.unit} at a site whose "area" is {given[at]:.4g}. '
        "Density uses the first, and the formula the second. Check the units."
    )
    return [Finding("doubtful_unit", str(study.error("options.units", message)))]
