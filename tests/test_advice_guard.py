import subprocess
import sys

import pytest
from advice_guard import proposals
from support import ROOT, environment

SOURCE = """
def check(path):
    '''Add "quiet: true" to a docstring, which no user reads.'''
    return f'{path}: this is odd. Add "dates: dmy" to the entry.'
"""
FOLLOWED = "follows('birds.csv: this is odd. Add \"dates: dmy\" to the entry.')"


@pytest.mark.parametrize(
    ("text", "is_proposal"),
    [
        ("It is too low. Set options.mixture to poisson.", True),
        ("The sites differ, so write (1 | site).", True),
        ("This is too hopeful. Cross-validate with --folds 5.", True),
        ("Correct it, or give detection_coef a prior.", True),
        ("This cell is empty. Fill it in.", False),
        ("This plays no part under options.index.", False),
    ],
)
def test_what_proposes_a_key(text, is_proposal, tmp_path):
    (tmp_path / "a.py").write_text(f"TEXT = {text!r}")
    assert bool(proposals(tmp_path)) == is_proposal


@pytest.mark.parametrize(
    ("body", "status"),
    [(f"{FOLLOWED}; got_a_fit()", 0), (FOLLOWED, 1), ("follows('Add it.'); got_a_fit()", 1)],
)
def test_only_advice_that_was_followed_to_a_fit_passes(body, status, tmp_path):
    (tmp_path / "mcmc_engine").mkdir()
    (tmp_path / "mcmc_engine/a.py").write_text(SOURCE)
    (tmp_path / "test_a.py").write_text(f"from advice_guard import *\ndef test_a(): {body}")
    plugins = ["-p", "advice_guard", "-p", "xdist.plugin", "-n", "1" if status == 0 else "0"]
    variables = environment(PYTEST_DISABLE_PLUGIN_AUTOLOAD=1, PYTEST_ADDOPTS="", PYTHONPATH=ROOT / "tests")
    words = [sys.executable, "-m", "pytest", *plugins, "--strict-advice"]
    result = subprocess.run(words, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert result.returncode == status, result.stdout + result.stderr
    assert ("NO TEST FOLLOWS" in result.stdout) == bool(status)
