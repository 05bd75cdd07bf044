"""The soft borders between modes: linear scores, whose softmax gives each mode's weight at a point."""

import numpy as np

from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector
from mcmc_engine.samplers.metric import marginal_sds, unwhiten_rows
from mcmc_engine.samplers.modes import Mode, climb

_CLOUD = 200  # draws of each mode, to which the weights are fitted
_BLUR = 0.5  # marginal sds of noise on those, so that no border leans on a thin ridge, which may curve
_RIDGE = 0.02  # the penalty on the weights' slopes: slight, so that a far mode's weight is next to nothing
_STEEPEST_START = 10  # of the scores between far centres; steeper ones leave the fit no gradient


def fit_borders(modes: list[Mode], rng: Generator) -> Matrix:
    """Multinomial logistic regression on draws from each mode's normal approximation.

    Each mode gets a row of slopes, with its constant last.
    """
    count, size = len(modes), modes[0].position.size
    sds = np.array([marginal_sds(mode.metric) for mode in modes])
    centres = np.array([mode.position for mode in modes])
    origin, unit = centres.mean(axis=0), sds.mean(axis=0)
    clouds = []
    for mode, sd in zip(modes, sds):
        white, noise = rng.standard_normal((2, _CLOUD // 2, size))
        offsets = unwhiten_rows(mode.metric, white) + _BLUR * sd * noise
        clouds += [mode.position + offsets, mode.position - offsets]
    rows = np.column_stack([(np.vstack(clouds) - origin) / unit, np.ones(count * _CLOUD)])
    belongs = np.repeat(np.eye(count), _CLOUD, axis=0)

    def penalised(flat: Vector, gradient: Vector | None) -> float:
        scores = rows @ flat.reshape(count, -1).T
        logs = scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)
        if gradient is not None:
            gradient[:] = ((belongs - np.exp(logs)).T @ rows).ravel() - _RIDGE * flat
        return float((belongs * logs).sum() - _RIDGE / 2 * flat @ flat)

    # Each centre's nearest points are its own at the start, which the fit then adjusts for unequal widths.
    means = (centres - origin) / unit
    squares = (means**2).sum(axis=1)
    start = np.column_stack([means, -squares / 2]) / max(1.0, squares.max() / _STEEPEST_START)
    fitted = climb(penalised, start.ravel(), None, tolerance=1e-4, most_steps=60)[0].reshape(count, -1)
    slopes = fitted[:, :-1] / unit
    return np.column_stack([slopes, fitted[:, -1] - slopes @ origin])
