"""A log-likelihood around its maximum: curvature, flat directions and profiles.

All is done in the sampler's position, where a unit is about one step of a link per sd of a covariate,
so one threshold for "flat" suits every model.
"""

import math
from collections.abc import Callable

import numpy as np

from mcmc_engine.inference.mle.maxima import find_maxima
from mcmc_engine.inference.target import Target
from mcmc_engine.inputs.labels import Mask
from mcmc_engine.kernels.compiler.jit import Matrix, Vector
from mcmc_engine.kernels.numerics.prior_table import HIGH, LOW
from mcmc_engine.models.base import Model
from mcmc_engine.models.loading import require_plausible_counts
from mcmc_engine.parameter_table import OwnPrior
from mcmc_engine.samplers import modes

_FLAT = 1e-3  # a curvature that means a standard error of over 30 units
_FAR = 6.0  # a rate within 0.25% of its limit
_PROFILE_REACH = 25.0


def likelihood_model(model: Model) -> Model:
    """The form of the model that can be maximised, or an error that says why there is none."""
    require_plausible_counts(model)
    model = model.for_likelihood()
    for rate in model.parameters.rates.values():
        if not all(term.has_mode for term in rate.terms):
            message = "latent factors have no single mode, which Laplace's method needs. Use `run`."
            raise model.study.error(f"formulas.{rate.name}", message)
    effects = {term.effects.name for term in model.parameters.terms if term.effects}
    for name, parameter in model.parameters.all.items():
        if not parameter.priors and name not in effects:
            raise model.study.error(
                "model", f"maximum likelihood cannot sum out {name}. Leave them out, or use `run`."
            )
        if parameter.gibbs or any(isinstance(prior, OwnPrior) for prior in parameter.priors):
            message = (
                f"the likelihood of this model is not available apart from the prior of {name}. Use `run`."
            )
            raise model.study.error("model", message)
    return model


class Surface:
    def __init__(self, model: Model) -> None:
        self.target = target = Target(model, with_prior=False)
        if target.kernels.steps or target.kernels.likelihood is None:
            message = "with these options, the states cannot be summed out of the likelihood. Use `run`."
            raise model.study.error("model", message)
        if not target.layout.scalars.slots.size:
            raise model.study.error("priors", "every parameter is fixed. Leave one to be estimated.")
        self.bounds = target.layout.scalars.priors[:, [LOW, HIGH]]
        self.laplace, maxima = find_maxima(target)
        self._density: modes.LogDensity = self.laplace or target.differentiable
        (self.position, self.maximum, _), *self.lesser_maxima = maxima
        self._decompose()

    def _differences(self, function: Callable[[Vector], Vector], step: float) -> Matrix:
        steps = step * np.eye(self.position.size)
        return np.array([function(self.position + s) - function(self.position - s) for s in steps]) / (
            2 * step
        )

    def _gradient(self, position: Vector) -> Vector:
        gradient = np.zeros(position.size)
        return gradient if np.isfinite(self._density(position, gradient)) else gradient * np.nan

    def scalars(self, position: Vector) -> Vector:
        whole = np.pad(position, (0, self.target.position.size - position.size))
        return self.target.values_at(whole)[self.target.layout.scalars.slots]

    def whole_position(self, position: Vector) -> Vector:
        """With the random effects at their mode."""
        return np.append(position, self.laplace.at(position)[1]) if self.laplace else position

    def fitted_values(self) -> Vector:
        return self.target.values_at(self.whole_position(self.position))

    def _decompose(self) -> None:
        # The gradient of Laplace's approximation comes from differences, so it needs a longer step.
        hessian = np.nan_to_num(-self._differences(self._gradient, 5e-3 if self.laplace else 1e-4))
        hessian = (hessian + hessian.T) / 2
        self.jacobian = self._differences(self.scalars, 1e-6).T
        # A rate at its limit is flat because its link is; the rest of what is flat is redundant.
        alone = np.abs(np.diag(hessian)) < _FLAT
        self.at_limit = np.array([flat and self._is_wall(i) for i, flat in enumerate(alone)])
        inside = np.flatnonzero(~self.at_limit)
        curvatures, axes = np.linalg.eigh(hessian[np.ix_(inside, inside)])
        directions = np.zeros((inside.size, self.position.size))
        directions[:, inside] = axes.T
        flat = curvatures < _FLAT
        self.factor = directions[~flat].T / np.sqrt(curvatures[~flat])  # of the covariance
        self.ridges = directions[flat]
        self.flats = np.vstack([self.ridges, np.eye(self.position.size)[self.at_limit]])
        # Several coefficients may run off together, as when a factor's baseline is at its limit.
        ran_off = len(self.ridges) == 1 and abs(self.ridges[0] @ self.position) > _FAR
        if ran_off and self._falls_one_way(self.ridges[0]):
            self.at_limit |= self.involved(self.ridges)
            self.ridges = self.ridges[:0]
        self.is_maximum = bool(((self.factor.T @ self._gradient(self.position)) ** 2).sum() < 1e-4)
        self.is_maximum &= bool((curvatures > -10 * _FLAT).all())

    def _is_wall(self, coordinate: int) -> bool:
        return self._falls_one_way(np.eye(self.position.size)[coordinate])

    def _falls_one_way(self, direction: Vector) -> bool:
        along = direction @ self.position
        outward, inward = self.position + np.sign(along) * direction, self.position - along * direction
        return self._density(outward, None) > self.maximum - 1e-3 > self._density(inward, None)

    def involved(self, directions: Matrix) -> Mask:
        """Which parameters change along these directions."""
        rows = self.jacobian / np.maximum(np.linalg.norm(self.jacobian, axis=1, keepdims=True), 1e-300)
        return np.linalg.norm(rows @ directions.T, axis=1) > 0.02

    def axis_of(self, entry: int) -> Vector:
        """The linear function of the position that one parameter rises with."""
        if np.isfinite(self.bounds[entry]).any():
            return np.eye(self.position.size)[entry] * (-1 if self.jacobian[entry, entry] < 0 else 1)
        return self.jacobian[entry] / np.linalg.norm(self.jacobian[entry])

    def value_along(self, entry: int, distance: float) -> float:
        if math.isinf(distance):
            return float(self.bounds[entry, int(distance > 0)])
        return float(self.scalars(self.position + distance * self.axis_of(entry))[entry])

    def profile_distance(self, entry: int, sign: int, drop: float) -> float:
        """How far along its axis a parameter can go before the best log-likelihood falls by `drop`."""
        from scipy.optimize import brentq

        axis = self.axis_of(entry)
        spreads = np.hstack([self.factor, self.ridges.T, np.eye(axis.size)[:, self.at_limit]])
        white = spreads.T @ axis
        path = spreads @ white / (white @ white)
        others = spreads @ np.linalg.svd(white[None])[2][1:].T
        nuisance, gradient = np.zeros(others.shape[1]), np.zeros(axis.size)

        def excess(distance: float) -> float:
            def restricted(moved: Vector, moved_gradient: Vector | None) -> float:
                value = self._density(self.position + distance * path + others @ moved, gradient)
                if moved_gradient is not None:
                    moved_gradient[:] = others.T @ gradient
                return value

            best, value, _ = modes.climb(restricted, nuisance, None, 1e-7)
            nuisance[:] = best
            return math.sqrt(min(max(self.maximum - value, 0), 1e6)) - math.sqrt(drop)

        near, far = 0.0, sign * min(float(np.linalg.norm(white)), 1.0)
        while excess(far) < 0:
            if abs(far) > _PROFILE_REACH + abs(axis @ self.position):
                return sign * math.inf
            near, far = far, 1.6 * far
        ends = {near: -math.sqrt(drop) if near == 0 else min(excess(near), 0), far: max(excess(far), 0)}
        return brentq(lambda x: ends[x] if x in ends else excess(x), near, far, rtol=1e-4)
