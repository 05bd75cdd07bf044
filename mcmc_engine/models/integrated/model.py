"""The integrated population model (Besbeas and Morgan 2019).

The likelihood is the product of those of the tables given. That of the counts is a hidden Markov model on
the stages of a life cycle. methods.py chooses how its states are dealt with.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import msgspec
import numpy as np

from mcmc_engine.errors import Finding, InputError
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.kernels.hmm.life_cycle.small import MOST_STATES
from mcmc_engine.models.base import Completion, Kernels, Model
from mcmc_engine.models.integrated import description, simulation
from mcmc_engine.models.integrated.binding import Binding
from mcmc_engine.models.integrated.checks import Checks
from mcmc_engine.models.integrated.demography import Demography
from mcmc_engine.models.integrated.holdout import YearHoldout
from mcmc_engine.models.integrated.methods import (
    filter_warnings,
    fits_lattice,
    prefers_lattice,
)
from mcmc_engine.models.integrated.options import IntegratedOptions, check_options, declared_rates
from mcmc_engine.models.integrated.outputs import Outputs, rate_variables
from mcmc_engine.models.integrated.plan import Plan
from mcmc_engine.models.integrated.redundancy import redundancy_cautions
from mcmc_engine.parts.results import Replicate, Simulation, Units
from mcmc_engine.surveys.mark_file import read_inp
from mcmc_engine.variables import Draws, Observed

_M_ARRAY = TableSpec(("year", "age", "released"), required=False)
_DRAWS_AUDITED = 5
_TOLERATED_ERROR = 0.01  # in the log-likelihood


class Integrated(Model):
    name = "integrated"
    title = "an integrated population model, which joins the likelihoods of all the tables"
    citation = (
        "Besbeas, P. and Morgan, B. J. T. (2019). Exact inference for integrated population modelling. "
        "Biometrics 75, 475–484."
    )
    tables: ClassVar = {
        "counts": TableSpec(("year", "count"), ("series",), required=False),
        "recaptures": _M_ARRAY,
        "histories": TableSpec(
            (), ("age", "history", "frequency"), required=False, parsers={".inp": read_inp}
        ),
        "recoveries": _M_ARRAY,
        "productivity": TableSpec(
            ("year", "young"), ("broods", "successful", "daughters", "sons"), required=False
        ),
        "breeding": TableSpec(("year", "females", "bred"), required=False),
        "years": TableSpec(("year",), required=False),
    }
    formulas: ClassVar = {
        "survival": "~ age",
        "recapture": "~ 1",
        "reporting": "~ 1",
        "productivity": "~ 1",
        "immigration": None,
        "nest_success": None,
        "breeding": None,
        "sex_ratio": None,
        "transition": "~ 0 + move",
    }
    Options = IntegratedOptions

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        check_options(study)
        self.demography = demography = Demography(study, self.parameters)
        self.population = Outputs(demography) if demography.counts else None
        self.plan = Plan(demography) if prefers_lattice(demography) else None
        self.binding = Binding(demography, self.plan)
        study.add_cautions(redundancy_cautions(demography, self.parameters))
        if self.options.density_dependent:
            self.options = msgspec.structs.replace(self.options, density_reference=demography.reference)
        self.variables = rate_variables(demography)
        if self.population:
            self.variables = self.population.variables + self.variables
        self.observed = [Observed(m.name, f"{m.name}_cell", m.ordered_fates()) for m in demography.marks]
        if demography.moving:
            self.observed += demography.moving.recaptures.observed
        for name, records in demography.breeding_records.items():
            self.observed.append(Observed(f"{name}_events", f"{name}_row", records.ordered_events()))
        if demography.counts:
            made = np.concatenate([series.values[series.made] for series in demography.counts.series])
            self.observed.append(Observed("count", "counted_year", made))

    @classmethod
    def declared_rates(cls, options: Mapping[str, Any]) -> list[str]:
        return declared_rates(options.get("life_cycle"))

    @property
    def is_filtered(self) -> bool:
        """Whether the counts go to the Kalman and particle filters."""
        return self.population is not None and self.plan is None

    def kernels(self, values: Vector) -> Kernels:
        kernels = self.binding.kernels(values)
        if self.population:
            recorded = self.population.recorded() + rate_variables(self.demography)
            kernels.completion = Completion(recorded, self.population.complete)
        return kernels

    def quantity_of(self, rate: str) -> str:
        return self.demography.states.quantity_of(rate)

    def forecast_length(self) -> int:
        return self.options.horizon.years

    def for_likelihood(self) -> Model:
        if self.is_filtered and fits_lattice(self.demography):
            summed = copy.copy(self)
            summed.plan = Plan(self.demography)
            summed.binding = Binding(self.demography, summed.plan)
            return summed.for_likelihood()
        if self.binding.needs_exchange:
            message = (
                "the marked animals' survival depends on the hidden population, so the likelihood cannot be "
                "summed. Use run, or put the count in the table of years as a covariate."
            )
            raise self.study.error("options.density_dependence", message)
        if self.is_filtered and self.options.likelihood == "exact":
            message = (
                "the exact likelihood of these counts can be sampled, but not maximised. Use run, or add the "
                'option "likelihood: kalman" for its normal approximation.'
            )
            raise self.study.error("options.likelihood", message)
        return self

    def for_search(self) -> Model | None:
        """A sum over a large population can take a hundred times as long as its Kalman approximation."""
        options = self.options
        if not self.plan or self.binding.is_small:
            return None
        normal = msgspec.structs.replace(options, likelihood="kalman", bin_width=1)
        try:
            return type(self)(Study(replace(self.study.config, options=normal), self.study.tables))
        except InputError:
            return None  # the approximation lacks one of this study's options

    def confounded(self) -> list[str]:
        """In one class, immigrants per head and local recruits enter the counts only through their sum.

        The curvature can miss this, because the ridge often ends with one of the two at zero.
        """
        demography, options = self.demography, self.options
        names = ["productivity_coef", "immigration_coef"]
        summed = not options.life_cycle and options.breeding_age == 1 and options.immigration == "per_capita"
        if (
            not summed
            or "immigration" not in demography.rates
            or "productivity" in demography.breeding_records
        ):
            return []
        free = [parameter.name for parameter, _ in self.parameters.free_entries()]
        all_free = all(free.count(name) == self.parameters.all[name].variable.size for name in names)
        return names if all_free else []

    def describe(self) -> list[str]:
        return description.facts(self.demography, self.is_filtered)

    def notes(self) -> list[str]:
        return description.notes(self.demography)

    def warnings(self, trace: Draws) -> list[str]:
        found = description.missing_data_warnings(self.demography)
        found += filter_warnings(self.demography, trace, self.is_filtered)
        if self.plan and self._misses_mass(trace):
            text = (
                "The sums over abundance miss some of its mass, so do not rely on these estimates. Fill "
                "long gaps in the counts, or check the priors against the counts."
            )
            found.append(Finding("sum_inexact", text))
        return found

    def _misses_mass(self, trace: Draws) -> bool:
        if self.binding.is_confined:
            fitted = np.asarray(trace["abundance"])[..., : self.demography.counted_years.size]
            if fitted.max() >= MOST_STATES - 1:
                return True
        draws = {name: np.asarray(trace[name])[0] for name in self.parameters.all}
        chosen = np.linspace(0, len(draws["initial_rate"]) - 1, _DRAWS_AUDITED).astype(int)
        points = (
            self.parameters.values_from({name: draw[i] for name, draw in draws.items()}) for i in chosen
        )
        return max(map(self._checks.summation_error, points)) > _TOLERATED_ERROR

    def impossible_data(self, values: Vector) -> InputError:
        if self.plan is None:
            return super().impossible_data(values)
        message = (
            "the counts' likelihood is zero, or too large a sum, wherever it was tried. Check the counts and "
            'any fixed priors; for a large population that breeds late, use "likelihood: kalman".'
        )
        return self.study.error("data.counts", message)

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        return simulation.simulate(self.demography, self.population, values, rng)

    @cached_property
    def _checks(self) -> Checks:
        return Checks(self.demography, self.plan, self.binding)

    def units(self) -> Units:
        units, moving = self._checks.units(), self.demography.moving
        return moving.with_units(units) if moving else units

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        terms, moving = self._checks.pointwise(values, draw), self.demography.moving
        return np.append(terms, moving.recaptures.pointwise(values, draw)) if moving else terms

    def for_cross_validation(self) -> YearHoldout:
        return YearHoldout(self)

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        checks, moving = self._checks.replicate(values, draw, rng), self.demography.moving
        return moving.recaptures.replicate(values, draw, rng) + checks if moving else checks

    def pictures(self, trace: Draws) -> list[Any]:
        return description.pictures(self.demography)
