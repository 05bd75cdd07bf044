"""Counts on a grid over time (Conn et al. 2015): count ~ Poisson(area × coverage × exp log intensity).

Log intensity is a regression on habitat, plus a smooth surface over knots, plus noise. The process says
how that changes: by one trend for all cells, by a trend at each knot, by movement towards preferred
cells, or by sharing out one closed population. docs/models/spatiotemporal.md has the equations.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from msgspec import Meta

from mcmc_engine.errors import Finding, InputError
from mcmc_engine.inputs.priors import Prior, parse_prior
from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.models.base import Kernels, Model
from mcmc_engine.models.spatiotemporal import checks, simulation, totals
from mcmc_engine.models.spatiotemporal.corrections import CORRECTION_COLUMNS, KINDS
from mcmc_engine.models.spatiotemporal.grid import Grid
from mcmc_engine.models.spatiotemporal.regression import Regression
from mcmc_engine.models.spatiotemporal.timeline import Timeline
from mcmc_engine.models.spatiotemporal.transects import Transects
from mcmc_engine.parameter_table import Parameter, own_prior
from mcmc_engine.parts.results import Maps, Replicate, Series, Simulation, Units
from mcmc_engine.variables import Draws, Observed, Variable

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.sampler import Sampler

Positive = Annotated[float, Meta(ge=1e-12, le=1e12)]

_PRECISION_PRIOR = "gamma(1, 0.01)"
_SCALE_PRIOR = "reciprocal()"
_RADIUS = 2.3  # in cell spacings: on a square grid, the 5 × 5 block without its corners
_PRECISIONS = {
    "noise": "noise in each cell at each time",
    "spatial": "weights of the knots",
    "temporal": "changes over time",
    "observation": "noise that does not carry over to the next time",
    "dispersal": "distance moved in one step",
}


class SpatiotemporalOptions(Section):
    process: Literal["additive", "process_convolution", "resource_selection", "ideal_free"] = "additive"
    knot_spacing: Positive | None = None
    knot_sd: Positive | None = None
    knot_intercept_precision: Positive = 1.0
    knot_slope_precision: Positive = 10.0
    dispersal_radius: Positive | None = None
    map_stride: Annotated[int, Meta(ge=1, le=100_000)] | None = None
    projected: bool = False


class Spatiotemporal(Model):
    name = "spatiotemporal"
    title = "a hierarchical spatiotemporal model to the counts"
    citation = (
        "Conn, P. B., Johnson, D. S., Ver Hoef, J. M., Hooten, M. B., London, J. M. and Boveng, P. L. "
        "(2015). Using spatiotemporal statistical models to estimate animal abundance and infer ecological "
        "dynamics from survey counts. Ecological Monographs 85, 235–252."
    )
    tables: ClassVar = {
        # Grid asks for x and y, so that it can speak of longitude and latitude.
        "cells": TableSpec(("cell",), ("x", "y", "area", "region")),
        "counts": TableSpec(("cell", "time", "count", "fraction"), ("platform", *CORRECTION_COLUMNS)),
        "habitat": TableSpec(("cell", "time"), required=False),
        "knots": TableSpec(("x", "y"), required=False),
        "times": TableSpec(("time",), ("date",), required=False),
        "platforms": TableSpec(("platform",), CORRECTION_COLUMNS, required=False),
    }
    formulas: ClassVar = {"abundance": "~ 1"}
    Options = SpatiotemporalOptions
    spellings: ClassVar = {
        "process": {
            "AST": "additive",
            "STPC": "process_convolution",
            "OPRS": "resource_selection",
            "CPIF": "ideal_free",
        }
    }

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.grid, self.timeline = Grid(study), Timeline(study)
        self.transects = Transects(study, self.grid, self.timeline)
        self.regression = Regression(study, self.parameters, self.grid, self.timeline, self.transects)
        process, times = self.options.process, len(self.timeline.labels)
        self.has_moving_knots = process in ("process_convolution", "ideal_free")
        selects = process == "resource_selection"
        wanted = {
            "noise": True,
            "spatial": not self.has_moving_knots,
            "temporal": times > (1 if selects else 2),
            "observation": selects,
            "dispersal": selects and times > 1,
        }
        for name, meaning in _PRECISIONS.items():
            if wanted[name]:
                description = f"1 / variance of the {meaning}"
                precision = self.parameters.add(
                    f"{name}_precision", _PRECISION_PRIOR, low=0, gibbs=True, description=description
                )
                if precision.priors[0].high == 0:
                    message = (
                        "a precision of 0 is an infinite variance. To switch this part off, use fixed(1e6)."
                    )
                    raise study.error(f"priors.{precision.name}", message)
        if selects:
            self._declare_movement()
        self.transects.declare_corrections(self.parameters)
        self.is_index = not self.transects.corrections
        self.population: Parameter | None = None
        self.known_population: Prior | None = (
            None  # the population, if a complete count leaves no doubt of it
        )
        if process == "ideal_free":
            self._declare_population()
        self._declare_variables()
        self.observed = [Observed("count", "transect", self.transects.counts)]

    def _declare_movement(self) -> None:
        timeline, spacing = self.timeline, self.grid.spacing
        if not timeline.is_even:
            steps = np.diff(timeline.positions) * timeline.step
            raise self.study.error(
                "options.process",
                "resource_selection makes one move from each time to the next, so it cannot honour uneven "
                f"steps (from {steps.min():g} to {steps.max():g}). List the times between, in a times table "
                "and in any habitat table, or choose another process.",
            )
        if len(timeline.labels) > 2:
            description = "of the changes in log intensity that all cells share"
            self.parameters.add(
                "autocorrelation", "uniform(0, 1)", low=-1, high=1, gibbs=True, description=description
            )
        self.radius = self.options.dispersal_radius or _RADIUS * spacing
        self.neighbours = self.grid.neighbours(self.radius)
        if len(timeline.labels) == 1 or len(self.grid.cells) == 1:
            return
        if not self.neighbours[2].any():
            message = (
                f"no cell is within this of another; they are about {spacing:.3g} apart. Give it in the "
                "units of x and y."
            )
            raise self.study.error("options.dispersal_radius", message)
        if spacing > 3 and self.parameters.all["dispersal_precision"].priors[0].text == _PRECISION_PRIOR:
            message = (
                f"cells are {spacing:.3g} apart, and in those units {_PRECISION_PRIOR} all but rules out "
                f"movement. The same prior in units of cells is gamma(1, {0.01 * spacing**2:.3g})."
            )
            self.study.cautions.append(
                Finding("prior_in_other_units", str(self.study.error("priors.dispersal_precision", message)))
            )

    def _declare_population(self) -> None:
        transects = self.transects
        self.has_scale_prior = self.study.config.priors.get("population", _SCALE_PRIOR) == _SCALE_PRIOR
        prior = own_prior(_SCALE_PRIOR) if self.has_scale_prior else "uniform(0, 1)"
        description = f"{self._animals} in the closed population"
        self.population = self.parameters.add("population", prior, low=0, gibbs=True, description=description)
        prior, counted = self.population.priors[0], transects.by_time(transects.site_counts)
        if prior.high < counted.max():
            message = (
                f"{counted.max():,.0f} animals were counted at one time, so the population is no smaller. "
                "Raise this."
            )
            raise self.study.error("priors.population", message)
        is_sure = np.prod([(each.entry < 0) * each.known for each in transects.corrections.values()], axis=0)
        covered = transects.by_time(transects.by_site(transects.fraction * is_sure))
        complete = np.flatnonzero(covered > len(self.grid.cells) - 1e-9)
        if complete.size:
            least = complete[counted[complete].argmin()]
            if counted[least] < counted.max() or not prior.low <= counted[least]:
                raise InputError(
                    f'{transects.table.source}: time "{self.timeline.labels[least]}" is a complete count of '
                    f"{counted[least]:,.0f}, yet another count or the prior needs more. Give a detection "
                    "below 1, or choose a process with an open population."
                )
            self.known_population = parse_prior(f"fixed({counted[least]})")

    @property
    def _animals(self) -> str:
        return "an index, not abundance: countable animals" if self.is_index else "animals"

    def _declare_variables(self) -> None:
        grid, animals = self.grid, self._animals
        by_time: dict[str, Sequence[str]] = {"time": self.timeline.labels}
        by_site: dict[str, Sequence[str]] = {"survey": self.transects.site_labels}
        realised = f"{animals} counted, plus a draw of those not counted,"
        self.field_stride = self.options.map_stride or (
            10 if len(grid.cells) * len(by_time["time"]) <= 10_000 else 25
        )

        def draws(name: str, axes: dict[str, Sequence[str]], description: str) -> Variable:
            is_headline = name == "total_abundance" and not self.population
            return Variable(name, axes, description=description, headline=is_headline)

        def field(name: str, axes: dict[str, Sequence[str]], description: str) -> Variable:
            # Realised abundance must never round to less than the count.
            dtype: Literal["float64", "float32"] = "float64" if name == "realised_abundance" else "float32"
            return Variable(name, axes, dtype, description, headline=False, group="fields")

        self.variables = [
            draws("total_abundance", by_time, f"{animals} in all cells"),
            draws("realised_total_abundance", by_time, f"{realised} in all cells"),
        ]
        if grid.regions:
            by_region = {"region": grid.regions, **by_time}
            self.variables += [
                draws("region_abundance", by_region, f"{animals} in each region"),
                draws("realised_region_abundance", by_region, f"{realised} in each region"),
            ]
        self.variables += [
            field("abundance", {**by_time, "cell": grid.cells}, f"{animals} in each cell"),
            field("realised_abundance", by_site, f"{realised} in each surveyed cell"),
            field("log_intensity", by_site, "in each surveyed cell, before its noise"),
        ]

    def value(self, name: str, values: Vector) -> float:
        """A scalar parameter; 1 for one that so few times leave no part to play."""
        return float(self.parameters.all[name].of(values)[0]) if name in self.parameters.all else 1.0

    def describe(self) -> list[str]:
        grid, transects = self.grid, self.transects
        lines = [
            f"{len(grid.cells):,} cells, about {grid.spacing:.3g} apart"
            + (f", in {len(grid.regions)} regions" if grid.regions else ""),
            f"{self.timeline.describe()}; {np.unique(transects.site_time).size:,} with a survey",
            f"{transects.counts.size:,} counts in {transects.site_cell.size:,} surveyed cells and times, "
            f"of {transects.counts.sum():,.0f} animals in all",
            f"{len(grid.knots)} knots, with a kernel sd of {grid.knot_sd:.3g}; the process is "
            f"{self.options.process}",
        ]
        if self.options.process == "resource_selection":
            lines.append(f"moves reach {self.radius:.3g}, and read the habitat of the time at which they end")
        return lines

    def sampler(self, values: Vector) -> "Sampler":
        if self.options.process == "resource_selection":
            from mcmc_engine.models.spatiotemporal.movement_sampler import MovementSampler

            return MovementSampler(self, values)
        from mcmc_engine.models.spatiotemporal.closed_sampler import ClosedSampler
        from mcmc_engine.models.spatiotemporal.field_sampler import FieldSampler

        return (ClosedSampler if self.population else FieldSampler)(self, values)

    def kernels(self, values: Vector) -> Kernels:
        sampler = self.sampler(values)
        return Kernels(states=sampler.recorder, steps=[sampler, *sampler.averages], start=sampler.start)

    def impossible_data(self, values: Vector) -> InputError:
        message = (
            "the model has no finite likelihood near the mean count. Put each covariate in scale(), and "
            "check that the priors and any offset allow the counts."
        )
        return self.study.error("formulas.abundance", message)

    def notes(self) -> list[str]:
        notes, absent = [], [kind for kind in KINDS if kind not in self.transects.corrections]
        if self.is_index:
            notes.append(
                Finding(
                    "index_only",
                    "These estimates are an index, not abundance: they leave out the animals that a survey "
                    "misses. Give detection and availability, in the counts or in a platforms table, to "
                    "estimate abundance.",
                )
            )
        elif absent:
            notes.append(
                Finding(
                    "correction_missing",
                    f"No {absent[0]} was given, so it is taken as 1. If it is less, these estimates are an "
                    "index.",
                )
            )
        if not self.population:
            notes.append(
                Finding(
                    "skewed_totals", "Totals are skewed: report their medians and intervals, not their means."
                )
            )
        if len(self.timeline.labels) <= 2 and self.options.process != "resource_selection":
            change = ", with a straight change between them" * (len(self.timeline.labels) - 1)
            notes.append(
                Finding(
                    "no_random_walk",
                    "With one or two times there is no random walk: the spatial part is fitted "
                    f"alone{change}.",
                )
            )
        return notes

    def warnings(self, trace: Draws) -> list[str]:
        if not self.transects.counts.any():
            return [
                Finding(
                    "all_counts_zero",
                    "Every count is zero, so the estimates come from the priors: they are no more than upper "
                    "limits.",
                )
            ]
        found = totals.swing_warnings(self, trace) + totals.extrapolation_warnings(self, trace)
        found += totals.expansion_warnings(self, trace)
        if "dispersal_precision" in self.parameters.all:
            found += totals.stillness_warnings(self, trace)
        if len(self.timeline.labels) > 1 and not np.ptp(self.transects.site_time):
            found.append(
                Finding(
                    "one_time_surveyed",
                    "Only one time was surveyed, so change over time comes from the habitat and the priors "
                    "alone.",
                )
            )
        return found

    def draw_prior(self, rng: Generator, given: Mapping[str, Any] | None = None) -> dict[str, Vector]:
        draw = super().draw_prior(rng, given)
        self.regression.complete_draw(draw, set(given or ()), rng)
        if self.population:
            draw["population"] = np.round(draw["population"])
        return draw

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        return simulation.simulate(self, values, rng)

    def units(self) -> Units | str:
        if self.population:
            return (
                "The counts of a closed population depend on one another, so ideal_free has no pointwise "
                "likelihood."
            )
        return Units("surveyed cell and time", self._site_names)

    @cached_property
    def _site_names(self) -> list[str]:
        places = zip(self.transects.site_cell, self.transects.site_time)
        return [f'cell "{self.grid.cells[s]}", time "{self.timeline.labels[t]}"' for s, t in places]

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        """Given the smooth fields, with the site's own noise integrated out."""
        return checks.site_log_likelihoods(self, values, draw)

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        expected, counts = checks.replicate_counts(self, values, draw, rng)
        transects = self.transects
        source = transects.table, transects.rows[np.diff(transects.site, append=-1) != 0]  # the largest share
        return [
            Replicate(
                "counts", transects.site_counts, expected, counts, labels=self._site_names, source=source
            )
        ]

    def pictures(self, trace: Draws) -> list[Series | Maps]:
        name = "index (not abundance)" if self.is_index else "abundance"
        return [
            Series(f"Total {name}", "total_abundance"),
            totals.maps(self, trace, f"{name.capitalize()} in each cell"),
        ]
