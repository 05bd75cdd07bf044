"""A model whose likelihood is the product of its parts'."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcmc_engine.kernels.compiler.handles import Recorder, handle_table
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.kernels.posterior.sums import Recorders, record_parts, summed
from mcmc_engine.models.base import Kernels, Model
from mcmc_engine.parts.base import Part
from mcmc_engine.parts.predicted_abundance import PredictedAbundance, StoredAbundance
from mcmc_engine.parts.results import Maps, Replicate, Series, Simulation, Total, Units
from mcmc_engine.parts.symmetries import Symmetry
from mcmc_engine.variables import Draws


class Recipe(Model):
    """A subclass makes its parts in __init__, and ends by calling `combine`."""

    def combine(self, *parts: Part) -> None:
        self.parts = parts
        self.variables = [variable for part in parts for variable in part.variables]
        self.observed = [observed for part in parts for observed in part.observed]
        self.field_stride = max(part.field_stride for part in parts)

    def kernels(self, values: Vector) -> Kernels:
        bound = [part.bind(values) for part in self.parts]
        if len(bound) == 1:
            return Kernels(*bound[0])
        densities = [density for density, _ in bound if density]
        likelihood = densities[0] if len(densities) == 1 else summed(densities, values.size)
        rows = []
        for part, (_, recorder) in zip(self.parts, bound):
            if recorder:
                fields = sum(variable.size for variable in part.variables if variable.group == "fields")
                rows.append((recorder.handle, sum(v.size for v in part.variables) - fields, fields))
        scratch = np.zeros(sum(variable.size for variable in self.variables))
        recorders = Recorders(handle_table(rows, 3), sum(width for _, width, _ in rows), scratch)
        return Kernels(likelihood, Recorder(record_parts, recorders))

    def symmetries(self, values: Vector) -> list[Symmetry]:
        own = [symmetry for part in self.parts for symmetry in part.symmetries(values)]
        return own + super().symmetries(values)

    def totals_to_check(self) -> list[Total]:
        return [total for part in self.parts for total in part.totals_to_check()]

    def describe(self) -> list[str]:
        return [fact for part in self.parts for fact in part.describe()]

    def notes(self) -> list[str]:
        return [note for part in self.parts for note in part.notes()]

    def warnings(self, trace: Draws) -> list[str]:
        return [warning for part in self.parts for warning in part.warnings(trace)]

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        whole = Simulation({}, {})
        for part in self.parts:
            simulation = part.simulate(values, rng)
            whole.tables |= simulation.tables
            whole.truth |= simulation.truth
        return whole

    def units(self) -> Units:
        units = [part.units() for part in self.parts]
        if len(units) == 1:
            return units[0]
        weights = [np.ones(len(each.labels)) if each.weights is None else each.weights for each in units]
        labels = [label for each in units for label in each.labels]
        return Units(" or ".join(each.name for each in units), labels, np.concatenate(weights))

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        return np.concatenate([part.pointwise(values, draw) for part in self.parts])

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        return [check for part in self.parts for check in part.replicate(values, draw, rng)]

    def predicted_abundance(self) -> PredictedAbundance | StoredAbundance | str:
        offered = filter(None, (part.predicted_abundance() for part in self.parts))
        return next(offered, None) or super().predicted_abundance()

    def pictures(self, trace: Draws) -> list[Series | Maps]:
        return [picture for part in self.parts for picture in part.pictures(trace)]
