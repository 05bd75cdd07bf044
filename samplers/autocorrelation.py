"""How slowly a window of warm-up has mixed."""

import numpy as np

from mcmc_engine.kernels.compiler.jit import Matrix

_LEAST_CORRELATION = 0.1  # from the first lag that falls under this, a short history shows only noise


def longest_correlation_time(draws: Matrix) -> float:
    """The draws that make one effective draw of the slowest of these columns."""
    power = np.abs(np.fft.rfft(draws - draws.mean(axis=0), 2 * len(draws), axis=0)) ** 2
    covariances = np.fft.irfft(power, axis=0)[: len(draws) // 4 + 1]
    correlations = covariances / np.maximum(covariances[0], 1e-300)
    times = 2 * (correlations * np.cumprod(correlations > _LEAST_CORRELATION, axis=0)).sum(axis=0) - 1
    return float(times.max())
