"""The spatiotemporal model under either sampler: its cells, times and transects, and what it yields."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, Literal

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Table, TableSpec
from mcmc_engine.inputs.unused_options import note_unused
from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.models.base import Model
from mcmc_engine.models.spatiotemporal import segments, totals
from mcmc_engine.models.spatiotemporal.corrections import KINDS
from mcmc_engine.models.spatiotemporal.grid import Grid
from mcmc_engine.models.spatiotemporal.options import TABLES, TABLES_WITH_VISITS, SpatiotemporalOptions
from mcmc_engine.models.spatiotemporal.timeline import Timeline
from mcmc_engine.models.spatiotemporal.transects import Transects
from mcmc_engine.parameter_table import Parameter
from mcmc_engine.parameters import Rate
from mcmc_engine.parts.predicted_abundance import StoredAbundance
from mcmc_engine.parts.protocols.fieldwork import PROTOCOL_FORMULAS
from mcmc_engine.parts.results import Series
from mcmc_engine.variables import Draws, Variable

_RADIUS = 2.3  # in cell spacings: on a square grid, the 5 × 5 block without its corners
# Maps are most of a run file, so one is stored in so many draws. A large one has over so many cells × times.
_MAP_STRIDE, _LARGE_MAP_STRIDE, _LARGE_MAP = 10, 25, 10_000


class GridModel(Model):
    name = "spatiotemporal"
    title = "a hierarchical spatiotemporal model to the counts"
    citation = (
        "Conn, P. B., Johnson, D. S., Ver Hoef, J. M., Hooten, M. B., London, J. M. and Boveng, P. L. "
        "(2015). Using spatiotemporal statistical models to estimate animal abundance and infer ecological "
        "dynamics from survey counts. Ecological Monographs 85, 235–252."
    )
    tables: ClassVar = TABLES
    formulas: ClassVar = {"abundance": "~ 1", **PROTOCOL_FORMULAS}
    Options = SpatiotemporalOptions
    spellings: ClassVar = {
        "process": {
            "AST": "additive",
            "STPC": "process_convolution",
            "OPRS": "resource_selection",
            "CPIF": "ideal_free",
        },
        "mixture": {"P": "poisson", "NB": "negative_binomial"},
    }

    rate: Rate  # of abundance, with a row for each time and cell
    population: Parameter | None = None  # if every total is this
    has_groups = False
    expected_map = ""  # the variable, where the sampler stores one

    @classmethod
    def tables_for(cls, options: SpatiotemporalOptions) -> dict[str, TableSpec]:
        return options.tables(TABLES_WITH_VISITS) if options.estimates_detection else TABLES

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        if self.options.units:
            message = (
                'this model takes each transect\'s "fraction", "surveyed_area" or "effort". Remove this.'
            )
            raise study.error("options.units", message)
        if self.options.process != "resource_selection":
            note_unused(study, ["dispersal_radius"], "animals move only in the process resource_selection")
        if self.options.process in ("additive", "resource_selection"):
            unused = ["knot_intercept_precision", "knot_slope_precision"]
            note_unused(study, unused, "the knots do not change over time in this process")

    def lay_out(self, counts: Table) -> None:
        """counts has a row for each transect."""
        self.grid, counts = Grid(self.study), segments.with_time(self.study, counts)
        self.timeline = Timeline(self.study, counts)
        self.transects = Transects(self.study, self.grid, self.timeline, counts)

    @property
    def is_index(self) -> bool:
        return not (self.transects.corrections or self.options.estimates_detection)

    def declare_movement(self, gibbs: bool) -> None:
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
                "autocorrelation", "uniform(0, 1)", low=-1, high=1, gibbs=gibbs, description=description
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

    @property
    def animals(self) -> str:
        return "an index, not abundance: countable animals" if self.is_index else "animals"

    def declare_variables(self, others: Sequence[Variable] = ()) -> None:
        grid, animals = self.grid, self.animals
        by_time: dict[str, Sequence[str]] = {"time": self.timeline.labels}
        by_site: dict[str, Sequence[str]] = {"survey": self.transects.site_labels}
        realised = f"{animals} counted, plus a draw of those not counted,"
        is_large = len(grid.cells) * len(by_time["time"]) > _LARGE_MAP
        self.field_stride = self.options.map_stride or (_LARGE_MAP_STRIDE if is_large else _MAP_STRIDE)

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
            *others,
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
            f"of {transects.counts.sum():,.0f} {'groups' if self.has_groups else 'animals'} in all",
            f"the transects of one time cover up to {100 * transects.share_surveyed.max():.3g}% of the area",
            f"{len(grid.knots)} knots, with a kernel sd of {grid.knot_sd:.3g}; the process is "
            f"{self.options.process}",
        ]
        if self.options.process == "resource_selection":
            lines.append(f"moves reach {self.radius:.3g}, and read the habitat of the time at which they end")
        return lines

    def notes(self) -> list[str]:
        known = [*self.transects.corrections, *(["detection"] if self.options.estimates_detection else [])]
        notes: list[str] = []
        absent = [kind for kind in KINDS if kind not in known and not self.study.config.formulas.get(kind)]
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
            change = ", with a straight change between them" if len(self.timeline.labels) == 2 else ""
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

    @cached_property
    def site_names(self) -> list[str]:
        places = zip(self.transects.site_cell, self.transects.site_time)
        return [f'cell "{self.grid.cells[s]}", time "{self.timeline.labels[t]}"' for s, t in places]

    def pictures(self, trace: Draws) -> list[Any]:
        name = "index (not abundance)" if self.is_index else "abundance"
        title = f"Expected {name}" if self.expected_map else name.capitalize()
        return [
            Series(f"Total {name}", "total_abundance"),
            totals.maps(self, trace, f"{title} in each cell", self.expected_map or "abundance"),
        ]

    def predicted_abundance(self) -> StoredAbundance:
        counted = "countable animals (an index)" if self.is_index else "animals"
        locate = partial(segments.locate, self.grid)
        return StoredAbundance(
            "abundance", self.expected_map, locate, self.grid.places, self.rate, self.transects.place, counted
        )
