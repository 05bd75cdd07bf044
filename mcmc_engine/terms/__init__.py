"""The structured pieces of a predictor. Each is written once, and serves every rate of every model."""

from collections.abc import Sequence

from mcmc_engine.inputs.design import Design
from mcmc_engine.terms.base import Term
from mcmc_engine.terms.independent import IndependentTerm


def terms_of(design: Design, integrated: Sequence[str] = ()) -> list[Term]:
    """A formula's terms, not yet declared. The model itself sums out the effects named in `integrated`."""
    if not design.random:
        return []
    return [IndependentTerm(design, integrated)]
