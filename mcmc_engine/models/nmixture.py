"""The closed N-mixture model (Royle 2004): N_i ~ Poisson(λ_i), and y_ij ~ Binomial(N_i, p_ij).

N is summed out while the parameters move, and then drawn exactly. With a `period` column, each site
has a new N in each period.
"""

from typing import ClassVar, Literal

from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.models.recipe import Recipe
from mcmc_engine.parts.closed_abundance import ClosedAbundance
from mcmc_engine.parts.detection import RepeatedCounts
from mcmc_engine.parts.mixtures import MIXTURE_SPELLINGS
from mcmc_engine.surveys.counts import COVARIATE_TABLES, Surveys
from mcmc_engine.surveys.periods_table import PERIODS_TABLE, surveyed_periods


class NMixtureOptions(Section):
    mixture: Literal["poisson", "negative_binomial", "zero_inflated_poisson"] = "poisson"


class NMixture(Recipe):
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
        protocol = RepeatedCounts(Surveys(study, surveyed_periods(study)))
        self.combine(ClosedAbundance(self.parameters, protocol, self.options.mixture))
