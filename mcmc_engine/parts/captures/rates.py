"""Each rate's rows: one for each distinct set of the covariates that its formula reads, and no more."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.table import Integers, Labels, Mask, Table, Vector
from mcmc_engine.parameters import Link, Parameters, Rate
from mcmc_engine.parts.captures.ages import AGE_NAMES, Ages
from mcmc_engine.parts.captures.covariates import (
    CovariateFinder,
    Covariates,
    Reads,
    columns_read,
    differs_within_groups,
)
from mcmc_engine.parts.distinct import distinct_rows
from mcmc_engine.surveys.histories import Histories, Source

_OF_SURVEYS = ("occasion", "survey", "recaptured")


@dataclass
class Layout:
    """Where a rate has a value: for each animal, at each time, and in each variant, such as a state."""

    labels: list[str]  # of the times: intervals, periods or surveys
    periods: Integers  # for each time, the period whose covariates it reads
    surveys: dict[str, Labels] = field(default_factory=dict)  # factors by time, if the times are surveys
    variants: dict[str, Labels | Vector] = field(default_factory=dict)  # columns by variant
    possible: Mask | None = None  # (times, variants), if some do not occur
    at_risk: Mask | None = None  # (records, times), if the likelihood does not read them all
    lag: int = 0  # the periods after its first capture until an animal's age matters
    is_timed: bool = False  # whether each time needs rows of its own, whatever the formula

    @classmethod
    def of_surveys(
        cls, histories: Histories, labels: list[str], occasions: Labels, at_risk: Mask
    ) -> "Layout":
        """Its variants are before and after a capture, and none is recaptured on a first occasion."""
        schedule = histories.schedule
        surveys = {
            "period": Labels(schedule.periods, schedule.period_of),
            "survey": Labels(labels, np.arange(len(labels))),
            "occasion": occasions,
        }
        possible = np.column_stack([np.ones(len(labels), bool), occasions.codes > 0])
        return cls(labels, schedule.period_of, surveys, {"recaptured": np.arange(2.0)}, possible, at_risk)

    @property
    def variant_count(self) -> int:
        columns = self.variants.values()
        return max((len(c.codes if isinstance(c, Labels) else c) for c in columns), default=1)


@dataclass
class RateRows:
    """Animals of one profile share the rate."""

    rate: Rate
    layout: Layout
    profile: Integers  # by record
    rows: Integers  # (profiles, times, variants); −1 where a row was left out
    reads: set[str]  # the names in the formula, in lower case
    ages: list[str]  # those of them that grow with an animal's age
    varies_in_time: bool  # other than through those
    by_animal: bool  # whether the formula reads the group or any other covariate of an animal
    sources: list[Source]  # of those covariates
    timed: list[Source]  # of the covariates of periods and surveys

    @property
    def labels(self) -> list[str]:
        return self.layout.labels

    @property
    def behavioural(self) -> bool:
        return "recaptured" in self.reads and "recaptured" in self.layout.variants

    @property
    def slots(self) -> Integers:
        return self.rate.predictor.start + self.rows

    def is_free_at(self, time: int) -> bool:
        """Whether the coefficients can move the rate at this time and at no other."""
        matrix = self.rate.design.matrix
        here = np.isin(np.arange(len(matrix)), self.rows[:, time]).astype(float)
        if here[np.delete(self.rows, time, axis=1)].any():
            return False
        return bool(np.allclose(matrix @ np.linalg.lstsq(matrix, here, rcond=None)[0], here, atol=1e-6))


class RateBuilder:
    """ages may be the reason why a formula cannot have them.

    With by_group, animals of a group must be alike. With compact, rows that nothing reads are left out.
    """

    def __init__(
        self,
        parameters: Parameters,
        histories: Histories,
        ages: Ages | str,
        *,
        by_group: bool = False,
        compact: bool = True,
    ) -> None:
        self._study, self._histories, self._parameters = parameters.study, histories, parameters
        self._ages, self._by_group, self._compact = ages, by_group, compact

    def add(self, name: str, layout: Layout, link: Link = "logit", **settings: Any) -> RateRows:
        """The settings are those of `add_rate`."""
        histories, reads = self._histories, columns_read(self._study, name)
        own = {"period", "animal", "group", *layout.surveys, *layout.variants}
        found, ages = self._find(name, [c for key, c in reads.names.items() if key not in own], layout)
        profile, examples = self._profiles(name, reads, found, ages)
        constant = {"animal", "group", *layout.variants, *(s.column.casefold() for s in found.of_animals)}
        varies_in_time = bool(set(reads.names) - constant - set(ages))
        shape = (
            examples.size,
            len(layout.labels) if varies_in_time or ages or layout.is_timed else 1,
            layout.variant_count if set(reads.names) & set(layout.variants) else 1,
        )
        needed = self._needed(layout, profile, shape, bool(ages))
        if self._compact and not needed.any():
            message = "nobody looked for a marked animal where this rate applies. Check the histories' dots."
            raise self._study.error(f"formulas.{name}", message)
        kept = needed if self._compact else np.ones(shape, bool)
        rows = np.where(kept, np.cumsum(kept).reshape(shape) - 1, -1)
        who, when, variant = np.nonzero(kept)
        records = examples[who]

        def name_row(row: int) -> str:
            if shape[1] == 1:
                return histories.names[records[row]]
            if layout.surveys:
                return f"survey {layout.labels[when[row]]}"
            return f"period {histories.schedule.periods[layout.periods[when[row]]]}"

        frame = Frame(who.size, name_row, needed[kept], who if examples.size > 1 else None)
        self._add_own_columns(frame, reads, layout, records, when)
        for column, values in layout.variants.items():
            if column in reads.names:
                _add(frame, column, values.take(variant) if isinstance(values, Labels) else values[variant])
        for source in found.of_animals:
            frame.join(_only(source.table, source.column), source.rows[records])
        for source in found.of_times:
            frame.join(_only(source.table, source.column), source.rows[when])
        for varying in found.of_both:
            frame.join(_only(varying.table, varying.column), varying.rows[records, when])
        sources = found.of_animals + [source for varying in found.of_both for source in varying.of_animals]
        if isinstance(self._ages, Ages):
            for column in ages:
                _add(frame, column, self._ages.values(column, records, layout.periods[when]))
            if self._ages.source and any(AGE_NAMES[column] == "age" for column in ages):
                sources.append(self._ages.source)
        self._complete(frame, name, reads, layout, when)
        rate = self._parameters.add_rate(name, frame, link, **settings)
        by_animal = bool(found.of_animals or found.of_both or {"animal", "group"} & set(reads.names))
        rows = np.broadcast_to(rows, (examples.size, len(layout.labels), layout.variant_count))
        described = set(reads.names), ages, varies_in_time, by_animal
        return RateRows(rate, layout, profile, rows, *described, sources, found.of_times)

    def _find(self, rate: str, names: list[str], layout: Layout) -> tuple[Covariates, list[str]]:
        """The covariates, and the names of ages. A user's own column comes before an age of its name."""
        finder = CovariateFinder(
            self._study, self._histories, layout.periods, bool(layout.surveys), self._by_group
        )
        at_marking = self._ages.column if isinstance(self._ages, Ages) else None
        if at_marking == "age":  # that column gives the age at first capture, and a formula reads the age now
            found = finder.find([name for name in names if name.casefold() != "age"])
        else:
            found = finder.find(names)
        taken = {source.column.casefold() for source in (*found.of_animals, *found.of_times)}
        taken |= {varying.column.casefold() for varying in found.of_both}
        ages = [key for key in map(str.casefold, names) if key in AGE_NAMES and key not in taken]
        if ages and isinstance(self._ages, str):
            raise self._study.error(f"formulas.{rate}", f'"{ages[0]}" {self._ages}')
        return found, ages

    def _needed(self, layout: Layout, profile: Integers, shape: tuple[int, int, int], is_aged: bool) -> Mask:
        """The rows that the likelihood reads, (profiles, times, variants), where an axis may be pooled."""
        at_risk = np.ones((profile.size, len(layout.labels)), bool)
        if layout.at_risk is not None:
            at_risk &= layout.at_risk
        if is_aged:
            at_risk &= layout.periods >= self._histories.first_period[:, None] + layout.lag
        needed = np.zeros((shape[0], len(layout.labels), 1), bool)
        record, time = np.nonzero(at_risk)
        needed[profile[record], time] = True
        if layout.possible is not None:
            needed = needed & layout.possible
        pooled = tuple(axis for axis in (1, 2) if shape[axis] == 1)
        return np.broadcast_to(needed.any(axis=pooled, keepdims=True), shape)

    def _add_own_columns(
        self, frame: Frame, reads: Reads, layout: Layout, records: Integers, when: Integers
    ) -> None:
        histories = self._histories
        factors = layout.surveys or {"period": Labels(layout.labels, np.arange(len(layout.labels)))}
        for name, labels in factors.items():
            _add(frame, name, labels.take(when))
        if "animal" in reads.names:
            frame.add_factor("animal", histories.names, records)
        else:
            frame.add_factor("animal", ["any"], np.zeros(frame.size, np.int64))
        if histories.has_groups:
            _add(frame, "group", histories.groups.take(records))

    def _complete(self, frame: Frame, rate: str, reads: Reads, layout: Layout, when: Integers) -> None:
        """Add `time`. If a column is missing, explain, or let the formula's error suggest from all."""
        if "time" in reads.names and frame.column("time") is None:
            schedule = self._histories.schedule
            times = np.append(0, np.cumsum(schedule.durations))[layout.periods]
            frame.add_numbers("time", times[when] if len(schedule.periods) > 1 else when.astype(float))
            self._study.notes.append(_time_is_a_line(rate, layout))
        missing = [key for key in reads.names if frame.column(key) is None]
        surveys = self._study.tables.get("surveys")
        for key in missing:
            if not layout.surveys and (key in _OF_SURVEYS or (surveys and key in surveys)):
                message = (
                    f'"{reads.names[key]}" belongs to a survey, and {rate} has one value a period. Use '
                    "period, or a column of the periods table."
                )
                raise self._study.error(f"formulas.{rate}", message)
        if missing:
            for table in (
                self._histories.table,
                *map(self._study.tables.get, ("animals", "periods", "surveys")),
            ):
                frame.join(table, np.full(frame.size, -1))

    def _profiles(
        self, rate: str, reads: Reads, found: Covariates, ages: Sequence[str]
    ) -> tuple[Integers, Integers]:
        """Each record's profile, and a record of each profile."""
        histories = self._histories
        group, everyone = histories.groups.codes, np.arange(len(histories))
        columns = {source.column: source.labels().sorted().codes for source in found.of_animals}
        columns |= {varying.column: varying.codes() for varying in found.of_both}
        if "animal" in reads.names:
            columns["animal"] = everyone
        if self._by_group:
            for name, codes in columns.items():
                if name == "animal" or differs_within_groups(histories, codes):
                    raise self._study.error(f"formulas.{rate}", _unknown_for_the_unseen(name))
        elif "animal" in columns and (histories.frequency > 1).any():
            message = "an effect of each animal needs a row for each, but some rows have a frequency above 1."
            raise self._study.error(f"formulas.{rate}", f"{message} Split them.")
        elif any(name.casefold() in reads.sampled for name in columns):
            columns["animal"] = everyone
        grouped = "group" in reads.names or (self._by_group and columns)
        keys = [group if grouped else np.zeros_like(group), *columns.values()]
        if ages and isinstance(self._ages, Ages):
            keys += self._ages.keys(ages)
        examples, profile = distinct_rows(np.column_stack(keys))
        return profile, examples


def _add(frame: Frame, name: str, values: Labels | Vector) -> None:
    if isinstance(values, Labels):
        frame.add_factor(name, *values)
    else:
        frame.add_numbers(name, values)


def _only(table: Table, column: str) -> Table:
    return table.with_columns({}, without=set(table.columns) - {table.name(column)})


def _time_is_a_line(rate: str, layout: Layout) -> Finding:
    each = "period, or survey for one in each survey" if layout.surveys else "period"
    return Finding(
        "time_is_a_number",
        f"In the formula of {rate}, time is the time since the first period, a number like RMark's Time. For "
        f"a value in each period, as RMark's time gives, write {each}.",
    )


def _unknown_for_the_unseen(name: str) -> str:
    return (
        f'"{name}" differs between animals. Full capture needs the rates of the animals that were never '
        'seen, and nobody knows it for them. Set "options: {conditioning: first_capture}", which '
        "estimates abundance by Horvitz–Thompson. If it has a few levels, you may make it the group, with "
        f'"columns: {{group: {name}}}".'
    )
