"""Each rate's rows: one for each distinct set of the covariates that its formula reads, and no more."""

import ast
import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcmc_engine.errors import Finding, InputError
from mcmc_engine.inputs.formula import FormulaError, parse_formula
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Mask, Table
from mcmc_engine.parameters import Parameters, Rate
from mcmc_engine.surveys.histories import Histories, Source
from mcmc_engine.surveys.varying_covariates import Varying, varying_column

_FROM_THE_SAMPLE = ("scale", "poly", "bs", "ns")  # these must see every animal, not each distinct value


def distinct_rows(matrix: np.ndarray) -> tuple[Integers, Integers]:
    """One row's index for each distinct row, in sorted order, and each row's place among those."""
    order = np.lexsort(matrix.T[::-1])
    new = np.append(True, (matrix[order[1:]] != matrix[order[:-1]]).any(axis=1))
    codes = np.empty(order.size, np.int64)
    codes[order] = np.cumsum(new) - 1
    return order[new], codes


@dataclass
class RateRows:
    """Animals of one profile share the rate. The last axis of rows is before and after a capture."""

    rate: Rate
    labels: list[str]  # of the times: intervals, periods or surveys
    profile: Integers  # by record
    rows: Integers  # (profiles, times, 2)
    by_animal: bool  # whether the formula reads the group or any other covariate of an animal
    sources: list[Source]  # of those covariates
    timed: list[Source]  # of the covariates of periods and surveys
    behavioural: bool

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


@dataclass
class _Reads:
    """The columns that a formula names, in lower case."""

    names: dict[str, str]  # with the user's spelling
    sampled: set[str]


def _reads(study: Study, rate: str) -> _Reads:
    try:
        formula = parse_formula(study.formula(rate) or "~ 1")
    except FormulaError as fault:
        raise study.error(f"formulas.{rate}", str(fault)) from None
    # The effect of an animal on detection is integrated out, so it needs no rows.
    random = [spec for spec in formula.random if (rate, spec.name) != ("detection", "animal")]
    reads = _Reads({name.casefold(): name for spec in random for name in spec.groups}, set())
    slopes = [spec.slope for spec in random if spec.slope]
    structured = [factor for spec in formula.structures for factor in spec.factors]
    for factor in [*formula.factors, *formula.offsets, *slopes, *structured]:
        functions = [node.func for node in ast.walk(factor.tree) if isinstance(node, ast.Call)]
        names = {
            n.id.casefold(): n.id
            for n in ast.walk(factor.tree)
            if isinstance(n, ast.Name) and n not in functions
        }
        reads.names |= names
        if any(getattr(function, "id", "") in _FROM_THE_SAMPLE for function in functions):
            reads.sampled |= set(names)
    return reads


class RateBuilder:
    def __init__(self, study: Study, histories: Histories, parameters: Parameters) -> None:
        self._study, self._histories, self._parameters = study, histories, parameters
        self._schedule = histories.schedule
        self._full = study.config.options.conditioning == "full_capture"

    def by_period(self, name: str, labels: list[str], periods: Integers, **settings: Any) -> RateRows:
        """periods gives, for each label, the period whose covariates the rate reads."""
        return self._build(name, labels, periods, False, settings)

    def by_survey(self, name: str, **settings: Any) -> RateRows:
        return self._build(name, self._schedule.surveys, self._schedule.period_of, True, settings)

    def _build(
        self, name: str, labels: list[str], periods: Integers, by_survey: bool, settings: dict[str, Any]
    ) -> RateRows:
        histories, schedule, reads = self._histories, self._schedule, _reads(self._study, name)
        behavioural = by_survey and "recaptured" in reads.names
        own = {"period", "animal", "group", *(("occasion", "survey", "recaptured") if by_survey else ())}
        found = {
            column: varying_column(self._study, histories, column, periods, by_survey)
            for key, column in reads.names.items()
            if key not in own
        }
        of_both = [varying for varying in found.values() if varying]
        of_animals, of_times = self._sources([c for c in found if not found[c]], periods, by_survey)
        profile, examples = self._profiles(name, reads, of_animals, of_both)
        varies = bool(
            set(reads.names) - {"animal", "group", "recaptured", *(s.column.casefold() for s in of_animals)}
        )
        shape = examples.size, len(labels) if varies else 1, 1 + behavioural
        who, when, again = np.indices(shape).reshape(3, -1)
        rows = np.broadcast_to(np.arange(who.size).reshape(shape), (examples.size, len(labels), 2))
        needed = self._needed(profile, rows) if by_survey else None

        def name_row(row: int) -> str:
            time = (
                f"survey {labels[when[row]]}"
                if by_survey
                else f"period {schedule.periods[periods[when[row]]]}"
            )
            return time if varies else histories.names[examples[who[row]]]

        frame = Frame(who.size, name_row, needed, who if examples.size > 1 else None)
        if by_survey:
            occasions = [str(k + 1) for k in range(schedule.occasion_of.max() + 1)]
            frame.add_factor("period", schedule.periods, periods[when]).add_factor("survey", labels, when)
            frame.add_factor("occasion", occasions, schedule.occasion_of[when])
            if behavioural:
                frame.add_numbers("recaptured", again.astype(float))
        else:
            frame.add_factor("period", labels, when)
        if "animal" in reads.names:
            frame.add_factor("animal", histories.names, examples[who])
        else:
            frame.add_factor("animal", ["any"], 0 * who)
        if histories.has_groups:
            frame.add_factor("group", histories.groups.levels, histories.groups.codes[examples[who]])
        for source, picks in [*((s, examples[who]) for s in of_animals), *((s, when) for s in of_times)]:
            frame.join(_only(source.table, source.column), source.rows[picks])
        for varying in of_both:
            frame.join(_only(varying.table, varying.column), varying.rows[examples[who], when])
        if "time" in reads.names and frame.column("time") is None:
            frame.add_numbers("time", np.append(0, np.cumsum(schedule.durations))[periods[when]])
            self._study.notes.append(_time_is_a_line(name, by_survey))
        if any(frame.column(column) is None for column in reads.names):
            self._offer_everything(frame, name, reads, by_survey)
        rate = self._parameters.add_rate(name, frame, "logit", **settings)
        by_animal = bool(of_animals or of_both or {"animal", "group"} & set(reads.names))
        of_animals += [source for varying in of_both for source in varying.of_animals]
        return RateRows(rate, labels, profile, rows, by_animal, of_animals, of_times, behavioural)

    def _needed(self, profile: Integers, rows: Integers) -> Mask:
        """No animal is recaptured on a period's first occasion, and none is caught where none looked."""
        surveyed = np.zeros(rows.shape[:2], bool)
        np.logical_or.at(surveyed, profile, self._histories.surveyed)
        needed = np.zeros(rows.max() + 1, bool)
        needed[rows[surveyed, 0]] = needed[rows[surveyed & (self._schedule.occasion_of > 0), 1]] = True
        return needed

    def _offer_everything(self, frame: Frame, rate: str, reads: _Reads, by_survey: bool) -> None:
        """A column is missing: explain, or let the formula's error suggest from all that there are."""
        surveys = self._study.tables.get("surveys")
        for key, name in reads.names.items():
            if (
                not by_survey
                and frame.column(key) is None
                and (key in ("occasion", "survey", "recaptured") or (surveys and key in surveys))
            ):
                message = (
                    f'"{name}" belongs to a survey, and {rate} has one value a period. Use a column of the '
                    "periods table."
                )
                raise self._study.error(f"formulas.{rate}", message)
        for table in (self._histories.table, *map(self._study.tables.get, ("animals", "periods", "surveys"))):
            frame.join(table, np.full(frame.size, -1))

    def _sources(
        self, names: list[str], periods: Integers, by_survey: bool
    ) -> tuple[list[Source], list[Source]]:
        """The covariates of animals, and those of times."""
        of_animals, of_times = [], []
        for name in names:
            if source := self._listed_column(name, periods, by_survey):
                of_times.append(source)
                continue
            try:
                source = self._histories.animal_column(name)
            except InputError as by_animal:
                if self._histories.survey_of is None:
                    raise
                try:
                    of_times.append(self._captures_column(name, periods, by_survey))
                except InputError as by_time:
                    raise InputError(*by_animal.problems, *by_time.problems) from None
                continue
            # With few recaptures, a survey's covariate can look like an animal's as well.
            if source and source.table is self._histories.table and self._histories.survey_of is not None:
                with contextlib.suppress(InputError):
                    if self._full and self._differs_within_groups(source.labels().sorted().codes):
                        of_times.append(self._captures_column(name, periods, by_survey))
                        continue
            if source:
                of_animals.append(source)
        return of_animals, of_times

    def _differs_within_groups(self, codes: Integers) -> bool:
        groups = self._histories.groups
        return distinct_rows(np.column_stack([groups.codes, codes]))[0].size > len(groups.levels)

    def _listed_column(self, name: str, periods: Integers, by_survey: bool) -> Source | None:
        surveys, dated = self._study.tables.get("surveys"), self._study.tables.get("periods")
        if by_survey and surveys is not None and name in surveys:
            rows = surveys[name].one_row_each(self._schedule.place(surveys), periods.size)[0]
            return Source(surveys, name, rows)
        if dated is not None and name in dated:
            labels = self._schedule.periods
            rows = dated[name].one_row_each(dated["period"].recode(labels), len(labels))[0]
            return Source(dated, name, rows[periods])
        return None

    def _captures_column(self, name: str, periods: Integers, by_survey: bool) -> Source:
        """A column of a long table that describes the survey or the period."""
        table, schedule, survey = self._histories.table, self._schedule, self._histories.survey_of
        assert survey is not None
        kind, labels = ("survey", schedule.surveys) if by_survey else ("period", schedule.periods)
        frame = Frame(len(labels), lambda i: f"{kind} {labels[i]}")
        column = frame.collapse(table, survey if by_survey else schedule.period_of[survey]).column(name)
        assert column is not None and column.rows is not None
        return Source(table, name, column.rows if by_survey else column.rows[periods])

    def _profiles(
        self, rate: str, reads: _Reads, sources: list[Source], of_both: list[Varying]
    ) -> tuple[Integers, Integers]:
        """Each record's profile, and a record of each profile."""
        histories = self._histories
        group, everyone = histories.groups.codes, np.arange(len(histories))
        columns = {source.column: source.labels().sorted().codes for source in sources}
        columns |= {varying.column: varying.codes() for varying in of_both}
        if "animal" in reads.names:
            columns["animal"] = everyone
        if self._full:
            for name, codes in columns.items():
                if name == "animal" or self._differs_within_groups(codes):
                    raise self._study.error(f"formulas.{rate}", _unknown_for_the_unseen(name))
        elif "animal" in columns and (histories.frequency > 1).any():
            message = "an effect of each animal needs a row for each, but some rows have a frequency above 1."
            raise self._study.error(f"formulas.{rate}", f"{message} Split them.")
        elif any(name.casefold() in reads.sampled for name in columns):
            columns["animal"] = everyone
        grouped = "group" in reads.names or (self._full and columns)
        examples, profile = distinct_rows(
            np.column_stack([group if grouped else 0 * group, *columns.values()])
        )
        return profile, examples


def _only(table: Table, column: str) -> Table:
    return table.with_columns({}, without=set(table.columns) - {table.name(column)})


def _time_is_a_line(rate: str, by_survey: bool) -> Finding:
    each = "period, or survey for one in each survey" if by_survey else "period"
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
