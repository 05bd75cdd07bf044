"""The integrals of the detection functions, against adaptive quadrature and finite differences."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate

from mcmc_engine.kernels.detection.key_functions import KEYS, integrate_bands
from mcmc_engine.parts.protocols.key_functions import band_chances

BREAKS = np.array([0, 0.02, 0.3, 0.7, 1])
ROWS = np.array(
    list(itertools.product([-3.0, -1.2, -0.3, 0.5, 3.0, 12.0], [-1.5, 0.0, math.log(2), 1.5, 3.5]))
).T


def by_quadrature(key, k, log_scale, log_shape):
    scale, shape = math.exp(log_scale), math.exp(log_shape)

    def integrand(r):
        if key == "hazard_rate":
            return -math.expm1(-math.exp(min(shape * math.log(scale / r), 50))) * k * r ** (k - 1)
        return math.exp(-((r / scale) ** 2) / 2 if key == "half_normal" else -r / scale) * k * r ** (k - 1)

    return [
        integrate.quad(integrand, near, far, epsabs=0, epsrel=1e-11, points=[np.clip(scale, near, far)])[0]
        for near, far in itertools.pairwise(BREAKS)
    ]


def by_kernel(key, k, rows):
    out = np.zeros((3, (BREAKS.size - 1) * rows.shape[1]))
    assert integrate_bands(KEYS.index(key), k, BREAKS, *np.ascontiguousarray(rows), *out)
    return out.reshape(3, BREAKS.size - 1, -1)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("key", KEYS)
def test_band_chances_from_spikes_to_cliffs(key, k):
    exact = np.array([by_quadrature(key, k, *row) for row in ROWS.T]).T
    chances, *slopes = by_kernel(key, k, ROWS)
    np.testing.assert_allclose(chances, exact, rtol=2e-8)
    np.testing.assert_allclose(band_chances(key, k, BREAKS, ROWS), exact, rtol=1e-6)
    for slope, step in zip(slopes, 1e-5 * np.eye(2)[:, :, None]):
        differenced = (by_kernel(key, k, ROWS + step)[0] - by_kernel(key, k, ROWS - step)[0]) / 2e-5
        np.testing.assert_allclose(slope / exact, differenced / exact, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("row", [(np.nan, 0), (500, 0), (-np.inf, 0), (0, 50), (0, np.nan)])
def test_extreme_rows_are_refused_and_do_not_hang(row):
    assert not integrate_bands(2, 2, BREAKS, *np.array(row, float)[:, None], *np.zeros((3, 4)))
