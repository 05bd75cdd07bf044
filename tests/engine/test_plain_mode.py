"""Numba's own njit, with bounds checks, must agree with the tuned pipeline."""

import json
import subprocess
import sys

import numpy as np
import pytest
from support import EXAMPLES, environment

PROGRAM = """
import json, sys
{before}
import numpy as np
from mcmc_engine.inference.target import Target
from mcmc_engine.kernels.compiler import jit
from mcmc_engine.models.loading import build_model, load_study

target = Target(build_model(load_study(sys.argv[1], {{"formulas.detection": "~ wind + (1 | visit)"}})))
rng, gradient = np.random.default_rng(1), np.zeros(target.position.size)
value = target.density(target.position + 0.2 * rng.standard_normal(gradient.size), gradient)
print(json.dumps([jit.MODE, value, *gradient, *map(float, target.draw_states(rng)["abundance"].ravel())]))
"""
UNKNOWN_NUMBA = "import numba; numba.version_info = numba.version_info._replace(short=(9, 0))"
OUT_OF_BOUNDS = (
    "import numpy; from mcmc_engine.kernels.compiler.jit import kernel; kernel(lambda x: x[5])(numpy.ones(2))"
)


def python(program, *arguments, **variables):
    words = [sys.executable, "-c", program, *arguments]
    return subprocess.run(words, env=environment(**variables), capture_output=True, text=True)


def test_both_modes_agree():
    config = EXAMPLES / "nmixture/config.yaml"
    tuned, plain = (
        json.loads(python(PROGRAM.format(before=""), config, MCMC_ENGINE_COMPILER=mode).stdout)
        for mode in ("tuned", "plain")
    )
    assert (tuned[0], plain[0]) == ("tuned", "plain")
    np.testing.assert_allclose(plain[1:], tuned[1:], rtol=1e-9)


@pytest.mark.parametrize(
    ("before", "mode", "said"), [("", "plain", "IndexError"), (UNKNOWN_NUMBA, "", "does not know Numba")]
)
def test_the_plain_mode_checks_bounds_and_is_the_fallback(before, mode, said):
    errors = python(f"{before}\n{OUT_OF_BOUNDS}", MCMC_ENGINE_COMPILER=mode).stderr
    assert said in errors and "IndexError" in errors
