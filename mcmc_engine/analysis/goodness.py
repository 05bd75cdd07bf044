"""Goodness of fit: the data against fresh data from the posterior, in all and one observation at a time."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mcmc_engine.analysis.draws import Array, JointDraws
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import InputError, listed
from mcmc_engine.parts.results import Replicate

CHECK_DRAWS = 1000
P_VALUE_LIMIT = 0.025
_STATISTIC_NAMES = {"freeman_tukey": "Freeman–Tukey", "chi_square": "chi-square"}


def discrepancy(check: Replicate, data: Array) -> float:
    if check.statistic == "freeman_tukey":
        return float(((np.sqrt(np.maximum(data, 0)) - np.sqrt(check.expected)) ** 2).sum())
    variance = np.broadcast_to(check.expected if check.variance is None else check.variance, data.shape)
    return float(((data - check.expected)[variance > 0] ** 2 / variance[variance > 0]).sum())


@dataclass
class Check:
    """One of a model's checks, gathered over draws. Replicates are tallied, not kept."""

    first: Replicate
    observed: list[float] = field(default_factory=list)  # the discrepancy at each draw
    replicated: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._tallies = np.zeros((6, len(self.first.observed)))

    @property
    def statistic(self) -> str:
        return _STATISTIC_NAMES[self.first.statistic]

    def add(self, check: Replicate) -> None:
        self.observed.append(discrepancy(check, check.observed))
        self.replicated.append(discrepancy(check, check.replicated))
        gap = np.asarray(check.replicated, float) - check.observed
        self._tallies += [check.observed, check.expected, gap < 0, gap == 0, gap, gap**2]

    @property
    def p_value(self) -> float:
        """The share of draws at which fresh data fit worse than the real data. A tie counts half."""
        return float((1 + np.sign(np.subtract(self.replicated, self.observed)).mean()) / 2)

    @property
    def ratio(self) -> float:
        return float(np.mean(self.observed) / np.mean(self.replicated)) if any(self.replicated) else np.nan

    @property
    def finding(self) -> str:
        if self.p_value < P_VALUE_LIMIT:
            return "more variable than the model"
        return "less variable than the model" if self.p_value > 1 - P_VALUE_LIMIT else "no misfit found"

    def residuals(self, rng: np.random.Generator) -> pd.DataFrame:
        """Pearson residuals, and randomised quantile residuals (Dunn and Smyth 1996) from the replicates."""
        draws = len(self.observed)
        below, tied = self._tallies[2:4]
        observed, expected, _, _, gap, square = self._tallies / draws
        spread = np.sqrt(np.maximum(square - gap**2, 0))
        share = (below + rng.random(below.size) * (tied + 1)) / (draws + 1)
        labels = self.first.labels
        columns = {
            "check": self.first.name,
            "label": [str(row + 1) for row in range(below.size)] if labels is None else list(labels),
            "observed": observed,
            "expected": expected,
            "pearson": (observed - expected) / np.where(spread > 0, spread, np.nan),
            "quantile": ndtri(share),
        }
        return pd.DataFrame(columns)


class Checks(dict[str, Check]):
    """All of a model's checks, by name. They are seeded by the run, so that they come out the same again."""

    def __init__(self, trace: Posterior, draws: int) -> None:
        self._path, self._seed = trace.path, trace.config["sampling"]["seed"]
        rng = np.random.default_rng([self._seed, 1])
        for values, draw in JointDraws(trace, draws):
            for replicate in trace.model.replicate(values, draw, rng):
                if replicate.name not in self:
                    self[replicate.name] = Check(replicate)
                self[replicate.name].add(replicate)

    def required(self) -> "Checks":
        if not self:
            raise InputError(
                f"{self._path}: this model has no predictive check. Give its class a replicate method."
            )
        return self

    def table(self) -> pd.DataFrame:
        rows = {
            name: (c.statistic, np.mean(c.observed), np.mean(c.replicated), c.ratio, c.p_value, c.finding)
            for name, c in self.required().items()
        }
        columns = ["statistic", "observed", "replicated", "ratio", "p_value", "finding"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("check")

    def residuals(self) -> pd.DataFrame:
        rng = np.random.default_rng([self._seed, 2])
        checks = [check for check in self.required().values() if check.first.has_residuals]
        return pd.concat([check.residuals(rng) for check in checks], ignore_index=True)

    @property
    def misfit(self) -> bool:
        return any(check.p_value < P_VALUE_LIMIT for check in self.values())

    def conclusion(self) -> str:
        rough = [name for name, check in self.items() if check.p_value < P_VALUE_LIMIT]
        smooth = [name for name, check in self.items() if check.p_value > 1 - P_VALUE_LIMIT]
        if rough:
            cures = " ".join(filter(None, (self[name].first.cure for name in rough)))
            return (
                f"The model does not fit: the data vary more than it allows ({listed(rough)}). Its "
                "intervals are too narrow, and its estimates may be biased. "
                + (cures or "Add a covariate, a random term or extra variation.")
            )
        if smooth:
            return (
                f"The data vary less than the model expects ({listed(smooth)}), so its intervals may be too "
                "wide. Check that repeated records are independent."
            )
        return "These checks find no misfit. They cannot prove that the model's assumptions hold."
