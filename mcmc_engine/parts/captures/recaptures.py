"""What becomes of marked animals after their first capture: recaptures, moves and recoveries."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mcmc_engine.inputs.table import Integers
from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.kernels.hmm import multistate
from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.base import Part
from mcmc_engine.parts.captures.blocks import PassBlocks, bind_passes
from mcmc_engine.parts.captures.m_array import MArrayChecks
from mcmc_engine.parts.captures.segments import Releases
from mcmc_engine.parts.captures.simulation import Encounters, choose
from mcmc_engine.parts.captures.tables import MarkedRates, RateValues
from mcmc_engine.parts.results import Replicate
from mcmc_engine.surveys.histories import Histories
from mcmc_engine.variables import Observed


class Recaptures(Part):
    """Its pointwise likelihood is by record of the histories."""

    def __init__(self, parameters: Parameters, histories: Histories, rates: MarkedRates) -> None:
        self._parameters, self._histories, self._rates = parameters, histories, rates
        self.releases = Releases.of(histories)
        self.observed = [Observed("captures", "capture_period", histories.frequency @ histories.seen_in)]

    @cached_property
    def _pooled(self) -> tuple[multistate.Segments, Integers]:
        return self.releases.pooled(self._rates.profiles())

    def _data(self) -> multistate.MultistateData:
        return bind_passes(self._pooled[0], self._rates)

    @cached_property
    def _blocks(self) -> PassBlocks:
        return PassBlocks(self._pooled[0], self._rates)

    def bind(self, values: Vector) -> tuple[Density, None]:
        return self._blocks.bind(), None

    @cached_property
    def _evaluator(self) -> Density:
        return Density(multistate.log_likelihood, self._data())

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        self._evaluator(values)
        with np.errstate(divide="ignore"):
            terms = np.log(self._evaluator.data.probability)[self._pooled[1]]
        return np.bincount(self.releases.record, terms, len(self._histories)).astype(float)

    @cached_property
    def _checks(self) -> MArrayChecks:
        return MArrayChecks(self._histories, self.releases, self._rates, self._data(), self._parameters.size)

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        return list(self._checks.replicate(values, rng))

    def draw_encounters(self, values: Vector, rng: Generator) -> Encounters:
        """Each animal keeps its first capture. None is lost: the model does not say how often one is."""
        histories, rates = self._histories, RateValues(self._rates, values)
        record = histories.each_animal()
        first, everyone = histories.first_period[record], np.arange(record.size)
        seen = np.zeros((record.size, self._rates.intervals + 1), bool)
        states, recovered = np.zeros(seen.shape, np.int8), np.full(record.size, -1)
        seen[everyone, first], states[everyone, first] = True, histories.state_in[record, first]
        alive = everyone[:0]
        for t in range(self._rates.intervals):
            alive = np.append(alive, everyone[first == t])
            survival, transition, recapture, reporting = rates.over(t, record[alive])
            each, state = np.arange(alive.size), states[alive, t]
            survives = rng.random(alive.size) < survival[each, state]
            recovered[alive[~survives & (rng.random(alive.size) < reporting[each, state])]] = t
            states[alive, t + 1] = state = choose(rng, transition[each, state])
            seen[alive, t + 1] = survives & (rng.random(alive.size) < recapture[each, state])
            alive = alive[survives]
        return Encounters.by_period(histories, record, seen, states, recovered)
