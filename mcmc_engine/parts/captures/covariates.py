"""What a formula reads, and where in the tables each covariate of animals or of times is."""

import ast
import contextlib
from dataclasses import dataclass, field

import numpy as np

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.formula import FormulaError, parse_formula
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers
from mcmc_engine.surveys.histories import Histories, Source
from mcmc_engine.surveys.varying_covariates import Varying, varying_column

_FROM_THE_SAMPLE = ("scale", "poly", "bs", "ns")  # these must see every animal, not each distinct value


@dataclass
class Reads:
    """The columns that a formula names, in lower case."""

    names: dict[str, str]  # with the user's spelling
    sampled: set[str]


def columns_read(study: Study, rate: str) -> Reads:
    try:
        formula = parse_formula(study.formula(rate) or "~ 1")
    except FormulaError as fault:
        raise study.error(f"formulas.{rate}", str(fault)) from None
    # The effect of an animal on detection is integrated out, so it needs no rows.
    random = [spec for spec in formula.random if (rate, spec.name) != ("detection", "animal")]
    reads = Reads({name.casefold(): name for spec in random for name in spec.groups}, set())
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


@dataclass
class Covariates:
    of_animals: list[Source] = field(default_factory=list)
    of_times: list[Source] = field(default_factory=list)
    of_both: list[Varying] = field(default_factory=list)


class CovariateFinder:
    """For a rate whose times are the surveys, or else read these periods.

    With by_group, a column of a long table that could be either an animal's or a time's is a time's, unless
    it is constant within groups.
    """

    def __init__(
        self, study: Study, histories: Histories, periods: Integers, by_survey: bool, by_group: bool
    ) -> None:
        self._study, self._histories, self._schedule = study, histories, histories.schedule
        self._periods, self._by_survey, self._by_group = periods, by_survey, by_group

    def find(self, names: list[str]) -> Covariates:
        """Those that no table has are left out."""
        found = Covariates()
        for name in names:
            if varying := varying_column(self._study, self._histories, name, self._periods, self._by_survey):
                found.of_both.append(varying)
            elif source := self._listed_column(name):
                found.of_times.append(source)
            else:
                self._find_among_animals(name, found)
        return found

    def _find_among_animals(self, name: str, found: Covariates) -> None:
        histories = self._histories
        try:
            source = histories.animal_column(name)
        except InputError as by_animal:
            if histories.survey_of is None:
                raise
            try:
                found.of_times.append(self._captures_column(name))
            except InputError as by_time:
                raise InputError(*by_animal.problems, *by_time.problems) from None
            return
        if source is None:
            return
        # With few recaptures, a survey's covariate can look like an animal's as well.
        if self._by_group and source.table is histories.table and histories.survey_of is not None:
            with contextlib.suppress(InputError):
                if differs_within_groups(histories, source.labels().sorted().codes):
                    found.of_times.append(self._captures_column(name))
                    return
        found.of_animals.append(source)

    def _listed_column(self, name: str) -> Source | None:
        surveys, dated = self._study.tables.get("surveys"), self._study.tables.get("periods")
        if self._by_survey and surveys is not None and name in surveys:
            rows = surveys[name].one_row_each(self._schedule.place(surveys), self._periods.size)[0]
            return Source(surveys, name, rows)
        if dated is not None and name in dated:
            labels = self._schedule.periods
            rows = dated[name].one_row_each(dated["period"].recode(labels), len(labels))[0]
            return Source(dated, name, rows[self._periods])
        return None

    def _captures_column(self, name: str) -> Source:
        """A column of a long table that describes the survey or the period."""
        table, schedule, survey = self._histories.table, self._schedule, self._histories.survey_of
        assert survey is not None
        kind, labels = ("survey", schedule.surveys) if self._by_survey else ("period", schedule.periods)
        frame = Frame(len(labels), lambda i: f"{kind} {labels[i]}")
        column = frame.collapse(table, survey if self._by_survey else schedule.period_of[survey]).column(name)
        assert column is not None and column.rows is not None
        return Source(table, name, column.rows if self._by_survey else column.rows[self._periods])


def differs_within_groups(histories: Histories, codes: Integers) -> bool:
    groups = histories.groups
    return np.unique(codes * len(groups.levels) + groups.codes).size > len(groups.levels)
