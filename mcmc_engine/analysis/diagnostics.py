"""Rank-normalised R-hat, bulk and tail ESS, and MCSE (Vehtari et al. 2021), for many quantities at once.

Every function takes draws of shape (quantity, chain, draw). The tests hold the results to those of
arviz-stats, whose import alone would take longer than a small fit.
"""

import functools

import numpy as np
from numpy.typing import NDArray

Draws = NDArray[np.float64]

COLUMNS = ("mean", "sd", "q2.5", "q50", "q97.5", "mcse", "ess_bulk", "ess_tail", "r_hat")
LEAST_DRAWS = 8
_FEW_LAGS = 17


def summarise(draws: Draws) -> Draws:
    """A row of COLUMNS for each quantity. A constant has no ESS or R-hat."""
    flat = draws.reshape(len(draws), -1)
    with np.errstate(all="ignore"):
        sd = flat.std(axis=1, ddof=1 if flat.shape[1] > 1 else 0)
        low, lower, median, upper, high = np.quantile(
            np.sort(flat), [0.025, 0.05, 0.5, 0.95, 0.975], 1, overwrite_input=True
        )
        table = np.full((len(draws), len(COLUMNS)), np.nan)
        table[:, :5] = np.column_stack([flat.mean(axis=1), sd, low, median, high])
        varying = np.isfinite(flat).all(axis=1) & (np.ptp(flat, axis=1) > 0)
        if draws.shape[2] >= LEAST_DRAWS and varying.any():
            halves = _split(draws[varying])
            lower, upper = lower[varying, None, None], upper[varying, None, None]
            centre = np.median(halves, axis=(1, 2)) if draws.shape[2] % 2 else median[varying]
            scores = _normal_scores(halves)
            folded = _normal_scores(np.abs(halves - centre[:, None, None]))
            ess = _ess(np.concatenate([halves, scores, halves <= lower, halves <= upper])).reshape(4, -1)
            table[varying, 5:8] = np.column_stack(
                [sd[varying] / np.sqrt(ess[0]), ess[1], ess[2:].min(axis=0)]
            )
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


@functools.lru_cache(maxsize=2)
def _scores_of_ranks(size: int) -> Draws:
    """By twice the rank: tied draws share their mean rank, which is a whole or a half number."""
    from scipy.special import ndtri

    return ndtri((np.arange(2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def _normal_scores(draws: Draws) -> Draws:
    size = draws[0].size
    order = (draws.reshape(-1, size).argsort(axis=1) + size * np.arange(len(draws))[:, None]).ravel()
    ordered, is_new = draws.ravel()[order], np.ones(draws.size, bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    is_new[::size] = True
    starts = np.flatnonzero(is_new)
    ties, result = np.diff(starts, append=draws.size), np.empty(draws.size)
    result[order] = np.repeat(_scores_of_ranks(size)[2 * (starts % size) + ties + 1], ties)
    return result.reshape(draws.shape)


def _r_hat(draws: Draws) -> Draws:
    length = draws.shape[2]
    between, within = draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt((length - 1) / length + between / within)


def _ess(draws: Draws) -> Draws:
    """A few lags settle most quantities, and cost less than the transform that gives them all."""
    means = draws.mean(axis=2)
    centred, between, length = draws - means[:, :, None], means.var(axis=1, ddof=1), draws.shape[2]
    lags = range(min(_FEW_LAGS, length))
    products = np.array(
        [np.vecdot(centred[:, :, lag:], centred[:, :, : length - lag]).mean(axis=1) for lag in lags]
    )
    time, has_ended = _correlation_time(products.T / length, between, length)
    if not has_ended.all():
        spectrum = np.fft.rfft(centred[~has_ended], 1 << (2 * length - 1).bit_length())
        products = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1))[:, :length]
        time[~has_ended] = _correlation_time(products / length, between[~has_ended], length)[0]
    total = draws[0].size
    return np.where(np.isnan(time), total, total / np.maximum(time, 1 / np.log10(total)))


def _correlation_time(covariance: Draws, between: Draws, length: int) -> tuple[Draws, NDArray[np.bool_]]:
    """By Geyer's initial monotone sequence over sums of adjacent autocorrelations; and whether that ended."""
    within, pooled = covariance[:, :1] * length / (length - 1), covariance[:, :1] + between[:, None]
    correlation = 1 - (within - covariance) / pooled
    correlation[:, 0] = 1
    count = (covariance.shape[1] - 1) // 2
    pairs = correlation[:, : 2 * count].reshape(-1, count, 2).sum(axis=2)
    has_ended = (pairs <= 0).any(axis=1)
    last = np.where(has_ended, (pairs <= 0).argmax(axis=1), count - 1)
    kept = np.where(np.arange(count) < last[:, None], np.minimum.accumulate(pairs, axis=1), 0)
    time = 2 * kept.sum(axis=1) - 1 + np.maximum(correlation[np.arange(len(last)), 2 * last], 0)
    return np.where(pooled[:, 0] > 0, time, np.nan), has_ended
