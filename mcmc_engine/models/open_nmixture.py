"""The open N-mixture model (Dail and Madsen 2011): each site's N moves by survival and recruitment.

N is summed out while the parameters move, and then drawn exactly, with its survivors and recruits.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np

from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.kernels.count_models import open_nmixture as kernels
from mcmc_engine.kernels.counts import cells
from mcmc_engine.kernels.counts.binding import Chains
from mcmc_engine.kernels.handles import Density, Recorder
from mcmc_engine.kernels.jit import Generator, Matrix, Vector
from mcmc_engine.kernels.posterior import Span
from mcmc_engine.models.base import Replicate, Series, Simulation, Units
from mcmc_engine.models.counts.chains import CountChains
from mcmc_engine.models.counts.population import Forecast, OpenSites
from mcmc_engine.models.dating import PERIODS_TABLE
from mcmc_engine.models.mixtures import MIXTURE_SPELLINGS, Mixture
from mcmc_engine.models.surveys import COVARIATE_TABLES
from mcmc_engine.variables import Observed

if TYPE_CHECKING:
    from mcmc_engine.trace import Trace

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
_MOST_ANIMALS = 1e12


class OpenOptions(Section):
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
    }
    formulas: ClassVar = {
        **dict.fromkeys(("abundance", "survival", "recruitment", "growth", "capacity"), "~ 1"),
        "immigration": None,
        "detection": "~ 1",
    }
    Options = OpenOptions
    spellings: ClassVar = {
        "mixture": MIXTURE_SPELLINGS,
        "dynamics": {"autoreg": "autoregressive", "notrend": "no_trend"},
    }

    def __init__(self, study: Study) -> None:
        super().__init__(study, [study.tables["counts"]])
        self.dynamics = dynamics = self.options.dynamics
        self.step_rates = [name for name in _RATES[dynamics] if study.formula(name) or name != "immigration"]
        if "immigration" in self.step_rates or dynamics in ("autoregressive", "ricker", "gompertz"):
            self.periods.require_unit_steps(
                "Immigration" if dynamics == "trend" else f'The dynamics "{dynamics}"'
            )
            self.gaps = np.ones(self.steps.size)
        self._add_rates()
        self.mixture = Mixture(self.options.mixture, self.parameters)
        form, initial = kernels.FORMS[kernels.DYNAMICS.index(dynamics)], _INITIAL[self.options.mixture]
        self.chains = CountChains(self.present, self.unit_of, self.counts, form, initial)
        self.declare(
            {"total_abundance": "animals at all sites, visited or not"},
            {"abundance": "animals at each site"},
            with_steps="survival" in self.step_rates,
        )
        self.observed = [Observed("count", "survey", self.counts)]

    def _add_rates(self) -> None:
        add, typical = self.parameters.add_rate, np.log(2 * self.counts.mean() + 0.1)
        add("abundance", self.surveys.unit_frame(self.starts), "log", start=typical)
        crowded, per_head = "capacity" in self.step_rates, self.dynamics != "constant"
        # Each rate's start, and its intercept's prior where the link's usual one would let N explode.
        settings: dict[str, tuple[float, str | None]] = {
            "survival": (0.0, None),
            "recruitment": (-0.8, "normal(-1, 1.5)") if per_head else (typical - 0.7, None),
            "growth": (-1.5, "normal(-1.5, 1)") if crowded else (0.0, "normal(0, 1)"),
            "capacity": (typical, None),
            "immigration": (typical - 2.5, None),
        }
        for name in self.step_rates:
            start, prior = settings[name]
            link: Literal["log", "logit"] = "logit" if name == "survival" else "log"
            add(name, self.surveys.unit_frame(self.steps), link, start=start, intercept_prior=prior)
        add("detection", self.surveys.visit_frame(), "logit")

    def describe(self) -> list[str]:
        return [
            *super().describe(),
            "abundance reads the covariates of a site's first period, and detection those of the visit",
            f"{' and '.join(self.step_rates)}: a step reads the covariates of the period that it leaves",
        ]

    def _bind(self, values: Vector, chains: Chains) -> tuple[Density, Recorder]:
        rates, gain = self.parameters.rates, "growth" if "growth" in self.step_rates else "recruitment"
        abundance, survival, gains, capacity, immigration, detection = (
            rates[name].predictor if name in rates else Span(0, 0)
            for name in ("abundance", "survival", gain, "capacity", "immigration", "detection")
        )
        data = kernels.OpenData(
            chains,
            values,
            kernels.DYNAMICS.index(self.dynamics),
            abundance,
            survival,
            gains,
            capacity,
            immigration,
            detection,
            max(self.mixture.dispersion, self.mixture.zero_inflation),
            self.chains.first_cell,
            self.chains.cell.flat[self.steps + 1],
            self.step_site,
            self.gaps if (self.gaps != 1).any() else np.zeros(0),
            self.ceiling,
            np.zeros((2, self.steps.size)),
        )
        return Density(kernels.log_likelihood, data), Recorder(kernels.draw_abundance, data)

    def _natural(self, name: str, values: Vector) -> Vector:
        rate = self.parameters.rates[name]
        return rate.inverse_link(rate.of(values))

    def _dynamics(self, values: Vector) -> tuple[Matrix, Callable[[int, Vector], Vector]]:
        """Survival into each site and period, and the mean recruits into a period, given the N before."""
        rates = {name: self._natural(name, values) for name in self.step_rates}
        stay, gain = rates.get("survival", 0.0), rates.get("recruitment", rates.get("growth", 0.0))
        survival, inflow = stay**self.gaps, rates.get("immigration", 0.0)
        if self.dynamics == "constant":
            multiple = np.divide(1 - survival, 1 - stay, out=self.gaps.copy(), where=stay < 1)
            inflow, gain = gain * multiple, 0.0
        if self.dynamics == "no_trend":
            inflow = (1 - survival) * self._natural("abundance", values)[self.step_site]
        inflows, gains, capacities = map(self.by_step, (inflow, gain**self.gaps, rates.get("capacity", 1.0)))
        scale = np.log1p if self.dynamics == "gompertz" else np.positive

        def recruits(t: int, before: Vector) -> Vector:
            per_head = gains[:, t]
            if "capacity" in rates:
                room = 1 - scale(before) / np.maximum(scale(capacities[:, t]), 1e-300)
                per_head = np.exp(np.minimum(per_head * room, 100)) * self.present[:, t]
            return np.minimum(inflows[:, t] + per_head * before, _MOST_ANIMALS)

        return self.by_step(survival), recruits

    def _project(self, values: Vector, rng: Generator | None) -> tuple[Matrix, Matrix]:
        """N and its survivors: random, or with each step at its mean."""
        (survival, recruits), rate = self._dynamics(values), self._natural("abundance", values)
        animals, survivors = np.zeros((2, *self.present.shape))
        animals.flat[self.starts] = (
            self.mixture.draw(rate, values, rng) if rng else self.mixture.mean(rate, values)
        )
        for t in range(1, animals.shape[1]):
            before, stay = animals[:, t - 1], survival[:, t]
            survivors[:, t] = rng.binomial(before.astype(np.int64), stay) if rng else before * stay
            animals[:, t] += survivors[:, t] + (
                rng.poisson(recruits(t, before)) if rng else recruits(t, before)
            )
        return animals, survivors

    def _count(self, animals: Matrix, values: Vector, rng: Generator) -> Vector:
        detection = self._natural("detection", values)[: self.counts.size]
        return rng.binomial(animals.flat[self.unit_of].astype(np.int64), detection).astype(float)

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        (animals, survivors), counts = self._project(values, rng), self.surveys.counts.copy()
        counts[self.surveys.made] = self._count(animals, values, rng)
        truth = {"abundance": animals, "total_abundance": animals.sum(axis=0)}
        if "survival" in self.step_rates:
            truth |= {"survivors": survivors[:, 1:], "recruits": (animals - survivors)[:, 1:]}
        return Simulation({"counts": self.surveys.table.to_frame(count=counts)}, truth)

    def units(self) -> Units:
        counted = np.unique(self.surveys.site[self.surveys.made])
        return Units("site", [f'site "{self.surveys.sites[site]}"' for site in counted])

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        return self.site_terms(values)[np.unique(self.surveys.site[self.surveys.made])]

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        """New animals as well as new detections, since counts given the fitted N can hardly misfit."""
        detection = self._natural("detection", values)[: self.counts.size]
        expected = self._project(values, None)[0].flat[self.unit_of] * detection
        return self.count_checks(expected, self._count(self._project(values, rng)[0], values, rng))

    def warnings(self, trace: "Trace") -> list[str]:
        single = (
            "No site was counted twice in a period, so detection is told from abundance only by the dynamics "
            "that you assumed. Repeat some visits, or give detection_coef a prior from another study."
        )
        return super().warnings(trace) + [single] * bool(np.bincount(self.unit_of).max() == 1)

    def pictures(self, trace: "Trace") -> list[Any]:
        points, name = self.largest_counts(), "sum of each site's largest count"
        return [Series("Total abundance", "total_abundance", points, name, self.periods.forecast_from)]
