"""The plan of the lattice's life cycle: which value gives each rate in each year."""

import math

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector
from mcmc_engine.kernels.hmm.life_cycle import cycle
from mcmc_engine.models.integrated.demography import Demography

_CERTAIN = 50.0  # a logit whose chance is 1 to the last digit
_NEVER = -1e3  # a log rate whose rate is 0
_COLUMNS = {
    "productivity": cycle.PRODUCTIVITY,
    "immigration": cycle.IMMIGRATION,
    "nest_success": cycle.SUCCESS,
    "breeding": cycle.BREEDING,
    "sex_ratio": cycle.DAUGHTERS,
    "survival": cycle.SURVIVAL,
}


class Plan:
    """Rows are the dummy years, the years of the counts, and the slopes on density."""

    def __init__(self, demography: Demography) -> None:
        self._demography, options = demography, demography.options
        order, counted = options.breeding_age, demography.counted_years
        self.known = order + counted.size
        shape = self.known + 1, cycle.SURVIVAL + order + 1
        self.fixed, self.slots = np.zeros(shape), np.full(shape, -1)
        share = options.sex_ratio or 0.5
        self.fixed[:-1, cycle.IMMIGRATION] = _NEVER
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

    def _rates(self) -> list[str]:
        return [name for name in _COLUMNS if name in self._demography.rates]

    def _group_and_ages(self, name: str) -> tuple[int, Integers]:
        """The age class behind each of a rate's columns."""
        options = self._demography.options
        if name != "survival":
            return 0, np.zeros(1, np.int64)
        ages = np.minimum(np.arange(options.breeding_age + 1), options.age_classes - 1)
        return self._demography.groups.counted, ages

    def filled(self, values: Vector) -> Matrix:
        return np.where(self.slots < 0, self.fixed, values[self.slots])
