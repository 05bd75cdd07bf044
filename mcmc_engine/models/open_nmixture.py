"""The open N-mixture model (Dail and Madsen 2011): each site's N moves by survival and recruitment.

N is summed out while the parameters move, and then drawn exactly, with its survivors and recruits.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.hmm.dynamics import open_nmixture as kernels
from mcmc_engine.kernels.hmm.open_counts import cells
from mcmc_engine.kernels.hmm.open_counts.binding import SeriesData
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.models.community.options import SPECIES_TABLE, CommunityOptions
from mcmc_engine.models.open_dynamics import survival_and_recruits
from mcmc_engine.models.open_prediction import OpenPrediction
from mcmc_engine.models.open_sites import Forecast, OpenSites
from mcmc_engine.parts.count_series import CountSeries
from mcmc_engine.parts.detection import has_repeat_counts
from mcmc_engine.parts.mixtures import MIXTURE_SPELLINGS, Mixture
from mcmc_engine.parts.predicted_abundance import poisson, thinned
from mcmc_engine.parts.protocols.fieldwork import PROTOCOL_FORMULAS, Fieldwork, ProtocolOptions
from mcmc_engine.parts.protocols.prediction import under_protocol
from mcmc_engine.parts.results import Replicate, Series, Simulation, Units
from mcmc_engine.parts.totals import typical_log_abundance
from mcmc_engine.surveys.counts import COVARIATE_TABLES
from mcmc_engine.surveys.periods_table import PERIODS_TABLE
from mcmc_engine.variables import Draws

_RATES = {
    "constant": ("survival", "recruitment"),
    "autoregressive": ("survival", "recruitment", "immigration"),
    "no_trend": ("survival",),
    "trend": ("growth", "immigration"),
    "ricker": ("growth", "capacity", "immigration"),
    "gompertz": ("growth", "capacity", "immigration"),
}
_INITIAL = {
    "poisson": cells.POISSON,
    "negative_binomial": cells.NEGATIVE_BINOMIAL,
    "zero_inflated_poisson": cells.ZERO_INFLATED,
}
_MOST_ANIMALS = 1e12  # recruits to a site in one step, so that an exploding simulation stays countable


class OpenOptions(CommunityOptions):
    dynamics: Literal["constant", "autoregressive", "no_trend", "trend", "ricker", "gompertz"] = "constant"
    mixture: Literal["poisson", "negative_binomial", "zero_inflated_poisson"] = "poisson"
    forecast: Forecast = 0


class OpenNMixture(OpenSites):
    name = "open_nmixture"
    title = "an open N-mixture model to the counts"
    citation = (
        "Dail, D. and Madsen, L. (2011). Models for estimating abundance from repeated counts of an open "
        "metapopulation. Biometrics 67, 577–587."
    )
    tables: ClassVar = {
        "counts": TableSpec(("site", "period", "count"), ("visit",)),
        **COVARIATE_TABLES,
        **PERIODS_TABLE,
        **SPECIES_TABLE,
    }
    formulas: ClassVar = {
        **dict.fromkeys(("abundance", "survival", "recruitment", "growth", "capacity"), "~ 1"),
        "immigration": None,
        **PROTOCOL_FORMULAS,
    }
    Options = OpenOptions
    spellings: ClassVar = {
        "mixture": MIXTURE_SPELLINGS,
        "dynamics": {"autoreg": "autoregressive", "notrend": "no_trend"},
    }

    @classmethod
    def tables_for(cls, options: ProtocolOptions) -> dict[str, TableSpec]:
        return options.tables(cls.tables)

    def __init__(self, study: Study) -> None:
        fieldwork = Fieldwork(study)
        super().__init__(study, [fieldwork.study.tables["counts"]], fieldwork.study)
        self.dynamics = dynamics = self.options.dynamics
        self.step_rates = [name for name in _RATES[dynamics] if study.formula(name) or name != "immigration"]
        if "immigration" in self.step_rates or dynamics in ("autoregressive", "ricker", "gompertz"):
            self.periods.require_unit_steps(
                "Immigration" if dynamics == "trend" else f'The dynamics "{dynamics}"'
            )
            self.gaps = np.ones(self.steps.size)
        self.protocol = fieldwork.protocol(self.surveys, self.present)
        self._add_rates()
        self.mixture = Mixture(self.options.mixture, self.parameters)
        form, initial = kernels.FORMS[kernels.DYNAMICS.index(dynamics)], _INITIAL[self.options.mixture]
        self.series = CountSeries(self.present, self.unit_of, self.counts, form, initial)
        self.declare(
            {"total_abundance": "animals at all sites, visited or not"},
            {"abundance": "animals at each site"},
            with_steps="survival" in self.step_rates,
        )
        self.variables += self.protocol.summarise(self.variables)
        self.observed = self.protocol.observed

    def _add_rates(self) -> None:
        add, typical = self.parameters.add_rate, typical_log_abundance(self.counts)
        add("abundance", self.surveys.unit_frame(self.starts), "log", start=typical)
        has_capacity, per_head = "capacity" in self.step_rates, self.dynamics != "constant"
        # Each rate's start, and its intercept's prior where the link's usual one would let N explode.
        settings: dict[str, tuple[float, str | None]] = {
            "survival": (0.0, None),
            "recruitment": (-0.8, "normal(-1, 1.5)") if per_head else (typical - 0.7, None),
            "growth": (-1.5, "normal(-1.5, 1)") if has_capacity else (0.0, "normal(0, 1)"),
            "capacity": (typical, None),
            "immigration": (typical - 2.5, None),
        }
        for name in self.step_rates:
            start, prior = settings[name]
            link: Literal["log", "logit"] = "logit" if name == "survival" else "log"
            frame = self.surveys.unit_frame(self.steps)
            frame.forecast = self.step_period >= self.periods.surveyed - 1
            add(name, frame, link, start=start, intercept_prior=prior)
        self.protocol.declare(self.parameters)

    def describe(self) -> list[str]:
        return [
            *super().describe(),
            *self.protocol.describe(),
            "abundance reads the covariates of a site's first period, and detection those of the visit",
            f"{' and '.join(self.step_rates)}: a step reads the covariates of the period that it leaves",
        ]

    def notes(self) -> list[str]:
        return self.protocol.notes()

    def _bind(self, values: Vector, series: SeriesData) -> tuple[Density, Recorder]:
        rates, gain = self.parameters.rates, "growth" if "growth" in self.step_rates else "recruitment"
        abundance, survival, gains, capacity, immigration = (
            rates[name].predictor if name in rates else Span(0, 0)
            for name in ("abundance", "survival", gain, "capacity", "immigration")
        )
        data = kernels.OpenData(
            series,
            values,
            kernels.DYNAMICS.index(self.dynamics),
            abundance,
            survival,
            gains,
            capacity,
            immigration,
            self.protocol.logit,
            self.mixture.shape,
            self.series.first_cell,
            self.series.cell.flat[self.steps + 1],
            self.step_site,
            self.gaps if (self.gaps != 1).any() else np.zeros(0),
            self.ceiling,
            np.zeros((3, self.steps.size)),
        )
        likelihood, states = Density(kernels.log_likelihood, data), Recorder(kernels.draw_abundance, data)
        return self.protocol.in_front_of(likelihood, states, values)

    def _project(self, values: Vector, rng: Generator | None) -> tuple[Matrix, Matrix]:
        """N and its survivors, (sites, periods): random, or with each step at its mean."""
        natural = {
            name: rate.inverse_link(rate.of(values))
            for name, rate in self.parameters.rates.items()
            if name in ("abundance", *self.step_rates)
        }
        initial = natural.pop("abundance")
        animals, survivors = np.zeros((2, *self.present.shape))
        first = self.mixture.draw(initial, values, rng) if rng else self.mixture.mean(initial, values)
        animals.flat[self.starts] = first
        for t in range(1, animals.shape[1]):
            steps = np.flatnonzero(self.step_period == t - 1)
            sites, rates = self.step_site[steps], {name: rate[steps] for name, rate in natural.items()}
            before, gaps = animals[sites, t - 1], self.gaps[steps]
            survival, recruits = survival_and_recruits(self.dynamics, before, initial[sites], rates, gaps)
            survivors[sites, t] = thinned(before, survival, rng)
            animals[sites, t] = survivors[sites, t] + poisson(np.minimum(recruits, _MOST_ANIMALS), rng)
        return animals, survivors

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        animals, survivors = self._project(values, rng)
        survey = self.protocol.simulate(animals.ravel().astype(np.int64), values, rng)
        truth = {"abundance": animals, "total_abundance": animals.sum(axis=0)}
        if "survival" in self.step_rates:
            truth |= {"survivors": survivors[:, 1:], "recruits": (animals - survivors)[:, 1:]}
        return Simulation(survey.tables, truth | survey.truth)

    def units(self) -> Units:
        counted = np.unique(self.surveys.site[self.surveys.made])
        sites = [self.surveys.sites[site] for site in counted]
        return Units("site", [f'site "{site}"' for site in sites], sites=sites)

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        site, rest = self.surveys.site[self.surveys.made], self.protocol.log_likelihood_given_counts(values)
        return (self.site_terms(values) + np.bincount(site, rest, len(self.present)))[np.unique(site)]

    def unit_of_repeat_visits(self) -> Integers | None:
        if not has_repeat_counts(self.protocol):
            return None
        return np.unique(self.surveys.site[self.surveys.made], return_inverse=True)[1]

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        """New animals as well as new detections, since counts given the fitted N can hardly misfit."""
        expected = self._project(values, None)[0].flat[self.unit_of] * self.protocol.chances(values)
        animals = self._project(values, rng)[0].ravel().astype(np.int64)
        counts = self.protocol.draw_counts(animals, values, rng)
        return self.count_checks(expected, counts) + self.protocol.checks(values, rng)

    def warnings(self, trace: Draws) -> list[str]:
        found = super().warnings(trace)
        if not self.protocol.tells_detection:
            rate = self.protocol.needs_repeats
            text = (
                f"No site was counted twice in a period, so {rate} is told from abundance only by the "
                f"dynamics that you assumed. Repeat some visits, or give {rate}_coef a prior from "
                "another study."
            )
            found.append(Finding("no_repeat_visits", text))
        return found

    def predicted_abundance(self) -> OpenPrediction:
        rates = [self.parameters.rates[name] for name in ("abundance", *self.step_rates)]
        gaps = np.ones(len(self.periods.labels) - 1)
        gaps[self.step_period] = self.gaps
        surveyed = self.surveys.site[self.surveys.made]
        rule = OpenPrediction(
            rates, {"period": self.periods.labels}, surveyed, self.mixture, self.dynamics, gaps
        )
        return under_protocol(rule, self.protocol, self.parameters)

    def pictures(self, trace: Draws) -> list[Any]:
        points, name = self.largest_counts(), "sum of each site's largest count"
        series = Series("Total abundance", "total_abundance", points, name, self.periods.forecast_from)
        return [series, *self.protocol.pictures(trace)]
