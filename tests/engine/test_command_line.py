import shutil
import subprocess
import sys

import pytest
from support import EXAMPLES, command, environment

from mcmc_engine.cli import execute


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(EXAMPLES / "nmixture", tmp_path / "birds")


def test_run_resume_and_summary(folder, capsys):
    path = str(folder / "birds.h5")
    assert execute(["run", str(folder / "config.yaml"), "-o", path, "--set", "sampling.draws=30"]) == 0
    said = capsys.readouterr()
    assert "Do not trust" in said.out and "--draws" in said.out and "%" not in said.out
    read, _, progress = said.err.partition("Fitting")
    assert "80 sites" in read and 2 <= len(progress.splitlines()) <= 8
    assert execute(["resume", path, "--draws", "1000", "--quiet"]) == 0
    said = capsys.readouterr()
    assert "Converged" in said.out and not said.err
    assert execute(["summary", path, "abundance"]) == 0
    assert "abundance[P80]" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("config.yaml", "mixture:", "mixtrue:", ["config.yaml, line 13", '"mixture"']),
        ("config.yaml", "~ wind", "~ rain", ["config.yaml, line 10", '"rain"', "counts.csv"]),
        ("config.yaml", "~ wind", '~ __import__("os")', ["config.yaml, line 10", "__import__"]),
        ("counts.csv", "visit,count", "visit,birds", ["counts.csv", '"count"']),
        ("counts.csv", "P01,1,", "P01,1,-1", ["counts.csv, line 2", "negative"]),
    ],
)
def test_bad_input_gets_one_message_before_any_compiling(folder, tmp_path, file, old, new, expected):
    (folder / file).write_text((folder / file).read_text().replace(old, new))
    result = command("run", "config.yaml", cwd=folder, MCMC_ENGINE_CACHE=tmp_path / "cache")
    assert result.returncode == 2
    assert len(result.stderr.splitlines()) == 1 and not result.stdout
    assert all(words in result.stderr for words in expected), result.stderr
    assert not (tmp_path / "cache").exists() and not list(folder.glob("*.h5"))


def test_help_imports_nothing_heavy():
    code = (
        "import sys, mcmc_engine.cli; print(*sorted({'numpy', 'numba', 'pandas', 'h5py'} & set(sys.modules)))"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], env=environment(), capture_output=True, text=True, check=True
    )
    assert result.stdout.split() == []
