"""The size of a closed population, from captures on several occasions (Otis et al. 1978; Huggins 1989).

Each animal is caught on each occasion with p, which may differ by occasion, after its first capture, and
between animals. The likelihood is conditional on being caught, and those never caught are drawn exactly.
"""

import math
from typing import ClassVar

import numpy as np

from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Labels, TableSpec
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.models.captures import CaptureModel, query_uneven_dots
from mcmc_engine.parts.captures.closed import ClosedPopulation
from mcmc_engine.parts.captures.heterogeneity import Heterogeneity
from mcmc_engine.parts.captures.options import HistoryOptions, MixtureClasses, history_tables
from mcmc_engine.parts.captures.rates import Layout, RateBuilder
from mcmc_engine.parts.captures.reported import ReportedRates
from mcmc_engine.parts.results import Simulation
from mcmc_engine.surveys.history_forms import Form
from mcmc_engine.surveys.history_reading import read_histories

_NO_AGES = (
    "does not change within a closed period. For a response to capture, use recaptured; for ages, add a "
    "column of them."
)


class ClosedCapturesOptions(HistoryOptions):
    mixture_classes: MixtureClasses = 1


class ClosedCaptures(CaptureModel):
    name = "closed_captures"
    title = "a closed-population model, conditional on capture, to the capture histories"
    citation = (
        "Huggins, R. M. (1989). On the statistical analysis of capture experiments. Biometrika 76, 133–140."
    )
    tables: ClassVar = history_tables() | {"surveys": TableSpec(("occasion",), ("period",), required=False)}
    formulas: ClassVar = {"detection": "~ 1"}
    Options = ClosedCapturesOptions

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.histories = histories = read_histories(study, Form("closed"))
        self._occasions = occasions = self._name_occasions()
        query_uneven_dots(self, histories.searched)

        each = Labels(occasions, np.arange(len(occasions)))
        layout = Layout.of_surveys(histories, occasions, each, histories.searched)
        if len(histories.schedule.periods) == 1:
            layout.surveys["period"] = each
        recaptures = histories.frequency @ (histories.seen.sum(axis=1) - 1)
        odds = (recaptures + 1) / (histories.frequency.sum() * (len(occasions) - 1) - recaptures + 1)
        self._detection = detection = RateBuilder(self.parameters, histories, _NO_AGES).add(
            "detection", layout, start=math.log(odds), integrated=["animal"]
        )
        if "animal" in detection.reads:
            message = (
                "the only effect of an animal that holds for those never caught is (1 | animal). Use that."
            )
            raise study.error("formulas.detection", message)

        heterogeneity = Heterogeneity.declare(self.parameters, detection.rate, len(occasions))
        self._population = ClosedPopulation(histories, detection, heterogeneity)
        self.reported = ReportedRates(histories, self._population.variables)
        self.reported.add("detection", detection, "occasion", "the chance of capture on an occasion", [0])
        if detection.behavioural:
            self.reported.add("recapture", detection, "occasion", "that of an animal caught before", [1])
        self.combine(self._population, self.reported)

    def _name_occasions(self) -> list[str]:
        """They are those of the one period, or else each is a period of its own."""
        schedule, source = self.histories.schedule, self.histories.table.source
        if len(schedule.periods) > 1 and schedule.occasion_of.any():
            raise InputError(
                f"{source}: there are {len(schedule.periods)} periods of several occasions, which is a "
                'robust design. Fit the model robust_design, or choose one period with "where".'
            )
        if schedule.period_of.size < 2:
            raise InputError(
                f"{source}: there is one occasion, and so no recapture. Give two or more; if a spreadsheet "
                "dropped the histories' leading zeros, restore them."
            )
        return schedule.periods if len(schedule.periods) > 1 else schedule.occasions[0]

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        encounters, truth = self._population.draw_encounters(values, rng)
        return Simulation(encounters.tables(self.histories, [self._detection]), truth)

    def describe(self) -> list[str]:
        histories, facts = self.histories, super().describe()
        caught = listed(f"{count:,.0f}" for count in histories.frequency @ histories.seen)
        facts.append(f"{len(self._occasions)} occasions ({listed(self._occasions)}), with {caught} captures")
        unsought = ~histories.searched.all(axis=0)
        if unsought.any():
            facts.append(
                f"Not made, for some animals or all: occasion {listed(np.array(self._occasions)[unsought])}"
            )
        return facts

    def notes(self) -> list[str]:
        text = "No animal is taken to arrive, leave or die between the first occasion and the last."
        return [Finding("closed_population", text)]
