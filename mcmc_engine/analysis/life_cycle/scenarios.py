"""Futures under several actions. They share their draws and random numbers, so that they compare in pairs."""

import itertools
import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.analysis.draws import describe_draws
from mcmc_engine.analysis.life_cycle.actions import Actions, RateChange, Scenario, ScenariosLike
from mcmc_engine.analysis.life_cycle.history import History
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import Finding, InputError
from mcmc_engine.kernels.compiler.jit import Array, Matrix, Vector
from mcmc_engine.parts.life_cycle.arithmetic import Pick
from mcmc_engine.parts.life_cycle.future import Future, UnknownFutureError, project

_RANGES = {"logit": (0.0, 1.0), "log": (0.0, math.inf), "identity": (-math.inf, math.inf)}
_LEAST_VARIANCE = 1e-12  # a term may divide by its sd
_MOST_NUMBERS = 20_000_000  # random numbers held at once; a larger projection takes fewer draws
_WORTH_A_NOTE = 0.01  # of the years


@dataclass
class Scenarios:
    """The result of `Trace.scenarios`.

    - `table` has a row for each scenario in the last year, and `by_year` has one for every year.
    - `pairs` compares each two scenarios.
    - `threshold` is the abundance under which the population counts as nearly extinct, if one was given.
    - `notes` help in reading the tables.
    """

    table: pd.DataFrame
    pairs: pd.DataFrame
    by_year: pd.DataFrame
    notes: list[str]
    threshold: float | None


class _Projector:
    def __init__(self, history: History, actions: Actions, seed: int) -> None:
        self._history, self._actions, self._seed = history, actions, seed
        self._read = cache(history.read)
        shape = history.draws, len(history.cycle.flows), actions.years
        self._normals = np.random.default_rng(seed).standard_normal(shape)
        self.notes: list[str] = []

    def _future(self, scenario: Scenario) -> Future:
        try:
            return self._history.population.future_of(self._actions.years, scenario.covariates)
        except UnknownFutureError as fault:
            message = (
                f'{fault.rate} cannot be projected. Give its covariates, as in "covariates: {{frost: 0}}". '
                "A formula with C(year) must be fitted again, with (1 | year)."
            )
            raise InputError(
                *fault.problems, str(self._actions.origin.error("covariates", message))
            ) from None

    def _predictors(self, future: Future, scenario: Scenario) -> dict[Pick, Matrix]:
        predictors = future.predictors(self._read, self._seed)
        for change in scenario.rates:
            if change.way == "variance":
                scaled = self._with_variance(future, change.picks[0].rate, change.amount)
                for pick in change.picks:
                    predictors[pick][:, change.steps] = scaled[pick][:, change.steps]
        return predictors

    def _with_variance(self, future: Future, rate: str, factor: float) -> dict[Pick, Matrix]:
        """Effects that were fitted stay as they are. Fresh ones are the same but for their scale."""
        scale = math.sqrt(max(factor, _LEAST_VARIANCE))
        return future.predictors(
            lambda name: self._read(name) * (scale if name == f"{rate}_sd" else 1), self._seed
        )

    def stages(self, scenario: Scenario) -> Array:
        """(draw, stage, year), from the last year of the counts on, before that year's releases."""
        cycle, future = self._history.cycle, self._future(scenario)
        predictors, cut = self._predictors(future, scenario), dict.fromkeys(cycle.picks, 0.0)

        def prepare(step: int, stages: Matrix) -> tuple[Matrix, dict[Pick, Vector]]:
            stages = np.maximum(stages + scenario.added[step], 0)
            rates = future.rates(predictors, self._read, step, stages)
            for change in scenario.rates:
                if step in change.steps:
                    for pick in change.picks:
                        changed = _changed(rates[pick], change)
                        rates[pick] = np.clip(changed, *_RANGES[cycle.links[pick.rate]])
                        cut[pick] += (rates[pick] != changed).mean() / future.years
            return stages, rates

        start = self._history.stages[:, :, -1]
        stages = project(cycle, start, self._normals, prepare).stages
        for pick, share in cut.items():
            if share > _WORTH_A_NOTE:
                text = (
                    f'Under "{scenario.name}", {pick} would leave its range in {share:.0%} of the years, and '
                    "is held at the end of it."
                )
                self.notes.append(Finding("rate_held_in_range", text))
        return np.dstack([start, stages])


def _changed(rate: Vector, change: RateChange) -> Any:
    if change.way == "set":
        return np.full(rate.shape, change.amount)
    if change.way == "odds":
        return rate * change.amount / np.maximum(1 - rate + rate * change.amount, 1e-300)
    return {"times": rate * change.amount, "plus": rate + change.amount, "variance": rate}[change.way]


def _by_year(name: str, abundance: Matrix, alive: Matrix, actions: Actions, level: float) -> pd.DataFrame:
    """Both arrays start at the last year of the counts, which has no risks."""
    events = {"p_decline": abundance < abundance[:, :1], "p_extinct": alive == 0}
    if actions.threshold is not None:
        below = np.maximum.accumulate(abundance[:, 1:] < actions.threshold, axis=1)
        events["p_below_threshold"] = np.pad(below, ((0, 0), (1, 0)))
    table = pd.DataFrame({"scenario": name, "year": actions.first_year + np.arange(actions.years + 1)})
    return table.join(describe_draws(abundance, level)).assign(
        **{key: x.mean(axis=0) for key, x in events.items()}
    )


def _pairs(last: dict[str, Vector], level: float) -> pd.DataFrame:
    pairs = [(later, earlier) for earlier, later in itertools.combinations(last, 2)]
    if not pairs:
        return pd.DataFrame(columns=["scenario", "against", "p_more", "p_same", "p_fewer"])
    gains = np.column_stack([last[one] - last[other] for one, other in pairs])
    table = pd.DataFrame(pairs, columns=["scenario", "against"])
    table = table.assign(
        p_more=(gains > 0).mean(axis=0), p_same=(gains == 0).mean(axis=0), p_fewer=(gains < 0).mean(axis=0)
    )
    return table.join(describe_draws(gains, level))


def compare_scenarios(trace: Posterior, given: ScenariosLike, level: float, draws: int) -> Scenarios:
    history = trace.once(History, draws)
    actions, cycle = Actions(given, history.population), history.cycle
    if (affordable := _MOST_NUMBERS // (len(cycle.flows) * actions.years)) < draws:
        history = History(trace, affordable)
    projector, tables, last = _Projector(history, actions, trace.config["sampling"]["seed"]), [], {}
    for scenario in actions.scenarios:
        stages = projector.stages(scenario)
        abundance, alive = stages[:, cycle.counted.stages].sum(axis=1), stages[:, cycle.living].sum(axis=1)
        tables.append(_by_year(scenario.name, abundance, alive, actions, level))
        last[scenario.name] = abundance[:, -1]
    by_year, last_year = pd.concat(tables, ignore_index=True), actions.first_year + actions.years
    text = f"Each scenario is projected from the same {history.draws:,} draws, with the same random numbers."
    if not history.population.depends_on_density:
        text += " No rate depends on density, so a population that grows does so without limit."
    table = by_year[by_year["year"] == last_year].reset_index(drop=True)
    return Scenarios(
        table,
        _pairs(last, level),
        by_year,
        [Finding("paired_projection", text), *projector.notes],
        actions.threshold,
    )
