"""The animals of a landscape, summed draw by draw, and each cell's summary for a map.

Only a block of cells is held at once, so memory does not grow with draws × cells.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mcmc_engine.analysis.derived import Quantities
from mcmc_engine.analysis.draws import Array, describe_draws, quantile_column, quantile_shares
from mcmc_engine.analysis.landscape.blocks import Block
from mcmc_engine.analysis.landscape.from_maps import FromMaps
from mcmc_engine.analysis.landscape.from_rates import FromRates
from mcmc_engine.analysis.new_rows import (
    missing_value_codes,
    refuse_summary_cells,
    settled_as_fitted,
    similar_labels,
)
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.prediction import RANDOM_CHOICES, in_fitted_projection
from mcmc_engine.analysis.timing import TIME_AXES
from mcmc_engine.errors import Finding, InputError, coded, listed, require_choice
from mcmc_engine.inputs.geo.files import AREA
from mcmc_engine.inputs.geo.projection import crs_of, degree_columns, has_xy, projection_of
from mcmc_engine.inputs.table import Table
from mcmc_engine.parts.predicted_abundance import StoredAbundance

if TYPE_CHECKING:
    import xarray

_MOST_SUMS = 30_000_000  # draws × totals
_DOMINANT_CELLS, _DOMINANT_SHARE = 0.01, 0.5  # so few cells should not hold so much of a total
_RESULT_COLUMNS = ("quantity", "mean", "sd", "q50", "cells", "outside", "outside_share")
_SKEWED = 2.0  # a mean this many times the median belongs to a few wild draws
_LARGEST = 1e150  # animals in a cell; squares of their sums stay finite


class Landscape:
    """level asks for each cell's summary too, with an interval of that probability."""

    def __init__(
        self,
        trace: Posterior,
        table: Table,
        by: str | Sequence[str] = (),
        per: str | None = None,
        realised: bool = False,
        random: str = "fitted",
        level: float | None = None,
    ) -> None:
        trace.require_draws()
        require_choice("random", random, RANDOM_CHOICES)
        rule = trace.model.predicted_abundance()
        if isinstance(rule, str):
            raise InputError(f"{trace.path}: {rule}")
        table = settled_as_fitted(table, trace.model.study)
        self.source: FromMaps | FromRates
        if isinstance(rule, StoredAbundance):
            self.source = FromMaps(trace, rule, in_fitted_projection(trace, table), realised)
        else:
            self.source = FromRates(
                trace, rule, in_fitted_projection(trace, table, rule.every_rate), random, realised
            )
        self._chains, self._table, self._per = trace.chains, table, per
        self._by = [
            name for name in dict.fromkeys([by] if isinstance(by, str) else by) if name not in self.axes
        ]
        refuse_summary_cells(table, self._by)
        self._group()
        self._outside = {name: cells for name, cells in self.source.outside().items() if cells.any()}
        self.is_outside = np.any([np.zeros(self.source.cells.size, bool), *self._outside.values()], axis=0)
        self._forecast = trace.model.forecast_length()
        self.file_notes: list[Finding] = []
        self._level, self._fitted_tables = level, trace.model.study.tables.values()
        self._shares = None if level is None else quantile_shares(level)
        self._sum()
        self.warnings = self._reading_warnings()

    @property
    def axes(self) -> dict[str, list[str]]:
        return self.source.axes

    @property
    def kind(self) -> str:
        return "realised" if self.source.is_realised else "expected"

    def _reading_warnings(self) -> list[Finding]:
        table = self._table
        found = list(map(coded, table.cautions))
        for name in self._by:
            found += similar_labels(table, name)
        if isinstance(self.source, FromRates):
            # A size is never outside the surveyed range, but 9999 there is as wrong as in a covariate.
            sizes = [name for name in (AREA, "area", self._per) if name and name.casefold() in table.used]
            for name in filter(table.__contains__, dict.fromkeys([*self._outside, *sizes])):
                found += missing_value_codes(table, name)
        return found

    def _by_cell(self, column: str, values: Array) -> Array:
        """A column that must not change from one period to the next."""
        cells, entries = self.source.cells, self.source.entries
        first = values[cells.rows(entries[0])]
        if not cells.given:
            return first
        for entry in entries[1:]:
            if (differs := values[cells.rows(entry)] != first).any():
                rows = [cells.rows(each)[differs.argmax()] for each in (entries[0], entry)]
                raise self._table.error(rows, column, "these are one cell, yet differ. Make them agree.")
        return first

    def _group(self) -> None:
        table, size = self._table, self.source.cells.size
        for name in self._by:
            if name in _RESULT_COLUMNS:
                raise InputError(
                    f'{table.source}: the result has its own column "{name}". Rename yours to sum by it.'
                )
        groupings = {name: table.labels(name) for name in self._by}
        self._levels = {name: list(labels.levels) for name, labels in groupings.items()}
        shape = [len(levels) for levels in self._levels.values()]
        sums = np.prod(shape, dtype=float) * len(self.source.entries)
        if sums * self.source.draws > _MOST_SUMS:
            raise InputError(
                f"{table.source}: --by {listed(self._by)} makes {sums:,.0f} totals, too many to keep their "
                "draws. Choose a coarser column, or use --map for the single cells."
            )
        codes = [self._by_cell(name, labels.codes) for name, labels in groupings.items()]
        self._groups = np.ravel_multi_index(codes, shape) if codes else np.zeros(size, np.int64)
        self._sizes = np.bincount(self._groups, minlength=int(np.prod(shape)))
        self._divisors: Array = np.ones(self._sizes.size)
        if self._per is not None:
            areas = table.numbers(self._per)
            table.refuse(areas < 0, self._per, '"{}" is no size to divide by. Correct it.')
            self._divisors = np.bincount(self._groups, self._by_cell(self._per, areas), self._sizes.size)
            if (self._divisors[self._sizes > 0] == 0).any():
                message = "this is 0 in every cell of a total, which then has no density. Give the sizes."
                raise table.error([], self._per, message)

    def _sum(self) -> None:
        source, entries = self.source, len(self.source.entries)
        self._totals, self._beyond = np.zeros((2, source.draws, entries, self._sizes.size))
        self._by_covariate = np.zeros((source.draws, len(self._outside)))
        self._means = np.zeros((entries, source.cells.size))
        if self._shares is not None:
            self._spreads = np.zeros((1 + len(self._shares), *self._means.shape))  # the sd, and the quantiles
        for block in source.blocks():
            means = block.animals.mean(axis=0)
            if not (means < _LARGEST).all():
                row = source.cells.rows(source.entries[block.entry])[block.cells][np.argmin(means < _LARGEST)]
                message = (
                    "the abundance here is too large to compute. Check that the covariates have the units "
                    "of the fit, and that no number stands for a missing value."
                )
                raise self._table.error(row, None, message)
            self._means[block.entry, block.cells] = means
            self._add(block)
            if self._shares is not None:
                self._spreads[:, block.entry, block.cells] = _spread(block.animals, self._shares)

    def _add(self, block: Block) -> None:
        groups, place = np.unique(self._groups[block.cells], return_inverse=True)
        members = place[:, None] == np.arange(groups.size)
        outside = [cells[block.cells] for cells in self._outside.values()]
        weights = np.column_stack([members, members & self.is_outside[block.cells, None], *outside])
        whole, beyond, by_covariate = np.split(
            block.animals @ weights.astype(float), [groups.size, 2 * groups.size], 1
        )
        self._totals[:, block.entry, groups] += whole
        self._beyond[:, block.entry, groups] += beyond
        self._by_covariate += by_covariate

    def _in_order(self, by_entry: Array) -> Array:
        """From (draw, entry as the source yields them, group) to (draw, group, entry as the axes run)."""
        order = sorted(range(len(self.source.entries)), key=self.source.entries.__getitem__)
        return np.moveaxis(by_entry[:, order], 1, 2)

    def _quantities(self) -> Quantities:
        axes = self._levels | self.axes
        with np.errstate(divide="ignore", invalid="ignore"):
            draws = self._in_order(self._totals / self._divisors)
        draws = draws.reshape(self._chains, -1, *map(len, axes.values()))
        name = f"{self.kind}_{'density' if self._per else 'total'}"
        title = f"{self.kind.capitalize()} {self.source.counted}"
        if self._per:
            title += f" {self._unit}"
        title += f" in the {self.source.cells.size:,} cells of {Path(self._table.source).name}"
        if self._by:
            title += f", by {' and '.join(self._by)}"
        return Quantities({name: draws}, axes, title, " ".join(self.findings()))

    def dataset(self) -> "xarray.Dataset":
        return self._quantities().dataset()

    def table(self, level: float) -> pd.DataFrame:
        """outside_share is the median share of a total that is in cells outside the surveyed ranges."""
        table = self._quantities().table(level)
        table["cells"] = np.repeat(self._sizes, len(self.source.entries))
        table["outside_share"] = _median_share(
            self._in_order(self._beyond), self._in_order(self._totals)
        ).ravel()
        kept = table[table["cells"] > 0].reset_index(drop=True)
        kept.attrs = table.attrs | {"findings": self.findings()}
        return kept

    def headline(self) -> "tuple[str, pd.Series] | None":
        """The total of all cells, at the last time before any forecast. Several species have none."""
        if len(self.axes) > 1 or not set(self.axes) <= set(TIME_AXES):
            return None
        entries = self.source.entries
        last, name = len(entries) - 1, f"{self.kind.capitalize()} {self.source.counted}"
        name += f" in the {self.source.cells.size:,} cells"
        for axis, labels in self.axes.items():
            surveyed = len(self.source.cells.axes[axis]) - self._forecast
            last = max(sum(entry[0] < surveyed for entry in entries) - 1, 0)
            name += f", {axis} {labels[last]}"
        return name, describe_draws(self._totals[:, last].sum(axis=1, keepdims=True)).iloc[0]

    def findings(self) -> list[Finding]:
        if self.source.is_realised:
            meaning = "These are realised numbers: whole animals, with the chance of each cell's own number."
        else:
            meaning = (
                "These are expected numbers: the model's mean, without the chance of each cell's own number. "
                "--realised adds that, which matters most for small areas."
            )
        return [
            *self.warnings,
            Finding(f"{self.kind}_total", meaning),
            self._extrapolation(),
            *self._dominance(),
            *self.source.cells.repeat_warnings(self._by),
            *self.source.notes(),
            *self.file_notes,
        ]

    def _extrapolation(self) -> Finding:
        if not self._outside:
            return Finding("no_extrapolation", "No cell lies outside the surveyed range of a covariate.")
        whole = self._totals.sum(axis=(1, 2))
        shares = _median_share(self._by_covariate, whole[:, None])
        each = [
            f"{name} {_percent(share)}" for share, name in sorted(zip(shares, self._outside), reverse=True)
        ]
        share = float(_median_share(self._beyond.sum(axis=(1, 2)), whole))
        count = self.is_outside.sum()
        text = (
            f"{_percent(share).capitalize()} of the total comes from the "
            f"{'one cell' if count == 1 else f'{count:,} cells'} outside the surveyed range of a covariate "
            f"({listed(each)})."
        )
        return Finding("extrapolation", text)

    def _dominance(self) -> list[Finding]:
        means, whole = np.sort(self._means.sum(axis=0)), self._totals.sum(axis=(1, 2))
        few, found = int(_DOMINANT_CELLS * means.size), []
        if few and means[-few:].sum() > _DOMINANT_SHARE * means.sum():
            text = (
                f"{_percent(means[-few:].sum() / means.sum())} of the mean total is in {few:,} of the cells. "
                "Look at them on the map, and check their covariates."
            )
            found.append(Finding("dominant_cells", text))
        if whole.mean() > _SKEWED * np.median(whole) > 0:
            text = (
                "A few draws are far larger than the rest: report the median and the interval, not the mean."
            )
            found.append(Finding("skewed_total", text))
        return found

    def _places(self) -> tuple[dict[str, Array], str | None]:
        """Each cell's coordinates, and the system of x and y."""
        source, table = self.source, self._table
        rows = source.cells.rows(source.entries[0])
        places: dict[str, Array] = {}
        if has_xy(table):
            places |= {name: table.numbers(name)[rows] for name in "xy"}
        for ours, theirs in zip(("longitude", "latitude"), degree_columns(table) or ()):
            places[ours] = table.numbers(theirs)[rows]
        if isinstance(source, FromMaps) and not places:
            return dict(zip("xy", source.places.T)), projection_of(self._fitted_tables)
        return places, crs_of(table)

    def by_cell(self) -> pd.DataFrame:
        """A row for each cell at each entry, with the columns that name and place it."""
        assert self._shares is not None
        source, table, pieces = self.source, self._table, []
        naming = [name for name in ("cell", "site", *self._by) if name in table]
        statistics = ["mean", "sd", *map(quantile_column, self._shares)]
        places, crs = self._places()
        for entry, place in sorted((entry, place) for place, entry in enumerate(source.entries)):
            rows = source.cells.rows(entry)
            columns = {name: table[name].cells()[rows] for name in naming} | places
            columns |= {axis: source.cells.axes[axis][at] for axis, at in zip(self.axes, entry)}
            divisors = table.numbers(self._per)[rows] if self._per else 1.0
            with np.errstate(divide="ignore", invalid="ignore"):
                columns |= dict(
                    zip(statistics, np.vstack([self._means[place], self._spreads[:, place]]) / divisors)
                )
            pieces.append(pd.DataFrame(columns | {"outside": self.is_outside}))
        cells = pd.concat(pieces, ignore_index=True)
        title = f"{self.kind.capitalize()} {source.counted} {self._unit or 'in each cell'}"
        cells.attrs.update(title=title, axes=list(self.axes), crs=crs, level=self._level, source=table.source)
        return cells

    @property
    def _unit(self) -> str:
        if self._per is None:
            return ""
        return "per km²" if self._per.casefold() == AREA else f"per unit of {self._per}"


def _spread(animals: Array, shares: list[float]) -> Array:
    """Each cell's sd and quantiles. Sorting whole rows in single precision is the quickest way to them."""
    with np.errstate(over="ignore", invalid="ignore"):
        ordered = np.ascontiguousarray(animals.T, np.float32)
        ordered.sort(axis=1)
        places = np.array(shares) * (len(animals) - 1)
        below, above = ordered[:, np.floor(places).astype(int)], ordered[:, np.ceil(places).astype(int)]
        sds = ordered.std(axis=1, ddof=int(len(animals) > 1))
        return np.vstack([sds, (below + (above - below) * (places % 1)).T])


def _median_share(part: Array, whole: Array) -> Array:
    return np.median(part / np.where(whole > 0, whole, 1), axis=0)


def _percent(share: float) -> str:
    if share >= 0.095:
        return f"{share:.0%}"
    return f"{share:.1%}" if share >= 0.0005 else "under 0.1%"
