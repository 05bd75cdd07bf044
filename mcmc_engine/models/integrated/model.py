"""The integrated population model (Besbeas and Morgan 2019).

The likelihood is the product of those of the tables given. That of the counts is a hidden Markov
model, whose states are summed out while the parameters move, and then drawn exactly.
"""

from collections.abc import Mapping, Sequence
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
from mcmc_engine.models.base import Kernels, Model
from mcmc_engine.models.integrated import simulation
from mcmc_engine.models.integrated.binding import Binding
from mcmc_engine.models.integrated.checks import Checks
from mcmc_engine.models.integrated.counts import EVEN_STEPS, Counts
from mcmc_engine.models.integrated.options import IntegratedOptions, check_options
from mcmc_engine.models.integrated.plan import Plan
from mcmc_engine.models.integrated.rates import Demography
from mcmc_engine.parts.results import Replicate, Series, Simulation, Units
from mcmc_engine.surveys.time_axis import TimeAxis
from mcmc_engine.variables import Draws, Observed, Variable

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
        "counts": TableSpec(("year", "count"), required=False),
        "recaptures": _M_ARRAY,
        "histories": TableSpec(("age",), ("history", "frequency"), required=False),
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
    }
    Options = IntegratedOptions

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        check_options(study)
        self.demography = demography = Demography(study, self.parameters)
        self.plan = Plan(demography) if demography.counts else None
        self.binding = Binding(demography, self.plan)
        if self.options.density_dependent:
            self.options = msgspec.structs.replace(self.options, density_reference=demography.reference)
        self.variables = self._population_variables(demography.counts) if demography.counts else []
        self.variables += demography.rate_variables()
        self.observed = [Observed(m.name, f"{m.name}_cell", m.ordered_fates()) for m in demography.marks]
        for name, tally in demography.tallies.items():
            self.observed.append(Observed(f"{name}_events", f"{name}_row", tally.ordered_events()))
        if demography.counts:
            self.observed.append(
                Observed("count", "counted_year", demography.counts.values[demography.counts.made])
            )

    def _population_variables(self, counts: Counts) -> list[Variable]:
        """In the order that the kernel writes them."""
        horizon, order, known = self.options.horizon, self.options.breeding_age, counts.years.size
        years = TimeAxis.yearly(counts.years[0], counts.years[-1]).extended(horizon.years).labels
        ages = [str(age) for age in range(1, order)]
        coming: dict[str, Sequence[str]] = {"forecast_year": years[known:]}
        fallen = f"1 if abundance has been under {horizon.threshold or 0:g} in any forecast year up to this"
        variables = [
            Variable("abundance", {"year": years}, "int64", "females of breeding age"),
            Variable(
                "growth_rate",
                {"interval": years[: known - 1]},
                description="next year's abundance over this year's",
                headline=False,
            ),
            Variable(
                "prebreeders",
                {"age": ages, "year": years},
                "int64",
                "females too young to breed",
                headline=False,
            ),
            Variable(
                "immigrants",
                {"arrival_year": years[1:] if "immigration" in self.demography.rates else []},
                "int64",
                "immigrants among each year's breeders",
                headline=False,
            ),
            Variable(
                "decline",
                coming,
                "int8",
                f"1 if abundance is lower than in {counts.years[-1]}",
                headline=False,
            ),
            Variable(
                "below_threshold",
                coming if horizon.threshold else {"none": []},
                "int8",
                fallen,
                headline=False,
            ),
        ]
        return [variable for variable in variables if variable.size]

    def kernels(self, values: Vector) -> Kernels:
        return self.binding.kernels(values)

    def forecast_length(self) -> int:
        return self.options.horizon.years

    def for_likelihood(self) -> Model:
        if self.binding.needs_exchange:
            message = (
                "the marked animals' survival depends on the hidden population, so the likelihood cannot be "
                "summed. Use run, or put the count in the table of years as a covariate."
            )
            raise self.study.error("options.density_dependence", message)
        return self

    def for_search(self) -> Model | None:
        """A sum over a large population can take a hundred times as long as its Kalman approximation."""
        options = self.options
        if not self.demography.counts or self.binding.is_small or options.likelihood == "kalman":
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
        summed = options.breeding_age == 1 and options.immigration == "per_capita"
        if not summed or "immigration" not in demography.rates or "productivity" in demography.tallies:
            return []
        free = [parameter.name for parameter, _ in self.parameters.free_entries()]
        all_free = all(free.count(name) == self.parameters.all[name].variable.size for name in names)
        return names if all_free else []

    def describe(self) -> list[str]:
        demography, options, counts, facts = self.demography, self.options, self.demography.counts, []
        if counts:
            group = f" They follow the group {listed(options.counted.values())}." if options.counted else ""
            facts.append(
                f"Counts of {options.counts_of} in {counts.made.sum()} of the years {counts.years[0]} to "
                f"{counts.years[-1]}, with {options.observation} errors.{group}"
            )
            facts.append(f"Females first breed at age {options.breeding_age}.")
        facts += [marks.describe() for marks in demography.marks]
        facts += [tally.describe() for tally in demography.tallies.values()]
        if options.density_dependent:
            reference = f"{demography.reference:.4g} breeders"
            facts.append(f"Density acts on {listed(options.density_dependent)}, measured from {reference}.")
        but = (
            ", but recapture reads those of the year of recapture" if "recapture" in demography.rates else ""
        )
        return [
            *facts,
            f"A rate reads the covariates of the year in which its interval starts{but}.",
            EVEN_STEPS,
        ]

    def notes(self) -> list[str]:
        notes = []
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
        if not (counts.values > 0).any():
            found.append(
                Finding(
                    "all_counts_zero",
                    "Every count is zero, so abundance comes from the priors: it is no more than an upper "
                    "limit.",
                )
            )
        if not demography.marks:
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
        if self.options.likelihood == "exact" and self._misses_mass(trace):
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
        return simulation.simulate(self.demography, self.plan, values, rng)

    @cached_property
    def _checks(self) -> Checks:
        return Checks(self.demography, self.plan, self.binding)

    def units(self) -> Units:
        return self._checks.units()

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        return self._checks.pointwise(values, draw["abundance"] if self.plan else None)

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        return self._checks.replicate(values, draw["abundance"] if self.plan else None, rng)

    def pictures(self, trace: Draws) -> list[Any]:
        counts, pictures = self.demography.counts, []
        if counts:
            points = [
                (str(year), count) for year, count in zip(counts.years, counts.values) if not np.isnan(count)
            ]
            coming = str(counts.years[-1] + 1) if self.options.horizon.years else None
            pictures.append(
                Series(
                    "Females of breeding age",
                    "abundance",
                    points,
                    f"counts of {self.options.counts_of}",
                    coming,
                )
            )
            for name, yearly in self.demography.rates.items():
                varies = yearly.rate.design.columns or (yearly.slope >= 0).any()
                if varies and all(label.isdigit() for label in yearly.labels):
                    pictures.append(Series(name.capitalize().replace("_", " "), name))
        return pictures
