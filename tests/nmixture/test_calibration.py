import pytest
from calibrations.nmixture import CONFIGS

from mcmc_engine.inference.calibration import calibration_ranks, uniformity


@pytest.mark.parametrize("name", ["negative_binomial", "random effects"])
def test_ranks_are_uniform(name):
    assert uniformity(calibration_ranks(CONFIGS[name](), 60, spacing=3, warmup=200)).min() > 0.001
