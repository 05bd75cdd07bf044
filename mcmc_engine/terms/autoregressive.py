"""ar1(t): stationary effects with sd σ, whose correlation over a gap Δ is ρ^Δ."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcmc_engine.inputs.design import Design
from mcmc_engine.inputs.structure import Structure
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.posterior.dependent import (
    AutoregressionData,
    pull_back_autoregression,
    set_autoregression,
)
from mcmc_engine.parameter_table import ParameterTable
from mcmc_engine.terms.base import Coordinates, Entry, PredictedTerm, ReadDraws, sd_entry
from mcmc_engine.terms.located import LocatedTerm, PredictedAtPoints
from mcmc_engine.terms.sequential import SequentialCoordinates, graph_of

_FIRST_GUESS = 0.3  # of the correlation over the usual gap
_LEAST_GAP = 0.02  # under this, a correlation over one unit is the gap's to a power that rounds it to 0


def _snapped(gaps: Vector) -> Vector:
    """Gaps that are whole but for rounding become so, since a negative ρ has no other powers."""
    return np.where(np.isclose(gaps, gaps.round(), rtol=1e-9, atol=0), gaps.round(), gaps)


class Autoregression(LocatedTerm):
    def __init__(self, design: Design, rows: Structure) -> None:
        super().__init__(design, rows, least=2)
        self.gaps = _snapped(np.diff(self.points[:, 0]))
        usual = float(np.median(_snapped(np.diff(self.points[self.is_fitted, 0]))))
        low = -1.0 if (self.gaps % 1 == 0).all() else 0.0
        # Whatever the unit of time, the correlation over the usual gap is uniform.
        prior, start = f"beta({usual:.4g}, 1)", max(_FIRST_GUESS ** (1 / usual), 1e-300)
        if usual == 1 and low < 0:
            prior = "uniform(-1, 1)"
        self.entries = [
            sd_entry(self.name, self.place, self.typical_size),
            Entry("autocorrelation", self.name, self.place, prior, start, low),
        ]
        if usual < _LEAST_GAP:
            raise self.error(
                f"the times of {self.name} are about {usual:.2g} apart, so the correlation over one unit is "
                "too small to compute with. Give them in a smaller unit."
            )

    def placed(self, parameters: ParameterTable) -> None:
        vector = self.vectors["autocorrelation"]
        prior = vector.priors[self.slots["autocorrelation"][0] - vector.span.start]
        if prior.is_fixed and abs(prior.low) == 1:
            message = "a stationary series has an autocorrelation between −1 and 1. For a walk, write rw1()."
            raise parameters.study.error(f"priors.{vector.name}", message)

    def bind(self, sources: Integers) -> Coordinates:
        size = len(self.points)
        graph = graph_of(np.minimum(np.arange(size), 1), np.arange(size - 1))
        slots = np.arange(*self.span).reshape(self.copies, size)
        coordinates = SequentialCoordinates(graph, slots, np.repeat(self.slots["sd"], size), sources)
        data = AutoregressionData(coordinates.sequence, int(self.slots["autocorrelation"][0]), self.gaps)
        coordinates.transform = Transform(set_autoregression, pull_back_autoregression, data)
        return coordinates

    def draw(self, draw: Mapping[str, Any], rng: Generator) -> Vector:
        path = rng.standard_normal((len(self.points), self.copies))
        for k, weight in enumerate(self.own("autocorrelation", draw.__getitem__) ** self.gaps):
            path[k + 1] = weight * path[k] + np.sqrt(1 - weight**2) * path[k + 1]
        return self.own("sd", draw.__getitem__) * path.T.ravel()

    def predict(self, design: Design, read: ReadDraws, seed: int) -> PredictedTerm:
        return _Predicted(self, design, read, seed)


class _Predicted(PredictedAtPoints):
    """Each new time in order, given the time before it, new or fitted, and the fitted time after it."""

    def at_new_points(self, copy: int, points: Integers) -> Matrix:
        term, effects, rng = self.term, self.effects[:, copy], self.stream(copy)
        times, rho = term.points[:, 0], term.own("autocorrelation", self.read)[:, 0]

        def correlation(gap: float) -> Vector:
            gap = float(_snapped(np.array(gap)))
            if gap % 1 and (rho < 0).any():
                raise term.error(
                    f"the autocorrelation of {term.name} may be negative, which gives a fraction of a step "
                    "no meaning. Predict at whole steps from the fitted times."
                )
            return rho**gap

        drawn, column_of = np.empty((rho.size, points.size)), {point: k for k, point in enumerate(points)}
        last_time, last = -np.inf, np.zeros(rho.size)
        for point, time in enumerate(self.new_points[: points.max() + 1, 0]):
            after = int(np.searchsorted(times, time))
            if after and times[after - 1] > last_time:
                last_time, last = times[after - 1], effects[:, after - 1]
            left = correlation(time - last_time) if np.isfinite(last_time) else 0.0
            right = correlation(times[after] - time) if after < times.size else 0.0
            following, both = effects[:, min(after, times.size - 1)], 1 - (left * right) ** 2
            mean = (left * (1 - right**2) * last + right * (1 - left**2) * following) / both
            spread = self.sds[:, 0] * np.sqrt((1 - left**2) * (1 - right**2) / both)
            last_time, last = time, mean + spread * rng.standard_normal(rho.size)
            if point in column_of:
                drawn[:, column_of[point]] = last
        return drawn
