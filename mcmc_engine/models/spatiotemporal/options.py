"""What a config may say of a spatiotemporal model, and which sampler that needs."""

from typing import Annotated, Literal

from msgspec import Meta

from mcmc_engine.inputs.formula import FormulaError, parse_formula
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.models.spatiotemporal.corrections import CORRECTION_COLUMNS
from mcmc_engine.parts.protocols.fieldwork import ProtocolOptions

Positive = Annotated[float, Meta(ge=1e-12, le=1e12)]

_COUNT_COLUMNS = ("cell", "time", "fraction", "platform", *CORRECTION_COLUMNS)
TABLES = {
    # Grid asks for x and y, so that it can speak of longitude and latitude.
    "cells": TableSpec(("cell",), ("x", "y", "area", "region")),
    "counts": TableSpec(("count",), _COUNT_COLUMNS),
    "habitat": TableSpec(("cell", "time"), required=False),
    "knots": TableSpec(("x", "y"), required=False),
    "times": TableSpec(("time",), ("date",), required=False),
    "platforms": TableSpec(("platform",), CORRECTION_COLUMNS, required=False),
}
# Where detection is estimated, a transect has several rows, which `site` or else its cell names.
TABLES_WITH_VISITS = TABLES | {"counts": TableSpec(("count",), ("site", "visit", *_COUNT_COLUMNS))}


class SpatiotemporalOptions(ProtocolOptions):
    process: Literal["additive", "process_convolution", "resource_selection", "ideal_free"] = "additive"
    knot_spacing: Positive | None = None
    knot_sd: Positive | None = None
    knot_intercept_precision: Positive = 1.0
    knot_slope_precision: Positive = 10.0
    dispersal_radius: Positive | None = None
    map_stride: Annotated[int, Meta(ge=1, le=100_000)] | None = None
    projected: bool = False
    strip_width: Positive | None = None
    mixture: Literal["poisson", "negative_binomial"] = "poisson"
    groups: bool = False
    repeat_visits: bool = False

    @property
    def estimates_detection(self) -> bool:
        return bool(self.repeat_visits or self.distance or self.removal or self.double_observer)


def needs_general_sampler(study: Study) -> bool:
    """The model's own sweeps serve Poisson counts of single animals, with fixed terms and given detection."""
    options = study.config.options
    if options.estimates_detection or options.groups or options.mixture != "poisson":
        return True
    try:
        formula = parse_formula(study.formula("abundance") or "~ 1")
    except FormulaError:  # the design reports it, with its place in the config
        return False
    return bool(formula.random or formula.structures)
