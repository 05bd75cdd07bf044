"""A protocol made of stages. kernels/detection/stages.py has the mathematics."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.table import Mask
from mcmc_engine.kernels.compiler.handles import Density, Recorder, Transform
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.curves import Curve
from mcmc_engine.parts.detection import Protocol, layered
from mcmc_engine.parts.protocols import simulation
from mcmc_engine.parts.protocols.area import UnitOptions, surveyed_area
from mcmc_engine.parts.protocols.binding import Layout
from mcmc_engine.parts.protocols.distance import Distance, ExactDistance
from mcmc_engine.parts.protocols.groups import Groups
from mcmc_engine.parts.protocols.sightings import Declared, Sightings
from mcmc_engine.parts.protocols.stage import Stage, Visits
from mcmc_engine.parts.protocols.summaries import Outputs
from mcmc_engine.parts.results import Replicate, Simulation
from mcmc_engine.surveys.details.records import Records
from mcmc_engine.variables import Draws, Variable

_DRAWS_PICTURED = 200
_TINY = 1e-300


class StagedProtocol(Protocol):
    """cells gives each stage's cell of each record, and sizes each record's group size."""

    needs_repeats = "availability"

    def __init__(
        self,
        records: Records,
        stages: Sequence[Stage],
        cells: Sequence[Integers],
        sizes: Integers | None,
        units: UnitOptions | None,
        present: Mask,
    ) -> None:
        super().__init__(records.surveys)
        self._records, self._stages, self._cells, self._sizes = records, stages, cells, sizes
        self._units, self._present = units, present
        records.refuse_gaps(np.any([stage.unsearched(records, c) for stage, c in zip(stages, cells)], axis=0))
        self._outputs: Outputs | None = None

    @property
    def tells_detection(self) -> bool:
        return self.has_repeat_visits or all(stage.tells_detection for stage in self._stages)

    def declare(self, parameters: Parameters) -> None:
        records, self._parameters = self._records, parameters
        distance = next((stage for stage in self._stages if isinstance(stage, Distance)), None)
        frame = self.surveys.unit_frame(needed=self._present)
        self.area = surveyed_area(parameters.study, frame, distance, self._units)
        groups = None if self._sizes is None else Groups(parameters, records, self._sizes, self._present)
        sizes = groups.typical_sizes if groups else np.zeros(0)
        declared = [
            Declared(stage, parameters, Visits(records, cell, sizes))
            for stage, cell in zip(self._stages, self._cells)
        ]
        self.sightings = Sightings(records, declared, groups)
        self.logit = parameters.allocate(self.counts.size)
        self.observed += self.sightings.observed()

    def summarise(self, variables: Sequence[Variable]) -> list[Variable]:
        self._outputs = Outputs(self.sightings, self.area, variables)
        return self._outputs.variables

    @cached_property
    def _layout(self) -> Layout:
        return Layout(
            self.sightings, self._parameters, self.logit, self._outputs.totals if self._outputs else 1
        )

    def bind(self) -> Transform:
        return self._layout.bind()

    def in_front_of(self, likelihood: Density, states: Recorder, values: Vector) -> tuple[Density, Recorder]:
        transform = self.bind()
        likelihood, states = layered(transform, likelihood, states, values)
        if self._outputs:
            states = self._outputs.around(states, self._layout, transform.forward.data, values)
        return likelihood, states

    def chances(self, values: Vector) -> Vector:
        return np.minimum(self.sightings.at(values).by_class.sum(axis=0), 1)

    def log_likelihood_given_counts(self, values: Vector) -> Vector:
        sightings, chances = self.sightings, self.sightings.at(values)
        by_record = sightings.groups.log_chances(values) if sightings.groups else np.zeros(sightings.row.size)
        with np.errstate(divide="ignore"):
            for each, cells in zip(sightings.stages, chances.cells):
                if isinstance(each.stage, ExactDistance):
                    predictors = each.predictors(values)[:, each.place[sightings.row]]
                    by_record += each.stage.log_detection(sightings.records.with_animals, predictors)
                else:
                    by_record += np.log(cells[each.cell, sightings.row])
        details = np.bincount(sightings.visit, sightings.counts * by_record, self.counts.size)
        recorded = np.maximum(chances.by_class.sum(axis=0), _TINY)
        return sightings.constants + details - self.counts * np.log(recorded)

    def simulate(self, animals: Integers, values: Vector, rng: Generator) -> Simulation:
        table, individuals = simulation.survey(self.sightings, animals, values, rng)
        truth = self._outputs.truth(values, animals, individuals) if self._outputs else {}
        return Simulation({"counts": table}, truth)

    def checks(self, values: Vector, rng: Generator) -> list[Replicate]:
        """How the animals that were recorded fall among the cells, which no model of N can mend."""
        sightings, chances, found = self.sightings, self.sightings.at(values), []
        shares = chances.by_class / np.maximum(chances.by_class.sum(axis=0), _TINY)
        counted = np.flatnonzero(self.counts)
        for each, cells in zip(sightings.stages, chances.cells):
            if each.stage.check and counted.size:
                within = (cells / np.maximum(cells.sum(axis=0), _TINY)).reshape(len(cells), *shares.shape)
                by_visit = (within * shares).sum(axis=1)[:, counted]
                fresh = rng.multinomial(self.counts[counted].astype(np.int64), np.minimum(by_visit.T, 1))
                numbers = (
                    sightings.seen(each),
                    by_visit @ self.counts[counted],
                    fresh.sum(axis=0).astype(float),
                )
                found.append(Replicate(each.stage.check, *numbers, labels=each.stage.labels))
        if sightings.groups and counted.size:
            found.append(sightings.groups.check(values, chances.given_class, self.counts, rng))
        return found

    def describe(self) -> list[str]:
        facts = [fact for stage in self._stages for fact in stage.describe()]
        if groups := self.sightings.groups:
            facts.append(
                f"{groups.counts.sum():,.0f} groups, of {groups.counts @ groups.sizes:,.0f} individuals"
            )
        if self.area:
            by_site = self.area.by_unit.reshape(len(self.surveys.sites), -1).max(axis=1)
            facts.append(f"the sites cover {by_site.sum():,.4g} {self.area.unit}")
        return facts

    def notes(self) -> list[str]:
        found = [note for stage in self._stages for note in stage.notes()]
        if self.sightings.groups:
            message = (
                "Abundance counts groups, and total_individuals their members. The rate group_size is the "
                "members beyond the first."
            )
            found.append(Finding("abundance_of_groups", message))
        if self.area:
            message = (
                f"Density is per {self.area.unit} of the sites themselves. That of a wider region is less "
                "certain: use `predict` for it."
            )
            found.append(Finding("density_of_sites", message))
        return found

    def pictures(self, trace: Draws) -> list[Curve]:
        if not self.counts.any():
            return []
        sightings, parameters = self.sightings, self._parameters
        stored = {name: trace[name].values for name in parameters.all}
        chains, length = next(iter(stored.values())).shape[:2]
        draws, shares = [], []
        for k, at in enumerate(np.linspace(0, length - 1, _DRAWS_PICTURED, dtype=int)):
            draws.append(parameters.values_from({name: x[k % chains, at] for name, x in stored.items()}))
            by_class = sightings.at(draws[-1]).by_class
            animals = by_class / np.maximum(by_class.sum(axis=0), _TINY) * self.counts
            shares.append(animals.ravel() / self.counts.sum())
        curves = []
        for each in sightings.stages:
            by_distinct = [np.bincount(each.place, share).astype(float) for share in shares]
            curves.append(
                each.stage.curve(list(map(each.predictors, draws)), by_distinct, sightings.seen(each))
            )
        return [curve for curve in curves if curve]
