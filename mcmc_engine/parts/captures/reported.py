"""Rates on their own scale, with an axis for each thing that their formula tells apart."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcmc_engine.inputs.table import Integers, Labels, Vector
from mcmc_engine.kernels.captures.averages import Averages, record_averages
from mcmc_engine.kernels.compiler.handles import Recorder
from mcmc_engine.parts.base import Part
from mcmc_engine.parts.captures.rates import RateRows
from mcmc_engine.parts.distinct import distinct_rows
from mcmc_engine.parts.results import Maps, Series
from mcmc_engine.surveys.histories import Histories
from mcmc_engine.variables import Draws, Variable

_MOST_LEVELS = 60  # of an age or of a factor of animals; one with more is averaged over, like a weight
_MOST_HEADLINES = 100
_BASELINE = np.zeros(0, np.int64), np.zeros(0)


@dataclass
class Cells:
    dimensions: dict[str, Sequence[str]]
    averages: list[tuple[Integers, Vector]]  # for each entry, the slots of its predictors and their weights


class RateCells:
    """An entry is the rate at the mean predictor of the marked animals that it applies to.

    A run's axes of one name have the same labels, so one whose name is taken is named after its rate.
    """

    def __init__(self, histories: Histories, axes: Mapping[str, Sequence[str]]) -> None:
        """axes are those of the model's other variables."""
        self._histories = histories
        self._axes = {"group": histories.groups.levels, **axes}

    def of(self, name: str, rate: RateRows, variants: Sequence[int], time_axis: str) -> Cells:
        """Over these of the rate's variants. If not all combinations occur, one axis lists those that do."""
        needed = np.append(rate.rate.design.frame.needed, False)
        rows = rate.rows[:, :, variants]
        profile, time, variant = np.nonzero(needed[rows])
        rows, first = np.unique(rows[profile, time, variant], return_index=True)
        profile, time, variant = profile[first], time[first], np.asarray(variants)[variant[first]]
        axes = {column: labels.take(rows) for column, labels in self._columns_of_animals(rate).items()}
        if "state" in rate.reads and len(variants) > 1:
            axes["state"] = Labels(self._histories.state_names, variant)
        if rate.varies_in_time:
            axes[time_axis] = Labels(rate.labels, time)
        examples, entry = distinct_rows(
            np.column_stack([np.zeros_like(rows), *(axis.codes for axis in axes.values())])
        )
        weights = np.bincount(rate.profile, self._histories.frequency)[profile].astype(float)
        weights /= np.bincount(entry, weights)[entry]
        order, ends = np.argsort(entry, kind="stable"), np.cumsum(np.bincount(entry))[:-1]
        slots = rate.rate.predictor.start + rows
        averages = list(zip(np.split(slots[order], ends), np.split(weights[order], ends)))
        used = {axis: [labels.levels[code] for code in labels.used()] for axis, labels in axes.items()}
        if math.prod(map(len, used.values())) > examples.size:
            cells = zip(*(labels.take(examples).cells() for labels in axes.values()))
            used = {f"{name}_cell": [", ".join(cell) for cell in cells]}
        return Cells({self._name_axis(name, axis, labels): labels for axis, labels in used.items()}, averages)

    def _name_axis(self, rate: str, axis: str, labels: Sequence[str]) -> str:
        return axis if list(self._axes.setdefault(axis, labels)) == list(labels) else f"{rate}_{axis}"

    def _columns_of_animals(self, rate: RateRows) -> dict[str, Labels]:
        """The group, other factors of animals, and ages, by the rate's row."""
        design, axes = rate.rate.design, {}
        factors = {source.column.casefold() for source in rate.sources} - set(rate.ages)
        for name, column in sorted(design.columns.items(), key=lambda item: item[0].casefold() != "group"):
            key = name.casefold()
            if key == "group" or (key in factors and design.levels(name) is not None):
                axes[key] = column.labels if column.is_factor else column.labels.sorted()
        for key in rate.ages:
            ages = design.frame.column(key)
            assert ages is not None
            labels = (
                ages.labels if ages.is_factor else Labels.of_numbers(ages.labels.numbers().round(2)).sorted()
            )
            prefix = key.removesuffix("_class").replace("_", " ")
            axes[key] = Labels([f"{prefix} {level}" for level in labels.levels], labels.codes)
        return {key: labels for key, labels in axes.items() if labels.used().size <= _MOST_LEVELS}


class ReportedRates(Part):
    """It adds nothing to the likelihood."""

    def __init__(self, histories: Histories, others: Sequence[Variable] = ()) -> None:
        """others are the model's other variables, whose axes keep their names."""
        self._cells = RateCells(histories, dict(axis for v in others for axis in v.dimensions.items()))
        self.variables: list[Variable] = []
        self._entries: list[tuple[Integers, Vector]] = []
        self._first_entry, self._reported = [0], list[int]()

    def _declare(self, name: str, dimensions: dict[str, Sequence[str]], meaning: str) -> None:
        variable = Variable(name, dimensions, description=meaning)
        variable.headline = variable.size <= _MOST_HEADLINES
        self.variables.append(variable)

    def add(
        self, name: str, rate: RateRows, time_axis: str, meaning: str, variants: Sequence[int] | None = None
    ) -> None:
        """A rate on the logit scale."""
        cells = self._cells.of(name, rate, variants or list(range(rate.rows.shape[2])), time_axis)
        for average in cells.averages:
            self._reported.append(len(self._entries))
            self._entries += [average, _BASELINE]
            self._first_entry.append(len(self._entries))
        self._declare(name, cells.dimensions, meaning)

    def add_moves(
        self, name: str, rate: RateRows, moves: Integers, states: Sequence[str], meaning: str
    ) -> None:
        """A multinomial logit, whose variants are these pairs of states. Staying is reported too."""
        by_move = {(a, b): self._cells.of(name, rate, [k], "interval") for k, (a, b) in enumerate(moves)}
        pairs, one = sorted({*by_move, *((a, a) for a, _ in by_move)}), next(iter(by_move.values()))
        places = np.zeros((len(pairs), len(one.averages)), np.int64)
        for cell in range(places.shape[1]):
            for k, pair in enumerate(pairs):
                places[k, cell] = len(self._entries)
                self._entries.append(by_move[pair].averages[cell] if pair in by_move else _BASELINE)
                if k + 1 == len(pairs) or pairs[k + 1][0] != pair[0]:
                    self._first_entry.append(len(self._entries))
        self._reported += places.ravel().tolist()
        self._declare(
            name, {"move": [f"{states[a]}→{states[b]}" for a, b in pairs], **one.dimensions}, meaning
        )

    def bind(self, values: Vector) -> tuple[None, Recorder]:
        slots, weights = zip(*self._entries)
        averages = Averages(
            values,
            np.cumsum([0, *map(len, slots)]),
            np.concatenate(slots),
            np.concatenate(weights),
            np.array(self._first_entry),
            np.array(self._reported),
            np.zeros(len(slots)),
        )
        return None, Recorder(record_averages, averages)

    def evaluate(self, values: Vector) -> Vector:
        """The variables' entries, side by side."""
        held, recorder = self._evaluator
        held[:] = values[: held.size]
        entries = np.zeros(len(self._reported))
        recorder(np.random.default_rng(0), entries)
        return entries

    @cached_property
    def _evaluator(self) -> tuple[Vector, Recorder]:
        held = np.zeros(1 + max(slots.max(initial=0) for slots, _ in self._entries))
        return held, self.bind(held)[1]

    def pictures(self, trace: Draws) -> list[Series | Maps]:
        return [
            Series(variable.name.capitalize(), variable.name)
            for variable in self.variables
            if len(variable.shape) == 1 and next(iter(variable.dimensions)).endswith(("period", "interval"))
        ]
