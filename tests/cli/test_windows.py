"""What goes wrong on Windows, brought about on any system. scripts/try_platform.py meets it for real."""

import errno
import io
import os
import shutil
import sys
from pathlib import Path, PureWindowsPath

import pandas as pd
import pytest
from support import EXAMPLES

import mcmc_engine
from mcmc_engine import InputError
from mcmc_engine.analysis.outputs import write_csv
from mcmc_engine.batch.planning import name_among
from mcmc_engine.cli import shell
from mcmc_engine.inputs.document import parse_yaml
from mcmc_engine.storage import capacity, files


@pytest.mark.parametrize(
    ("chosen", "expected"), [("", "2008→2009 鳥".encode()), ("cp1252", rb"2008->2009 \u9ce5")]
)
def test_a_pipe_loses_no_character(monkeypatch, chosen, expected):
    monkeypatch.setenv("PYTHONIOENCODING", chosen)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "cp1252"))
    shell.write_any_character()
    for stream in (sys.stdout, sys.stderr):
        print("2008→2009 鳥", end="", file=stream, flush=True)
        assert stream.buffer.getvalue() == expected


def test_wildcards_are_expanded_and_brackets_are_not(ask, run, tmp_path):
    (tmp_path / "[2019]").mkdir()
    for name in "ba":
        shutil.copy(run.path, tmp_path / f"[2019]/{name}.h5")
    found = ask("compare", tmp_path / "[2019]/*.h5", "--draws", 400)
    assert [row["run"] for row in found["tables"]["comparison"]] == ["a", "b"]
    assert "Name one" in ask("summary", tmp_path / "[2019]/?.h5", status=2)["findings"][0]["text"]
    assert "no such run file" in ask("summary", tmp_path / "*.h5", status=2)["findings"][0]["text"]


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ([r"C:\a\config.yaml", r"D:\a\config.yaml"], ["C:/a/config", "D:/a/config"]),
        ([r"C:\a\config.yaml", r"\\nas\lab\config.yaml"], ["C:/a/config", "//nas/lab/config"]),
        ([r"C:\x\a\config.yaml", r"c:\X\b\config.yaml"], ["a/config", "b/config"]),
        ([r"C:\x\config.yaml"], ["config"]),
    ],
)
def test_configs_are_told_apart_on_any_drives(paths, names):
    paths = list(map(PureWindowsPath, paths))
    assert [name_among(path, paths) for path in paths] == names


@pytest.mark.parametrize(
    "path", [r"C:\Users\me\counts.csv", r"data\counts.csv", r"data\new.csv", r"a\Plots.csv"]
)
@pytest.mark.parametrize("line", ["output: {}", "data: {{counts: {}}}", "data: {{counts: {{path: {}}}}}"])
def test_the_advice_on_a_backslash_works(line, path):
    with pytest.raises(InputError, match=r"c.yaml, line 2: .*backslash.*single quotes"):
        parse_yaml("model: m\n" + line.format(f'"{path}"'), "c.yaml")
    doubled = path.replace("\\", "\\\\")
    for written in (f"'{path}'", f'"{doubled}"'):
        assert repr(path) in repr(parse_yaml(line.format(written), "c.yaml")[0])


def refuse_replacing(monkeypatch, times):
    """As Windows does while another program has the file open."""
    refusals = iter(range(times))

    def replace(source, target):
        if next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied")
        os.replace(source, target)

    monkeypatch.setattr(Path, "replace", replace)


def test_an_open_run_file_is_kept_and_named_as_open(run, tmp_path, monkeypatch):
    path = Path(shutil.copy(run.path, tmp_path))
    refuse_replacing(monkeypatch, 1000)
    with pytest.raises(InputError, match="another program has it open") as refusal:
        mcmc_engine.run(EXAMPLES / "nmixture/config.yaml", path, overwrite=True, quiet=True)
    assert "space" not in str(refusal.value)
    assert path.read_bytes() == run.path.read_bytes() and not list(tmp_path.glob("*.partial"))


def test_a_file_that_is_open_for_a_moment_is_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_SECONDS_TO_WAIT", 60)
    refuse_replacing(monkeypatch, 2)
    write_csv(pd.DataFrame({"a": [1]}), tmp_path / "a.csv", overwrite=False)
    assert (tmp_path / "a.csv").read_bytes() == b"a\r\n1\r\n"


def test_memory_has_a_limit_without_containers(monkeypatch):
    monkeypatch.setattr(capacity, "_CONTAINER_LIMITS", ())
    assert 1e8 < capacity.memory_bytes() < 1e15


def test_a_csv_file_beyond_ascii_has_a_byte_order_mark(tmp_path):
    write_csv(pd.DataFrame({"interval": ["2008→2009"]}), tmp_path / "a.csv", overwrite=False)
    assert (tmp_path / "a.csv").read_bytes() == "\ufeffinterval\r\n2008→2009\r\n".encode()
