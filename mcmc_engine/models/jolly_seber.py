"""Abundance and recruitment from marked animals: the Jolly–Seber model, in its superpopulation form (POPAN).

Animals enter, survive with φ, and are caught with p, whether marked or not. The likelihood is that of
their first captures, given that they were caught, times that of their recaptures. The animals never caught
are then drawn exactly, so there is no augmented size to choose.
"""

from typing import ClassVar

import numpy as np

from mcmc_engine.inputs.study import Study
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.models.captures import APPARENT_SURVIVAL, OpenCaptureModel, query_uneven_dots
from mcmc_engine.parts.captures.entries import Entries
from mcmc_engine.parts.captures.options import HistoryOptions, history_tables
from mcmc_engine.parts.captures.rates import Layout, RateBuilder
from mcmc_engine.parts.captures.recaptures import Recaptures
from mcmc_engine.parts.captures.reported import ReportedRates
from mcmc_engine.parts.captures.tables import ChanceTable, MarkedRates, TransitionTable
from mcmc_engine.parts.results import Simulation
from mcmc_engine.surveys.history_forms import Form

_NO_AGES = (
    "is unknown before an animal's first capture, when this model needs its rates too. For survival by age, "
    "fit the model cjs."
)


class JollySeber(OpenCaptureModel):
    name = "jolly_seber"
    title = "a Jolly–Seber model, in its superpopulation form, to the capture histories"
    citation = (
        "Schwarz, C. J. and Arnason, A. N. (1996). A general methodology for the analysis of "
        "capture-recapture experiments in open populations. Biometrics 52, 860–873."
    )
    tables: ClassVar = history_tables()
    formulas: ClassVar = {"survival": "~ 1", "detection": "~ 1", "entry": "~ 0 + period"}
    Options = HistoryOptions

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        histories = self.read(Form("open"))
        schedule, searched = histories.schedule, histories.searched_in
        self.query_empty_periods()
        query_uneven_dots(self, searched)

        builder, periods = RateBuilder(self.parameters, histories, _NO_AGES), np.arange(len(schedule.periods))
        survival = self.add_survival(builder)
        detection = builder.add(
            "detection", Layout(schedule.periods, periods, at_risk=searched), start=self.rough_logits[1]
        )
        # exp(entry) is the recruits of a period for each animal of the first. A steady population has 1 − φ.
        entry = builder.add(
            "entry",
            Layout(schedule.periods[1:], periods[1:]),
            "log",
            start=-1.0,
            intercept_prior="normal(-1, 1.5)",
        )
        self._rates = survival, detection, entry
        self._refuse_what_needs_a_capture()

        surviving = ChanceTable.of(survival, durations=schedule.durations)
        detecting = ChanceTable.of(detection, searched)
        shape = len(histories), periods.size - 1, 1
        recapturing = detecting.with_rows(detecting.rows[:, 1:])
        marked = MarkedRates(
            surviving, TransitionTable.staying(*shape), recapturing, ChanceTable.zero(*shape)
        )
        self._entries = Entries(histories, surviving, detecting, entry)
        self.reported = ReportedRates(histories, self._entries.variables)
        self.reported.add("survival", survival, "interval", f"apparent survival per {schedule.axis.unit}")
        self.reported.add("detection", detection, "period", "the chance that an animal present is caught")
        self.combine(Recaptures(self.parameters, histories, marked), self._entries, self.reported)

    def _refuse_what_needs_a_capture(self) -> None:
        for rows in self._rates:
            if "animal" in rows.rate.design.columns or "animal" in rows.reads:
                message = (
                    "an effect of each animal is unknown for those never caught. For differences in "
                    "detection, fit the model robust_design with one occasion a period and options.movement: "
                    "none; for survival alone, fit cjs."
                )
                raise self.study.error(f"formulas.{rows.rate.name}", message)

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        encounters, truth = self._entries.draw_encounters(values, rng)
        return Simulation(encounters.tables(self.histories, self._rates), truth)

    def quantity_of(self, rate: str) -> str:
        return "entry_ratio" if rate == "entry" else rate

    def notes(self) -> list[str]:
        return [APPARENT_SURVIVAL]
