"""Pareto-smoothed importance sampling (Vehtari et al. 2024), for many units at once.

The largest ratios of each unit are replaced by the quantiles of a generalised Pareto distribution, which is
fitted to them by the posterior mean of Zhang and Stephens (2009). The tests hold the results to those of
arviz-stats, which takes one unit at a time and is too slow for thousands.
"""

import numpy as np

from mcmc_engine.analysis.draws import Array

_LEAST_CANDIDATES = 30  # values of θ; the root of the tail's length is added
_PRIOR_SHAPE, _PRIOR_DRAWS = 0.5, 10  # k is drawn toward the first as if by that many more draws


def smooth_ratios(ratios: Array, efficiency: Array) -> tuple[Array, Array]:
    """The weights, unnormalised, and each unit's Pareto k.

    ratios is (unit, draw), with each row in rising order. efficiency is the effective share of each unit's
    draws. Where no tail can be fitted, as when the largest ratios tie, they stay, and k is NaN.
    """
    units, draws = ratios.shape
    lengths = np.minimum(draws / 5, 3 * np.sqrt(draws / efficiency)).astype(int)
    width = lengths.max()
    # Shorter tails are padded in front, with ranks below 0 and excesses of 0.
    rank = np.arange(width) - (width - lengths[:, None])
    tail, threshold = ratios[:, -width:], ratios[np.arange(units), -lengths - 1, None]
    with np.errstate(all="ignore"):
        shape, scale = _fit_tails(np.maximum(tail - threshold, 0), lengths)
        hazard = -np.log1p(-(rank + 0.5) / lengths[:, None])
        quantiles = threshold + (scale / shape)[:, None] * np.expm1(shape[:, None] * hazard)
    least = tail[np.arange(units), -lengths]  # 0 if it underflowed
    is_fitted = (scale > 0) & np.isfinite(shape) & (least > 0) & (least < tail[:, -1])
    weights = ratios.copy()
    weights[:, -width:] = np.where(
        (rank >= 0) & is_fitted[:, None], np.minimum(quantiles, tail[:, -1:]), tail
    )
    return weights, np.where(is_fitted, shape, np.nan)


def _fit_tails(excesses: Array, lengths: Array) -> tuple[Array, Array]:
    """The shape k and the scale σ, from the profile likelihood of θ = −k / σ over a set of candidates."""
    counts = _LEAST_CANDIDATES + np.sqrt(lengths).astype(int)
    quartile = excesses[np.arange(len(excesses)), (lengths / 4 + 0.5).astype(int) - 1 - lengths]
    candidate = np.arange(counts.max())[:, None]
    thetas = 1 / excesses[:, -1] + (1 - np.sqrt(counts / (candidate + 0.5))) / (3 * quartile)

    def shape_at(theta: Array) -> Array:
        return np.log1p(-theta[:, None] * excesses).sum(axis=1) / lengths

    shapes = np.array([shape_at(theta) for theta in thetas])
    profile = np.where(candidate < counts, lengths * (np.log(-thetas / shapes) - shapes - 1), -np.inf)
    masses = np.exp(profile - profile.max(axis=0))
    theta = (masses * thetas).sum(axis=0) / masses.sum(axis=0)
    shape = shape_at(theta)
    return (lengths * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (lengths + _PRIOR_DRAWS), -shape / theta
