"""Kernels that were compiled by a helper process, or that it failed to deliver, give the right answer."""

import subprocess
import sys

import pytest
from support import command, environment

PROGRAM = """
import time
import numpy as np
from mcmc_engine.kernels.compiler import handles, parallel
from mcmc_engine.kernels.posterior import sums

parallel._WORTH_A_HELPER = 0
link = handles.Bound.link

def after_the_helper(bound):
    # Leave the other jobs to it.
    while parallel.threading.active_count() > 1:
        time.sleep(0.05)
    link(bound)

handles.Bound.link = after_the_helper
{change}

def build():
    states = handles.Recorder(sums.record_parts, sums.Recorders(np.zeros((0, 3), np.int64), 0, np.zeros(1)))
    total = handles.Density(sums.sum_likelihoods, sums.Summands(np.zeros((0, 1), np.int64), np.zeros(1)))
    {early}
    return states, total

states, total = parallel.with_parallel_compilation(build, 2)
print(total([1.0]), sum(len(each.function.stats.cache_hits) for each in (states, total)))
"""


@pytest.mark.parametrize(
    ("change", "early", "delivered"),
    [("", "total([1.0])", 1), ("parallel._SERVE = 'raise SystemExit'", "", 0)],
    ids=["by a helper, and called too early", "the helper dies"],
)
def test_two_kernels(change, early, delivered, tmp_path):
    words = [sys.executable, "-c", PROGRAM.format(change=change, early=early)]
    result = subprocess.run(
        words, env=environment(MCMC_ENGINE_CACHE=tmp_path), capture_output=True, text=True
    )
    assert result.stdout.split() == ["0.0", str(delivered)], result.stderr


def test_the_command_refuses_what_it_cannot_do(tmp_path):
    (tmp_path / "file").touch()
    assert 'Did you mean "nmixture"' in command("compile", "nmixtur").stderr
    assert (
        "Set MCMC_ENGINE_CACHE"
        in command("compile", "nmixture", MCMC_ENGINE_CACHE=tmp_path / "file/x").stderr
    )
