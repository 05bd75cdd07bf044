"""Whatever state the compile cache is in, a kernel gives the right answer."""

import subprocess
import sys

import pytest
from support import environment

CALLEE = "from mcmc_engine.kernels.compiler.jit import kernel\n@kernel\ndef factor():\n    return {}\n"
CALLER = (
    "from mcmc_engine.kernels.compiler.jit import kernel\nfrom callee import factor\n"
    "@kernel\ndef scaled(x):\n    return factor() * x\n"
)
PROGRAM = "from caller import scaled; print(scaled(21), 'loaded' if scaled.stats.cache_hits else 'compiled')"


@pytest.fixture
def start(tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE.format(2))
    (tmp_path / "caller.py").write_text(CALLER)

    def start(cache="cache"):
        variables = environment(MCMC_ENGINE_CACHE=tmp_path / cache, PYTHONDONTWRITEBYTECODE=1)
        return subprocess.Popen(
            [sys.executable, "-c", PROGRAM], cwd=tmp_path, env=variables, stdout=subprocess.PIPE, text=True
        )

    return start


def said(process):
    return process.communicate()[0].strip()


def test_two_first_runs_at_once_then_damage_then_an_edited_callee(start, tmp_path):
    assert [said(process)[:2] for process in (start(), start())] == ["42", "42"]
    assert said(start()) == "42 loaded"
    first, second = sorted((tmp_path / "cache").iterdir())
    first.write_bytes(first.read_bytes()[:100])
    second.write_bytes(second.read_bytes()[:-50] + bytes(50))
    assert [said(start()), said(start())] == ["42 compiled", "42 loaded"]
    (tmp_path / "callee.py").write_text(CALLEE.format(3))
    assert said(start()) == "63 compiled"


def test_a_cache_that_cannot_be_written(start):
    """A folder under a file is closed even to root."""
    assert said(start("caller.py/cache")) == "42 compiled"


def test_an_edited_callee_in_another_package(start, tmp_path):
    for package, source in (("callee", CALLEE.format(2)), ("caller", CALLER)):
        (tmp_path / f"{package}.py").unlink()
        (tmp_path / package).mkdir()
        (tmp_path / package / "__init__.py").write_text(source)
    assert [said(start()), said(start())] == ["42 compiled", "42 loaded"]
    (tmp_path / "callee/__init__.py").write_text(CALLEE.format(3))
    assert said(start()) == "63 compiled"
