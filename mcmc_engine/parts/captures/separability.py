"""Which rates the data cannot separate, found from the likelihood's derivatives (Cole 2020, chapter 3).

If some change of the coefficients leaves every history as likely as before, the likelihood has a ridge. It
has one everywhere, so one arbitrary point shows it: the histories' log-likelihoods there have a Jacobian of
less than full rank. A rate that moves along the ridge is not separable.
"""

from collections.abc import Callable

import numpy as np

from mcmc_engine.inputs.table import Mask
from mcmc_engine.kernels.compiler.jit import Matrix, Vector
from mcmc_engine.parameters import Parameters, Rate

_STEP = 1e-4  # in the linear predictor; central differences are then good to about 1e-8
_FLAT = 1e-6  # a singular value, as a share of the largest
_MOVED = 1e-4  # a rate's slope along the ridge, as a share of the steepest
_MOST_CELLS = 20_000_000  # of a Jacobian, or of the directions; a larger model is not examined


def ridge_directions(jacobian: Matrix, flat: float) -> Matrix:
    """Orthonormal rows that span its null space, where singular values under `flat` × the largest are 0."""
    _, sizes, directions = np.linalg.svd(np.linalg.qr(jacobian, mode="r"))
    return directions[(sizes > flat * sizes[0]).sum() :]


def moved_along_ridges(
    parameters: Parameters, pointwise: Callable[[Vector], Vector], report: Callable[[Vector], Vector]
) -> Mask:
    """For each number that `report` gives of a values vector, whether it is not separable."""
    rng, values = np.random.default_rng(0), np.zeros(parameters.size)
    for parameter in parameters.all.values():
        parameter.of(values)[:] = np.nan_to_num(parameter.start, nan=0.5)
    rates = list(parameters.rates.values())
    bases = [_basis(rate) for rate in rates]
    for rate, basis in zip(rates, bases):
        level = rate.coefficients.start[rate.design.intercepts].mean() if rate.design.intercepts else 0.0
        rate.of(values)[:] = level + np.tanh(basis @ rng.normal(0, 0.5, basis.shape[1]))
        # Only a predictor that the formula can give lies on its ridges.
        matrix = rate.design.matrix
        rate.of(values)[:] = matrix @ np.linalg.lstsq(matrix, rate.of(values))[0]
    none = np.zeros(report(values).size, bool)
    count = sum(basis.shape[1] for basis in bases)
    if not 0 < count * pointwise(values).size <= _MOST_CELLS:
        return none

    def slope(function: Callable[[Vector], Vector], rate: Rate, direction: Vector) -> Vector:
        ahead, behind = values.copy(), values.copy()
        rate.of(ahead)[:] += _STEP * direction
        rate.of(behind)[:] -= _STEP * direction
        return (function(ahead) - function(behind)) / (2 * _STEP)

    def jacobian(function: Callable[[Vector], Vector]) -> Matrix:
        columns = [slope(function, rate, column) for rate, basis in zip(rates, bases) for column in basis.T]
        return np.column_stack(columns)

    of_histories = jacobian(pointwise)
    if not np.isfinite(of_histories).all():
        return none
    ridges = ridge_directions(of_histories, _FLAT)
    if not ridges.size:
        return none
    of_rates = jacobian(report)
    return np.linalg.norm(of_rates @ ridges.T, axis=1) > _MOVED * np.linalg.norm(of_rates, axis=1)


def _basis(rate: Rate) -> Matrix:
    """Directions of the predictor that the free coefficients span, each with a largest entry of 1."""
    columns = rate.design.matrix[:, [not prior.is_fixed for prior in rate.coefficients.priors]]
    if not 0 < columns.size <= _MOST_CELLS:
        return columns[:, :0]
    left, sizes, _ = np.linalg.svd(
        columns / np.abs(columns).max(axis=0).clip(min=1e-300), full_matrices=False
    )
    left = left[:, sizes > 1e-10 * sizes[0]]
    return left / np.abs(left).max(axis=0)
