"""Counts on a grid over time (Conn et al. 2015): count ~ Poisson(area × coverage × exp log intensity).

Log intensity is a regression on habitat, plus a smooth surface over knots, plus noise. The process says
how that changes: by one trend for all cells, by a trend at each knot, by movement towards preferred
cells, or by sharing out one closed population. docs/models/spatiotemporal.md has the equations.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mcmc_engine.errors import Finding, InputError
from mcmc_engine.inputs.priors import Prior, parse_prior
from mcmc_engine.inputs.study import Study
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.models.base import Kernels
from mcmc_engine.models.spatiotemporal import checks, marginal, simulation
from mcmc_engine.models.spatiotemporal.base import GridModel
from mcmc_engine.models.spatiotemporal.holdouts import CellHoldout
from mcmc_engine.models.spatiotemporal.options import needs_general_sampler
from mcmc_engine.models.spatiotemporal.regression import Regression
from mcmc_engine.models.spatiotemporal.spreads import PRECISION_PRIOR, declare_spread, scales
from mcmc_engine.parameter_table import own_prior
from mcmc_engine.parts.results import Replicate, Simulation, Units
from mcmc_engine.parts.symmetries import Symmetry
from mcmc_engine.variables import Observed

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.sampler import Sampler

_SCALE_PRIOR = "reciprocal()"
# The sds from which pilot chains start. Given these, the fields have one mode, so rival explanations differ
# in which part carries the counts' variation: the last noise, the smooth parts, or noise that moves.
_PILOT_SDS = (
    {"noise": 1.5, "spatial": 0.05, "temporal": 0.05},
    {"noise": 0.1, "spatial": 1.5, "temporal": 1.0},
)
_MOVEMENT_PILOT_SDS = (
    {"observation": 1.5, "noise": 0.1, "dispersal": 0.05, "spatial": 0.05, "temporal": 0.05},
    {"observation": 0.2, "noise": 1.0, "dispersal": 0.7, "spatial": 0.05, "temporal": 0.3},
    {"observation": 0.2, "noise": 0.1, "dispersal": 0.2, "spatial": 1.5, "temporal": 1.0},
)


class Spatiotemporal(GridModel):
    def __new__(cls, study: Study) -> Any:
        """This class has the model's own sweeps. What they cannot do goes to the general sampler."""
        if needs_general_sampler(study):
            from mcmc_engine.models.spatiotemporal.joint.model import JointSpatiotemporal

            return JointSpatiotemporal(study)
        return super().__new__(cls)

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.lay_out(study.tables["counts"])
        self.regression = Regression(study, self.parameters, self.grid, self.timeline, self.transects)
        self.rate = self.regression.rate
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
        scale = scales(process, self.grid, self.timeline)
        self.spreads = {
            part: declare_spread(self.parameters, part, scale[part]) for part in wanted if wanted[part]
        }
        if selects:
            self.declare_movement(gibbs=True)
            self._check_dispersal_prior()
        self.transects.declare_corrections(self.parameters, gibbs=True)
        self.known_population: Prior | None = None  # the population, if a complete count leaves no doubt
        if process == "ideal_free":
            self._declare_population()
        self.declare_variables()
        self.observed = [Observed("count", "transect", self.transects.counts)]

    def precision(self, part: str, values: Vector) -> float:
        """1 for a part that so few times leave nothing to do."""
        return self.spreads[part].of(values) if part in self.spreads else 1.0

    def _check_dispersal_prior(self) -> None:
        spacing, precision = self.grid.spacing, self.parameters.all.get("dispersal_precision")
        if precision and precision.priors[0].text == PRECISION_PRIOR and spacing > 3:
            message = (
                f"cells are {spacing:.3g} apart, and in those units {PRECISION_PRIOR} all but rules out "
                f"movement. The same prior in units of cells is gamma(1, {0.01 * spacing**2:.3g}). A "
                "prior on "
                "dispersal_sd, such as lognormal(0, 0.5), is in cell spacings."
            )
            self.study.cautions.append(
                Finding("prior_in_other_units", str(self.study.error("priors.dispersal_precision", message)))
            )

    def _declare_population(self) -> None:
        transects = self.transects
        self.has_scale_prior = self.study.config.priors.get("population", _SCALE_PRIOR) == _SCALE_PRIOR
        prior = own_prior(_SCALE_PRIOR) if self.has_scale_prior else "uniform(0, 1)"
        description = f"{self.animals} in the closed population"
        self.population = self.parameters.add("population", prior, low=0, gibbs=True, description=description)
        prior, counted = self.population.priors[0], transects.by_time(transects.site_counts)
        if prior.high < counted.max():
            message = (
                f"{counted.max():,.0f} animals were counted at one time, so the population is no smaller. "
                "Raise this."
            )
            raise self.study.error("priors.population", message)
        is_sure = np.prod([(each.entry < 0) * each.known for each in transects.corrections.values()], axis=0)
        covered = transects.by_time(transects.by_site(transects.fraction * is_sure) * transects.inside)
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

    def pilot_starts(self) -> list[Symmetry]:
        process = self.options.process
        scale, starts = scales(process, self.grid, self.timeline), []
        for sds in _MOVEMENT_PILOT_SDS if process == "resource_selection" else _PILOT_SDS:
            starts.append(
                {
                    spread.parameter.name: np.array([spread.stated(scale[part] / sds[part] ** 2)])
                    for part, spread in self.spreads.items()
                }
            )
        return starts

    def log_marginal_posterior(self, values: Vector) -> float:
        return marginal.log_marginal_posterior(self, values)

    def impossible_data(self, values: Vector) -> InputError:
        message = (
            "the model has no finite likelihood near the mean count. Put each covariate in scale(), and "
            "check that the priors and any offset allow the counts."
        )
        return self.study.error("formulas.abundance", message)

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
        return Units("surveyed cell and time", self.site_names)

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        """Given the smooth fields, with the site's own noise integrated out."""
        return checks.site_log_likelihoods(self, values, draw, checks.last_noise_sd(self, values))

    def for_cross_validation(self) -> CellHoldout | str:
        if self.population:
            return (
                "In ideal_free the cells share one population, so no cell has a likelihood of its own. It "
                "has one with options.mixture: negative_binomial, where the population is an expectation."
            )
        return CellHoldout(self)

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        expected, counts = checks.replicate_counts(self, values, draw, rng)
        return [
            Replicate(
                "counts",
                self.transects.site_counts,
                expected,
                counts,
                labels=self.site_names,
                source=self.transects.site_rows,
            )
        ]
