"""The detection functions of kernels/detection/key_functions.py in plain NumPy, and by other methods.

Distances are shares of the truncation w, and so is σ. predictors holds log σ, and log b for the hazard rate.
"""

import numpy as np

from mcmc_engine.kernels.compiler.jit import Matrix, Vector

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_LARGEST_LOG_HAZARD = 3.7  # past this g is 1, to 17 digits
_TAIL_BELOW = -4.0  # a log hazard. The shoulder above it and the tail below each get the nodes
_TINY = 1e-300


def _log_hazard(distance: Vector | Matrix, predictors: Matrix) -> Matrix:
    log_hazard = np.exp(predictors[1]) * (predictors[0] - np.log(np.maximum(distance, _TINY)))
    return np.minimum(log_hazard, _LARGEST_LOG_HAZARD)


def detection(key: str, distance: Vector | Matrix, predictors: Matrix) -> Matrix:
    """g, with the distances broadcast against the rows."""
    if key == "hazard_rate":
        return -np.expm1(-np.exp(_log_hazard(distance, predictors)))
    ratio = distance * np.exp(-predictors[0])
    return np.exp(-(ratio**2) / 2 if key == "half_normal" else -ratio)


def band_chances(key: str, dimensions: int, breaks: Vector, predictors: Matrix) -> Matrix:
    """(bands, rows). dimensions is 1 for a line and 2 for a point."""
    from scipy.special import gamma, gammainc, gammaincc

    ends = breaks[:, None]
    if key == "hazard_rate":
        # By parts, which leaves a smooth integral over the log of the hazard.
        logs = _log_hazard(ends, predictors)
        cuts = np.stack([logs[1:], np.clip(_TAIL_BELOW, logs[1:], logs[:-1]), logs[:-1]])
        half = np.diff(cuts, axis=0) / 2
        s = (cuts[:-1] + half)[..., None] + half[..., None] * _NODES
        log_distance = predictors[0, :, None] - s * np.exp(-predictors[1, :, None])
        integrand = np.exp(np.minimum(dimensions * log_distance, 0) + s - np.exp(s))
        rest = (half * (integrand @ _WEIGHTS)).sum(axis=0)
        return np.maximum(np.diff(ends**dimensions * detection(key, ends, predictors), axis=0) + rest, 0)
    power = 2 if key == "half_normal" else 1
    scale, shape = np.exp(predictors[0]) * np.sqrt(power), dimensions / power
    x = (ends / scale) ** power
    mass = np.where(x[:-1] < 1, np.diff(gammainc(shape, x), axis=0), -np.diff(gammaincc(shape, x), axis=0))
    return scale**dimensions * gamma(shape + 1) * mass
