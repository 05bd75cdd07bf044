"""Each shipped example, lengthened from its file, goes on with the draws of an unbroken run."""

import numpy as np
import pytest
from pin_densities import examples
from support import EXAMPLES

import mcmc_engine
from mcmc_engine.trace import posterior_of

SHORT = {"sampling.chains": 1, "sampling.warmup": 20, "sampling.seed": 1, "sampling.target_ess": None}


@pytest.mark.parametrize("example", examples())
def test_a_lengthened_run_equals_an_unbroken_one(example, tmp_path):
    whole, half = (
        mcmc_engine.run(
            EXAMPLES / example,
            tmp_path / f"{draws}.h5",
            settings=SHORT | {"sampling.draws": draws},
            quiet=True,
        )
        for draws in (8, 4)
    )
    resumed = mcmc_engine.resume(half.path, 8, quiet=True)
    assert not posterior_of(resumed).file.seams
    for name in whole:
        np.testing.assert_array_equal(resumed[name].values, whole[name].values, err_msg=name)
