"""What a run stores of the population. The kernels draw its stages and flows, and the rest follows here."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.design import Design
from mcmc_engine.kernels.compiler.jit import Array, Integers, Vector
from mcmc_engine.models.integrated.demography import Demography
from mcmc_engine.parts.life_cycle.arithmetic import Pick
from mcmc_engine.parts.life_cycle.fitted import FittedPopulation
from mcmc_engine.parts.life_cycle.future import Future, Projection, UnknownFutureError, project
from mcmc_engine.parts.life_cycle.structure import LifeCycle
from mcmc_engine.surveys.time_axis import TimeAxis
from mcmc_engine.terms.base import ReadDraws
from mcmc_engine.variables import Variable

# A term draws for many draws at once, from one seed. So a forecast is made in batches that stand at fixed
# places in the chain, and does not depend on how the chain was cut into blocks.
_BATCH = 256
_MEANINGS = {
    "survival": "the chance of surviving the interval that starts in each year",
    "recapture": "the chance that a living marked animal is caught in each year",
    "reporting": "the chance that a marked animal that dies in each interval is found",
    "productivity": "young for each brood",
    "immigration": "expected immigrants in the interval that starts in each year",
    "nest_success": "the chance that a nest fledges any young",
    "breeding": "the chance that a female of breeding age breeds",
    "sex_ratio": "the share of young that are female",
    "transition": "the chance that a marked survivor makes each move",
}


def rate_variables(demography: Demography) -> list[Variable]:
    """Each rate on its own scale, by row."""
    meanings = dict(_MEANINGS)
    if not demography.is_a_number_of_arrivals("immigration"):
        meanings["immigration"] += ", for each breeder"
    if demography.states.has_choices:
        meanings["transition"] = "the odds that a marked survivor makes each move, against staying"
    if demography.never_empty:
        meanings["productivity"] = "the Poisson rate of young in a successful nest, before zeros are cut off"
    of_declared = "a rate of the life cycle, in the interval that starts in each year"
    return [
        Variable(
            demography.states.quantity_of(name),
            {f"{name}_year": yearly.labels},
            description=meanings.get(name, of_declared),
            headline=False,
        )
        for name, yearly in demography.rates.items()
    ]


def _flows_by_origin(cycle: LifeCycle) -> dict[str, list[int]]:
    """The flows into the counted stages."""
    origins: dict[str, list[int]] = {"survivors": [], "recruits": [], "immigrants": []}
    for place, flow in enumerate(cycle.flows):
        if flow.target not in cycle.counted.stages:
            continue
        if flow.kind == "move" and flow.source in cycle.counted.stages:
            origins["survivors"].append(place)
        elif flow.is_immigration:
            origins["immigrants"].append(place)
        else:
            origins["recruits"].append(place)
    return origins


class Outputs(FittedPopulation):
    def __init__(self, demography: Demography) -> None:
        assert demography.cycle and demography.counts
        self._demography, self.cycle, self._counts = demography, demography.cycle, demography.counts
        self._horizon, self.known = demography.options.horizon, demography.counts.years.size
        self.parameters, self.last_year = demography.parameters, int(self._counts.years[-1])
        self.forecast_years, self.threshold = self._horizon.years, self._horizon.threshold
        self.depends_on_density = bool(demography.options.density_dependent)
        self.future = self._future() if self._horizon.years else None
        self._origins = _flows_by_origin(self.cycle)
        self.variables = [variable for variable in self._variables() if variable.size]

    def rows_of(self, pick: Pick) -> Integers:
        return self._demography.rows_of(pick)

    def future_of(self, years: int, covariates: Mapping[str, Vector]) -> Future:
        demography, picks = self._demography, self.cycle.picks
        names = dict.fromkeys(pick.rate for pick in picks)
        designs = {name: self._future_design(name, years, covariates) for name in names}
        slopes = {pick: demography.density_slope(pick) for pick in picks}
        return Future(self.cycle, years, self.parameters.rates, designs, slopes, demography.reference)

    def _future_design(self, name: str, years: int, covariates: Mapping[str, Vector]) -> Design:
        demography = self._demography
        cells = [demography.factors.group_and_age(pick) for pick in self.cycle.picks if pick.rate == name]
        (group, age), step = np.repeat(cells, years, axis=0).T, np.tile(np.arange(years), len(cells))
        frame, _ = demography.frame(name, group, age, demography.counted_years[-1] + step)
        for covariate, values in covariates.items():
            tabled = frame.column(covariate)
            otherwise = tabled.labels.numbers() if tabled else np.nan
            frame.add_numbers(covariate, np.where(np.isnan(values[step]), otherwise, values[step]))
        try:
            return self.parameters.rates[name].design.apply(frame)
        except InputError as error:
            raise UnknownFutureError(name, error) from None

    def _future(self) -> Future:
        try:
            return self.future_of(self._horizon.years, {})
        except UnknownFutureError as fault:
            message = (
                f"{fault.rate} cannot be projected. Give its covariates for the coming years in the table of "
                "years, and write (1 | year) in place of C(year)."
            )
            error = self._demography.study.error("options.forecast", message)
            raise InputError(*fault.problems, str(error)) from None

    def _variables(self) -> list[Variable]:
        cycle, horizon, known, last = self.cycle, self._horizon, self.known, self._counts.years[-1]
        years = TimeAxis.yearly(self._counts.years[0], last).extended(horizon.years).labels
        meaning, whom = "females of breeding age", "each year's breeders"
        if cycle.is_declared:
            meaning = f"the animals of {' and '.join(cycle.stages[stage] for stage in cycle.counted.stages)}"
            whom = "each year's abundance"
        variables = [Variable("abundance", {"year": years}, "int64", meaning)]

        def add(name: str, kind: Any, description: str, **axes: Sequence[str]) -> None:
            variables.append(Variable(name, axes, kind, description, headline=False))

        add("growth_rate", "float64", "next year's abundance over this year's", interval=years[: known - 1])
        if cycle.is_declared:
            add("stage_abundance", "int64", "the animals in each stage", stage=cycle.stages, year=years)
            description = "the animals that made each move, or were born or arrived, since the year before"
            add("flows", "int64", description, flow=cycle.flow_names(), arrival_year=years[1:])
        else:
            ages = [str(age) for age in range(1, len(cycle.stages))]
            add("prebreeders", "int64", "females too young to breed", age=ages, year=years)
        for name in ("immigrants", "recruits", "survivors"):
            if self._origins[name]:
                who = "local recruits" if name == "recruits" else name
                add(name, "int64", f"{who} among {whom}", arrival_year=years[1:])
        add("decline", "int8", f"1 if abundance is lower than in {last}", forecast_year=years[known:])
        if horizon.threshold:
            fallen = f"1 if abundance has been under {horizon.threshold:g} in any forecast year up to this"
            add("below_threshold", "int8", fallen, forecast_year=years[known:])
        description = "the rates of the forecast, by the year in which the interval starts"
        picks = list(map(str, cycle.picks))
        add(
            "forecast_rates",
            "float64",
            description,
            forecast_rate=picks,
            forecast_interval=years[known - 1 : -1],
        )
        return variables

    def recorded(self) -> list[Variable]:
        """What the kernels write, before the rates."""
        years = list(map(str, self._counts.years))
        return [
            Variable("stage_abundance", {"stage": self.cycle.stages, "year": years}),
            Variable("flows", {"flow": self.cycle.flow_names(), "arrival_year": years[1:]}),
        ]

    def complete(self, draws: Mapping[str, Any], first: int, seed: int) -> dict[str, Any]:
        stages, flows, rates = draws["stage_abundance"], draws["flows"], None
        if self.future and len(stages):
            coming = self._forecast(self.future, draws, first, seed)
            stages, flows = np.dstack([stages, coming.stages]), np.dstack([flows, coming.flows])
            rates = coming.rates
        stored = map(self._demography.states.quantity_of, self._demography.rates)
        return {name: draws[name] for name in stored} | self.derived(stages, flows, rates)

    def _forecast(self, future: Future, draws: Mapping[str, Any], first: int, seed: int) -> Projection:
        count, pieces = len(draws["stage_abundance"]), []
        for batch in range(first // _BATCH, (first + count - 1) // _BATCH + 1):
            wanted = batch * _BATCH + np.arange(_BATCH) - first
            rows, rng = np.clip(wanted, 0, count - 1), np.random.default_rng([seed, batch])
            pieces.append(self._forecast_batch(future, draws, rows, rows == wanted, rng))
        return Projection(*map(np.concatenate, zip(*pieces)))

    def _forecast_batch(
        self, future: Future, draws: Mapping[str, Any], rows: Any, kept: Any, rng: np.random.Generator
    ) -> Projection:
        """rows fills the batch with draws, of which those not kept are only padding."""
        padded = future.predictors(lambda name: draws[name][rows], int(rng.integers(2**63)))
        predictors = {pick: predictor[kept] for pick, predictor in padded.items()}
        normals = rng.standard_normal((_BATCH, len(self.cycle.flows), future.years))[kept]

        def read(name: str) -> Any:
            return draws[name][rows[kept]]

        return project(
            self.cycle,
            read("stage_abundance")[:, :, -1],
            normals,
            lambda step, stages: (stages, future.rates(predictors, read, step, stages)),
        )

    def derived(
        self, stages: NDArray[Any], flows: NDArray[Any], forecast_rates: Array | None
    ) -> dict[str, Any]:
        """The variables, from stages and flows that run through the forecast, (draw, stage or flow, year)."""
        abundance, known = stages[:, self.cycle.counted.stages].sum(axis=1), self.known
        before, coming = abundance[:, : known - 1], abundance[:, known:]
        has_fallen = np.maximum.accumulate(coming < (self._horizon.threshold or 0), axis=1)
        found = {name: flows[:, which].sum(axis=1) for name, which in self._origins.items()} | {
            "abundance": abundance,
            "growth_rate": abundance[:, 1:known] / np.where(before > 0, before, np.nan),
            "stage_abundance": stages,
            "prebreeders": stages[:, :-1],
            "flows": flows,
            "decline": (coming < abundance[:, known - 1 : known]).astype(float),
            "below_threshold": has_fallen.astype(float),
            "forecast_rates": forecast_rates,
        }
        return {variable.name: found[variable.name] for variable in self.variables}

    def stored_stages(self, read: ReadDraws) -> Array:
        if self.cycle.is_declared:
            stages = read("stage_abundance")
        elif len(self.cycle.stages) == 1:
            stages = read("abundance")[:, None]
        else:
            stages = np.concatenate([read("prebreeders"), read("abundance")[:, None]], axis=1)
        return stages[:, :, : self.known].astype(float)
