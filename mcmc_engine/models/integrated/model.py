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

from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.kernels.hmm.life_cycle.small import MOST_STATES
from mcmc_engine.models.base import Completion, Kernels, Model
from mcmc_engine.models.integrated import simulation
from mcmc_engine.models.integrated.binding import Binding
from mcmc_engine.models.integrated.checks import Checks
from mcmc_engine.models.integrated.counts import EVEN_STEPS, Counts, CountSeries
from mcmc_engine.models.integrated.methods import (
    describe_method,
    filter_warnings,
    fits_lattice,
    prefers_lattice,
)
from mcmc_engine.models.integrated.options import IntegratedOptions, check_options, declared_rates
from mcmc_engine.models.integrated.outputs import Outputs
from mcmc_engine.models.integrated.plan import Plan
from mcmc_engine.models.integrated.rates import Demography
from mcmc_engine.models.integrated.redundancy import redundancy_cautions
from mcmc_engine.parts.results import Replicate, Series, Simulation, Units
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
        self.variables = (self.population.variables if self.population else []) + demography.rate_variables()
        self.observed = [Observed(m.name, f"{m.name}_cell", m.ordered_fates()) for m in demography.marks]
        if demography.moving:
            self.observed += demography.moving.recaptures.observed
        for name, tally in demography.tallies.items():
            self.observed.append(Observed(f"{name}_events", f"{name}_row", tally.ordered_events()))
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
            recorded = self.population.recorded() + self.demography.rate_variables()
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
        if not summed or "immigration" not in demography.rates or "productivity" in demography.tallies:
            return []
        free = [parameter.name for parameter, _ in self.parameters.free_entries()]
        all_free = all(free.count(name) == self.parameters.all[name].variable.size for name in names)
        return names if all_free else []

    def describe(self) -> list[str]:
        demography, options, counts, facts = self.demography, self.options, self.demography.counts, []
        if counts and demography.cycle:
            facts += [self._describe_counts(counts, series) for series in counts.series]
            if demography.cycle.is_declared:
                facts += demography.cycle.describe()
            else:
                facts.append(f"Females first breed at age {options.breeding_age}.")
            facts.append(describe_method(options, self.is_filtered))
        facts += [marks.describe() for marks in demography.marks]
        if demography.moving:
            facts.append(demography.moving.describe())
        facts += [tally.describe() for tally in demography.tallies.values()]
        if options.density_dependent:
            reference = f"{demography.reference:.4g} {demography.animals}"
            facts.append(f"Density acts on {listed(options.density_dependent)}, measured from {reference}.")
        but = (
            ", but recapture reads those of the year of recapture" if "recapture" in demography.rates else ""
        )
        return [
            *facts,
            f"A rate reads the covariates of the year in which its interval starts{but}.",
            EVEN_STEPS,
        ]

    def _describe_counts(self, counts: Counts, series: CountSeries) -> str:
        options, cycle, counted = self.options, self.demography.cycle, series.counted
        what = options.counts_of
        if cycle and cycle.is_declared:
            what = " + ".join(cycle.stages[stage] for stage in counted.stages)
            what += f", times {counted.share_text}," if counted.share_text else ""
        name = f' "{series.name}"' if series.name else ""
        known = " of known size" if series.has_known_sd else ""
        group = f" They follow the group {listed(options.counted.values())}." if options.counted else ""
        noise, slot, bound = self.demography.noise, self.demography.sd_slot(series), ""
        if noise and slot >= 0 and 0 < series.finest_sd == noise.priors[slot - noise.span.start].low:
            bound = (
                f" They are whole numbers, so their sd is kept above {series.finest_sd:.2g}: half an animal."
            )
        return (
            f"Counts{name} of {what} in {series.made.sum()} of the years {counts.years[0]} to "
            f"{counts.years[-1]}, with {series.family} errors{known}.{group}{bound}"
        )

    def notes(self) -> list[str]:
        notes: list[str] = []
        if self.options.likelihood == "kalman":
            notes.append(
                Finding(
                    "normal_approximation",
                    "The counts' likelihood and the abundances are normal approximations, not exact.",
                )
            )
        if self.options.bin_width > 1:
            notes.append(
                Finding(
                    "binned_abundance",
                    "The breeders are binned, so abundance is approximate and a multiple of "
                    f"{self.options.bin_width}.",
                )
            )
        if self.demography.hides_nonbreeders:
            notes.append(
                Finding(
                    "includes_nonbreeders",
                    "Abundance is all females of breeding age. Multiply it by breeding for the pairs.",
                )
            )
        if self.options.horizon.years:
            notes.append(
                Finding(
                    "event_probability",
                    "The mean of decline, or of below_threshold, is the probability of that event.",
                )
            )
        return notes

    def warnings(self, trace: Draws) -> list[str]:
        demography, counts = self.demography, self.demography.counts
        found: list[str] = []
        if counts is None:
            return found
        if not any((series.values > 0).any() for series in counts.series):
            found.append(
                Finding(
                    "all_counts_zero",
                    "Every count is zero, so abundance comes from the priors: it is no more than an upper "
                    "limit.",
                )
            )
        if not (demography.marks or demography.moving) and "survival" in demography.rates:
            found.append(
                Finding(
                    "no_marked_animals",
                    "No marked animals inform survival, and counts alone hardly separate it from "
                    "productivity. Add recaptures or recoveries, or give survival_coef a prior from another "
                    "study.",
                )
            )
        if "productivity" not in demography.tallies and "immigration" in demography.rates:
            found.append(
                Finding(
                    "no_productivity_data",
                    "Without productivity data, the counts hardly separate immigration from productivity, "
                    "so the priors decide between them. Add that table, or remove immigration.",
                )
            )
        found += filter_warnings(demography, trace, self.is_filtered)
        if self.plan and self._misses_mass(trace):
            found.append(
                Finding(
                    "sum_inexact",
                    "The sums over abundance miss some of its mass, so do not rely on these estimates. Fill "
                    "long gaps in the counts, or check the priors against the counts.",
                )
            )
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

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        checks, moving = self._checks.replicate(values, draw, rng), self.demography.moving
        return moving.recaptures.replicate(values, draw, rng) + checks if moving else checks

    def pictures(self, trace: Draws) -> list[Any]:
        counts, cycle, pictures = self.demography.counts, self.demography.cycle, []
        if counts and cycle:
            main, title, what = counts.main, "Females of breeding age", f"counts of {self.options.counts_of}"
            points = [
                (str(year), count) for year, count in zip(counts.years[main.made], main.values[main.made])
            ]
            if cycle.is_declared:
                title, what = "Abundance", main.name or "counts"
                points = points if self.demography.counts_abundance else []
            coming = str(counts.years[-1] + 1) if self.options.horizon.years else None
            pictures.append(Series(title, "abundance", points, what, coming))
            for name, yearly in self.demography.rates.items():
                varies = yearly.rate.design.columns or (yearly.slope >= 0).any()
                if varies and all(label.isdigit() for label in yearly.labels):
                    stored = self.quantity_of(name)
                    pictures.append(Series(stored.capitalize().replace("_", " "), stored))
        return pictures
