import numpy as np
import pytest
from scipy import special

from mcmc_engine.kernels.numerics import elementary

WIDE, POSITIVE = (
    np.linspace(-700, 700, 2001),
    np.append(np.geomspace(1e-300, 1e300, 1001), 1 + np.linspace(-0.3, 0.5, 999)),
)


@pytest.mark.parametrize(
    ("ours", "theirs", "points"),
    [
        (elementary.exp, np.exp, WIDE),
        (elementary.log, np.log, POSITIVE),
        (elementary.expit, special.expit, WIDE),
        (elementary.softplus, lambda x: np.logaddexp(0, x), WIDE),
    ],
)
def test_accurate_to_a_few_last_places(ours, theirs, points):
    assert [ours(x) for x in points] == pytest.approx(theirs(points), rel=2e-15, abs=0)


def test_digamma():
    points = np.geomspace(1e-4, 1e8, 200)
    assert [elementary.digamma(x) for x in points] == pytest.approx(special.digamma(points), abs=1e-11)


def test_special_values():
    np.testing.assert_equal(
        [elementary.exp(x) for x in (np.nan, -np.inf, np.inf, 1e9)], [np.nan, 0, np.inf, np.inf]
    )
    np.testing.assert_equal(
        [elementary.log(x) for x in (np.nan, -1.0, 0.0, np.inf)], [np.nan, np.nan, -np.inf, np.inf]
    )
