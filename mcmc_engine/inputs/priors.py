"""Priors as a config writes them, such as normal(0, 10)."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcmc_engine.errors import suggestion
from mcmc_engine.inputs.table import to_number
from mcmc_engine.kernels.compiler.jit import Matrix
from mcmc_engine.kernels.numerics import distributions

ARGUMENTS = {
    "normal": ("mean", "sd"),
    "student_t": ("df", "mean", "scale"),
    "half_normal": ("sd",),
    "half_t": ("df", "scale"),
    "exponential": ("rate",),
    "gamma": ("shape", "rate"),
    "beta": ("a", "b"),
    "uniform": ("low", "high"),
    "lognormal": ("meanlog", "sdlog"),
    "logit_beta": ("a", "b"),
    "logit_uniform": ("low", "high"),
    "fixed": ("value",),
    "fixed_rate": ("value",),
    "lkj": ("eta",),
}
_ANY_SIGN = ("mean", "meanlog", "low", "high", "value")
_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)


class PriorError(Exception):
    """A fault in one prior; whoever catches it knows the config's line."""


@dataclass(frozen=True)
class Prior:
    """One of the kernel's distributions, truncated to (low, high); low == high fixes the value."""

    text: str
    family: int
    arguments: tuple[float, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    centred: bool = False  # for an intercept: the distribution holds at the mean covariates and offset

    @property
    def lkj_shape(self) -> float | None:
        """η, if this is LKJ: a prior on a whole correlation matrix, which the term applies itself."""
        return self.arguments[0] if self.family == distributions.FLAT and self.arguments else None

    @property
    def is_fixed(self) -> bool:
        return self.low == self.high

    def within(self, low: float, high: float) -> "Prior":
        inside = low <= self.low <= high if self.is_fixed else max(low, self.low) < min(high, self.high)
        if not inside:
            raise PriorError(
                f"{self.text} allows no value between {low:g} and {high:g}, as this must be. Change it."
            )
        return replace(self, low=max(low, self.low), high=min(high, self.high))

    def log_density(self, x: Any) -> Any:
        """Within the bounds, and up to a constant."""
        from scipy import special

        a, b, c = (*self.arguments, 0.0, 0.0, 0.0)[:3]
        with np.errstate(all="ignore"):
            return {
                distributions.FLAT: lambda: np.zeros(np.shape(x)),
                distributions.NORMAL: lambda: -(((x - a) / b) ** 2) / 2,
                distributions.STUDENT_T: lambda: -(a + 1) / 2 * np.log1p(((x - b) / c) ** 2 / a),
                distributions.GAMMA: lambda: special.xlogy(a - 1, x) - b * x,
                distributions.BETA: lambda: special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x),
                distributions.LOGNORMAL: lambda: -(((np.log(x) - a) / b) ** 2) / 2 - np.log(x),
                distributions.LOGIT_BETA: lambda: a * x - (a + b) * np.logaddexp(0, x),
            }[self.family]()

    def quantile(self, share: Any) -> Any:
        from scipy import special, stats

        if self.is_fixed:
            return self.low + 0 * share
        if self.family == distributions.FLAT:
            return self.low + share * (self.high - self.low)
        a, b, c = (*self.arguments, 0.0)[:3]
        family = {
            distributions.NORMAL: lambda: stats.norm(a, b),
            distributions.STUDENT_T: lambda: stats.t(a, b, c),
            distributions.GAMMA: lambda: stats.gamma(a, scale=1 / b),
            distributions.LOGNORMAL: lambda: stats.lognorm(b, scale=math.exp(a)),
        }.get(self.family, lambda: stats.beta(a, b))()
        logit = self.family == distributions.LOGIT_BETA
        bounds = special.expit([self.low, self.high]) if logit else np.array([self.low, self.high])
        # Far into the upper tail, the distribution function rounds to 1.
        area, inverse = (family.sf, family.isf) if family.cdf(bounds[0]) > 0.5 else (family.cdf, family.ppf)
        first, last = area(bounds)
        value = inverse(first + share * (last - first))
        return special.logit(value) if logit else value

    def draw(self, rng: np.random.Generator, size: int | None = None) -> Any:
        return self.quantile(rng.random(size))


def parse_prior(text: Any) -> Prior:
    match = _CALL.fullmatch(text.strip()) if isinstance(text, str) and len(text) < 200 else None
    if match is None:
        raise PriorError(f"{str(text)[:60]} is not a prior. Write one like normal(0, 10), or fixed(0.5).")
    name, inside = match[1].lower(), match[2]
    if name == "centred":
        inner = parse_prior(inside)
        if math.isfinite(inner.low) or math.isfinite(inner.high):
            raise PriorError("centred() takes a prior without bounds, such as normal(0, 2).")
        return replace(inner, text=f"centred({inner.text})", centred=True)
    if name in ("dnorm", "dlnorm", "dt"):
        raise PriorError(
            f"{name}() takes a precision in JAGS and an sd in R. Write normal(mean, sd), "
            "lognormal(meanlog, sdlog) or student_t(df, mean, scale)."
        )
    if name not in ARGUMENTS:
        raise PriorError(f'there is no prior "{name}". {suggestion(name, ARGUMENTS)}')
    expected, words = ARGUMENTS[name], _in_order(inside, ARGUMENTS[name])
    values = [to_number(word) for word in words]
    if len(values) != len(expected) or not all(abs(value) < 1e100 for value in values):
        raise PriorError(
            f"{text} does not match {name}({', '.join(expected)}). Give plain numbers, in that order."
        )
    for argument, value in zip(expected, values):
        if value < 1e-100 and argument not in _ANY_SIGN:
            raise PriorError(f"in {text}, {argument} must be above 0. Change it.")
    return _as_prior(f"{name}({', '.join(words)})", name, values)


def _in_order(inside: str, expected: tuple[str, ...]) -> list[str]:
    """The arguments, of which any may be named, as in normal(0, sd = 2)."""
    parts = [[half.strip() for half in word.rpartition("=")[::2]] for word in inside.split(",")]
    named, unnamed = {key: word for key, word in parts if key}, (word for key, word in parts if not key)
    ordered = [named[key] if key in named else next(unnamed, "") for key in expected]
    return ordered if len(parts) == len(expected) else []


def _as_prior(text: str, name: str, values: list[float]) -> Prior:
    a, b = values[0], values[-1]
    if name.endswith("uniform") and not a < b:
        raise PriorError(f"in {text}, low must be below high. Change them.")
    if name == "logit_uniform":
        if a < 0 or b > 1:
            raise PriorError(f"in {text}, the bounds are probabilities. Keep them from 0 to 1.")
        low = math.log(a / (1 - a)) if a > 0 else -math.inf
        return Prior(
            text, distributions.LOGIT_BETA, (1, 1), low, math.log(b / (1 - b)) if b < 1 else math.inf
        )
    return {
        "normal": Prior(text, distributions.NORMAL, (a, b)),
        "student_t": Prior(text, distributions.STUDENT_T, tuple(values)),
        "half_normal": Prior(text, distributions.NORMAL, (0, a), low=0),
        "half_t": Prior(text, distributions.STUDENT_T, (a, 0, b), low=0),
        "exponential": Prior(text, distributions.GAMMA, (1, a), low=0),
        "gamma": Prior(text, distributions.GAMMA, (a, b), low=0),
        "beta": Prior(text, distributions.BETA, (a, b), low=0, high=1),
        "uniform": Prior(text, distributions.FLAT, (), a, b),
        "lognormal": Prior(text, distributions.LOGNORMAL, (a, b), low=0),
        "logit_beta": Prior(text, distributions.LOGIT_BETA, (a, b)),
        "lkj": Prior(text, distributions.FLAT, (a,), -1, 1),
        "fixed": Prior(text, distributions.FLAT, (), a, a),
        "fixed_rate": Prior(text, distributions.FLAT, (), a, a),  # a rate puts it on its link's scale
    }[name]


def assign_priors(given: Any, labels: list[str], defaults: list[str]) -> list[Prior]:
    """One prior serves a whole vector, a list gives one an entry, and a mapping names entries."""
    if given is None:
        texts = defaults
    elif isinstance(given, list):
        if len(given) != len(labels):
            entries = ", ".join(labels[:30])
            raise PriorError(
                f"the list has {len(given)} priors for {len(labels)} entries ({entries}). Give one each."
            )
        texts = given
    elif isinstance(given, dict):
        named = {_entry(key, labels): text for key, text in given.items()}
        if len(named) < len(given):
            raise PriorError("an entry is named twice, in two spellings. Keep one.")
        texts = [named.get(i, default) for i, default in enumerate(defaults)]
    else:
        texts = [given] * len(labels)
    return [parse_prior(text) for text in texts]


def _entry(key: str, labels: list[str]) -> int:
    def squeezed(label: str) -> str:
        return "".join(label.split()).casefold().replace("(intercept)", "intercept")

    if key in labels:
        return labels.index(key)
    for i, label in enumerate(labels):
        if squeezed(label) == squeezed(key):
            return i
    raise PriorError(f'there is no entry "{key}". {suggestion(key, labels)}')


def prior_table(priors: list[Prior]) -> Matrix:
    """A row for each, as the kernels read them: see kernels/numerics/prior_table.py."""
    rows = [(prior.family, *(*prior.arguments, 0, 0, 0)[:3], prior.low, prior.high) for prior in priors]
    return np.array(rows, float).reshape(-1, 6)
