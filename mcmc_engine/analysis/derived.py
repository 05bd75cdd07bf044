"""Quantities computed from a variable draw by draw, so that their intervals are exact."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mcmc_engine.analysis.draws import Array, describe_draws
from mcmc_engine.analysis.fields import EveryDraw
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.timing import TIME_AXES, in_order_of_time, timing
from mcmc_engine.errors import InputError, listed, suggestion
from mcmc_engine.inputs.table import Labels, Table

if TYPE_CHECKING:
    import xarray

_SPECIES = "species"  # the axis of a community
_FOR_ZEROS = 0.5  # added to a series with an empty period in some draw, since zero has no logarithm


@dataclass
class Quantities:
    """Arrays of shape (chain, draw, *axes)."""

    arrays: dict[str, Array]
    axes: dict[str, list[str]]
    title: str
    note: str = ""
    declined: Array | None = None
    step: str = ""  # a trend's unit of time

    def table(self, level: float) -> pd.DataFrame:
        labels = pd.DataFrame(list(itertools.product(*self.axes.values())), columns=list(self.axes))
        pieces = []
        for name, array in self.arrays.items():
            piece = describe_draws(array.reshape(-1, len(labels)), level)
            piece.insert(0, "quantity", name)
            if self.declined is not None:
                piece["p_decline"] = self.declined.reshape(-1, len(labels)).mean(axis=0)
            pieces.append(pd.concat([labels, piece], axis=1))
        table = pd.concat(pieces).sort_index(kind="stable").reset_index(drop=True)
        table.attrs.update(title=self.title, note=self.note, step=self.step)
        return table

    def dataset(self) -> "xarray.Dataset":
        import xarray

        dimensions = ("chain", "draw", *self.axes)
        return xarray.Dataset({name: (dimensions, array) for name, array in self.arrays.items()}, self.axes)


def derive(
    trace: Posterior,
    variable: str,
    by: str | Sequence[str] = (),
    sum_over: str | Sequence[str] = (),
    per: str | None = None,
    between: Sequence[Any] | None = None,
    along: str | None = None,
    trend: bool = False,
) -> Quantities:
    trace.require_draws()
    totals = _Totals(trace, variable, _as_list(by), _as_list(sum_over), per).compute()
    if between is None and not trend:
        return totals
    if between is not None and (isinstance(between, str) or len(between) != 2):
        raise InputError("between: give two labels, such as (2015, 2024).")
    ends = [str(label) for label in between or ()]
    axis = _axis_of(trace, totals, ends, along)
    if trend:
        ends = ends or surveyed_span(trace, in_order_of_time(trace, axis, totals.axes[axis]))
        derived = trend_along(trace, totals, axis, ends)
    else:
        derived = _change(totals, axis, ends)
    derived.note = f"{derived.note} {totals.note}".strip()
    return derived


def _as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


class _Totals:
    """Sums a variable's entries within groups. Its entries are the rows of a long table, one for each."""

    def __init__(
        self, trace: Posterior, name: str, by: list[str], sum_over: list[str], per: str | None
    ) -> None:
        self._trace, self._variable, self._by, self._per = trace, trace.variable(name), by, per
        self._axes = {axis: list(labels) for axis, labels in self._variable.dimensions.items()}
        places = np.indices(self._variable.shape).reshape(len(self._axes), self._variable.size)
        self._places = dict(zip(self._axes, places))
        for axis in sum_over:
            _require_axis(trace, axis, self._axes)
        self._summed, self._groups = set(sum_over), {}
        for column in by:
            if column not in self._axes:
                table, keys, rows = self._look_up(column)
                table.refuse(
                    np.isin(np.arange(len(table)), rows[table[column].codes[rows] < 0]),
                    column,
                    "this is empty. Fill it in.",
                )
                self._groups[column] = table[column].take(rows).sorted()
                self._summed.update(keys[:1])
        self._divisors: Array | None = None
        self._divisor_axes: list[str] = []
        if per in self._axes:
            self._divisors = np.ones(self._variable.size)
            self._divisor_axes = [per]
        elif per is not None:
            table, keys, rows = self._look_up(per)
            self._divisors = table.take(rows).numbers(per)
            table.take(rows).refuse(self._divisors <= 0, per, '"{}" is no size to divide by. Correct it.')
            self._divisor_axes = keys
        self._summed.update(self._divisor_axes[:1])
        self._summed -= set(by)
        self._groups |= {
            a: Labels(self._axes[a], self._places[a]) for a in self._axes if a not in self._summed
        }

    def _look_up(self, column: str) -> tuple[Table, list[str], Array]:
        """A table with this column, the fewest axes that settle it (time last), and each entry's row."""
        tables = [t for t in self._trace.model.study.tables.values() if any(axis in t for axis in self._axes)]
        axes = sorted(self._axes, key=lambda axis: axis in TIME_AXES)
        choices = [list(keys) for size in (1, 2) for keys in itertools.combinations(axes, size)]
        holders = sorted((table for table in tables if column in table), key=len)
        for keys, table in itertools.product(choices, holders):
            if all(key in table for key in keys) and (rows := self._rows(table, keys, column)) is not None:
                return table, keys, rows
        if holders:
            raise InputError(
                f'{holders[0].source}, column "{column}": this does not give one value for each {axes[0]} of '
                f"{self._variable.name}. Give every {axes[0]} one, and fit again."
            )
        known = [*self._axes, *(name for table in tables for name in table.columns)]
        cure = suggestion(column, known) if known else "Choose a variable that has an axis."
        raise InputError(f'{self._trace.path}: no table gives "{column}" for {self._variable.name}. {cure}')

    def _rows(self, table: Table, keys: list[str], column: str) -> Array | None:
        sizes = [len(self._axes[key]) for key in keys]
        codes = np.array([table[key].recode(self._axes[key]) for key in keys])
        rows = np.flatnonzero((codes >= 0).all(axis=0))
        rows = rows[np.argsort(table[column].codes[rows] >= 0, kind="stable")]  # so that a filled cell wins
        targets, values = np.ravel_multi_index(tuple(codes[:, rows]), sizes), table[column].codes
        chosen = np.full(np.prod(sizes), -1)
        chosen[targets] = rows
        if (chosen < 0).any() or ((values[rows] != values[chosen[targets]]) & (values[rows] >= 0)).any():
            return None
        return chosen[np.ravel_multi_index([self._places[key] for key in keys], sizes)]

    def _counts_its_size(self, group: Array) -> Array:
        """Which entries add to their group's divisor. Species share their site, so only one of them does."""
        if _SPECIES not in self._axes or _SPECIES in self._divisor_axes:
            return np.ones(group.size, bool)
        others = [places for axis, places in self._places.items() if axis != _SPECIES]
        firsts = np.unique(np.column_stack([group, *others]), axis=0, return_index=True)[1]
        return np.isin(np.arange(group.size), firsts)

    def compute(self) -> Quantities:
        from scipy import sparse

        variable, draws = self._variable, EveryDraw(self._trace, self._variable.name)
        axes = {name: labels.levels for name, labels in self._groups.items()}
        shape = [len(levels) for levels in axes.values()]
        codes = [labels.codes for labels in self._groups.values()]
        group = np.ravel_multi_index(codes, shape) if codes else np.zeros(variable.size, np.int64)
        size = int(np.prod(shape))
        summing = sparse.csr_array((np.ones(group.size), (group, np.arange(group.size))), (size, group.size))
        totals, first = np.empty((self._trace.chains, draws.count, size)), 0
        for block in draws.blocks():
            sums = summing @ block.reshape(-1, variable.size).T
            totals[:, first : first + block.shape[1]] = sums.T.reshape(len(block), -1, size)
            first += block.shape[1]
        if self._divisors is not None:
            with np.errstate(invalid="ignore"):
                totals /= summing @ (self._divisors * self._counts_its_size(group))
        name = "total" if self._summed else variable.name
        if self._per:
            name = "density"
        title = variable.name.replace("_", " ") + (f" per {self._per}" if self._per else "")
        if self._by:
            title += f" by {' and '.join(self._by)}"
        elif self._summed and not self._per:
            title += f", summed over each {' and '.join(sorted(self._summed))}"
        arrays = {name: totals.reshape(*totals.shape[:2], *shape)}
        return Quantities(arrays, axes, title[0].upper() + title[1:], " ".join(draws.notes()))


def _require_axis(trace: Posterior, axis: str, axes: dict[str, list[str]]) -> None:
    if axis not in axes:
        raise InputError(f'{trace.path}: there is no axis "{axis}" here. {suggestion(axis, axes)}')


def _axis_of(trace: Posterior, totals: Quantities, ends: list[str], along: str | None) -> str:
    axes = totals.axes
    if not axes:
        raise InputError(
            f"{trace.path}: this is one number, with no periods or groups to compare. Choose another."
        )
    if along is not None:
        _require_axis(trace, along, axes)
        axes = {along: axes[along]}
    if ends:
        candidates = [axis for axis, labels in axes.items() if set(ends) <= set(labels)]
    else:
        candidates = [axis for axis in axes if axis in TIME_AXES or along or axis.endswith(TIME_AXES)]
    if len(candidates) == 1:
        return candidates[0]
    if ends and not candidates:
        offered = "; ".join(f"{axis} has {listed(labels, 12)}" for axis, labels in axes.items())
        raise InputError(
            f'{trace.path}: no axis has both "{ends[0]}" and "{ends[1]}": {offered}. Choose two.'
        )
    raise InputError(f"{trace.path}: say which axis is meant, with --along: {listed(candidates or axes)}.")


def surveyed_span(trace: Posterior, labels: list[str]) -> list[str]:
    """The first label, and the last before any forecast."""
    return [labels[0], labels[max(len(labels) - 1 - trace.model.forecast_length(), 0)]]


def _along(totals: Quantities, axis: str) -> tuple[Array, dict[str, list[str]]]:
    """The draws with this axis last, and the other axes."""
    (array,) = totals.arrays.values()
    others = {name: labels for name, labels in totals.axes.items() if name != axis}
    return np.moveaxis(array, 2 + list(totals.axes).index(axis), -1), others


def _change(totals: Quantities, axis: str, ends: list[str]) -> Quantities:
    series, others = _along(totals, axis)
    before, after = (series[..., totals.axes[axis].index(label)] for label in ends)
    arrays, note = {"difference": after - before}, ""
    if (series < 0).any():
        note = "There is no ratio, since the values can be negative."
    else:
        with np.errstate(all="ignore"):
            ratio = np.where(after == before, 1.0, after / before)
        arrays |= {"ratio": ratio, "percent_change": 100 * (ratio - 1)}
        note = f"In some draws {ends[0]} has none, so the ratio has no mean." if np.isinf(ratio).any() else ""
    return Quantities(arrays, others, f"{totals.title}: {ends[1]} against {ends[0]}", note, after < before)


def trend_along(trace: Posterior, totals: Quantities, axis: str, ends: list[str]) -> Quantities:
    """The least-squares line through the logarithms, in each draw."""
    series, others = _along(totals, axis)
    labels = in_order_of_time(trace, axis, totals.axes[axis])
    series = series[..., [totals.axes[axis].index(label) for label in labels]]
    first, last = (labels.index(label) for label in ends)
    if last <= first:
        raise InputError(
            f"a trend from {ends[0]} to {ends[1]} has no length. Give an earlier {axis}, then a later."
        )
    if (series < 0).any():
        raise InputError(
            f"{totals.title} can be negative, so it has no percentage trend. Use --between alone."
        )
    series, timed = series[..., first : last + 1], timing(trace, axis, labels[first : last + 1])
    times, step = timed.times, timed.unit
    note = ""
    if not timed.is_timed:
        note = f"Each {axis} is taken to be one step after the last: {listed(timed.labels, 12)}. "
    has_zero = (series == 0).any(axis=(0, 1, -1), keepdims=True)
    if has_zero.any():
        # Half an animal: for a density, half of the smallest value that occurs.
        is_whole = (series == np.round(series)).all()
        added = _FOR_ZEROS * (1 if is_whole else np.nanmin(series[series > 0]))
        series = series + has_zero * added
        note += f"{added:.3g} was added to each series that has a zero in some draw."
    centred, logs = times - times.mean(), np.log(series)
    slope = (logs - logs[..., :1]) @ centred / (centred @ centred)
    arrays = {
        "percent_per_step": 100 * np.expm1(slope),
        "percent_overall": 100 * np.expm1(slope * (times[-1] - times[0])),
    }
    return Quantities(
        arrays, others, f"{totals.title}: trend from {ends[0]} to {ends[1]}", note.strip(), slope < 0, step
    )
