"""Rates that depend on abundance, N: a predictor gains density_coef × (N / reference − 1)."""

from collections.abc import Mapping

import numpy as np

from mcmc_engine.errors import listed
from mcmc_engine.inputs.study import Study
from mcmc_engine.models.integrated.counts import Counts
from mcmc_engine.models.integrated.rates import YearlyRate
from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.life_cycle.structure import LifeCycle

_KEY = "options.density_dependence"
_AGES_OF_SURVIVAL = {"juvenile_survival": slice(1), "adult_survival": slice(1, None)}


def add_density_dependence(
    parameters: Parameters,
    rates: Mapping[str, YearlyRate],
    cycle: LifeCycle,
    counts: Counts,
    first_year: int,
    reference: float,
) -> None:
    """Declare the slopes, and give each row that has one its slot."""
    study, options = parameters.study, parameters.study.config.options
    if not options.density_dependent:
        return
    slopes = parameters.add(
        "density_coef",
        "normal(0, 1)",
        labels=options.density_dependent,
        dimension="density_term",
        start=0.0,
        description=f"the change in a rate's predictor for {reference:.4g} more {options.animals}",
    )
    for slot, name in enumerate(options.density_dependent, slopes.span.start):
        rate = "survival" if name in _AGES_OF_SURVIVAL else name
        _require_density_can_act(study, rate, cycle, counts)
        yearly = rates[rate]
        rows = yearly.index[:, _AGES_OF_SURVIVAL.get(name, slice(None))]
        rows = rows[rows >= 0]
        yearly.slope[rows] = slot
        outside = np.setdiff1d(first_year + yearly.interval[rows], counts.years)
        if outside.size:
            message = (
                f"{name} needs the population of {listed(outside)}, which {counts.table.source} does not "
                "span. Add those years to it, with empty counts."
            )
            raise study.error(_KEY, message)


def _require_density_can_act(study: Study, rate: str, cycle: LifeCycle, counts: Counts) -> None:
    if rate not in {pick.rate for pick in cycle.picks}:
        raise study.error(_KEY, f"no flow of the life cycle reads {rate}. Remove it.")
    if rate in {pick.rate for pick in cycle.share_picks}:
        raise study.error(_KEY, f"{rate} is in a series' share, which cannot depend on density. Remove it.")
    if not counts.are_of_abundance and study.config.options.density_reference is None:
        message = "no series counts just the stages of abundance. Give its usual size as density_reference."
        raise study.error(_KEY, message)
