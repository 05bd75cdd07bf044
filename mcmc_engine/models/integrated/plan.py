"""The plan of the life cycle: which value gives each rate in each year, those of a forecast included."""

import math

import numpy as np

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.design import Design
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.hmm.life_cycle import cycle
from mcmc_engine.kernels.hmm.life_cycle.recording import Future
from mcmc_engine.models.integrated.rates import Demography

_CERTAIN = 50.0  # a logit whose chance is 1 to the last digit
_COLUMNS = {
    "productivity": cycle.PRODUCTIVITY,
    "immigration": cycle.IMMIGRATION,
    "nest_success": cycle.SUCCESS,
    "breeding": cycle.BREEDING,
    "sex_ratio": cycle.DAUGHTERS,
    "survival": cycle.SURVIVAL,
}


class Plan:
    """Rows are the dummy years, the years of the counts, those of the forecast, and the slopes on density."""

    def __init__(self, demography: Demography) -> None:
        self._demography, options = demography, demography.options
        order, counted = options.breeding_age, demography.counted_years
        self.known = order + counted.size
        shape = self.known + options.horizon.years + 1, cycle.SURVIVAL + order + 1
        self.fixed, self.slots = np.zeros(shape), np.full(shape, -1)
        share = options.sex_ratio or 0.5
        self.fixed[:-1, cycle.IMMIGRATION] = -1e3
        self.fixed[:-1, [cycle.SUCCESS, cycle.BREEDING]] = _CERTAIN
        self.fixed[:-1, cycle.DAUGHTERS] = math.log(share / (1 - share)) if share < 1 else _CERTAIN
        self.slots[:order, cycle.PRODUCTIVITY] = np.arange(*demography.initial.span)[::-1]
        if demography.noise:
            self.slots[order : self.known, cycle.NOISE] = demography.noise.span.start
        for name in self._rates():
            yearly, (group, ages) = demography.rates[name], self._group_and_ages(name)
            for column, age in enumerate(ages, _COLUMNS[name]):
                self.slots[order : self.known, column] = yearly.slots[group, age, counted]
                self.slots[-1, column] = yearly.slope[yearly.index[group, age, counted[0]]]
        self.future = self._future()

    def _rates(self) -> list[str]:
        return [name for name in _COLUMNS if name in self._demography.rates]

    def _group_and_ages(self, name: str) -> tuple[int, Integers]:
        """The age class behind each of a rate's columns."""
        options = self._demography.options
        if name != "survival":
            return 0, np.zeros(1, np.int64)
        ages = np.minimum(np.arange(options.breeding_age + 1), options.age_classes - 1)
        return self._demography.groups.counted, ages

    def _future_design(self, name: str) -> tuple[Design, Integers]:
        """The fit's coding on the forecast's rows, and each row's place in the flattened plan."""
        demography, (group, ages) = self._demography, self._group_and_ages(name)
        ahead, column = np.indices((demography.options.horizon.years, ages.size)).reshape(2, -1)
        frame, _ = demography.frame(
            name, np.full(ahead.size, group), ages[column], demography.counted_years[-1] + ahead
        )
        try:
            design = demography.rates[name].rate.design.apply(frame)
        except InputError as error:
            message = (
                f"{name} cannot be projected. Give its covariates for the coming years in the table of "
                "years, and write (1 | year) in place of C(year)."
            )
            raise InputError(
                *error.problems, str(demography.study.error("options.forecast", message))
            ) from None
        return design, (self.known - 1 + ahead) * self.slots.shape[1] + _COLUMNS[name] + column

    def _future(self) -> Future:
        horizon, size = self._demography.options.horizon, self._demography.parameters.size
        terms: list[tuple[int, int, float]] = []
        new_effects: dict[tuple[object, ...], int] = {}  # keyed by the sd's slot and the level
        forecast_rates = self._rates() if horizon.years else []
        for name in forecast_rates:
            rate, (design, places) = self._demography.rates[name].rate, self._future_design(name)
            for row, place in enumerate(places):
                terms.append((place, -1, design.offset[row]))
                terms += [
                    (place, rate.coefficients.span.start + j, x)
                    for j, x in enumerate(design.matrix[row])
                    if x
                ]
            if any(term is not rate.independent for term in rate.terms):
                raise design.error("this model forecasts only through independent random terms.")
            for term in design.random:
                assert rate.independent is not None
                levels = zip(*(design.columns[column].labels.cells() for column in term.spec.groups))
                for place, code, multiplier, level in zip(places, term.codes, term.multipliers, levels):
                    source = rate.independent.spans[term.name].start + code
                    if code < 0:
                        source = new_effects.setdefault(
                            (rate.independent.sd_slots[term.name], level), size + len(new_effects)
                        )
                    terms.append((place, source, multiplier))
        places, sources, weights = np.array(terms, float).reshape(-1, 3).T.copy()
        sources[sources < 0] = size + len(new_effects)
        sds = np.array([key[0] for key in new_effects], np.int64)
        return Future(
            places.astype(np.int64), sources.astype(np.int64), weights, sds, horizon.threshold or math.nan
        )

    def filled(self, values: Vector, rng: Generator | None = None) -> Matrix:
        """The plan at these values. With rng, the forecast's rows are drawn too."""
        plan, future = np.where(self.slots < 0, self.fixed, values[self.slots]), self.future
        if rng is not None:
            sources = np.concatenate([values, rng.normal(0, values[future.new_sds]), [1.0]])
            plan.flat[future.places] = 0
            np.add.at(plan.reshape(-1), future.places, future.weights * sources[future.sources])
        return plan
