"""A rate at new covariate values, coded with the centres, scales and levels of the fit."""

import ast
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from mcmc_engine.analysis.draws import Array, describe_draws, pooled
from mcmc_engine.analysis.new_rows import far_outside, settled_as_fitted
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import InputError, listed, require_choice, suggestion, warn_of
from mcmc_engine.inputs.config import Origin
from mcmc_engine.inputs.design import Design
from mcmc_engine.inputs.formula import Factor
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.geo.projection import in_projection, projection_of
from mcmc_engine.inputs.reading import read_table
from mcmc_engine.inputs.table import Table, TableSpec
from mcmc_engine.parameters import Rate
from mcmc_engine.terms.base import PredictedTerm, ReadDraws
from mcmc_engine.terms.located import PredictedAtPoints

if TYPE_CHECKING:
    import xarray

NewRows: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | Table

RANDOM_CHOICES = ("fitted", "zero", "average")
_NUMBERS_AT_ONCE = 1_000_000
_SECONDS_IN_DAY = 86_400
_NO_LEVEL = "\0"  # no table can hold this label


def predict(
    trace: Posterior, new: NewRows, rate: str | None, random: str, level: float, draws: bool
) -> "pd.DataFrame | xarray.DataArray":
    require_choice("random", random, RANDOM_CHOICES)
    table = in_fitted_projection(trace, read_new_rows(new), trace.model.parameters.rates.values())
    predictions = [Prediction(trace, chosen, table, random) for chosen in choose_rates(trace, table, rate)]
    warn_of((found for prediction in predictions for found in prediction.cautions()), depth=2)
    if not draws:
        return pd.concat([prediction.summary(level) for prediction in predictions], ignore_index=True)
    if len(predictions) > 1:
        raise InputError(
            f"draws=True is for one rate. Name one of: {listed(p.rate.name for p in predictions)}."
        )
    import xarray

    values = predictions[0].draws().reshape(trace.chains, -1, len(table))
    return xarray.DataArray(values, dims=("chain", "draw", "row"), name=predictions[0].quantity)


def read_new_rows(new: NewRows) -> Table:
    if isinstance(new, Table):
        return new
    source: Any = new
    if isinstance(new, Mapping):
        try:
            source = pd.DataFrame(new, index=None if any(map(np.ndim, new.values())) else [0])
        except ValueError:
            raise InputError("the new rows: give each covariate one value, or lists of one length.") from None
    elif not isinstance(new, pd.DataFrame):
        source = os.fspath(new)
    table = read_table("new", source, TableSpec(()), Origin())
    if not len(table):
        raise InputError(f"{table.source}: there are no rows. Give one for each prediction.")
    return table


def in_fitted_projection(trace: Posterior, table: Table, rates: Iterable[Rate] | None = None) -> Table:
    """With x and y as the fit had them; if rates are given, only where one of these reads them."""
    if rates is not None and not any("x" in rate.design.columns for rate in rates):
        return table
    return in_projection(table, projection_of(trace.model.study.tables.values()))


def find_rate(trace: Posterior, name: str) -> Rate:
    rates = trace.model.parameters.rates
    if name not in rates:
        raise InputError(f'{trace.path}: there is no rate "{name}". {suggestion(name, rates)}')
    return rates[name]


def covariates_in(design: Design, factors: Iterable[Factor]) -> list[str]:
    nodes = (node for factor in factors for node in ast.walk(factor.tree))
    return list(dict.fromkeys(n.id for n in nodes if isinstance(n, ast.Name) and n.id in design.columns))


def covariates_needed(design: Design, slopes: bool = True) -> list[str]:
    formula = design.formula
    factors = [*formula.factors, *formula.offsets]
    if slopes:
        factors += [spec.slope for spec in formula.random if spec.slope]
        factors += [factor for spec in formula.structures for factor in spec.factors]
    return covariates_in(design, factors)


def choose_rates(trace: Posterior, table: Table, name: str | None) -> list[Rate]:
    """The named rate, or else each one whose covariates the table gives."""
    rates = [find_rate(trace, name)] if name else list(trace.model.parameters.rates.values())
    needs = {rate.name: covariates_needed(rate.design, slopes=False) for rate in rates}
    lacking = {name: [column for column in columns if column not in table] for name, columns in needs.items()}
    ready = [rate for rate in rates if not lacking[rate.name]]
    # Constant rates alone are no answer to a table of covariates that the other rates cannot use.
    informed = any(column in table for rate in ready for column in rate.design.columns)
    if informed or len(ready) == len(rates) > 0:
        return ready
    if not rates:
        raise InputError(f"{trace.path}: this model has no rate with a formula. Use `summary` or `derive`.")
    wants = [f"{name} needs {listed(map(_quoted, columns))}" for name, columns in lacking.items() if columns]
    raise InputError(
        f"{table.source}: {'; '.join(wants)}. It has {listed(table.columns)}. Add what is missing."
    )


def _quoted(name: str) -> str:
    return f'"{name}"'


Fields: TypeAlias = dict[int, PredictedAtPoints]  # terms over places or times, by their order in a rate


@dataclass(frozen=True)
class _FieldOnRows(PredictedTerm):
    """Some rows of a field that was predicted on more."""

    field: PredictedAtPoints
    rows: range

    def draws(self, rows: slice) -> Array:
        chosen = self.rows[rows]
        return self.field.draws(slice(chosen.start, chosen.stop, chosen.step))


class Prediction:
    """One rate on the rows of a table.

    With random="fitted", a level that the fit had gets its own effect, and any other a fresh one from
    N(0, sd²) in each draw. A new time or place gets one given the fitted ones. "average" integrates the
    rate over the effects' prior, and "zero" leaves them out. A smooth is always kept.
    """

    def __init__(
        self, trace: Posterior, rate: Rate, table: Table, random: str, read: ReadDraws | None = None
    ) -> None:
        read = read or partial(pooled, trace)
        self.rate, self._table, self._random = rate, settled_as_fitted(table, trace.model.study), random
        self.quantity = trace.model.quantity_of(rate.name)
        fitted = rate.design
        if random == "zero":
            fitted = replace(fitted, formula=fitted.formula.without_random())
        self._design = fitted.apply(self._frame(fitted))
        self._coefficients = read(rate.coefficients.name)
        # Each rate has its own seed, or a new site's fresh effects would be alike in all of them.
        seed = trace.config["sampling"]["seed"] + list(trace.model.parameters.rates).index(rate.name)
        self._smooths = [term.predict(self._design, read, seed) for term in rate.terms if not term.is_random]
        terms = [] if random == "zero" else rate.random_terms
        self._terms = [term.predict(self._design, read, seed) for term in terms]

    @property
    def fields(self) -> Fields:
        return {at: term for at, term in enumerate(self._terms) if isinstance(term, PredictedAtPoints)}

    def share_fields(self, others: Fields) -> None:
        """Take those that are at the same places as its own, which spares drawing them again."""
        for at, theirs in others.items():
            ours = self.fields[at]
            keys = "points", "copy_of", "multipliers"
            if all(np.array_equal(getattr(ours.rows, key), getattr(theirs.rows, key)) for key in keys):
                self._terms[at] = theirs

    def draw_within(self, whole: Fields, rows: range) -> None:
        """Take the fields of a longer table, of which its own is these rows, to be drawn jointly with it."""
        for at, field in whole.items():
            self._terms[at] = _FieldOnRows(field, rows)

    def cautions(self) -> list[str]:
        return [*self._table.cautions, *far_outside(self.rate.design, self._design)]

    def _frame(self, design: Design) -> Frame:
        frame, needed = Frame.of_table(self._table), covariates_needed(design)
        for name in needed:
            if name not in self._table:
                raise InputError(f'{self._table.source}: {self.rate.name} needs the column "{name}". Add it.')
        for name, column in design.columns.items():
            if name not in needed and (name not in self._table or self._random != "fitted"):
                frame.add_factor(column.name, [_NO_LEVEL], np.zeros(frame.size, np.int64))
            elif (
                name in self._table
                and column.is_factor
                and (column.name != name or design.levels(name) is None)
            ):
                # The fit knows a model's own factor by the model's spelling, and may read it as dates.
                frame.add_factor(column.name, *self._table[name])
        return frame

    def draws(self, rows: slice = slice(None), drawn: dict[PredictedTerm, Array] | None = None) -> Array:
        """(draw, row), on the rate's own scale. drawn keeps the terms' draws on these rows for others."""
        design, drawn = self._design, {} if drawn is None else drawn
        predictor = design.offset[rows] + self._coefficients @ design.matrix[rows].T
        for term in self._smooths:
            predictor += term.draws(rows)
        if self._random == "average" and self._terms:
            return self._averaged(predictor, np.sqrt(sum(term.variance(rows) for term in self._terms)))
        for term in self._terms:
            if isinstance(term, PredictedAtPoints | _FieldOnRows) and term not in drawn:
                drawn[term] = term.draws(rows)
            predictor += drawn[term] if term in drawn else term.draws(rows)
        return self.rate.inverse_link(predictor)

    def _averaged(self, predictor: Array, spread: Array) -> Array:
        """The rate's mean over a normal term with this sd."""
        if self.rate.link == "identity":
            return predictor
        if self.rate.link == "log":
            return self.rate.inverse_link(predictor + spread**2 / 2)
        # The trapezoid rule is exact to 1e-8 here if its step is short beside both 1 and 1 / spread.
        points = np.linspace(-7, 7, 1 + 2 * math.ceil(7 * np.clip(spread.max(), 1.5, 50)))
        weights = np.exp(-(points**2) / 2)
        terms = (w * self.rate.inverse_link(predictor + z * spread) for z, w in zip(points, weights))
        return sum(terms) / weights.sum()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        size, step = len(self._table), max(1, _NUMBERS_AT_ONCE // len(self._coefficients))
        pieces = [describe_draws(self.draws(slice(at, at + step)), level) for at in range(0, size, step)]
        results = pd.concat(pieces, ignore_index=True)
        if self.rate.random_terms:
            results.insert(0, "random", self._treatment())
        results.insert(0, "rate", self.quantity)
        given = self._table.to_frame()
        given = given.rename(
            columns={name: f"{name}_given" for name in given if name in (*results, "random")}
        )
        return pd.concat([given, results], axis=1)

    def _treatment(self) -> Any:
        if self._random != "fitted":
            return self._random
        known = np.array([rows for term in self._terms for rows in term.is_fitted()])
        return np.where(known.all(axis=0), "fitted", np.where(known.any(axis=0), "partly new", "new level"))


def observed_values(design: Design, covariate: str) -> Array:
    """A covariate in the rows of the fit: labels if it is a factor, and else numbers or dates."""
    labels, needed = design.columns[covariate].labels, design.frame.needed
    if design.levels(covariate) is not None:
        return labels.cells()[needed]
    numbers = labels.numbers()[needed]
    if design.kind(covariate) == "date" or np.isnan(numbers).all():
        return np.round(labels.days()[needed] * _SECONDS_IN_DAY).astype("datetime64[s]")
    return numbers


def typical_values(design: Design) -> dict[str, Any]:
    """Each number's median, and each factor's commonest level."""
    typical = {}
    for name in covariates_needed(design, slopes=False):
        values = np.sort(observed_values(design, name))
        is_factor = design.levels(name) is not None
        typical[name] = pd.Series(values).mode()[0] if is_factor else values[(values.size - 1) // 2]
    return typical


def at_typical_values(trace: Posterior, rate: Rate, varied: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """The rate with some covariates as given, the rest typical, and random effects at zero."""
    table = read_new_rows({**typical_values(rate.design), **(varied or {})} or {"row": 1})
    return describe_draws(Prediction(trace, rate, table, "zero", partial(pooled, trace, most=4000)).draws())
