"""The closed N-mixture model (Royle 2004): N_i ~ Poisson(λ_i), and y_ij ~ Binomial(N_i, p_ij).

N is summed out while the parameters move, and then drawn exactly. With a `period` column, each site
has a new N in each period.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np

from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.kernels.handles import Density, Recorder
from mcmc_engine.kernels.jit import Generator, Vector
from mcmc_engine.kernels.nmixture import likelihood as nmixture
from mcmc_engine.kernels.nmixture import short_sums
from mcmc_engine.kernels.nmixture.long_sums import tabulate
from mcmc_engine.models.base import Kernels, Model, Replicate, Series, Simulation, Units
from mcmc_engine.models.dating import PERIODS_TABLE, surveyed_periods
from mcmc_engine.models.mixtures import MIXTURE_SPELLINGS, Mixture
from mcmc_engine.models.surveys import COVARIATE_TABLES, Surveys
from mcmc_engine.variables import Observed, Variable

if TYPE_CHECKING:
    from mcmc_engine.trace import Trace

_UNITS_STORED_WHOLE = 2000  # beyond this, each site's N is stored for a share of the draws
_MOST_THINNING = 20
_TABULATED = 2000  # terms per root of the visits, past which a table costs more than it saves


class NMixtureOptions(Section):
    mixture: Literal["poisson", "negative_binomial", "zero_inflated_poisson"] = "poisson"


class NMixture(Model):
    name = "nmixture"
    title = "a binomial N-mixture model to the repeated counts"
    citation = (
        "Royle, J. A. (2004). N-mixture models for estimating population size from spatially replicated "
        "counts. Biometrics 60, 108–115."
    )
    tables: ClassVar = {
        "counts": TableSpec(("site", "visit", "count"), ("period",)),
        **COVARIATE_TABLES,
        **PERIODS_TABLE,
    }
    formulas: ClassVar = {"abundance": "~ 1", "detection": "~ 1"}
    Options = NMixtureOptions
    spellings: ClassVar = {"mixture": MIXTURE_SPELLINGS}

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.surveys = surveys = Surveys(study, surveyed_periods(study))
        self.counts, self.unit_of = surveys.counts[surveys.made], surveys.unit[surveys.made]
        self.size = len(surveys.sites) * len(surveys.periods)
        self.largest = np.zeros(self.size)
        np.maximum.at(self.largest, self.unit_of, self.counts)
        typical = np.log(2 * self.counts.mean() + 0.1)
        self.abundance = self.parameters.add_rate("abundance", surveys.unit_frame(), "log", start=typical)
        self.detection = self.parameters.add_rate("detection", surveys.visit_frame(), "logit")
        self.mixture = Mixture(self.options.mixture, self.parameters)

        by_period: dict[str, Sequence[str]] = {"period": surveys.periods} if surveys.has_periods else {}
        self.field_stride = min(-(-self.size // _UNITS_STORED_WHOLE), _MOST_THINNING)
        self.variables = [
            Variable("total_abundance", by_period, "int64", "animals at all sites, visited or not"),
            Variable(
                "abundance",
                {"site": surveys.sites, **by_period},
                "int32" if self.counts.max() < 1e6 else "int64",
                "animals at each site",
                headline=False,
                group="posterior" if self.field_stride == 1 else "fields",
            ),
        ]
        if len(surveys.periods) > 1:
            steps = [f"{start}→{end}" for start, end in pairwise(surveys.periods)]
            meaning = "each total over the one before, taken as 1 animal if it was 0"
            self.variables.insert(1, Variable("growth_rate", {"interval": steps}, description=meaning))
        self.observed = [Observed("count", "survey", self.counts)]

    def describe(self) -> list[str]:
        return self.surveys.describe()

    @cached_property
    def _tabulated(self) -> tuple[nmixture.Sites, short_sums.ShortSums]:
        first_visit = np.searchsorted(self.unit_of, np.arange(self.size + 1))
        terms = (np.bincount(self.unit_of, self.counts, self.size) - self.largest + 1).astype(np.int64)
        terms[terms > _TABULATED * np.sqrt(np.diff(first_visit))] = 0
        is_short = (terms > 0) & (np.maximum(terms, self.largest) <= short_sums.MOST_TERMS)
        occupied = np.lexsort([-terms, ~is_short])
        occupied = occupied[self.largest[occupied] > 0]
        first_term = np.append(0, np.cumsum(terms[occupied]))
        log_terms, ratios = np.zeros((2, first_term[-1]))
        for unit, first, stop in zip(occupied, first_term, first_term[1:]):
            if stop > first:
                counts = self.counts[first_visit[unit] : first_visit[unit + 1]]
                tabulate(counts, log_terms[first:stop], ratios[first:stop])
        tables, short = (first_term, log_terms, ratios), occupied[is_short[occupied]]
        sites = nmixture.Sites(self.counts, self.unit_of, first_visit, self.largest, occupied, *tables)
        return sites, short_sums.arrange(self.largest[short], first_term[: short.size + 1], log_terms, ratios)

    def _data(self, values: Vector) -> nmixture.NMixtureData:
        sites, short = self._tabulated
        return nmixture.NMixtureData(
            sites,
            short_sums.with_scratch(short),
            values,
            self.abundance.predictor,
            self.detection.predictor,
            self.mixture.dispersion,
            self.mixture.zero_inflation,
            len(self.surveys.periods),
            probability=np.zeros(self.counts.size),
            log_missed=np.zeros(self.counts.size),
            log_unseen=np.zeros(self.size),
            exposed=np.zeros(self.size),
            odds=np.zeros(self.size),
            log_odds=np.zeros(self.size),
            site_terms=np.zeros(self.size),
            seen=np.zeros(self.size),
            present=np.ones(self.size),
            rising=np.zeros(2 * int(short.least.max(initial=0) + 1)),
        )

    def kernels(self, values: Vector) -> Kernels:
        data = self._data(values)
        return Kernels(Density(nmixture.log_likelihood, data), Recorder(nmixture.draw_abundance, data))

    def _detection(self, values: Vector) -> Vector:
        return self.detection.inverse_link(self.detection.of(values)[: self.counts.size])

    def warnings(self, trace: "Trace") -> list[str]:
        if np.bincount(self.unit_of).max() == 1:
            return [
                "No site was counted twice, so the data hardly separate abundance from detection. Repeat "
                "some visits, or give detection_coef a prior from another study."
            ]
        if not self.counts.any():
            return ["Every count is zero, so the estimates come from the priors. Read them as upper limits."]
        return []

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        abundance = self.mixture.draw(np.exp(self.abundance.of(values)), values, rng)
        counts = self.surveys.counts.copy()
        counts[self.surveys.made] = rng.binomial(abundance[self.unit_of], self._detection(values))
        abundance = abundance.reshape(self.variables[-1].shape)
        truth = {"abundance": abundance, "total_abundance": abundance.sum(axis=0)}
        return Simulation({"counts": self.surveys.table.to_frame(count=counts)}, truth)

    def units(self) -> Units:
        name = "site in a period" if self.surveys.has_periods else "site"
        return Units(name, self._unit_labels)

    @cached_property
    def _unit_labels(self) -> list[str]:
        return [self.surveys.name_unit(unit) for unit in np.unique(self.unit_of)]

    @cached_property
    def _visit_labels(self) -> list[str]:
        visits = self.surveys.table["visit"].cells()[self.surveys.made]
        return [f"{self.surveys.name_unit(unit)}, visit {visit}" for unit, visit in zip(self.unit_of, visits)]

    @cached_property
    def _likelihood(self) -> Density:
        return Density(nmixture.log_likelihood, self._data(np.zeros(0)))

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        self._likelihood(values)
        seen = np.bincount(
            self.unit_of, self.counts * self.detection.of(values)[: self.counts.size], self.size
        )
        return (self._likelihood.data.site_terms + seen)[np.unique(self.unit_of)]

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        """New animals as well as new detections, since counts given the fitted N can hardly misfit."""
        rate, detection = np.exp(self.abundance.of(values)), self._detection(values)
        counts = rng.binomial(self.mixture.draw(rate, values, rng)[self.unit_of], detection).astype(float)
        expected = self.mixture.mean(rate, values)[self.unit_of] * detection
        visited = np.unique(self.unit_of)
        totals = [
            np.bincount(self.unit_of, by_visit)[visited] for by_visit in (self.counts, expected, counts)
        ]
        return [
            Replicate("counts", self.counts, expected, counts, labels=self._visit_labels),
            Replicate("site totals", totals[0], totals[1], totals[2], labels=self._unit_labels),
        ]

    def pictures(self, trace: "Trace") -> list[Any]:
        if not self.surveys.has_periods:
            return []
        largest = self.largest.reshape(-1, len(self.surveys.periods)).sum(axis=0)
        points = list(zip(self.surveys.periods, largest))
        return [Series("Total abundance", "total_abundance", points, "sum of each site's largest count")]
