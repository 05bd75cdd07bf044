"""Goodness of fit: the data against fresh data from the posterior, in all and one observation at a time."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mcmc_engine.analysis.draws import Array, JointDraws
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import InputError, listed
from mcmc_engine.parts.results import Replicate, chi_square, variance_of

CHECK_DRAWS = 1000
P_VALUE_LIMIT = 0.025
# A misfit must be both clear and large. The figures are set by the studies of scripts/measure_verdict.py.
_CLEAR = 2.0  # sds, over the draws, of the log ratio of two discrepancies
_LARGE = 1.15  # their ratio
_WIDE_RESIDUALS, _CLEARLY_WIDE = 1.1, 4.0  # an sd, and its standard errors above 1
_OBSERVATIONS_AT_ONCE = 8000  # over all draws; the work on them stays in the processor's cache
_USUAL_CURE = "Add a covariate, a random term or extra variation."
_STATISTIC_NAMES = {"freeman_tukey": "Freeman–Tukey", "chi_square": "chi-square"}


def _freeman_tukey(data: Array, expected: Array) -> Array:
    return ((np.sqrt(np.maximum(data, 0)) - np.sqrt(expected)) ** 2).sum(axis=-1)


def numbers_of(check: Replicate) -> Array:
    """A copy of what changes from draw to draw, as `Check.add` takes it."""
    numbers = np.empty((4, len(check.observed)))
    numbers[0], numbers[1], numbers[2] = check.observed, check.replicated, check.expected
    numbers[3] = variance_of(check)
    return numbers


def excess(observed: list[float], replicated: list[float]) -> tuple[float, float]:
    """The typical ratio of two discrepancies, and how many sds of its logarithm that lies above 1.

    Unlike a share of draws, the second can tell a rare excess from few draws.
    """
    with np.errstate(all="ignore"):
        logs = np.log(observed) - np.log(replicated)
    logs = logs[np.isfinite(logs)]
    if logs.size < 2 or not logs.std() > 0:
        return np.nan, 0.0
    return float(np.exp(logs.mean())), float(logs.mean() / logs.std())


@dataclass
class Check:
    """One of a model's checks, gathered over draws. Replicates are summed, not kept."""

    first: Replicate
    observed: list[float] = field(default_factory=list)  # the discrepancy at each draw
    replicated: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._chi_squares: tuple[list[float], list[float]] = ([], [])
        # Each observation's sums over the draws. gap is its replicate less the observation.
        names = "observed", "expected", "below", "tied", "gap", "squared_gap"
        self._sums = {name: np.zeros(len(self.first.observed)) for name in names}

    @property
    def statistic(self) -> str:
        return _STATISTIC_NAMES[self.first.statistic]

    def add(self, draws: list[Array]) -> None:
        """Several draws at once, since those of a small study would each cost more in calls than in sums."""
        observed, replicated, expected, variances = np.stack(draws, axis=1)
        for data, discrepancies, chi_squares in zip(
            (observed, replicated), (self.observed, self.replicated), self._chi_squares
        ):
            pearson = chi_square(data, expected, variances)
            chi_squares.extend(pearson.tolist())
            own = _freeman_tukey(data, expected) if self.first.statistic == "freeman_tukey" else pearson
            discrepancies.extend(own.tolist())
        gap = replicated - observed
        terms = observed, expected, gap < 0, gap == 0, gap, gap**2
        for total, term in zip(self._sums.values(), terms):
            total += term.sum(axis=0)

    def _mean(self, name: str) -> Array:
        return self._sums[name] / len(self.observed)

    @property
    def p_value(self) -> float:
        """The share of draws at which fresh data fit worse than the real data. A tie counts half."""
        return float((1 + np.sign(np.subtract(self.replicated, self.observed)).mean()) / 2)

    @property
    def ratio(self) -> float:
        return float(np.mean(self.observed) / np.mean(self.replicated)) if any(self.replicated) else np.nan

    @property
    def c_hat(self) -> float:
        """Pearson's χ² of the data over that of fresh data, which is near 1 if the model is right."""
        return excess(*self._chi_squares)[0]

    @property
    def residual_sd(self) -> float:
        """Of the quantile residuals, about 0. Their own random stream makes it the same each time."""
        return float(np.sqrt((self._quantile_residuals(np.random.default_rng(0)) ** 2).mean()))

    @property
    def is_overdispersed(self) -> bool:
        """By the check's own statistic; by ĉ, which sees a few large misses; or by the residuals' spread."""
        if not len(self.first.observed):
            return False
        excesses = excess(self.observed, self.replicated), excess(*self._chi_squares)
        if any(ratio > _LARGE and sds > _CLEAR for ratio, sds in excesses):
            return True
        return self.residual_sd > max(
            _WIDE_RESIDUALS, 1 + _CLEARLY_WIDE / np.sqrt(2 * len(self.first.observed))
        )

    @property
    def finding(self) -> str:
        if self.is_overdispersed:
            return "more variable than the model"
        if self.p_value < P_VALUE_LIMIT:
            return "a little more variable than the model"
        return "less variable than the model" if self.p_value > 1 - P_VALUE_LIMIT else "no misfit found"

    def predictive_moments(self) -> tuple[Array, Array, Array]:
        """Each observation, and the mean and variance of its replicates."""
        observed, gap, square = map(self._mean, ("observed", "gap", "squared_gap"))
        return observed, observed + gap, np.maximum(square - gap**2, 0)

    def _quantile_residuals(self, rng: np.random.Generator) -> Array:
        below, tied = self._sums["below"], self._sums["tied"]
        return ndtri((below + rng.random(below.size) * (tied + 1)) / (len(self.observed) + 1))

    def residuals(self, rng: np.random.Generator) -> pd.DataFrame:
        """Pearson residuals, and randomised quantile residuals (Dunn and Smyth 1996) from the replicates."""
        observed, _, variance = self.predictive_moments()
        expected, spread = self._mean("expected"), np.sqrt(variance)
        labels = self.first.labels
        columns = {
            "check": self.first.name,
            "label": [str(row + 1) for row in range(observed.size)] if labels is None else list(labels),
            "observed": observed,
            "expected": expected,
            "pearson": (observed - expected) / np.where(spread > 0, spread, np.nan),
            "quantile": self._quantile_residuals(rng),
        }
        return pd.DataFrame(columns)


class Checks(dict[str, Check]):
    """All of a model's checks, by name. They are seeded by the run, so that they come out the same again."""

    def __init__(self, trace: Posterior, draws: int) -> None:
        self._path, self._seed = trace.path, trace.config["sampling"]["seed"]
        rng = np.random.default_rng([self._seed, 1])
        waiting: dict[str, list[Array]] = {}
        for values, draw in JointDraws(trace, draws):
            for replicate in trace.model.replicate(values, draw, rng):
                name = replicate.name
                if name not in self:
                    self[name] = Check(replicate)
                waiting.setdefault(name, []).append(numbers_of(replicate))
                if len(waiting[name]) * len(replicate.observed) >= _OBSERVATIONS_AT_ONCE:
                    self[name].add(waiting.pop(name))
        for name, rest in waiting.items():
            self[name].add(rest)

    def required(self) -> "Checks":
        if not self:
            raise InputError(
                f"{self._path}: this model has no predictive check. Give its class a replicate method."
            )
        return self

    def table(self) -> pd.DataFrame:
        rows = {
            name: {
                "statistic": check.statistic,
                "observed": np.mean(check.observed),
                "replicated": np.mean(check.replicated),
                "ratio": check.ratio,
                "p_value": check.p_value,
                "finding": check.finding,
                "c_hat": check.c_hat,
                "residual_sd": check.residual_sd,
            }
            for name, check in self.required().items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("check")

    def residuals(self) -> pd.DataFrame:
        rng = np.random.default_rng([self._seed, 2])
        checks = [check for check in self.required().values() if check.first.has_residuals]
        return pd.concat([check.residuals(rng) for check in checks], ignore_index=True)

    @property
    def misfit(self) -> bool:
        return any(check.is_overdispersed for check in self.values())

    def conclusion(self) -> str:
        rough = [f"{name}: ĉ = {check.c_hat:.2f}" for name, check in self.items() if check.is_overdispersed]
        slight = [name for name, check in self.items() if check.p_value < P_VALUE_LIMIT]
        smooth = [name for name, check in self.items() if check.p_value > 1 - P_VALUE_LIMIT]
        if rough:
            own = dict.fromkeys(check.first.cure for check in self.values() if check.is_overdispersed)
            cures = " ".join(filter(None, own))
            return (
                f"The model does not fit: the data vary more than it allows ({'; '.join(rough)}). Its "
                f"intervals are too narrow, and its estimates may be biased. {cures or _USUAL_CURE}"
            )
        if slight:
            return (
                f"The data vary a little more than the model allows ({listed(slight)}), so its intervals may "
                "be somewhat too narrow."
            )
        if smooth:
            return (
                f"The data vary less than the model expects ({listed(smooth)}), so its intervals may be too "
                "wide. Check that repeated records are independent."
            )
        return "These checks find no misfit. They cannot prove that the model's assumptions hold."
