import subprocess
import sys

import pytest
from support import ROOT, environment


@pytest.mark.parametrize(
    ("code", "status"),
    [
        ("def test_b(): pytest.skip('R is not installed')", 1),
        ("pytest.importorskip('no_such_library')", 1),
        ("def test_b(): pytest.skip('there is one count a year')", 0),
    ],
)
def test_only_an_expected_skip_passes(tmp_path, code, status):
    (tmp_path / "test_a.py").write_text("def test_a(): pass")
    (tmp_path / "test_b.py").write_text(f"import pytest\n{code}")
    words = [
        sys.executable,
        "-m",
        "pytest",
        "-p",
        "skips",
        "--strict-skips",
        "-o",
        f"pythonpath={ROOT.as_posix()}/tests",
    ]
    variables = environment(PYTEST_DISABLE_PLUGIN_AUTOLOAD=1, PYTEST_ADDOPTS="")
    result = subprocess.run(words, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert result.returncode == status, result.stdout + result.stderr
    assert ("UNEXPECTED SKIP" in result.stdout) == bool(status)
