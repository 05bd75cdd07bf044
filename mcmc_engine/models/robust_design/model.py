"""Pollock's robust design (Kendall et al. 1997), in the full-capture form of Rankin et al. (2016).

An animal is not yet entered, dead, offsite or onsite, and keeps its state through the occasions of a
period. It survives with φ, leaves with γ'', stays away with γ', enters with ψ, and is caught with p
when onsite. The states are summed out while the parameters move, and then drawn as counts.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import msgspec
import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, TableSpec
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.kernels.robust_design import data as rd
from mcmc_engine.kernels.robust_design.likelihood import log_likelihood
from mcmc_engine.kernels.robust_design.recording import States, record_states
from mcmc_engine.kernels.robust_design.states import Coupling, offer_occupants
from mcmc_engine.models.base import Kernels, Model
from mcmc_engine.models.robust_design import advice
from mcmc_engine.models.robust_design.checks import Checks, total_of
from mcmc_engine.models.robust_design.frequencies import Frequencies
from mcmc_engine.models.robust_design.marked_share import read_marked_share
from mcmc_engine.models.robust_design.options import RobustDesignOptions
from mcmc_engine.models.robust_design.outputs import Outputs
from mcmc_engine.models.robust_design.pooling import Pool
from mcmc_engine.models.robust_design.population import Population
from mcmc_engine.models.robust_design.ridge import Ridge
from mcmc_engine.models.robust_design.simulation import simulate_histories
from mcmc_engine.parts.captures.options import history_tables
from mcmc_engine.parts.holdouts import AnimalHoldout
from mcmc_engine.parts.results import Replicate, Series, Simulation, Total, Units
from mcmc_engine.parts.symmetries import Symmetry, at_level
from mcmc_engine.samplers.exchange import Exchange
from mcmc_engine.surveys.history_reading import read_histories
from mcmc_engine.variables import Draws, Observed

_NEARLY_ALWAYS = 4.0  # a logit


class RobustDesign(Model):
    name = "robust_design"
    title = "Pollock's robust design to the capture histories"
    citation = (
        "Rankin, R. W., Nicholson, K. E., Allen, S. J., Krützen, M., Bejder, L. and Pollock, K. H. (2016). A "
        "full-capture hierarchical Bayesian model of Pollock's closed robust design and application to "
        "dolphins. Frontiers in Marine Science 3, 25."
    )
    tables: ClassVar = {
        **history_tables(),
        "marked_share": TableSpec(
            (), ("marked", "unmarked", "estimate", "se", "group", "period"), required=False
        ),
    }
    formulas: ClassVar = {
        "survival": "~ 1",
        "emigration": "~ 1",
        "staying_away": "~ 1",
        "entry": "~ 0 + period",
        "detection": "~ 1",
    }
    Options = RobustDesignOptions

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.histories = histories = read_histories(study)
        self.population = population = Population(study, histories, self.parameters)
        if population.full and self.options.augmented_size is None:
            # Entry is relative to the size that was chosen, so the run file must keep it.
            self.options = msgspec.structs.replace(self.options, augmented_size=population.augmented_size)
        if Ridge.suits(population):
            self.parameters.reparameterisation = Ridge(population)
        counted = study.tables.get("marked_share")
        self.share = None if counted is None else read_marked_share(counted, population)
        self._outputs = Outputs(population, self.share)
        self.variables = self._outputs.variables
        self.observed = [Observed("captures", "capture_survey", histories.frequency @ histories.seen)]
        study.cautions += [text for text in advice.cautions(population) if text not in study.cautions]

    def describe(self) -> list[str]:
        return list(advice.facts(self.population))

    def notes(self) -> list[str]:
        notes: list[str] = [
            Finding(
                "apparent_survival", "Survival is apparent: an animal that leaves for good counts as dead."
            )
        ]
        if self.share is None:
            notes.append(
                Finding(
                    "marked_animals_only",
                    "Abundance counts the animals that can be marked or recognised. If others cannot, give a "
                    "marked_share table for the whole population.",
                )
            )
        return notes

    def warnings(self, trace: Draws) -> list[str]:
        return [
            *advice.posterior_warnings(self.population, trace),
            *self._frequencies.first_period_warnings(self.parameters, trace),
        ]

    def symmetries(self, values: Vector) -> list[Symmetry]:
        """Many animals that are nearly always away, and return one by one, look like few and new entries."""
        rates = self.parameters.rates
        away = [at_level(rates["staying_away"], _NEARLY_ALWAYS)] if "staying_away" in rates else []
        return away + super().symmetries(values)

    def totals_to_check(self) -> list[Total]:
        seen = (self.histories.frequency @ self.histories.seen_in)[self.population.reported]
        return [Total("abundance", np.where(seen > 0, seen, np.nan), "the animals seen were")]

    @cached_property
    def _frequencies(self) -> Frequencies:
        return Frequencies(self.population)

    @cached_property
    def _pool(self) -> Pool:
        return Pool(self.population)

    @cached_property
    def _seen(self) -> Integers:
        return self._outputs.seen(self._pool.missed)

    def kernels(self, values: Vector) -> Kernels:
        data, population = self._pool.data(), self.population
        occupants = np.zeros((population.padded.size, len(population.schedule.periods), 4))
        states = States(data, values, occupants, self._outputs.report(self._seen))
        kernels = Kernels(Density(log_likelihood, data), Recorder(record_states, states))
        if population.rule == rd.ONE_STEP_BACK:
            offer = Recorder(offer_occupants, Coupling(data, values, np.zeros(occupants.shape)))
            kernels.exchange = Exchange(offer, occupants.reshape(-1))
        return kernels

    def draw_prior(self, rng: Generator, given: Mapping[str, Any] | None = None) -> dict[str, Vector]:
        draw, period = super().draw_prior(rng, given), self.population.beta.period
        if period.size and "detection_coef" not in (given or {}):
            a, b = (rng.standard_gamma(draw[name][period]) for name in ("detection_a", "detection_b"))
            draw["detection_coef"] = np.log(a + 1e-300) - np.log(b + 1e-300)
        return draw

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        return simulate_histories(self.population, values, rng)

    def units(self) -> Units | str:
        if self.population.rule == rd.ONE_STEP_BACK:
            return (
                "With one_step_back recruitment each animal's history depends on all the others. Compare "
                "models with options.recruitment: eigenvector."
            )
        histories, population = self.histories, self.population
        groups = [(f", {name}" if histories.has_groups else "") for name in histories.groups.levels]
        texts = histories.texts()
        labels = [
            f"{text}{groups[g]} ({name})"
            for text, g, name in zip(texts, histories.groups.codes, histories.names)
        ]
        if not population.full:
            return Units("capture history, given its first period", labels, histories.frequency)
        labels += [f"never seen{group}, of {size:.0f}" for group, size in zip(groups, population.padded)]
        return Units("capture history", labels, self._pool.frequency)

    def for_cross_validation(self) -> AnimalHoldout | str:
        units, histories = self.units(), self.histories
        if isinstance(units, str):
            return units

        def given_that_it_was_seen(values: Vector, draw: Mapping[str, Any]) -> Vector:
            seen, never_seen = np.split(self.pointwise(values, draw), [len(histories)])
            return seen - np.log(-np.expm1(never_seen))[histories.groups.codes] if never_seen.size else seen

        return AnimalHoldout(self.study, histories, given_that_it_was_seen, np.ones(len(histories), bool))

    def sample_size(self) -> float:
        return float(self.histories.frequency.sum())

    @cached_property
    def _likelihood(self) -> Density:
        return Density(log_likelihood, self._pool.data())

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        return self._pool.pointwise(values, self._likelihood)

    @cached_property
    def _checks(self) -> Checks:
        return Checks(self.population)

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        population, chances = self.population, self.population.chances(values)
        abundance = np.zeros((population.padded.size, len(population.schedule.periods)))
        abundance[:, population.reported] = draw[
            "abundance_by_group" if self.histories.has_groups else "abundance"
        ]
        between = self._checks.between_periods(chances, rng)
        within = self._checks.within_periods(chances, abundance, rng)
        return [between, within, total_of(between, within), self._frequencies.check(chances, rng)]

    def pictures(self, trace: Draws) -> list[Any]:
        population, names = self.population, {variable.name: variable for variable in self.variables}
        seen = (self.histories.frequency @ self.histories.seen_in)[population.reported]
        points = list(zip(population.reported_labels, seen))
        titles = {
            "total_abundance": "Animals onsite, marked or not",
            "abundance": "Marked animals onsite",
            "alive": "Marked animals alive, onsite or not",
        }
        pictures = [
            Series(title, name, points, "marked animals seen")
            for name, title in titles.items()
            if name in names
        ]
        rates = {"survival": "Apparent survival", "emigration": "Temporary emigration"}
        return pictures + [
            Series(title, name)
            for name, title in rates.items()
            if name in names and len(names[name].shape) == 1
        ]
