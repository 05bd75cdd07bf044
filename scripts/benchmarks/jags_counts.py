"""A JAGS program for a study of repeated counts, closed or open, written from the model as we built it.

The shared peers need every prior in the config. This takes our default priors and design matrices, and is
what a practised user would write: N is a latent state, and the covariates are centred.
"""

import re
from typing import Any

import numpy as np

_PRIORS = {
    "normal": lambda mean, sd: f"dnorm({mean}, {sd**-2})",
    "lognormal": lambda mean, sd: f"dlnorm({mean}, {sd**-2})",
    "half_normal": lambda sd: f"dnorm(0, {sd**-2}) T(0,)",
    "beta": lambda a, b: f"dbeta({a}, {b})",
}
_FIRST_N = {
    "poisson": "N[i, 1] ~ dpois(abundance[i])",
    "negative_binomial": "N[i, 1] ~ dnegbin(dispersion / (dispersion + abundance[i]), max(dispersion, 1e-6))",
    "zero_inflated_poisson": "z[i] ~ dbern(1 - zero_inflation)\n N[i, 1] ~ dpois(z[i] * abundance[i])",
}
_SURVIVORS = "survivors[s] ~ dbin(survival[s], NOW)\n NEXT <- survivors[s] + recruits[s]\n"
_STEPS = {
    "constant": _SURVIVORS + "recruits[s] ~ dpois(recruitment[s])",
    "autoregressive": _SURVIVORS + "recruits[s] ~ dpois(recruitment[s] * NOW)",
    "gompertz": "NEXT ~ dpois(immigration[s] + "
    "NOW * exp(growth[s] * (1 - log(NOW + 1) / log(capacity[s] + 1))))",
}


def _distribution(prior: Any) -> str:
    family, arguments = re.findall(r"(\w+)\(([^()]*)\)", prior.text)[0]
    return _PRIORS[family](*map(float, arguments.split(",")))


class Program:
    """Arrays in `data` and `inits` count from 1, and NaN stands for R's NA."""

    def __init__(self, model: Any) -> None:
        self.code: list[str] = []
        self.data: dict[str, Any] = {}
        self.inits: dict[str, Any] = {}
        self.monitor = ["total_abundance"]
        self._parameters = model.parameters
        for rate in model.parameters.rates.values():
            self._add_rate(rate)
        is_open = model.name == "open_nmixture"
        counted = model if is_open else model.parts[0]
        sites, periods = model.present.shape if is_open else (counted.size, 1)
        site, period = np.divmod(counted.unit_of, periods)
        most = np.full(sites, 2.0)
        np.maximum.at(most, site, counted.counts + 2)
        self.data |= {"y": counted.counts, "site": site + 1, "period": period + 1}
        self.code += [
            "for (k in 1:length(y)) { y[k] ~ dbin(detection[k], N[site[k], period[k]]) }",
            f"for (t in 1:{periods}) {{ total_abundance[t] <- sum(N[, t]) }}",
        ]
        self.inits["N"] = np.repeat(most[:, None], periods, axis=1)
        self._add_first_period(sites)
        if is_open:
            self._add_steps(model, most)

    def _add_rate(self, rate: Any) -> None:
        name, priors = rate.name, rate.coefficients.priors
        means = rate.column_means if any(prior.centred for prior in priors) else 0 * rate.column_means
        self.data |= {f"{name}_X": rate.design.matrix - means, f"{name}_means": means}
        self.inits[f"{name}_b"] = np.zeros(len(priors))
        self.monitor.append(f"{name}_coef")
        for j, prior in enumerate(priors, 1):
            shift = f" - inprod({name}_means, {name}_b)" if prior.centred else ""
            self.code += [
                f"{name}_b[{j}] ~ {_distribution(prior)}",
                f"{name}_coef[{j}] <- {name}_b[{j}]{shift}",
            ]
        if not any(prior.centred for prior in priors):
            del self.data[f"{name}_means"]
        predictor = f"inprod({name}_X[i, ], {name}_b)"
        for j, term in enumerate(rate.design.random, 1):
            prior = self._parameters.all[f"{name}_sd"].priors[j - 1]
            self.data[f"{name}_level{j}"] = np.maximum(term.codes, 0) + 1
            self.code += [
                f"{name}_sd[{j}] ~ {_distribution(prior)}",
                f"for (l in 1:{len(term.levels)}) {{ {name}_effect{j}[l] ~ dnorm(0, {name}_sd[{j}]^-2) }}",
            ]
            predictor += f" + {name}_effect{j}[{name}_level{j}[i]]"
        if rate.design.random:
            self.monitor.append(f"{name}_sd")
        self.code.append(
            f"for (i in 1:{len(rate.design.matrix)}) {{ {rate.link}({name}[i]) <- {predictor} }}"
        )

    def _add_first_period(self, sites: int) -> None:
        mixture = "poisson"
        for name, kind in (("dispersion", "negative_binomial"), ("zero_inflation", "zero_inflated_poisson")):
            if name in self._parameters.all:
                mixture = kind
                self.code.append(f"{name} ~ {_distribution(self._parameters.all[name].priors[0])}")
                self.monitor.append(name)
        if mixture == "zero_inflated_poisson":
            self.inits["z"] = np.ones(sites)
        self.code.append(f"for (i in 1:{sites}) {{ {_FIRST_N[mixture]} }}")

    def _add_steps(self, model: Any, most: np.ndarray) -> None:
        step = _STEPS[model.dynamics]
        step = step.replace("NOW", "N[of_site[s], leaves[s]]").replace("NEXT", "N[of_site[s], leaves[s] + 1]")
        self.data |= {"of_site": model.step_site + 1, "leaves": model.step_period + 1}
        self.code.append(f"for (s in 1:length(of_site)) {{ {step} }}")
        if "survivors" in step:
            self.inits["N"][:, 1:] = np.nan
            self.inits |= {"survivors": most[model.step_site] - 1, "recruits": np.ones(model.step_site.size)}

    def as_r(self) -> str:
        """What run_jags.R expects of a peer."""
        texts = {"code": self.code, "monitor": self.monitor}
        lines = [f"{name} <- c({', '.join(map(repr, entries))})" for name, entries in texts.items()]
        for name, arrays in (("data", self.data), ("inits", self.inits)):
            lines.append(f"{name} <- list()")
            for key, values in arrays.items():
                numbers = ",\n".join(map(str, values.ravel("F").tolist())).replace("nan", "NA")
                lines.append(f"{name}${key} <- array(c({numbers}), c({', '.join(map(str, values.shape))}))")
        return "\n".join(lines)
