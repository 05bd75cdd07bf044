"""What a maximum-likelihood fit says on the rates' own scale, and the average of several fits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mcmc_engine.analysis import prediction
from mcmc_engine.analysis.draws import Array
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import InputError, require_choice, warn_of
from mcmc_engine.inference.mle.estimates import LikelihoodMaximum, selection_table
from mcmc_engine.inference.mle.surface import likelihood_model
from mcmc_engine.inference.mle.uncertainty import NormalDraws
from mcmc_engine.inputs.config import ConfigLike
from mcmc_engine.inputs.table import Table
from mcmc_engine.models.base import Model
from mcmc_engine.models.loading import build_model, load_study
from mcmc_engine.parameters import Rate

_TAILS = 0.025, 0.975
_MOST_ROWS = 60  # of one rate; beyond, numbers are held at typical values
_MOST_VALUES = 20
_ARBITRARY = 0.02  # the change in a linear predictor along a flat direction, past which it is not estimable
_LEAST_WEIGHT = 1e-6  # of a fit in an average; one with less is not worth evaluating
_BISECTIONS = 50  # which narrow an interval to rounding error
_STATE_DRAWS = 1000
_ROWS_AT_ONCE = 1000


def fit_mle(
    config: ConfigLike, *, settings: Mapping[str, Any] | None = None, c_hat: float = 1.0
) -> "LikelihoodFit":
    """Fit a config by maximum likelihood, and return a `LikelihoodFit`.

    `config` and `settings` are as in `run`. Of the priors, only the bounds and fixed values are used.
    `c_hat`, the overdispersion, widens standard errors and intervals by its square root.
    """
    return LikelihoodFit(likelihood_model(build_model(load_study(config, settings))), c_hat)


def average_mle(fits: "Sequence[LikelihoodFit] | Mapping[str, LikelihoodFit]") -> "AveragedFits":
    """Fits of one model to the same data, weighted by AICc, or by QAICc if they have a c_hat."""
    named = fits if isinstance(fits, Mapping) else {f"fit {k + 1}": fit for k, fit in enumerate(fits)}
    if not named or not all(isinstance(fit, LikelihoodFit) for fit in named.values()):
        raise InputError("average_mle: give a list or a dict of what fit_mle returns.")
    if len({fit.c_hat for fit in named.values()}) > 1:
        raise InputError("average_mle: the fits have different values of c_hat. Give all the same.")
    return AveragedFits(dict(named))


class _Normal(NamedTuple):
    """A linear predictor on some rows."""

    mean: Array
    sd: Array  # NaN where the data do not determine it


class _Estimates:
    """Of fits with weights. Standard errors include the fits' disagreement, and intervals are a mixture's."""

    def _weighted(self) -> list[tuple[float, "LikelihoodFit"]]:
        raise NotImplementedError

    def _fits_in_use(self) -> list["LikelihoodFit"]:
        return [fit for _, fit in self._weighted()]

    def rates(self) -> pd.DataFrame:
        """Each rate on its own scale, with random effects at zero.

        A row stands for each combination of the covariates, if those are few; else numbers are at medians.
        """
        fits, tables = self._fits_in_use(), []
        for name in fits[0]._model.parameters.rates:
            rates = [fit._model.parameters.rates.get(name) for fit in fits]
            if all(rate and rate.design.frame.needed.any() for rate in rates):
                rows = _rows_to_show(cast(list[Rate], rates))
                table = self._predicted(name, prediction.read_new_rows(rows.assign(_row=1)), "zero")
                at = [
                    ", ".join(f"{key} {_shown(x)}" for key, x in row.items())
                    for row in rows.to_dict("index").values()
                ]
                tables.append(table.assign(rate=fits[0]._model.quantity_of(name), at=at))
        columns = ["rate", "at", "estimate", "se", "low", "high"]
        return pd.concat(tables, ignore_index=True)[columns] if tables else pd.DataFrame(columns=columns)

    def predict(
        self, new: prediction.NewRows, rate: str | None = None, *, random: str = "fitted"
    ) -> pd.DataFrame:
        """Rates at new covariate values, with 95% intervals. random is "fitted" or "zero"."""
        require_choice("random", random, ("fitted", "zero"))
        table, fits = prediction.read_new_rows(new), self._fits_in_use()
        chosen = [[each.name for each in prediction.choose_rates(fit._as_run, table, rate)] for fit in fits]
        names = [name for name in chosen[0] if all(name in own for own in chosen)]
        if not names:
            raise InputError(f"{table.source}: no rate has its covariates here in every fit. Add them.")
        predictions = (fit._linear_prediction(name, table, random) for fit in fits for name in names)
        warn_of(caution for each in predictions for caution in each.cautions())
        given = table.to_frame()
        given = given.rename(columns={x: f"{x}_given" for x in ("rate", "estimate", "se", "low", "high")})
        results = [
            given.assign(rate=fits[0]._model.quantity_of(name)).join(self._predicted(name, table, random))
            for name in names
        ]
        return pd.concat(results, ignore_index=True)

    def _predicted(self, name: str, table: Table, random: str) -> pd.DataFrame:
        weights, fits = np.array([weight for weight, _ in self._weighted()]), self._fits_in_use()
        rate = fits[0]._model.parameters.rates[name]
        means, sds = map(np.array, zip(*(fit._linear(name, table, random) for fit in fits)))
        values = rate.inverse_link(means)
        slopes = {"log": values, "logit": values * (1 - values), "identity": 1.0}[rate.link]
        low, high = (rate.inverse_link(_mixture_quantile(weights, means, sds, tail)) for tail in _TAILS)
        return _combined(weights, values, slopes * sds).assign(low=low, high=high)

    def abundance(self) -> pd.DataFrame:
        """The model's headline variables, such as total abundance: their mean given the data.

        Standard errors and intervals come from draws of the parameters and then of the animals.
        """
        weights, fits = (list(each) for each in zip(*self._weighted()))
        tables = []
        model = fits[0]._model
        among_rates = set(map(model.quantity_of, model.parameters.rates))
        for variable in (each for each in model.variables if each.name not in among_rates):
            states = [fit._states.get(variable.name) for fit in fits]
            if all(each and each[1].shape[1] == variable.size for each in states):
                means, draws = (np.array(x) for x in zip(*cast(list[tuple[Array, Array]], states)))
                table = _combined(np.array(weights), means, draws.std(axis=1))
                shares = np.repeat(weights, draws.shape[1])
                stacked: Array = draws.reshape(-1, variable.size)
                ends = np.quantile(stacked, np.array(_TAILS), axis=0, weights=shares, method="inverted_cdf")
                table["low"], table["high"] = ends
                tables.append(table.set_axis(variable.entries()))
        return pd.concat(tables) if tables else pd.DataFrame(columns=["estimate", "se", "low", "high"])


class LikelihoodFit(LikelihoodMaximum, _Estimates):
    """A model at its maximum likelihood.

    - `estimates` is a DataFrame of each parameter's `estimate`, `se`, and 95% interval, `low` to `high`.
    - `log_likelihood`, `aic` and `c_hat` are numbers. `rank` counts the parameters that can be estimated.
    - `redundant` names the parameters that the data cannot separate.
    - `warnings` and `notes` are lists of sentences.
    """

    def _weighted(self) -> list[tuple[float, "LikelihoodFit"]]:
        return [(1.0, self)]

    @cached_property
    def _draws(self) -> NormalDraws:
        return NormalDraws(self._surface, self.c_hat)

    @cached_property
    def _as_run(self) -> Posterior:
        """All that a prediction asks of a run, but for the draws."""
        model: Model = self._model
        run = SimpleNamespace(
            model=model, config=model.resolved_config(), path=model.study.config.origin.name
        )
        return cast(Posterior, run)

    def _linear_prediction(
        self, name: str, table: Table, random: str, draws: Mapping[str, Array] | None = None
    ) -> prediction.Prediction:
        """A rate's linear predictor, by default under draws from the normal approximation."""
        rate = replace(self._model.parameters.rates[name], link="identity")
        table = prediction.in_fitted_projection(self._as_run, table, [rate])
        read = (draws or self._draws.by_name).__getitem__
        return prediction.Prediction(self._as_run, rate, table, random, read)

    def _linear(self, name: str, table: Table, random: str) -> _Normal:
        drawn = self._linear_prediction(name, table, random)
        flat = self._linear_prediction(name, table, "zero", self._draws.along_flats)
        means, sds = [], []
        for first in range(0, len(table), _ROWS_AT_ONCE):
            draws, steps = (each.draws(slice(first, first + _ROWS_AT_ONCE)) for each in (drawn, flat))
            means.append(draws.mean(axis=0))
            sds.append(np.where(np.ptp(steps, axis=0) > _ARBITRARY, np.nan, draws.std(axis=0)))
        return _Normal(np.concatenate(means), np.concatenate(sds))

    @cached_property
    def _states(self) -> dict[str, tuple[Array, Array]]:
        """Each headline variable's mean at the maximum, and its draws: NaN if the fit cannot say."""
        names = [variable.name for variable in self._model.variables if variable.headline]
        if not names:
            return {}
        at_maximum = self._draws.states(names, True, _STATE_DRAWS)
        held = {each.name for term in self._model.parameters.terms for each in term.hyperparameters}
        loose = {name.partition("[")[0] for name in (*self.redundant, *self._vague)} - held
        if loose or not self._surface.is_maximum:
            draws = {name: np.full(x.shape, np.nan) for name, x in at_maximum.items()}
        else:
            draws = self._draws.states(names, False, _STATE_DRAWS)
        return {name: (at_maximum[name].mean(axis=0), draws[name]) for name in names}


class AveragedFits(_Estimates):
    """Several fits, weighted by their support. `ranking` has their AICc and weights, with the best first."""

    ranking: pd.DataFrame  # AICc, its differences and the weights, best first

    def __init__(self, fits: dict[str, LikelihoodFit]) -> None:
        self._fits, self.ranking = fits, selection_table(fits)

    def _weighted(self) -> list[tuple[float, LikelihoodFit]]:
        return [
            (weight, self._fits[name])
            for name, weight in self.ranking["weight"].items()
            if weight > _LEAST_WEIGHT
        ]

    def __repr__(self) -> str:
        return self.ranking.to_string(float_format="{:.3f}".format)


def _combined(weights: Array, estimates: Array, errors: Array) -> pd.DataFrame:
    """The weighted estimate and its unconditional standard error, from (fit, row)."""
    mean = weights @ estimates / weights.sum()
    variance = weights @ (errors**2 + (estimates - mean) ** 2) / weights.sum()
    return pd.DataFrame({"estimate": mean, "se": np.sqrt(variance)})


def _mixture_quantile(weights: Array, means: Array, sds: Array, share: float) -> Array:
    low, high = (means - 3 * sds).min(axis=0), (means + 3 * sds).max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_below = weights @ ndtr((middle - means) / np.maximum(sds, 1e-300)) < share * weights.sum()
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return (low + high) / 2


def _rows_to_show(rates: list[Rate]) -> pd.DataFrame:
    """The distinct rows of the covariates that any of these forms of one rate reads."""
    columns: dict[str, Array] = {}
    typical: dict[str, Any] = {}
    factors = set()
    for rate in rates:
        typical |= (own := prediction.typical_values(rate.design))
        columns |= {name: prediction.observed_values(rate.design, name) for name in own}
        factors |= {name for name in own if rate.design.levels(name) is not None}
    few = [name for name, x in columns.items() if name in factors or _is_index(x)]
    for varied in (few, [name for name in few if name in factors]):
        if not varied:
            break
        if len({columns[name].size for name in varied}) == 1:
            rows = pd.DataFrame({name: columns[name] for name in varied}).drop_duplicates()
        else:
            rows = pd.MultiIndex.from_product(
                [pd.unique(columns[x]) for x in varied], names=varied
            ).to_frame()
        if len(rows) <= _MOST_ROWS:
            held = {name: value for name, value in typical.items() if name not in varied}
            rows = rows.reset_index(drop=True)
            numbers = [name for name in varied if name not in factors]
            return rows.sort_values(numbers, kind="stable", ignore_index=True).assign(**held)
    return pd.DataFrame(typical, index=[0])


def _is_index(values: Array) -> bool:
    """Whether a covariate is a few whole numbers, such as years or a 0 and a 1."""
    return (
        values.dtype.kind == "f" and bool((values % 1 == 0).all()) and np.unique(values).size <= _MOST_VALUES
    )


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")
