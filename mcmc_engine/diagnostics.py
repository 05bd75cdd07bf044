"""Rank-normalised R-hat, bulk and tail ESS, and MCSE (Vehtari et al. 2021), for many quantities at once.

Every function takes draws of shape (quantity, chain, draw). The tests hold the results to those of
arviz-stats, whose import alone would take longer than a small fit.
"""

import numpy as np
from numpy.typing import NDArray

Draws = NDArray[np.float64]

COLUMNS = ("mean", "sd", "q2.5", "q50", "q97.5", "mcse", "ess_bulk", "ess_tail", "r_hat")
LEAST_DRAWS = 8


def summarise(draws: Draws) -> Draws:
    """A row of COLUMNS for each quantity. A constant has no ESS or R-hat."""
    flat = draws.reshape(len(draws), -1)
    with np.errstate(all="ignore"):
        sd = flat.std(axis=1, ddof=1 if flat.shape[1] > 1 else 0)
        low, lower, median, upper, high = np.quantile(flat, [0.025, 0.05, 0.5, 0.95, 0.975], axis=1)
        table = np.full((len(draws), len(COLUMNS)), np.nan)
        table[:, :5] = np.column_stack([flat.mean(axis=1), sd, low, median, high])
        varying = np.isfinite(flat).all(axis=1) & (np.ptp(flat, axis=1) > 0)
        if draws.shape[2] >= LEAST_DRAWS and varying.any():
            halves = _split(draws[varying])
            lower, upper = lower[varying, None, None], upper[varying, None, None]
            scores = _normal_scores(halves)
            folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
            table[varying, 5] = sd[varying] / np.sqrt(_ess(halves))
            table[varying, 6] = _ess(scores)
            table[varying, 7] = np.minimum(_ess(1.0 * (halves <= lower)), _ess(1.0 * (halves <= upper)))
            table[varying, 8] = np.fmax(_r_hat(scores), _r_hat(folded))
    return table


def relative_efficiency(draws: Draws) -> Draws:
    """Effective draws for the mean, as a share of all draws."""
    if draws.shape[2] < LEAST_DRAWS:
        return np.ones(len(draws))
    with np.errstate(all="ignore"):
        return _ess(_split(draws)) / draws[0].size


def _split(draws: Draws) -> Draws:
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normal_scores(draws: Draws) -> Draws:
    from scipy.special import ndtri

    size = draws[0].size
    # Tied draws share their mean rank, which is a whole or a half number.
    scores = ndtri((np.arange(2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    result = np.empty(draws.shape)
    for values, out in zip(draws, result):
        _, place, ties = np.unique(values, return_inverse=True, return_counts=True)
        out[...] = scores[2 * np.cumsum(ties) - ties + 1][place.reshape(values.shape)]
    return result


def _r_hat(draws: Draws) -> Draws:
    length = draws.shape[2]
    between, within = draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt((length - 1) / length + between / within)


def _ess(draws: Draws) -> Draws:
    """By Geyer's initial monotone sequence over sums of adjacent autocorrelations."""
    _, chains, length = draws.shape
    means, padded = draws.mean(axis=2), 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(draws - means[:, :, None], padded)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1))[:, :length] / length
    within, pooled = (
        covariance[:, :1] * length / (length - 1),
        covariance[:, :1] + means.var(axis=1, ddof=1)[:, None],
    )
    correlation = 1 - (within - covariance) / pooled
    correlation[:, 0] = 1
    count = (length - 1) // 2
    pairs = correlation[:, : 2 * count].reshape(-1, count, 2).sum(axis=2)
    last = np.where((pairs <= 0).any(axis=1), (pairs <= 0).argmax(axis=1), count - 1)
    kept = np.where(np.arange(count) < last[:, None], np.minimum.accumulate(pairs, axis=1), 0)
    time = 2 * kept.sum(axis=1) - 1 + np.maximum(correlation[np.arange(len(last)), 2 * last], 0)
    total = chains * length
    return np.where(pooled[:, 0] > 0, total / np.maximum(time, 1 / np.log10(total)), total)
