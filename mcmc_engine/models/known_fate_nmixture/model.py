"""The known-fate N-mixture model (Schmidt et al. 2015): marked animals share survival with counted ones.

N counts a group's unmarked animals, before those newly marked are taken from them. It is summed out while
the parameters move. Then N, its survivors and recruits, and the marked animals alive are drawn exactly.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import msgspec
import numpy as np

from mcmc_engine.errors import Finding, listed
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.reading import require_columns
from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Mask, Table, TableSpec
from mcmc_engine.inputs.unused_options import note_unused
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.kernels.hmm.dynamics import known_fate as kernels
from mcmc_engine.kernels.hmm.open_counts import cells
from mcmc_engine.kernels.hmm.open_counts.binding import SeriesData
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.models.known_fate_nmixture.fates import COLUMNS, Fates, from_ldld
from mcmc_engine.models.known_fate_nmixture.marks import Marks
from mcmc_engine.models.known_fate_nmixture.simulation import Simulator
from mcmc_engine.models.open_prediction import GroupPrediction, shared_by_all
from mcmc_engine.models.open_sites import Forecast, OpenSites
from mcmc_engine.parts.count_series import CountSeries
from mcmc_engine.parts.holdouts import Holdout
from mcmc_engine.parts.results import Replicate, Series, Simulation, Units
from mcmc_engine.parts.totals import typical_log_abundance
from mcmc_engine.surveys.counts import COVARIATE_TABLES
from mcmc_engine.surveys.mark_file import is_inp, read_inp
from mcmc_engine.surveys.periods_table import PERIODS_TABLE
from mcmc_engine.variables import Draws, Observed

_CERTAIN = 80.0  # the logit that stands for a detection of 1


class KnownFateOptions(Section):
    initial: Literal["scale", "poisson"] | None = None  # poisson if there is an abundance formula
    forecast: Forecast = 0
    groups: list[str | int] | None = None  # the sites of a MARK file's frequency columns
    covariates: list[str] | None = None  # and the names of the columns after them


class KnownFateNMixture(OpenSites):
    name = "known_fate_nmixture"
    title = "an open N-mixture model to the group counts, jointly with the known fates of the marked animals"
    citation = (
        "Schmidt, J. H., Johnson, D. S., Lindberg, M. S. and Adams, L. G. (2015). Estimating demographic "
        "parameters using a combination of known-fate and open N-mixture models. Ecology 96, 2583–2589."
    )
    tables: ClassVar = {
        "counts": TableSpec(
            ("site", "period", "count", "newly_marked"),
            ("visit", "fixed_detection", "fixed_recruitment", "fixed_survival"),
        ),
        "fates": TableSpec((), (*COLUMNS, "dispersed"), parsers={".inp": read_inp}),
        **COVARIATE_TABLES,
        **PERIODS_TABLE,
    }
    formulas: ClassVar = {
        **dict.fromkeys(("survival", "recruitment", "detection", "dispersal"), "~ 1"),
        **dict.fromkeys(("abundance", "marked_survival")),
    }
    Options = KnownFateOptions

    def __init__(self, study: Study) -> None:
        table = study.tables["fates"]
        long = [] if is_inp(table) else [require_columns(table, "fates", COLUMNS)]
        super().__init__(study, [study.tables["counts"], *long])
        if self.options.initial is None:
            initial_form = "poisson" if study.formula("abundance") else "scale"
            self.options = msgspec.structs.replace(self.options, initial=initial_form)
        self.marks, self.fates = Marks(self), Fates(self._long(table), self)
        self.fixed_survival = self.marks.survival.flat[self.steps]
        self.fixed_recruitment = self.marks.recruitment.flat[self.steps + 1]
        self._check()
        self._add_rates()
        initial = cells.SCALE if self.options.initial == "scale" else cells.POISSON
        self.series = CountSeries(
            self.present, self.unit_of, self.counts, cells.STEADY, initial, self.marks.newly_marked
        )
        self.declare(
            {
                "total_with_marked": "animals in all groups, marked or not",
                "total_abundance": "animals in all groups, without those marked in earlier periods",
            },
            {
                "group_size": "animals in each group, marked or not",
                "abundance": "animals in each group, without those marked in earlier periods",
            },
            with_steps=True,
        )
        spans = self.fates.last_there - self.fates.entry
        self.observed = [
            Observed("count", "survey", self.counts),
            Observed("steps_survived", "marked_animal", spans),
            Observed("lost", "marked_animal", (self.fates.ending != kernels.CENSORED).astype(np.int8)),
        ]

    def _long(self, table: Table) -> Table:
        if not is_inp(table):
            note_unused(self.study, ["groups", "covariates"], "the fates do not come from a MARK file")
            return table
        surveyed = self.periods.labels[: self.periods.surveyed]
        return from_ldld(table, self.surveys.sites, surveyed, self.options.groups, self.options.covariates)

    def _check(self) -> None:
        fates = self.fates
        self.marks.refuse_impossible(fates.has_dispersal)
        fates.refuse_impossible(self.fixed_survival)
        if self.options.initial == "scale":
            self._check_that_counts_limit_sizes()
        self.excess = fates.by_unit(np.arange(fates.entry.size), fates.entry) - self.marks.newly_marked
        later = np.setdiff1d(np.flatnonzero(self.excess > 0), self.starts)
        for units, text in (
            (later, "more records begin than newly_marked says. The others are taken as marked before"),
            (
                np.flatnonzero(self.excess < 0),
                "fewer records begin than newly_marked says. The others survive as if unmarked",
            ),
        ):
            if units.size:
                places = self.name_units(units)
                self.study.cautions.append(
                    Finding(
                        "fates_disagree_with_counts",
                        f"{fates.table.source}: at {places}, {text}. Check both tables.",
                    )
                )

    def _check_that_counts_limit_sizes(self) -> None:
        """The scale prior leaves it to the data."""
        if unbounded := self.marks.unbounded_sites():
            message = (
                f'no count bears on the first size of site {listed(unbounded)}, and "scale" sets no limit on '
                'it. Remove the site, or choose "poisson".'
            )
            raise self.study.error("options.initial", message)
        if (self.marks.detection > 0).any() or "detection_coef" in self.study.config.priors:
            return
        cure = (
            "Mark complete counts with a fixed_detection of 1, give detection_coef a prior from another "
            "study, or set options.initial to poisson."
        )
        if not self.counts.any():
            message = 'every count is zero, so "scale" would favour vast groups that are never seen.'
            raise self.study.error("options.initial", f"{message} {cure}")
        if np.bincount(self.unit_of).max() == 1:
            self.study.cautions.append(
                Finding(
                    "no_repeat_visits",
                    'No count is complete or repeated, and "scale" sets no limit on the size of a group, so '
                    f"large groups seldom seen fit well too. Expect wide intervals and a slow run. {cure}",
                )
            )

    def _step_frame(self, units: Integers, needed: Mask | None = None) -> Frame:
        """A row for each step, with the covariates of these units. A forecast's rows do not shape a term."""
        frame = self.surveys.unit_frame(units, needed)
        frame.forecast = self.step_period >= self.periods.surveyed - 1
        return frame

    def _add_rates(self) -> None:
        add, typical = self.parameters.add_rate, typical_log_abundance(self.counts)
        if self.options.initial == "poisson":
            add("abundance", self.surveys.unit_frame(self.starts), "log", start=typical)
        modelled = np.isnan(self.fixed_survival)
        add("survival", self._step_frame(self.steps, modelled), "logit", start=1.0)
        if self.study.formula("marked_survival"):
            add("marked_survival", self.fates.frame(modelled[self.fates.animals.step]), "logit")
        if self.fates.has_dispersal:
            add("dispersal", self._step_frame(self.steps), "logit", start=-2.0)
        add(
            "recruitment",
            self._step_frame(self.steps + 1, np.isnan(self.fixed_recruitment)),
            "log",
            start=typical - 1,
        )
        visits = self.surveys.visit_frame()
        visits.needed[: self.counts.size] = np.isnan(self.marks.detection)
        add("detection", visits, "logit")

    def describe(self) -> list[str]:
        leaving = " and ".join(
            name for name in self.parameters.rates if "survival" in name or name == "dispersal"
        )
        return [
            *super().describe(),
            self.fates.describe(),
            f"{leaving}: a step reads the covariates of the period that it leaves, as does fixed_survival",
            "recruitment reads the covariates of the period reached, and detection those of the count",
        ]

    def notes(self) -> list[str]:
        return [
            Finding(
                "excludes_marked_animals",
                "abundance, total_abundance and the counts leave out animals that were already marked. "
                "Report total_with_marked and group_size, which include them.",
            )
        ]

    def _bind(self, values: Vector, series: SeriesData) -> tuple[Density, Recorder]:
        rates, fates = self.parameters.rates, self.fates
        abundance, survival, recruitment, dispersal, marked_survival, detection = (
            rates[name].predictor if name in rates else Span(0, 0)
            for name in ("abundance", "survival", "recruitment", "dispersal", "marked_survival", "detection")
        )
        with np.errstate(divide="ignore"):
            logits = np.log(self.marks.detection / (1 - self.marks.detection)).clip(-_CERTAIN, _CERTAIN)
        known = fates.by_unit(fates.trial_animal[fates.stayed], fates.trial_period[fates.stayed] + 1)
        start = np.array(kernels.SCRATCH_START)[:, None]
        data = kernels.KnownFateData(
            series,
            values,
            abundance,
            survival,
            recruitment,
            dispersal,
            marked_survival,
            detection,
            self.series.first_cell,
            self.series.cell.flat[self.steps + 1],
            self.steps + 1,
            self.gaps,
            self.fixed_survival,
            self.fixed_recruitment,
            logits,
            fates.animals,
            known + np.maximum(self.excess, 0),
            np.maximum(-self.excess, 0).flat[self.steps],
            self.ceiling,
            start.repeat(self.steps.size, axis=1),
            start.repeat(fates.trial_animal.size, axis=1),
            np.zeros(fates.entry.size),
            np.zeros(self.present.shape),
        )
        return Density(kernels.log_likelihood, data), Recorder(kernels.draw_groups, data)

    def units(self) -> Units:
        sites = [f'site "{site}"' for site in self.surveys.sites]
        animals = [f'animal "{self.fates.names[animal]}"' for animal in self.fates.informative]
        return Units("group or marked animal", sites + animals)

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        return np.append(self.site_terms(values), self._evaluator[1].data.terms[self.fates.informative])

    def for_cross_validation(self) -> Holdout:
        """A group goes with its marked animals. A MARK file of fates has become a table with their sites."""
        sites, fates = self.surveys.sites, self.fates
        study = Study(self.study.config, self.study.tables | {"fates": fates.table})
        return Holdout(
            study, [*sites, *(sites[site] for site in fates.site[fates.informative])], self.pointwise
        )

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        return Simulator(self, values).study(rng)

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        return Simulator(self, values).checks(draw, rng)

    def predicted_abundance(self) -> GroupPrediction | str:
        rates, steps = self.parameters.rates, len(self.periods.labels) - 1
        if "abundance" not in rates:
            return (
                'with initial "scale" the model says nothing of how large a new group is. Give it an '
                "abundance formula, and fit again."
            )
        return GroupPrediction(
            [rates[name] for name in ("abundance", "survival", "recruitment", "dispersal") if name in rates],
            {"period": self.periods.labels},
            self.surveys.site[self.surveys.made],
            self.periods.gaps,
            shared_by_all(self.fixed_survival, self.step_period, steps),
            shared_by_all(self.fixed_recruitment, self.step_period, steps),
        )

    def pictures(self, trace: Draws) -> list[Any]:
        future, name = self.periods.forecast_from, "unmarked animals counted"
        return [
            Series("All animals, marked or not", "total_with_marked", forecast_from=future),
            Series("Animals not marked before", "total_abundance", self.largest_counts(), name, future),
        ]
