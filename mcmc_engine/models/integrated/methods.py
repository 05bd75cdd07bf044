"""Which method deals with the hidden population, and how each may fail.

The lattice sums the population out. It has one shape of cycle, and is fastest where parameters are few,
since they then need no gradient. The filters take any cycle, and their gradient is cheap.
"""

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.models.integrated.demography import Demography
from mcmc_engine.models.integrated.options import IntegratedOptions
from mcmc_engine.variables import Draws

_MANY_PARAMETERS = 40  # beyond which the sampler always follows gradients
_FEW_ANIMALS = 6.0  # a mean count under which one class is summed sooner than it is filtered
_RARE_SWAPS = 0.15  # of the draws
_SHARE_IN_SPIKES = 0.01


def fits_lattice(demography: Demography) -> bool:
    options, counts = demography.options, demography.counts
    return bool(counts and counts.is_plain and options.life_cycle is None and options.likelihood == "exact")


def prefers_lattice(demography: Demography) -> bool:
    options, counts, parameters = demography.options, demography.counts, demography.parameters
    if counts is None:
        return False
    if options.bin_width > 1:
        if not counts.is_plain:
            message = "this takes one series of counts, without standard errors. Remove it, or those."
            raise demography.study.error("options.bin_width", message)
        return True
    is_tiny = options.breeding_age == 1 and counts.main.mean < _FEW_ANIMALS
    needs_gradient = bool(parameters.terms) or len(parameters.free_entries()) > _MANY_PARAMETERS
    return fits_lattice(demography) and (is_tiny or not needs_gradient)


def describe_method(options: IntegratedOptions, is_filtered: bool) -> str:
    if options.likelihood == "kalman":
        return "Method: the Kalman filter, which is approximate."
    if is_filtered:
        return "Method: exact. A Kalman filter proposes, and a particle filter on whole animals corrects it."
    if options.bin_width > 1:
        return "Method: the population is summed out in bins, which is approximate."
    return "Method: exact. The population is summed out."


def filter_warnings(demography: Demography, trace: Draws, is_filtered: bool) -> list[str]:
    counts, found = demography.counts, []
    if counts is None or demography.options.likelihood == "kalman":
        return []
    estimated = [series for series in counts.series if series.estimates_sd]
    for entry, series in enumerate(estimated):
        sds = np.asarray(trace["observation_sd"]).reshape(-1, len(estimated))[:, entry]
        if np.ptp(sds) and (sds < series.finest_sd).mean() > _SHARE_IN_SPIKES:
            text = (
                "observation_sd reaches down to less than half an animal. Whole counts can then be matched "
                "exactly, which makes the likelihood soar and the chains stick. Give it a prior that stays "
                f'above {series.finest_sd:.2g}, or use "observation: poisson".'
            )
            found.append(Finding("observation_sd_collapses", text))
    if is_filtered and _contradicts_counts(demography, trace):
        text = (
            "Some draws have no animals where some were counted, because no path of the population that fits "
            "the counts was found. Do not use these estimates. Check that the life cycle can reach each "
            "counted stage in every year, and check any fixed priors."
        )
        found.append(Finding("counts_unreachable", text))
    if is_filtered and not found and (swapped := _share_swapped(demography, trace)) < _RARE_SWAPS:
        text = (
            f"In one chain only {swapped:.0%} of the draws are new: the Kalman filter that proposes them is "
            "far from the exact model. Either very few animals are counted, or the model misses the counts "
            "badly. Check it with gof, and raise sampling.thin."
        )
        found.append(Finding("few_exchanges", text))
    return list(found)


def _contradicts_counts(demography: Demography, trace: Draws) -> bool:
    """Until the exact chain is offered a possible path, it holds whatever it was offered last."""
    assert demography.counts is not None
    is_declared = demography.options.life_cycle is not None
    stored = np.asarray(trace["stage_abundance" if is_declared else "abundance"])
    for series in demography.counts.series:
        animals = stored[:, :, series.counted.stages].sum(axis=2) if is_declared else stored
        if series.family != "normal" and not animals[..., np.flatnonzero(series.values > 0)].all():
            return True
    return False


def _share_swapped(demography: Demography, trace: Draws) -> float:
    """In the chain that moved least."""
    free = demography.parameters.free_entries()
    if not free:
        return 1.0
    parameter, entry = free[0]
    draws = np.asarray(trace[parameter.name])
    draws = draws.reshape(*draws.shape[:2], -1)[:, :, entry]
    return float((np.diff(draws) != 0).mean(axis=1).min()) if draws.shape[1] > 1 else 1.0
