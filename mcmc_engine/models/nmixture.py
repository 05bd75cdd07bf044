"""The closed N-mixture model (Royle 2004): N_i ~ Poisson(λ_i), and y_ij ~ Binomial(N_i, p_ij).

N is summed out while the parameters move, and then drawn exactly. With a `period` column, each site
has a new N in each period. Under a protocol, p is the chance of being recorded at all.
"""

from typing import Annotated, ClassVar, Literal

import numpy as np
from msgspec import Meta

from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.kernels.compiler.jit import Integers
from mcmc_engine.models.community.options import SPECIES_TABLE, CommunityOptions
from mcmc_engine.models.recipe import Recipe
from mcmc_engine.parts.closed_abundance import ClosedAbundance
from mcmc_engine.parts.detection import has_repeat_counts
from mcmc_engine.parts.index import as_index
from mcmc_engine.parts.mixtures import MIXTURE_SPELLINGS
from mcmc_engine.parts.protocols.fieldwork import PROTOCOL_FORMULAS, Fieldwork
from mcmc_engine.surveys.counts import COVARIATE_TABLES, Surveys
from mcmc_engine.surveys.periods_table import PERIODS_TABLE, surveyed_periods

_INDEX = "Fix detection at 1, so that single counts give an index of abundance."


class NMixtureOptions(CommunityOptions):
    mixture: Literal["poisson", "negative_binomial", "zero_inflated_poisson"] = "poisson"
    index: Annotated[bool, Meta(description=_INDEX)] | None = None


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
        **SPECIES_TABLE,
    }
    formulas: ClassVar = {"abundance": "~ 1", **PROTOCOL_FORMULAS}
    Options = NMixtureOptions
    spellings: ClassVar = {"mixture": MIXTURE_SPELLINGS}

    @classmethod
    def tables_for(cls, options: NMixtureOptions) -> dict[str, TableSpec]:
        if options.index:
            return options.tables(cls.tables | {"counts": TableSpec(("site", "count"), ("period", "visit"))})
        return options.tables(cls.tables)

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        fieldwork = Fieldwork(study)
        self.protocol = fieldwork.protocol(Surveys(fieldwork.study, surveyed_periods(fieldwork.study)))
        self.combine(ClosedAbundance(self.parameters, self.protocol, self.options.mixture))
        if self.options.index:
            self.title = "a log-linear model to the counts, as an index of abundance"  # type: ignore[misc]
            self.variables = [as_index(variable) for variable in self.variables]

    def unit_of_repeat_visits(self) -> Integers | None:
        if not has_repeat_counts(self.protocol):
            return None
        return np.unique(self.protocol.unit_of, return_inverse=True)[1]
