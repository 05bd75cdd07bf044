"""The variables that a protocol adds to a model's own. kernels/detection/summaries.py draws them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcmc_engine.kernels.compiler.handles import Recorder
from mcmc_engine.kernels.compiler.jit import Integers, Vector
from mcmc_engine.kernels.detection.stages import Stages
from mcmc_engine.kernels.detection.summaries import ABSENT, Individuals, Summaries, record_summaries
from mcmc_engine.parts.detection import SurveyedArea
from mcmc_engine.parts.protocols.availability import Availability
from mcmc_engine.parts.protocols.binding import Layout
from mcmc_engine.parts.protocols.distance import Distance
from mcmc_engine.parts.protocols.sightings import Sightings
from mcmc_engine.variables import Variable, in_drawn_order


class Outputs:
    """The model's variables hold `abundance` by unit and, unless it has one site, `total_abundance`."""

    def __init__(self, sightings: Sightings, area: SurveyedArea | None, model: Sequence[Variable]) -> None:
        self._sightings, self._model = sightings, in_drawn_order(model)
        by_name = {variable.name: variable for variable in model}
        self._total = total = by_name.get("total_abundance") or by_name["abundance"]
        self.totals = total.size
        self._areas = area.by_unit.reshape(-1, self.totals).sum(axis=0) if area else np.zeros(0)
        self._distance = next((s.stage for s in sightings.stages if isinstance(s.stage, Distance)), None)
        self._by_species = {name: labels for name, labels in total.dimensions.items() if name != "period"}
        counted = "groups" if sightings.groups else "animals"
        present = "" if sightings.place_of(Availability) is None else " present at a time,"
        self.variables = []
        if area:
            self._add("density", total.dimensions, f"{counted}{present} per {area.unit} of the sites")
        if sightings.groups:
            meaning = "the members of all groups, as they were on each site's first visit"
            self.variables.append(Variable("total_individuals", total.dimensions, "int64", meaning))
            if area:
                meaning = f"individuals{present} per {area.unit} of the sites"
                self._add("individual_density", total.dimensions, meaning)
        meaning = (
            f"the chance that one of a site's {counted} is recorded on a visit, averaged over the visits"
        )
        self._add("detection_probability", self._by_species, meaning)
        if self._distance:
            name = "effective_radius" if self._distance.transect == "point" else "effective_half_width"
            unit = f", in {self._distance.unit}" if self._distance.unit else ""
            self._add(name, self._by_species, f"as many are missed within it as are seen beyond it{unit}")

    def _add(self, name: str, dimensions: dict[str, Sequence[str]], meaning: str) -> None:
        self.variables.append(Variable(name, dimensions, description=meaning))

    def _start_of(self, name: str) -> int:
        names = [variable.name for variable in self._model]
        return sum(variable.size for variable in self._model[: names.index(name)])

    def _individuals(self, layout: Layout) -> Individuals:
        sightings, groups = self._sightings, self._sightings.groups
        if groups is None:
            none = np.zeros(0, np.int64)
            return Individuals(none, 0, none, none, np.zeros(0), np.zeros(0), 0)
        slots = np.arange(*groups.rate.predictor)
        units, first = np.unique(groups.unit_of, return_index=True)
        kind, seen = np.full(slots.size, ABSENT), np.zeros((2, slots.size))
        kind[units] = layout.kind_of[first]
        for by_unit, weights in zip(seen, (groups.counts, groups.counts * groups.sizes)):
            by_unit[units] = np.bincount(sightings.visit, weights, groups.unit_of.size)[first]
        dispersion, start = groups.dispersion.span.start, self._start_of("abundance")
        return Individuals(slots, dispersion, groups.edges - 1, kind, seen[0], seen[1], start)

    def around(self, states: Recorder, layout: Layout, stages: Stages, values: Vector) -> Recorder:
        """A recorder of the model's variables and these. states must leave `stages` computed."""
        sightings = self._sightings
        distance, availability = (sightings.place_of(kind) for kind in (Distance, Availability))
        data = Summaries(
            states.handle,
            stages,
            values,
            before=sum(variable.size for variable in self._model if variable.group != "fields"),
            width=sum(variable.size for variable in self.variables),
            first_total=self._start_of(self._total.name),
            species=Variable("", self._by_species).size,
            total_of=layout.total_of,
            visits=np.bincount(layout.kind_of).astype(float),
            distance=ABSENT if distance is None else distance,
            availability=ABSENT if availability is None else availability,
            sizes=len(sightings.stages) if sightings.groups else ABSENT,
            dimensions=self._distance.dimensions if self._distance else 1,
            truncation=self._distance.truncation if self._distance else 0.0,
            areas=self._areas,
            individuals=self._individuals(layout),
            drawn=np.zeros(sum(variable.size for variable in self._model)),
            sums=np.zeros(self.totals),
            weights=np.zeros(self.totals),
        )
        return Recorder(record_summaries, data)

    def truth(self, values: Vector, animals: Integers, individuals: Integers) -> dict[str, Any]:
        """The same variables in plain NumPy, for a simulation's animals and individuals by unit."""
        sightings, chances = self._sightings, self._sightings.at(values)
        surveys, species = sightings.records.surveys, Variable("", self._by_species).size
        total_of = surveys.unit[surveys.made] % self.totals

        def of_stage(place: int) -> Vector:
            return (chances.cells[place].sum(axis=0).reshape(chances.sizes.shape) * chances.sizes).sum(axis=0)

        def by_species(by_visit: Vector) -> Vector:
            return np.bincount(total_of % species, by_visit) / np.bincount(total_of % species)

        present = np.ones(self.totals)
        if (place := sightings.place_of(Availability)) is not None:
            present = np.resize(by_species(of_stage(place)), self.totals)
            visits = np.bincount(total_of, minlength=self.totals)
            np.divide(
                np.bincount(total_of, of_stage(place), self.totals), visits, out=present, where=visits > 0
            )
        counted, members = (
            by_unit.reshape(-1, self.totals).sum(axis=0) for by_unit in (animals, individuals)
        )
        found = {
            "total_individuals": members,
            "detection_probability": by_species(chances.by_class.sum(axis=0)),
        }
        if self._areas.size:
            per_area = np.divide(present, self._areas, out=np.zeros(self.totals), where=self._areas > 0)
            found |= {"density": counted * per_area, "individual_density": members * per_area}
        if self._distance and (place := sightings.place_of(Distance)) is not None:
            share = by_species(of_stage(place)) ** (1 / self._distance.dimensions)
            found[self.variables[-1].name] = self._distance.truncation * share
        return {variable.name: found[variable.name].reshape(variable.shape) for variable in self.variables}
