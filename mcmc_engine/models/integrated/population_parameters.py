"""The parameters that are no rates: the first year's stages, and the spread of counts and of broods."""

from mcmc_engine.inputs.priors import Prior
from mcmc_engine.kernels.numerics.distributions import BETA, GAMMA, LOGNORMAL
from mcmc_engine.models.integrated.counts import Counts, CountSeries
from mcmc_engine.parameter_table import Parameter
from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.life_cycle.arithmetic import evaluate
from mcmc_engine.parts.life_cycle.structure import LifeCycle

_UNCOUNTED_SHARE = 0.3  # a start for a stage that nobody counts, beside those that are counted


def add_initial(parameters: Parameters, cycle: LifeCycle, counts: Counts) -> Parameter:
    middling = dict.fromkeys(cycle.share_picks, 0.5)
    firsts = {
        series.name: series.rough_path()[0] / (evaluate(series.counted.share, middling) or 1.0)
        for series in counts.series
    }
    priors, starts, scales = [], [], []
    for stage in range(len(cycle.stages)):
        seeing = [series for series in counts.series if stage in series.counted.stages]
        nearest = min(seeing, key=lambda series: len(series.counted.stages), default=counts.main)
        first, together = firsts[nearest.name], len(nearest.counted.stages)
        if not seeing:
            # Nobody counts it, so its prior must know the scale, and not crowd against zero.
            priors.append(f"exponential({1 / first:.2g})")
        elif together > 1:
            # Only the sum is seen. On the log scale, a stage that may be empty makes a long bent ridge.
            priors.append(f"gamma(2, {2 / first:.2g})")
        else:
            priors.append("lognormal(4, 3)")
        starts.append(first / together if seeing else _UNCOUNTED_SHARE * first)
        scales.append(first)
    return parameters.add(
        "initial_rate",
        priors,
        labels=cycle.stages,
        dimension="initial_class",
        low=0,
        start=starts,
        scale=scales,
        description="the expected size of each class in the year of the first count",
    )


def add_noise(parameters: Parameters, counts: Counts) -> Parameter | None:
    """With an entry for each series that needs one, if the table has several."""
    series = [each for each in counts.series if each.estimates_sd]
    if not series:
        return None
    sizes = [0.25 * (each.mean if each.family == "normal" else 1) for each in series]
    meanings = {"a count" if each.family == "normal" else "the log of a count" for each in series}
    noise = parameters.add(
        "observation_sd",
        ["half_t(1, 100)" if each.family == "normal" else "half_normal(0.5)" for each in series],
        labels=[each.name for each in series] if len(counts.series) > 1 else None,
        dimension="series",
        low=0,
        start=sizes,
        scale=sizes,
        description=f"the standard deviation of {' or '.join(sorted(meanings))}",
    )
    noise.priors = list(map(_kept_proper, noise.priors, series))
    return noise


def _kept_proper(prior: Prior, series: CountSeries) -> Prior:
    """As the sd falls to 0, the likelihood of n whole counts grows as sd⁻ⁿ. Under most priors, no posterior
    would then exist.
    """
    if prior.low > 0 or prior.high <= series.finest_sd or prior.family == LOGNORMAL:
        return prior
    falls_faster = prior.family in (GAMMA, BETA) and prior.arguments[0] > series.made.sum()
    return prior if falls_faster else prior.within(series.finest_sd, prior.high)


def add_brood_spread(parameters: Parameters, family: str) -> Parameter | None:
    if family == "normal":
        meaning = "the standard deviation of the young in one brood"
        return parameters.add("brood_sd", "half_t(3, 2.5)", low=0, start=1.0, description=meaning)
    if family == "negative_binomial":
        meaning = "k, where the young in one brood have the variance productivity + productivity² / k"
        return parameters.add("brood_dispersion", "lognormal(1, 1.5)", low=0, start=3.0, description=meaning)
    return None
