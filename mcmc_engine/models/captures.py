"""What `cjs`, `jolly_seber` and `closed_captures` share: their histories, units, facts and warnings."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.table import Mask
from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.models.recipe import Recipe
from mcmc_engine.parts.captures.rates import Layout, RateBuilder, RateRows
from mcmc_engine.parts.captures.reported import ReportedRates
from mcmc_engine.parts.captures.segments import Releases
from mcmc_engine.parts.captures.separability import moved_along_ridges
from mcmc_engine.parts.holdouts import AnimalHoldout
from mcmc_engine.parts.results import Units
from mcmc_engine.surveys.histories import Histories
from mcmc_engine.surveys.history_forms import Form
from mcmc_engine.surveys.history_reading import read_histories
from mcmc_engine.variables import Draws

APPARENT_SURVIVAL = Finding(
    "apparent_survival", "Survival is apparent: an animal that leaves for good counts as dead."
)


class CaptureModel(Recipe):
    """Every part is a factor of each animal's history, so the parts share their units."""

    histories: Histories
    reported: ReportedRates

    @cached_property
    def informative(self) -> Mask:
        """The records whose likelihood depends on the rates."""
        return np.ones(len(self.histories), bool)

    def units(self) -> Units:
        histories, kept = self.histories, self.informative
        labels = [
            f"{text}, {group} ({name})" if group else f"{text} ({name})"
            for text, group, name in zip(histories.texts(), histories.groups.cells(), histories.names)
        ]
        return Units("capture history", list(np.array(labels, object)[kept]), histories.frequency[kept])

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        terms = [part.pointwise(values, draw) for part in self.parts if part is not self.reported]
        return np.sum(terms, axis=0)[self.informative]

    def for_cross_validation(self) -> AnimalHoldout:
        return AnimalHoldout(self.study, self.histories, self.pointwise, self.informative)

    def describe(self) -> list[str]:
        histories = self.histories
        animals, captures = histories.by_group(np.ones(len(histories))), histories.seen.sum(axis=1)
        facts = [f"{animals.sum():,.0f} animals, with {histories.frequency @ captures:,.0f} captures"]
        if histories.has_groups:
            groups = zip(histories.groups.levels, animals)
            facts.append("Groups: " + listed(f"{name} ({count:,.0f})" for name, count in groups))
        if histories.lost.any():
            facts.append(f"{histories.frequency @ histories.lost:,.0f} animals were lost on capture")
        return facts

    @cached_property
    def not_separable(self) -> list[str]:
        """The reported rates that could take other values with no change in the likelihood."""
        names = [entry for variable in self.reported.variables for entry in variable.entries()]
        moved = moved_along_ridges(
            self.parameters, lambda values: self.pointwise(values, {}), self.reported.evaluate
        )
        return [name for name, flag in zip(names, moved) if flag]

    def warnings(self, trace: Draws) -> list[str]:
        found = super().warnings(trace)
        if self.not_separable:
            text = (
                f"The data cannot separate {listed(self.not_separable, 12)}: other values fit equally well, "
                "so the priors decide these, and any abundance that rests on them. Do not report them, or "
                "give one rate fewer values of its own, as with ~ (1 | period) in place of ~ period."
            )
            found.append(Finding("rates_not_separable", text))
        return found


class OpenCaptureModel(CaptureModel):
    def read(self, form: Form) -> Histories:
        self.histories = histories = read_histories(self.study, form)
        if not Releases.of(histories).record.size:
            raise InputError(
                f"{histories.table.source}: no animal was released before the last period, so nothing "
                "tells of survival. Give the histories of the whole study."
            )
        return histories

    def add_survival(self, builder: RateBuilder, **layout: Any) -> RateRows:
        """It is per unit of time, so intervals of unequal length each need a row."""
        schedule = self.histories.schedule
        is_uneven = bool(np.ptp(schedule.durations) > 0)
        times = Layout(
            schedule.axis.intervals(), np.arange(schedule.durations.size), is_timed=is_uneven, **layout
        )
        start = self.rough_logits[0]
        return builder.add("survival", times, start=start, intercept_prior="logit_beta(1, 1)")

    @cached_property
    def rough_logits(self) -> tuple[float, float]:
        """Of survival and detection, from the spans between first and last captures: where searches start."""
        histories, times = self.histories, self.histories.schedule.axis.times
        first, last = histories.first_period, times.size - 1 - histories.seen_in[:, ::-1].argmax(axis=1)
        recaptures = histories.frequency @ (histories.seen_in.sum(axis=1) - 1)
        detection = (recaptures + 1) / (histories.frequency @ (last - first) + 3)
        gone = histories.frequency @ (last < times.size - 1)
        # An animal lives for about 1 / p intervals after its last capture.
        exposure = (
            histories.frequency @ (times[last] - times[first])
            + (gone + 1) * np.diff(times).mean() / detection
        )
        mortality = min((gone + 1) / exposure, 10.0)
        return -math.log(math.expm1(mortality)), math.log(detection / (1 - detection))

    def describe(self) -> list[str]:
        histories, schedule, facts = self.histories, self.histories.schedule, super().describe()
        periods = np.array(schedule.periods[:-1] if histories.recoveries else schedule.periods)
        caught = (histories.frequency @ histories.seen_in)[: periods.size]
        counts = listed(f"{count:,.0f}" for count in caught)
        facts.append(f"{periods.size} periods ({listed(periods)}), with {counts} animals caught")
        if schedule.occasion_of.any():
            facts.append("The occasions of each period are pooled: an animal is caught in it or not")
        if (schedule.durations != 1).any():
            lengths = listed(f"{duration:.3g}" for duration in schedule.durations)
            facts.append(f"Survival is per {schedule.axis.unit}; the intervals are {lengths}")
        unsought = ~histories.searched_in[:, : periods.size].all(axis=0)
        if unsought.any():
            facts.append(f"Not surveyed, for some animals or all: period {listed(periods[unsought])}")
        return facts

    def query_empty_periods(self) -> None:
        histories = self.histories
        is_empty = histories.searched_in.any(axis=0) & ~histories.seen_in.any(axis=0)
        is_empty &= np.arange(len(histories.schedule.periods)) > histories.first_period.min()
        if is_empty.any():
            periods = listed(np.array(histories.schedule.periods)[is_empty])
            text = (
                f"{histories.table.source}: no animal was caught in period {periods}, which counts as a "
                "survey that missed them all. If nobody looked, write a dot there in each history."
            )
            self.study.add_cautions(histories.table.query("period_without_captures", text))


def query_uneven_dots(model: CaptureModel, searched: Mask) -> None:
    """For models that count the animals never caught, whose dots nobody knows."""
    histories = model.histories
    if (searched != (histories.by_group(searched) > 0)[histories.groups.codes]).any():
        text = (
            f"{histories.table.source}: animals of one group differ in the occasions on which they were "
            "looked for. Each is taken to stand for uncaught animals with the same dots. If a dot only "
            "means not yet marked, write 0, or abundance will be wrong."
        )
        model.study.add_cautions(histories.table.query("uneven_dots", text))
