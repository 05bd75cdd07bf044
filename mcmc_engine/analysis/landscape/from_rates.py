"""The animals in new cells, a block at a time, from a model's rates."""

import itertools
from collections.abc import Iterator
from functools import cache, cached_property, partial

import numpy as np

from mcmc_engine.analysis.draws import Array, pooled
from mcmc_engine.analysis.landscape.blocks import NUMBERS_AT_ONCE, Block, surveyed_ranges
from mcmc_engine.analysis.landscape.cells import Cells
from mcmc_engine.analysis.landscape.sizes import cell_sizes
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.prediction import Fields, Prediction, covariates_needed
from mcmc_engine.analysis.timing import TIME_AXES
from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.table import Labels, Table
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameters import Rate
from mcmc_engine.parts.predicted_abundance import Entry, PredictedAbundance
from mcmc_engine.terms.base import PredictedTerm
from mcmc_engine.terms.located import LocatedTerm

_DESIGN_NUMBERS = 10_000_000  # of the design matrices that are held together


class FromRates:
    """Sites that the fit never saw: their rates come from the formulas, and their animals from the model."""

    def __init__(
        self, trace: Posterior, rule: PredictedAbundance, table: Table, random: str, realised: bool
    ) -> None:
        self._trace, self._rule, self._random = trace, rule, random
        self._read = cache(partial(pooled, trace))
        self._sizes = cell_sizes(rule, table)
        self.cells = Cells(self._sizes.table, rule.axes)
        self.counted = f"{rule.counted} present at a time" if rule.availability else rule.counted
        self.is_realised = realised or not rule.has_expectation
        self.draws = trace.chains * trace.file.draws
        self._averages: dict[tuple[str, Entry], Array] = {}
        self._fields: dict[str, dict[Entry, Fields]] = {}
        self._fresh: set[str] = set()  # grouping columns in which each cell is a new level
        self._carried = {rate.name: self._carry_over(rate) for rate in rule.every_rate}
        self.axes = self._axes()
        self.entries = self._entries()

    def _axes(self) -> dict[str, list[str]]:
        """Those along which the answer can differ."""
        rule, cells = self._rule, self.cells
        is_by_time = set(rule.axes) <= set(TIME_AXES)
        if is_by_time and not (rule.is_dynamic or cells.given or any(self._carried.values())):
            return {}
        axes = {axis: [labels[at] for at in cells.places[axis]] for axis, labels in rule.axes.items()}
        if rule.is_dynamic:
            axis, labels = next(iter(rule.axes.items()))
            if axes[axis] != list(labels[: len(axes[axis])]):
                raise InputError(
                    f"{cells.table.source}: each {axis} follows from the one before, so it needs every one "
                    f'from "{labels[0]}" on. Add them, or remove the column "{axis}".'
                )
        return axes

    def _entries(self) -> list[Entry]:
        """In the order that the model yields them: a dynamic one finishes each series before the next."""
        entries = list(itertools.product(*self.cells.places.values()))
        if self._rule.is_dynamic:
            return sorted(entries, key=lambda entry: entry[::-1])
        return entries if self.axes else entries[:1]

    def _carry_over(self, rate: Rate) -> dict[str, dict[Entry, Labels]]:
        """The columns that the table lacks and the axes settle, such as the year of each period."""
        design, table, found = rate.design, self.cells.table, {}
        frame, needed = design.frame, np.flatnonzero(design.frame.needed)
        groupings = set(design.columns) - set(covariates_needed(design))
        for name, column in design.columns.items():
            if name in table and column.name not in self._rule.axes:
                continue
            by_entry = settled_by_axes(self._rule, rate, name)
            if by_entry is not None:
                found[name] = by_entry
            elif name not in groupings:
                raise InputError(f'{table.source}: {rate.name} needs the column "{name}". Add it.')
            elif self._random == "fitted":
                assert frame.units is not None
                self._require_own_levels(rate, name, column.labels.codes[needed], frame.units[needed])
        return found

    def _require_own_levels(self, rate: Rate, name: str, levels: Array, units: Array) -> None:
        """Cells can have a level each only if the sites had. How many would share one is anyone's guess."""
        if np.unique(levels * (units.max() + 1) + units).size > np.unique(levels).size:
            raise InputError(
                f"{self.cells.table.source}: {rate.name} has an effect for each {name}. Add a column "
                f'"{name}", which may hold new labels, or average over those effects with --random average.'
            )
        self._fresh.add(name)

    def prediction(self, rate: Rate, entry: Entry, batch: slice) -> Prediction:
        table, carried = self.cells.table, self._carried[rate.name]
        unused = set(table.columns) - {table.name(name) for name in rate.design.columns if name in table}
        table = table.with_columns({}, unused).take(self.cells.rows(entry)[batch])
        numeric = [name for name in rate.design.columns if rate.design.kind(name) == "number"]
        columns = {name: _without_unused_levels(table[name]) for name in numeric if name in table}
        for name, by_entry in carried.items():
            if entry not in by_entry:
                raise InputError(f'{table.source}: {rate.name} needs the column "{name}". Add it.')
            columns[name] = by_entry[entry].take(np.zeros(len(table), np.int64))
        for name in self._fresh & set(rate.design.columns):
            # Effects are seeded by the codes, so these run on from one batch to the next.
            columns[name] = Labels(self._new_levels, np.arange(self.cells.size)[batch])
        return Prediction(self._trace, rate, table.with_columns(columns), self._random, read=self._read)

    def whole_fields(self, rate: Rate, entry: Entry) -> Fields:
        """A rate's fields and walks over all the cells.

        Batches that each drew their own would be independent, and the interval of their sum too narrow.
        """
        if self._random != "fitted" or not any(isinstance(term, LocatedTerm) for term in rate.random_terms):
            return {}
        by_entry = self._fields.setdefault(rate.name, {})
        if entry not in by_entry:
            prediction = self.prediction(rate, entry, slice(None))
            prediction.share_fields(next(iter(by_entry.values()), {}))
            by_entry[entry] = prediction.fields
        return by_entry[entry]

    def parameter(self, span: Span) -> Array:
        draws = self._read(self._trace.model.parameters.parameter_at(span.start).name)
        return draws.reshape(len(draws), -1)

    def average(self, rate: Rate, entry: Entry) -> Array:
        frame, key = rate.design.frame, (rate.name, entry)
        if key not in self._averages:
            rows = frame.needed.copy()
            for axis, at in zip(self._rule.axes, entry):
                if column := frame.column(axis):
                    here = rows & (column.labels.recode(self._rule.axes[axis]) == at)
                    rows = here if here.any() else rows
            parameters, means = self._trace.model.parameters, np.empty((self.draws, 1))
            for draw, mean in enumerate(means):
                values = parameters.values_from({name: self._read(name)[draw] for name in parameters.all})
                mean[:] = rate.inverse_link(rate.of(values)[rows]).mean()
            self._averages[key] = means
        return self._averages[key]

    def multiples(self, rate: Rate, entry: Entry, cells: slice) -> Array | None:
        """Of a site, for the rate of abundance where no offset gives the cells their size."""
        if self._sizes.multiples is None or rate is not self._rule.rates[0]:
            return None
        return self._sizes.multiples[self.cells.rows(entry)[cells]]

    @cached_property
    def _new_levels(self) -> list[str]:
        return [f"\0{cell}" for cell in range(self.cells.size)]

    def varies(self, rate: Rate) -> bool:
        return bool(self.cells.given or self._carried[rate.name])

    def blocks(self) -> Iterator[Block]:
        rates = self._rule.every_rate
        width = sum((len(r.design.names) + 2) * (len(self.entries) if self.varies(r) else 1) for r in rates)
        step = max(1, NUMBERS_AT_ONCE // self.draws)
        batch_size = max(1, _DESIGN_NUMBERS // (width * step)) * step
        rng = np.random.default_rng(self._trace.config["sampling"]["seed"]) if self.is_realised else None
        for start in range(0, self.cells.size, batch_size):
            stop = min(start + batch_size, self.cells.size)
            batch = _Batch(self, slice(start, stop))
            for first in range(start, stop, step):
                batch.move_to(slice(first - start, first - start + step))
                for place, animals in enumerate(self._rule.individuals(batch, rng)):
                    yield Block(place, slice(first, min(first + step, stop)), animals)

    def outside(self) -> dict[str, Array]:
        """For each covariate, the cells that lie outside its surveyed range at any time."""
        found: dict[str, Array] = {}
        for rate in self._rule.every_rate:
            frame = rate.design.frame
            assert frame.units is not None
            ranges = surveyed_ranges(rate.design, frame.needed & np.isin(frame.units, self._rule.surveyed))
            for name, (low, high) in ranges.items():
                if name in self.cells.table and name not in self._rule.axes:
                    values = self.cells.table[name].numbers()
                    beyond = (values < low) | (values > high)
                    for entry in self.entries:
                        found[name] = found.get(name, False) | beyond[self.cells.rows(entry)]
        return found

    def notes(self) -> list[Finding]:
        notes, table = [self._sizes.note], self.cells.table
        if not self._rule.has_expectation:
            text = "These dynamics depend on density, so the animals were simulated: they have no plain mean."
            notes.append(Finding("no_expected_total", text))
        if self._fresh:
            text = f"Each cell is a new {listed(sorted(self._fresh))}, with a fresh effect in each draw."
            notes.append(Finding("fresh_effects", text))
        if self._random == "zero" and any(rate.random_terms for rate in self._rule.every_rate):
            text = "Random terms are set to zero, which makes the total too low. Leave out --random zero."
            notes.append(Finding("terms_left_out", text))
        if self._random == "average" and any(rate.random_terms for rate in self._rule.every_rate):
            text = "Random terms are averaged over, so the interval leaves out the luck of their effects."
            notes.append(Finding("terms_averaged", text))
        sites = [
            rate.design.columns["site"] for rate in self._rule.every_rate if "site" in rate.design.columns
        ]
        if sites and "site" in table and self._random == "fitted":
            known = (table["site"].recode(sites[0].labels.levels) >= 0).sum()
            if known:
                text = f'{known:,} rows have the label of a surveyed site in "site", and take its effects.'
                notes.append(Finding("fitted_effects", text))
        return notes


def _without_unused_levels(labels: Labels) -> Labels:
    """Reading a column as numbers costs as much as it has levels."""
    used = labels.used()
    places = np.full(len(labels.levels) + 1, -1)
    places[used] = np.arange(used.size)
    return Labels([labels.levels[code] for code in used.tolist()], places[labels.codes])


def settled_by_axes(rule: PredictedAbundance, rate: Rate, name: str) -> dict[Entry, Labels] | None:
    """A column's one label at each entry, or None if the sites differ in it."""
    frame, column = rate.design.frame, rate.design.columns[name]
    on_axes = [frame.column(axis) for axis in rule.axes]
    places = [each.labels.recode(labels) for each, labels in zip(on_axes, rule.axes.values()) if each]
    if not places:
        return None
    found: dict[Entry, Labels] = {}
    for *entry, code in np.unique(
        np.column_stack([*places, column.labels.codes])[frame.needed], axis=0
    ).tolist():
        if tuple(entry) in found:
            return None
        found[tuple(entry)] = Labels(column.labels.levels, np.array([code]))
    is_constant = len({each.codes[0] for each in found.values()}) == 1
    # What was the same everywhere and always, such as the sites' area, need not be so in other places.
    return None if is_constant and column.name not in rule.axes else found


class _Batch:
    """Cells whose designs are held together. As NewCells, it stands for a few of them at a time."""

    def __init__(self, source: FromRates, cells: slice) -> None:
        self._source, self._cells, self.entries = source, cells, source.entries
        self._predictions: dict[str, dict[Entry, Prediction]] = {}

    def move_to(self, rows: slice) -> None:
        self._rows = rows
        self._constant: dict[str, Array] = {}
        self._fields: dict[PredictedTerm, Array] = {}

    def rate(self, rate: Rate, entry: Entry) -> Array:
        if self._source.varies(rate):
            return self._draws(rate, entry)
        if rate.name not in self._constant:
            self._constant[rate.name] = self._draws(rate, self.entries[0])
        return self._constant[rate.name]

    def _draws(self, rate: Rate, entry: Entry) -> Array:
        predictions = self._predictions.setdefault(rate.name, {})
        if entry not in predictions:
            predictions[entry] = prediction = self._source.prediction(rate, entry, self._cells)
            cells = range(self._source.cells.size)[self._cells]
            if len(cells) < self._source.cells.size:
                prediction.draw_within(self._source.whole_fields(rate, entry), cells)
            else:
                prediction.share_fields(next(iter(predictions.values())).fields)
        draws = predictions[entry].draws(self._rows, self._fields)
        multiples = self._source.multiples(rate, entry, self._cells)
        return draws if multiples is None else draws * multiples[self._rows]

    def parameter(self, span: Span) -> Array:
        return self._source.parameter(span)

    def average(self, rate: Rate, entry: Entry) -> Array:
        return self._source.average(rate, entry)
