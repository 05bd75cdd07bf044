"""Reading a file of scenarios."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcmc_engine.errors import Problems, listed, suggestion
from mcmc_engine.inputs.config import Origin, read_document
from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.parts.life_cycle.arithmetic import ExpressionError, Pick, parse_expression
from mcmc_engine.parts.life_cycle.fitted import FittedPopulation

ScenariosLike = str | os.PathLike[str] | Mapping[str, Any]

NO_ACTION = "no action"
_USUAL_YEARS, _MOST_YEARS, _MOST_SCENARIOS = 10, 200, 20
_LARGEST = 1e9
_WAYS = ("set", "times", "odds", "plus", "variance")  # applied in this order, after the variance
_CHANGES = ("rates", "release", "remove", "covariates", "during")


@dataclass
class RateChange:
    picks: list[Pick]
    way: str
    amount: float
    steps: range


@dataclass
class Scenario:
    name: str
    covariates: dict[str, Vector]  # by step
    added: Vector  # (step, stage): releases less removals
    rates: list[RateChange] = field(default_factory=list)
    key: str = "scenarios"


class Actions:
    """Step 0 leaves the last year of the counts. The first scenario changes nothing."""

    def __init__(self, given: ScenariosLike, population: FittedPopulation) -> None:
        self._parameters, self._cycle = population.parameters, population.cycle
        self.first_year = population.last_year
        document, self.origin = read_document(given, Origin("the scenarios"))
        self._mapping(document, "the top level", ("years", "threshold", "covariates", "scenarios"))
        self.years = self._whole(
            document.get("years", population.forecast_years or _USUAL_YEARS), "years", 1, _MOST_YEARS
        )
        threshold = document.get("threshold", population.threshold)
        self.threshold = None if threshold is None else self._number(threshold, "threshold", 0)
        self._covariates = self._read_covariates(document.get("covariates") or {}, "covariates")
        entries, problems = self._mapping(document.get("scenarios") or {}, "scenarios"), Problems()
        if len(entries) > _MOST_SCENARIOS:
            raise self.origin.error("scenarios", f"there may be {_MOST_SCENARIOS}. Split the file.")
        self.scenarios = [self._scenario(NO_ACTION, [])]
        for name, changes in entries.items():
            with problems.noting():
                if name == NO_ACTION or not changes:
                    message = f'"{NO_ACTION}" is always there, and each other scenario must change something.'
                    raise self.origin.error(f"scenarios.{name}", f"{message} Remove this, or rename it.")
                self.scenarios.append(self._scenario(name, changes))
        problems.raise_any()

    def _mapping(self, given: Any, key: str, known: Sequence[str] | None = None) -> dict[str, Any]:
        if not isinstance(given, dict):
            keys = f", such as {listed(known)}" if known else ""
            raise self.origin.error(key, f'this must hold keys{keys}. Write each as "key: value".')
        for name in given:
            if known is not None and name not in known:
                raise self.origin.error(key, f'there is no "{name}". {suggestion(name, known)}')
        return given

    def _number(self, given: Any, key: str, least: float = -_LARGEST, most: float = _LARGEST) -> float:
        if type(given) not in (int, float) or not least <= given <= most:
            raise self.origin.error(key, f"{given} will not do. Give a number from {least:g} to {most:g}.")
        return float(given)

    def _whole(self, given: Any, key: str, least: float, most: float) -> int:
        if self._number(given, key, least, most) % 1:
            raise self.origin.error(key, f"{given} will not do. Give a whole number.")
        return int(given)

    def _read_covariates(self, given: Any, key: str) -> dict[str, Vector]:
        designs = [self._parameters.rates[pick.rate].design for pick in self._cycle.picks]
        numeric = {name for design in designs for name in design.columns if design.kind(name) == "number"}
        found = {}
        for name, entry in self._mapping(given, key, sorted(numeric - {"year"})).items():
            values = entry if isinstance(entry, list) else [entry] * self.years
            if len(values) != self.years:
                message = (
                    f"give one number, or one for each of the {self.years} years from {self.first_year}."
                )
                raise self.origin.error(f"{key}.{name}", message)
            found[name] = np.array([self._number(value, f"{key}.{name}") for value in values])
        return found

    def _scenario(self, name: str, given: Any) -> Scenario:
        key, stages = f"scenarios.{name}", self._cycle.stages
        scenario = Scenario(name, dict(self._covariates), np.zeros((self.years, len(stages))), key=key)
        for place, change in enumerate(given if isinstance(given, list) else [given]):
            own_key = f"{key}.{place}" if isinstance(given, list) else key
            self._mapping(change, own_key, _CHANGES)
            steps = self._steps(change.get("during"), f"{own_key}.during")
            for verb, sign in (("release", 1), ("remove", -1)):
                for stage, number in self._mapping(change.get(verb, {}), f"{own_key}.{verb}", stages).items():
                    scenario.added[steps, stages.index(stage)] += sign * self._whole(
                        number, f"{own_key}.{verb}", 0, _LARGEST
                    )
            for rate, ways in self._mapping(change.get("rates", {}), f"{own_key}.rates").items():
                scenario.rates += self._rate_changes(rate, ways, steps, f"{own_key}.rates.{rate}")
            for covariate, values in self._read_covariates(
                change.get("covariates", {}), f"{own_key}.covariates"
            ).items():
                # NaN leaves a year to the table of years.
                usual = scenario.covariates.get(covariate, math.nan)
                scenario.covariates[covariate] = np.where(np.isin(range(self.years), steps), values, usual)
        return scenario

    def _steps(self, given: Any, key: str) -> range:
        if given is None:
            return range(self.years)
        ends = given if isinstance(given, list) else [given, given]
        years = [self._whole(year, key, self.first_year, self.first_year + self.years - 1) for year in ends]
        if len(years) != 2 or years[0] > years[1]:
            raise self.origin.error(key, "give one year, or the first and the last, as in [2025, 2029].")
        return range(years[0] - self.first_year, years[1] - self.first_year + 1)

    def _picks(self, text: str, key: str) -> list[Pick]:
        """Those of the cycle that have all the levels named."""
        try:
            named = parse_expression(text)
        except ExpressionError as fault:
            raise self.origin.error(key, str(fault)) from None

        def matches(pick: Pick) -> bool:
            if not isinstance(named, Pick) or pick.rate != named.rate:
                return False
            has = {*pick.levels, *(("", level) for _, level in pick.levels)}
            return has.issuperset(named.levels)

        picks = list(filter(matches, self._cycle.picks))
        if not picks:
            known = listed(self._cycle.picks, 30)
            raise self.origin.error(key, f'the life cycle does not read "{text}". Choose from: {known}.')
        return picks

    def _rate_changes(self, text: str, given: Any, steps: range, key: str) -> list[RateChange]:
        picks, ways = self._picks(text, key), self._mapping(given, key, _WAYS)
        rate = self._parameters.rates[picks[0].rate]
        if "odds" in ways and rate.link != "logit":
            raise self.origin.error(key, f'{rate.name} is no chance, so it has no odds. Use "times".')
        if "variance" in ways and f"{rate.name}_sd" not in self._parameters.all:
            message = f"{rate.name} has no random effects. Add (1 | year) to its formula, and fit again."
            raise self.origin.error(key, message)
        changes = []
        for way in filter(ways.__contains__, _WAYS):
            least = -_LARGEST if way == "plus" or (way == "set" and rate.link == "identity") else 0
            most = 1 if way == "set" and rate.link == "logit" else _LARGEST
            changes.append(
                RateChange(picks, way, self._number(ways[way], f"{key}.{way}", least, most), steps)
            )
        return changes
