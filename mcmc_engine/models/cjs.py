"""Survival from marked animals, given their first captures: the Cormack–Jolly–Seber model and its kin.

An animal survives with φ by the state that it leaves, moves with ψ, and is caught with p by the state that
it reached. If it dies, it is found and reported with r. Its states between encounters are summed out.
"""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mcmc_engine.errors import Finding, listed
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Mask
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.models.captures import APPARENT_SURVIVAL, OpenCaptureModel
from mcmc_engine.parts.captures.ages import Ages
from mcmc_engine.parts.captures.moves import StateSpace
from mcmc_engine.parts.captures.options import AgedOptions, history_tables
from mcmc_engine.parts.captures.rates import Layout, RateBuilder, RateRows
from mcmc_engine.parts.captures.recaptures import Recaptures
from mcmc_engine.parts.captures.reported import ReportedRates
from mcmc_engine.parts.captures.tables import ChanceTable, MarkedRates, TransitionTable
from mcmc_engine.parts.results import Simulation
from mcmc_engine.parts.symmetries import Symmetry
from mcmc_engine.surveys.history_forms import Form

_RARE = -1.5  # the logit from which moves and reports start, since both are seldom common


class CJSOptions(AgedOptions):
    states: list[str | int] | None = None
    unobservable: list[str | int] = []  # noqa: RUF012 - msgspec copies it
    impossible_moves: list[str] = []  # noqa: RUF012


class CJS(OpenCaptureModel):
    name = "cjs"
    title = "a Cormack–Jolly–Seber model to the capture histories"
    citation = (
        "Lebreton, J.-D., Burnham, K. P., Clobert, J. and Anderson, D. R. (1992). Modeling survival and "
        "testing biological hypotheses using marked animals. Ecological Monographs 62, 67–118."
    )
    tables: ClassVar = history_tables("state", "dead", "age")
    formulas: ClassVar = {
        "survival": "~ 1",
        "recapture": "~ 1",
        "transition": "~ 0 + move",
        "reporting": None,
    }
    Options = CJSOptions

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.states = states = StateSpace.read(study)
        form = Form("open", states.names, states.unobservable, study.formula("reporting") is not None)
        histories = self.read(form)
        states.refuse_impossible(histories)
        self.reported, self._rates = ReportedRates(histories), dict[str, RateRows]()
        self._builder = RateBuilder(
            self.parameters, histories, Ages(study, histories, ["age_at_marking", "age"])
        )
        self._is_marked = np.arange(histories.schedule.durations.size) >= histories.first_period[:, None]
        self._shape = len(histories), histories.schedule.durations.size, states.size
        survival, recapture = self._survival(), self._recapture()
        rates = MarkedRates(survival, self._transitions(), recapture, self._reporting())
        self._recaptures = Recaptures(self.parameters, histories, rates)
        self.combine(self._recaptures, self.reported)

    def _survival(self) -> ChanceTable:
        schedule = self.histories.schedule
        rate = self.add_survival(self._builder, variants=self.states.state_columns(), at_risk=self._is_marked)
        self._report("survival", rate, "interval", f"survival per {schedule.axis.unit}")
        return ChanceTable.of(rate, durations=schedule.durations)

    def _recapture(self) -> ChanceTable:
        histories, states = self.histories, self.states
        if self._has_recoveries_alone:
            return ChanceTable.zero(*self._shape)
        self.query_empty_periods()
        # The period that ends a study with recoveries has no survey, nor any covariates.
        periods = np.arange(1, len(histories.schedule.periods))
        if histories.recoveries is not None:
            periods = periods[:-1]
        is_marked, searched = self._is_marked[:, periods - 1], histories.searched_in[:, periods]
        layout = Layout(
            [histories.schedule.periods[t] for t in periods],
            periods,
            variants=states.state_columns(),
            possible=np.tile(states.is_observable, (periods.size, 1)),
            at_risk=is_marked & searched,
        )
        rate = self._builder.add("recapture", layout, start=self.rough_logits[1])
        self._report("recapture", rate, "period", "the chance that a marked animal that is alive is caught")
        table = ChanceTable.of(rate, searched | ~is_marked)
        rows = np.full((len(table.rows), self._is_marked.shape[1], states.size), table.size, np.uint32)
        rows[:, periods - 1] = np.where(states.is_observable, table.rows, table.size)
        return table.with_rows(rows)

    def _transitions(self) -> TransitionTable:
        states = self.states
        if not states.moves.size:
            return TransitionTable.staying(*self._shape)
        layout = self._by_interval(variants=states.move_columns(), at_risk=self._is_marked)
        # With one way out of each state, the log odds against staying are a plain logit.
        rate = self._builder.add(
            "transition",
            layout,
            "log" if states.has_choices else "logit",
            start=_RARE,
            intercept_prior="normal(0, 1.5)",
        )
        self._rates["transition"] = rate
        meaning = "the chance that a survivor makes this move"
        self.reported.add_moves("transition", rate, states.moves, states.names, meaning)
        return TransitionTable.of_rows(
            rate.rate.predictor, rate.profile, rate.rows, states.moves, states.size
        )

    def _reporting(self) -> ChanceTable:
        if self.histories.recoveries is None:
            return ChanceTable.zero(*self._shape)
        searched = self.histories.searched_for_dead
        layout = self._by_interval(variants=self.states.state_columns(), at_risk=self._is_marked & searched)
        rate = self._builder.add("reporting", layout, start=_RARE)
        self._report("reporting", rate, "interval", "the chance that a dead animal is found and reported")
        return ChanceTable.of(rate, searched | ~self._is_marked)

    def _by_interval(self, **layout: Any) -> Layout:
        axis = self.histories.schedule.axis
        return Layout(axis.intervals(), np.arange(len(axis) - 1), **layout)

    def _report(self, name: str, rate: RateRows, time_axis: str, meaning: str) -> None:
        self._rates[name] = rate
        self.reported.add(name, rate, time_axis, meaning)

    @property
    def _has_recoveries_alone(self) -> bool:
        histories = self.histories
        is_asked_for = "recapture" in self.study.config.formulas
        return histories.recoveries is not None and not is_asked_for and histories.seen.sum(axis=1).max() == 1

    @cached_property
    def informative(self) -> Mask:
        return np.bincount(self._recaptures.releases.record, minlength=len(self.histories)) > 0

    def symmetries(self, values: Vector) -> list[Symmetry]:
        rounds = self.states.rounds(self._rates["transition"]) if "transition" in self._rates else ()
        return [*rounds, *super().symmetries(values)]

    def quantity_of(self, rate: str) -> str:
        return self.states.quantity_of(rate)

    def sample_size(self) -> float:
        """The releases, as in MARK."""
        return float(self._recaptures.releases.animals.sum())

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        return Simulation(
            self._recaptures.draw_encounters(values, rng).tables(self.histories, self._rates.values()), {}
        )

    def describe(self) -> list[str]:
        histories, states, facts = self.histories, self.states, super().describe()
        if states.names:
            captures = histories.frequency @ np.column_stack(
                [(histories.seen_in & (histories.state_in == k)).sum(axis=1) for k in range(states.size)]
            )
            counted = zip(states.names, captures, states.is_observable)
            facts.append(
                "Captures in each state: "
                + listed(
                    f"{name} ({n:,.0f})" if seen else f"{name} (unobservable)" for name, n, seen in counted
                )
            )
        if histories.recoveries is not None:
            found = histories.frequency @ (histories.recovered >= 0)
            alone = ". None was recaptured, so recapture is 0" if self._has_recoveries_alone else ""
            facts.append(f"{found:,.0f} animals were found dead, by {histories.schedule.periods[-1]}{alone}")
        facts.append("Survival reads the covariates of an interval's first period, and recapture its own")
        return facts

    def notes(self) -> list[str]:
        notes: list[str] = []
        if self.histories.recoveries is None:
            notes.append(APPARENT_SURVIVAL)
        elif not self._has_recoveries_alone and not self.states.unobservable:
            text = (
                "No animal is taken to leave the study area for good. If some do, and can still be found "
                "dead, add an unobservable state for them."
            )
            notes.append(Finding("no_permanent_emigration", text))
        return notes
