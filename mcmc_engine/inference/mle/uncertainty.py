"""A fit's normal approximation, as draws: what carries its uncertainty to rates and to abundance."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.inference.mle.surface import Surface
from mcmc_engine.kernels.compiler.jit import Matrix, Vector

DRAWS = 2000
_NUDGE = 1e-5
_MOST_NUMBERS = 40_000_000


class NormalDraws:
    """Coefficients and effects are linear in the draws, and the terms' own θ stays at its estimate.

    The scalars' draws have exactly the mean and covariance of the approximation, so the sd of a linear
    predictor without random terms is that of the delta method.
    """

    def __init__(self, surface: Surface, c_hat: float) -> None:
        self.surface, self._c_hat = surface, c_hat
        self._parameters = surface.target.model.parameters
        self._position = surface.whole_position(surface.position)
        self.centre = surface.target.values_at(self._position).copy()
        self._slots = np.concatenate([np.arange(*each.span) for each in self._parameters.all.values()])

    def _moved(self, offsets: Matrix) -> Matrix:
        """The parameters side by side, for each offset from the maximum."""
        target, linear = self.surface.target, np.zeros(self.centre.size, bool)
        for each in (*(rate.coefficients for rate in self._parameters.rates.values()), *self._effects()):
            each.of(linear)[:] = True
        held = np.zeros_like(linear)
        for term in self._parameters.terms:
            for each in term.hyperparameters:
                each.of(held)[:] = term.effects is not None
        rows = np.empty((len(offsets), self._slots.size))
        for row, offset in zip(rows, offsets):
            values = np.where(held, self.centre, target.values_at(self._position + offset))
            slopes = (target.values_at(self._position + _NUDGE * offset) - self.centre) / _NUDGE
            row[:] = np.where(linear, self.centre + slopes, values)[self._slots]
        return rows

    def _effects(self) -> list[Any]:
        return [term.effects for term in self._parameters.terms if term.effects]

    def _named(self, rows: Matrix) -> dict[str, Matrix]:
        ends = np.cumsum([each.variable.size for each in self._parameters.all.values()])
        return dict(zip(self._parameters.all, np.split(rows, ends[:-1], axis=1)))

    @cached_property
    def by_name(self) -> dict[str, Matrix]:
        """(draw, entry)."""
        surface, rng = self.surface, np.random.default_rng(1)
        rank = surface.factor.shape[1]
        half = max(min(DRAWS, _MOST_NUMBERS // self._position.size) // 2, rank)
        white = np.linalg.qr(rng.standard_normal((half, rank)))[0] * np.sqrt(half * self._c_hat)
        offsets = white @ surface.factor.T
        if surface.laplace:
            normals = rng.standard_normal((half, self._position.size - surface.position.size))
            offsets = np.hstack([offsets, surface.laplace.effects_given(surface.position, offsets, normals)])
        return self._named(self._moved(np.vstack([offsets, -offsets])))

    @cached_property
    def along_flats(self) -> dict[str, Matrix]:
        """The maximum, and then a unit step along each direction in which the likelihood is flat."""
        surface = self.surface
        flats = np.vstack([0 * surface.position, surface.flats])
        return self._named(self._moved(np.pad(flats, ((0, 0), (0, self._position.size - flats.shape[1])))))

    def states(self, names: list[str], at_maximum: bool, count: int) -> dict[str, NDArray[Any]]:
        """Draws of the model's own variables: given the maximum, or with the parameters' uncertainty too."""
        target, rng, draws = self.surface.target, np.random.default_rng(2), []
        for k in np.linspace(0, len(next(iter(self.by_name.values()))) - 1, count, dtype=int):
            values: Vector = self.centre
            if not at_maximum:
                values = self._parameters.values_from({name: x[k] for name, x in self.by_name.items()})
            target.values[:] = values
            drawn = target.draw_states(rng)
            draws.append([drawn[name].ravel() for name in names])
        return {name: np.array(column, float) for name, column in zip(names, zip(*draws))}
