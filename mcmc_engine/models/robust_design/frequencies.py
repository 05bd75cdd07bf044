"""How often the animals seen in a period were caught in it.

Given who was seen, this depends on detection alone. So it shows animals that differ in how readily they are
caught, and any other part of the model that has bent detection to fit.
"""

from collections.abc import Iterator

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.kernels.compiler.jit import Generator, Matrix
from mcmc_engine.models.robust_design.population import Chances, Population
from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.results import Replicate
from mcmc_engine.variables import Draws

_TOO_FEW = -2.0  # sds of the first period's captures; its detection is fitted to them, so 2 is rare
_NEAR_ZERO = 2.5  # posterior sds, within which the recruits cannot be told from none
_CURE = (
    "If some animals are caught more readily than others, abundance is too low: try options.mixture_classes, "
    "or (1 | animal) in detection. If capture changes behaviour, add recaptured to detection."
)


class Frequencies:
    """An animal that was lost on capture had fewer chances, so it is left out."""

    def __init__(self, population: Population) -> None:
        self._population, histories, schedule = population, population.histories, population.schedule
        self._most = int(np.diff(schedule.first_survey).max())
        captures = schedule.by_period(histories.seen.astype(np.int64)) * ~histories.lost[:, None]
        self._animals = population.by_stratum(captures > 0).astype(np.int64)  # (strata, periods)
        times = np.arange(1, self._most + 1)
        self._observed = np.array([histories.frequency @ (captures == k) for k in times], float).T
        self._labels = [
            f"animals caught {k} times in a period" if k > 1 else "animals caught once in a period"
            for k in times
        ]

    def _shares(self, chances: Chances) -> Matrix:
        """(strata, periods, times caught from 1), among the animals seen."""
        shares = np.zeros((*chances.seen.shape, self._most + 1))
        shares[..., 0] = 1
        for survey, t in enumerate(self._population.schedule.period_of):
            detection = chances.detection[:, survey][..., np.minimum(np.arange(self._most), 1)]
            caught = shares[:, t, :, :-1] * detection
            shares[:, t, :, :-1] -= caught
            shares[:, t, :, 1:] += caught
        seen = np.einsum("stck,c->stk", shares[..., 1:], chances.masses)
        return seen / np.maximum(seen.sum(axis=2, keepdims=True), 1e-300)

    def check(self, chances: Chances, rng: Generator) -> Replicate:
        shares = self._shares(chances)
        expected = (self._animals[..., None] * shares).sum(axis=(0, 1))
        fresh = rng.multinomial(self._animals, shares).sum(axis=(0, 1)).astype(float)
        observed = self._observed.sum(axis=0)
        return Replicate("capture frequencies", observed, expected, fresh, labels=self._labels, cure=_CURE)

    def first_period_warnings(self, parameters: Parameters, trace: Draws) -> Iterator[Finding]:
        """Full capture starts the study with emigration's share offsite, who must turn up later.

        If too few new animals do, entry cannot go below zero to make up for it. The fit raises the first
        period's detection instead, so that fewer were missed, and then expects too many recaptures.
        """
        population = self._population
        emigration = population.rates.get("emigration")
        if not population.full or emigration is None or emigration.is_free_at(0):
            return
        typical = {name: np.median(trace[name].values, axis=(0, 1)) for name in parameters.all}
        shares = self._shares(population.chances(parameters.values_from(typical)))[:, 0]
        times, animals = np.arange(1, self._most + 1), self._animals[:, 0]
        mean = shares @ times
        expected, variance = animals @ mean, animals @ (shares @ times**2 - mean**2)
        observed, recruits = self._observed[0] @ times, trace["recruits"].values[..., 1]
        has_no_room = recruits.mean() < _NEAR_ZERO * recruits.std() + 1
        if has_no_room and observed - expected < _TOO_FEW * np.sqrt(max(float(variance), 1.0)):
            yield Finding(
                "first_period_tied",
                f"Abundance in the first period, {population.schedule.periods[0]}, is probably too low. "
                "Full capture takes the usual share of animals to be offsite at the start, but too few new "
                "ones turn up later, so the fit raises detection in that period instead: it expects "
                f"{expected - animals.sum():,.0f} recaptures there, and there were "
                f"{observed - animals.sum():,.0f}. Give the start its own emigration, with the formula "
                '"emigration: ~ I(time > 0)", or set "options: {conditioning: first_capture}".',
            )
