"""The spatiotemporal model where counts are clumped, in groups or under a protocol, or the formula has terms.

The fields are ordinary effects, which the engine's own sampler moves with all else. A negative binomial's
gamma variation takes the place of the last noise. The ideal free population is constant in expectation.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.unused_options import is_set
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.kernels.spatiotemporal.joint_abundance import Found, JointAbundance, draw_joint_abundance
from mcmc_engine.kernels.spatiotemporal.joint_counts import Joint, Strips, joint_likelihood
from mcmc_engine.models.base import Kernels
from mcmc_engine.models.spatiotemporal.base import GridModel
from mcmc_engine.models.spatiotemporal.holdouts import JointCellHoldout
from mcmc_engine.models.spatiotemporal.joint import simulation
from mcmc_engine.models.spatiotemporal.joint.estimated import EstimatedDetection
from mcmc_engine.models.spatiotemporal.joint.fields import Fields, slot_of
from mcmc_engine.models.spatiotemporal.joint.observation import Observation, PlainCounts
from mcmc_engine.parts.results import Replicate, Simulation, Units
from mcmc_engine.variables import Draws, Variable

_SWEEPS_ONLY = {"knot_intercept_precision": "spatial_sd", "knot_slope_precision": "slope_sd"}


class JointSpatiotemporal(GridModel):
    # With groups, most cells are empty in most draws, and a map of the realised medians is blank.
    expected_map = "expected_abundance"

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self._refuse_precisions()
        estimates = self.options.estimates_detection
        self.observation: Observation = EstimatedDetection(self) if estimates else PlainCounts(self)
        self.lay_out(self.observation.table)
        self.transects.declare_corrections(self.parameters, gibbs=False)
        self.has_groups = self.observation.has_groups
        self.fields = Fields(self)
        self.rate = self.fields.rate
        self.observation.declare()
        self.has_groups, self.observed = self.observation.has_groups, list(self.observation.observed)
        groups = Variable("total_groups", {"time": self.timeline.labels}, description="groups in all cells")
        self.declare_variables([*([groups] if self.has_groups else []), *self.observation.variables])
        everywhere = {"time": self.timeline.labels, "cell": self.grid.cells}
        meaning = f"{self.animals} expected in each cell"
        self.variables.append(
            Variable(self.expected_map, dict(everywhere), "float32", meaning, False, "fields")
        )

    def _refuse_precisions(self) -> None:
        reason = "with groups, a negative binomial, estimated detection or random terms, the model has sds"
        for name in self.study.config.priors:
            if name.endswith("_precision"):
                cure = f"Give {name.replace('_precision', '_sd')} a prior, or remove this for its default."
                raise self.study.error(f"priors.{name}", f"{reason}. {cure}")
        for name, sd in _SWEEPS_ONLY.items():
            if is_set(self.study, name):
                raise self.study.error(f"options.{name}", f"{reason}. Give {sd} a prior in place of this.")

    def _strips(self) -> Strips:
        transects = self.transects
        known, slots = transects.fraction.copy(), np.full((transects.counts.size, 2), -1)
        for kind, (factor, parameter, entry) in enumerate(transects.corrections.values()):
            known *= factor
            slots[:, kind] = np.where(entry < 0, -1, slot_of(parameter) + entry)
        log_known = np.log(known) + self.grid.log_area[transects.site_cell[transects.site]]
        noise = slot_of(self.fields.noise)
        return Strips(transects.place, transects.site, log_known, slots, self.observation.slots, noise)

    def kernels(self, values: Vector) -> Kernels:
        transects, observation, strips = self.transects, self.observation, self._strips()
        fields, counts, sizes = self.fields.bind(), observation.bind_counts(values), observation.sizes
        sites, everywhere = np.unique(transects.place), np.arange(fields.means.size)
        joint = Joint(
            fields, self.fields.places(sites), strips, counts.likelihood.handle, observation.summed_sizes
        )
        site_of = np.full(everywhere.size, -1)
        site_of[sites] = np.arange(sites.size)
        found = Found(
            counts.states.handle if counts.states else 0,
            counts.numbers,
            counts.found,
            counts.reported,
            observation.seen_groups,
            observation.seen_animals,
        )
        abundance = JointAbundance(
            values=values,
            fields=fields,
            places=self.fields.places(everywhere),
            strips=strips,
            found=found,
            fraction=transects.fraction,
            site_of=site_of,
            first=np.searchsorted(transects.site, np.arange(sites.size + 1)),
            covered=transects.by_site(transects.fraction),
            dispersion=observation.dispersion,
            size_dispersion=sizes.dispersion if sizes else -1,
            size_slots=sizes.slots if sizes else np.zeros(0, np.int64),
            region=self.grid.region,
            regions=len(self.grid.regions),
        )
        return Kernels(Density(joint_likelihood, joint), Recorder(draw_joint_abundance, abundance))

    def _with_means(self, values: Vector, with_noise: bool) -> Vector:
        """A copy with the transects' log means, which otherwise only the kernels write."""
        transects, values = self.transects, values.copy()
        logs = (self.fields.log_intensity(values) + self.grid.log_area).flat[transects.place]
        if with_noise and self.fields.noise:
            logs += self.fields.noise.of(values)[transects.site]
        values[self.observation.slots] = logs + np.log(transects.coverage(values))
        return values

    def describe(self) -> list[str]:
        return super().describe() + self.observation.describe()

    def notes(self) -> list[str]:
        notes = super().notes() + self.observation.notes()
        if self.has_groups:
            text = (
                "The formula and the fields are of groups. Totals and maps are of animals, but for "
                "total_groups."
            )
            notes.append(Finding("fields_of_groups", text))
        return notes

    def warnings(self, trace: Draws) -> list[str]:
        return super().warnings(trace) + self.observation.warnings(trace)

    def pictures(self, trace: Draws) -> list[Any]:
        return super().pictures(trace) + self.observation.pictures(trace)

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        return simulation.simulate(self, values, rng)

    def units(self) -> Units:
        return Units("surveyed cell and time", self.site_names)

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        return self.observation.pointwise(self._with_means(values, with_noise=True), draw)

    def for_cross_validation(self) -> JointCellHoldout:
        return JointCellHoldout(self)

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        return self.observation.replicate(self._with_means(values, with_noise=False), draw, rng)
