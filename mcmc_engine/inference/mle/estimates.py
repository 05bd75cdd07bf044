"""A model at its maximum likelihood: the estimates, their intervals and AIC."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.errors import Finding, InputError, coded, listed, suggestion
from mcmc_engine.inference.mle.overdispersion import estimate_c_hat
from mcmc_engine.inference.mle.surface import Surface
from mcmc_engine.models.base import Model
from mcmc_engine.progress import Phase, counted

_Z = 1.959964  # for 95% intervals
_RIVAL = 4.0  # a fall in the log-likelihood that leaves a maximum with 2% of the support
_VAGUE = 4.0  # a standard error, in the position's units, that spans all sensible rates


class LikelihoodMaximum:
    """A model at its maximum likelihood."""

    estimates: pd.DataFrame  # a row for each free parameter, with a 95% Wald interval
    redundant: list[str]  # the parameters that the data cannot separate
    rank: int  # how many they can
    log_likelihood: float
    c_hat: float
    warnings: list[str]
    notes: list[str]

    def __init__(self, model: Model, c_hat: float = 1.0) -> None:
        if not 1 <= c_hat < math.inf:
            raise InputError(
                f"c_hat: {c_hat} will not do. Give 1 or more; an estimate below 1 is taken as 1."
            )
        self._model, self.c_hat = model, c_hat
        with Phase("Searching for the maximum"):
            self._surface = surface = Surface(model)
        self._names = [parameter.variable.entries()[i] for parameter, i in model.parameters.free_entries()]
        self.log_likelihood = float(surface.maximum)
        self.rank = len(self._names) - len(surface.ridges)
        on_ridge = surface.involved(surface.ridges)
        confounded = np.isin([name.partition("[")[0] for name in self._names], model.confounded())
        if confounded.any() and not (confounded & on_ridge).any():
            self.rank -= 1  # a ridge that the model knows of, and that the curvature did not show
        on_ridge = on_ridge | confounded
        self.redundant = self._named(on_ridge)
        errors = np.linalg.norm(surface.jacobian @ surface.factor, axis=1) * math.sqrt(c_hat)
        errors[on_ridge | surface.at_limit] = np.nan
        spreads = np.array([np.linalg.norm(surface.axis_of(i) @ surface.factor) for i in range(errors.size)])
        reach = np.where(np.isnan(errors), np.nan, _Z * math.sqrt(c_hat) * spreads)
        columns = {"estimate": surface.scalars(surface.position), "se": errors}
        for end, sign in (("low", -1), ("high", 1)):
            columns[end] = np.array(
                [surface.value_along(i, sign * distance) for i, distance in enumerate(reach)]
            )
        self.estimates = pd.DataFrame(columns, self._names)
        self._vague = self._named(reach > _Z * _VAGUE * math.sqrt(c_hat))
        self.warnings = [
            *(caution for caution in model.study.cautions if coded(caution).code != "not_separable"),
            *self._warnings(self._vague),  # which tell of that from the curvature
        ]
        self.notes = [*model.notes(), *model.study.notes]
        if surface.laplace:
            text = (
                "The random effects were integrated out by Laplace's method, which is approximate. "
                "It is least accurate where each effect rests on few animals: `run` is exact."
            )
            self.notes.append(Finding("laplace_approximation", text))

    def _named(self, chosen: Any) -> list[str]:
        return [name for name, flag in zip(self._names, chosen) if flag]

    def _warnings(self, vague: list[str]) -> list[str]:
        found, at_limit = [], self._named(self._surface.at_limit)
        if self.redundant:
            found.append(
                Finding(
                    "not_separable",
                    f"The data cannot separate {listed(self.redundant, 40)}: many values fit equally well, "
                    "so these estimates are arbitrary. Add data that bear on one of them, fix one, or "
                    "simplify the model.",
                )
            )
        if at_limit:
            found.append(
                Finding(
                    "rate_at_limit",
                    "The likelihood is highest with a rate at its limit, such as 0 or 1, for "
                    f"{listed(at_limit, 40)}. A standard error means nothing there: use a profile interval.",
                )
            )
        if vague:
            found.append(
                Finding(
                    "weakly_determined",
                    f"The data hardly determine {listed(vague, 40)}. Use profile intervals, or simplify "
                    "the model.",
                )
            )
        if not self._surface.is_maximum:
            found.append(
                Finding(
                    "no_maximum",
                    "The search ended short of a clear maximum. Simplify the model, or use `run` with "
                    "priors.",
                )
            )
        return found + self._rival_maximum()

    def _rival_maximum(self) -> list[str]:
        """The next highest maximum, if the data cannot rule it out and the intervals leave it out."""
        surface, table = self._surface, self.estimates
        for position, height, _ in surface.lesser_maxima:
            rival, fall = surface.scalars(position), surface.maximum - height
            outside = np.flatnonzero((rival < table["low"]) | (rival > table["high"]))
            if fall < _RIVAL * self.c_hat and outside.size:
                figures = listed((f"{self._names[i]} = {rival[i]:.3g}" for i in outside), 4)
                text = (
                    f"The likelihood has another maximum, only {fall:.2g} lower in its logarithm, with "
                    f"{figures}. The intervals describe the highest alone. Use `run`, which weighs both."
                )
                return [Finding("several_maxima", text)]
        return []

    @property
    def aic(self) -> float:
        return 2 * self.rank - 2 * self.log_likelihood

    def profile(self, parameters: str | Sequence[str] | None = None) -> pd.DataFrame:
        """95% profile-likelihood intervals of all free parameters, or of the named variables or entries."""
        wanted = self._names if parameters is None else parameters
        if isinstance(wanted, str):
            wanted = [wanted]
        rows, surface, drop = {}, self._surface, self.c_hat * _Z**2 / 2
        chosen = []
        for asked in wanted:
            entries = [i for i, name in enumerate(self._names) if asked in (name, name.partition("[")[0])]
            if not entries:
                raise InputError(
                    f'profile: there is no free parameter "{asked}". {suggestion(asked, self._names)}'
                )
            chosen += entries
        for i in counted("Profiling", chosen):
            rows[self._names[i]] = [
                surface.value_along(i, surface.profile_distance(i, s, drop)) for s in (-1, 1)
            ]
        return pd.DataFrame.from_dict(rows, "index", columns=["low", "high"])

    def estimate_c_hat(self, replicates: int = 100, seed: int = 1) -> float:
        """Pearson's χ² of the data, over its mean in data simulated from this fit and fitted again."""
        return estimate_c_hat(self._surface, replicates, np.random.default_rng(seed))

    def __repr__(self) -> str:
        figures = f"log-likelihood {self.log_likelihood:.3f}, rank {self.rank}"
        return f"<LikelihoodFit of {self._model.name}: {figures}>"


def selection_table(fits: Mapping[str, LikelihoodMaximum]) -> pd.DataFrame:
    """AICc, or QAICc if the fits have a c_hat above 1, best first."""
    (first_name, first), *others = fits.items()
    for name, fit in others:
        pairs = zip(fit._model.observed, first._model.observed)
        same = len(fit._model.observed) == len(first._model.observed) and fit._model.name == first._model.name
        if not same or not all(np.array_equal(a.values, b.values, equal_nan=True) for a, b in pairs):
            raise InputError(
                f"{name} and {first_name} differ in model or data, so their AICs are not comparable."
            )
        ours, theirs = fit._model.units(), first._model.units()
        if not isinstance(ours, str) and not isinstance(theirs, str) and ours.name != theirs.name:
            raise InputError(
                f"{name} has the likelihood of each {ours.name}, and {first_name} of each {theirs.name}, so "
                "their AICs are not comparable. Give both the same kind of likelihood."
            )
    size, c_hat = first._model.sample_size(), first.c_hat
    extra = 1 if c_hat > 1 else 0  # ĉ counts as a parameter
    table = pd.DataFrame([(fit.rank + extra, fit.log_likelihood) for fit in fits.values()], list(fits))
    table.columns = ["parameters", "log_likelihood"]
    count = table["parameters"]
    if (count >= size - 1).any():
        raise InputError(
            f"{count.idxmax()}: AICc needs over {count.max() + 1} units, not {size:g}. Simplify the model."
        )
    criterion = -2 * table["log_likelihood"] / c_hat + 2 * count * size / (size - count - 1)
    table["QAICc" if c_hat > 1 else "AICc"], table["delta"] = criterion, criterion - criterion.min()
    table["weight"] = np.exp(-table["delta"] / 2) / np.exp(-table["delta"] / 2).sum()
    return table.sort_values("delta")
