"""A methods paragraph that can go into a paper."""

from collections import defaultdict
from typing import Any

from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.samplers.adaptation import METHODS

_SAMPLERS = {
    "independence": "independence Metropolis–Hastings",
    "random_walk": "adaptive random-walk Metropolis",
    "langevin": "Metropolis-adjusted Langevin steps",
    "hamiltonian": "Hamiltonian Monte Carlo",
    "nuts": "the No-U-Turn sampler",
}
_DIAGNOSTICS = (
    "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). Rank-normalization, "
    "folding, and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16, "
    "667–718."
)


def citations(trace: Posterior) -> list[str]:
    return [citation for citation in (trace.model.citation, _DIAGNOSTICS) if citation]


def paragraph(trace: Posterior) -> str:
    model, versions = trace.model, trace.file.versions
    rates = [
        f"{name} {rate.design.formula.text} ({rate.link} link)"
        for name, rate in model.parameters.rates.items()
    ]
    options = [
        f"{key} {_option(value)}"
        for key, value in trace.config["options"].items()
        if value not in (None, [], {})
    ]
    libraries = [f"{name} {version}" for name, version in versions.items() if name != "mcmc-engine"]
    sentences = [
        f"We fitted {model.title or f'the model {model.name}'}, in a Bayesian framework.",
        (f"The options were: {'; '.join(options)}." if options else ""),
        (f"The linear predictors were: {'; '.join(rates)}." if rates else ""),
        _priors(trace),
        _sampling(trace),
        _convergence(trace),
        "We report posterior medians and equal-tailed 95% credible intervals.",
        f"The software was mcmc-engine {versions['mcmc-engine']} ({', '.join(libraries)}).",
    ]
    return " ".join(filter(None, sentences))


def _option(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_entry(entry)}" for key, entry in value.items() if entry is not None)
    if isinstance(value, list):
        return ", ".join(map(str, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return str(value).replace("_", " ")


def _entry(value: Any) -> str:
    """What an option holds within it keeps its spelling."""
    if isinstance(value, dict):
        return f"({_option(value)})"
    return f"[{', '.join(map(_entry, value))}]" if isinstance(value, list) else str(value)


def _priors(trace: Posterior) -> str:
    stated = []
    for name, parameter in trace.model.parameters.all.items():
        entries = defaultdict(list)
        for label, prior in zip(next(iter(parameter.variable.dimensions.values()), [name]), parameter.priors):
            entries[prior.text].append(label)
        for text, labels in entries.items():
            which = f"[{', '.join(labels)}]" if len(entries) > 1 else ""
            stated.append(f"{name}{which} ~ {text}")
    text = f"The priors were: {'; '.join(stated)}." if stated else ""
    if "normal(" in text:
        text += " A normal's second argument is its standard deviation."
    return text + (" A centred prior holds at the mean of the covariates." if "centred(" in text else "")


def _sampling(trace: Posterior) -> str:
    run, sampling = trace.file, trace.config["sampling"]
    states = (run.state(chain) for chain in range(trace.chains))
    chosen = {
        METHODS[int(value.flat[0])]
        for state in states
        for key, value in state.items()
        if key.endswith("method")
    }
    moves = " and ".join(_SAMPLERS.get(method, method) for method in sorted(chosen))
    thinning = f", keeping one sweep in {sampling['thin']:,}" if sampling["thin"] > 1 else ""
    chains = "1 chain" if trace.chains == 1 else f"{trace.chains} chains"
    return (
        "We sampled the posterior by Markov chain Monte Carlo, with "
        f"{moves or 'the Gibbs steps of the model'}, in {chains} of "
        f"{run.draws:,} draws after {sampling['warmup']:,} of warm-up{thinning} (seed {sampling['seed']})."
    )


def _convergence(trace: Posterior) -> str:
    if not trace.file.draws or not trace.summary()["r_hat"].count():
        return ""
    summary = trace.summary()
    return (
        f"The largest rank-normalised R-hat (Vehtari et al. 2021) was {summary['r_hat'].max():.3f}, and the "
        f"smallest effective sample size {summary[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}."
    )
