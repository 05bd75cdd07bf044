import json
import signal
import subprocess
import sys
import time

import pytest
from support import COMMAND, EXAMPLES, environment

import mcmc_engine

needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot signal one process")
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
CTRL_C = "signal.raise_signal(signal.SIGINT)"


def command_after(prelude, *words):
    code = f"import signal, sys, time\n{prelude}\nfrom mcmc_engine.__main__ import main\nmain()"
    return subprocess.run([sys.executable, "-c", code, *map(str, words)], env=environment(), **PIPES)


@pytest.mark.parametrize(
    ("module", "action"),
    [
        ("click", CTRL_C),
        ("numpy", CTRL_C),
        # A compiled library reports that it failed to load, and Python forgets an error in a finaliser.
        ("numpy", f"try: {CTRL_C}\n        except KeyboardInterrupt: raise ImportError from None"),
        (
            "numpy",
            f"type('T', (), {{'__del__': lambda self: {CTRL_C}}})(); list(map(time.sleep, [0.1] * 99))",
        ),
    ],
)
def test_an_early_ctrl_c_gives_no_traceback(module, action):
    prelude = (
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def hook(event, details):\n"
        f"    if event == 'import' and details[0] == '{module}':\n        {action}\n"
        "sys.addaudithook(hook)"
    )
    result = command_after(prelude, "summary", "none.h5")
    assert (result.returncode, result.stderr.strip()) == (130, "")


@needs_signals
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_stopped_export_leaves_nothing_for_long(run, tmp_path, name):
    prelude = (
        "from mcmc_engine.analysis import exporting\n"
        f"exporting.csv_text = lambda *_, **__: signal.raise_signal(signal.{name})"
    )
    result = command_after(prelude, "export", run.path, "-o", tmp_path / "[a].csv")
    if name == "SIGTERM":
        assert result.returncode == 130 and not list(tmp_path.iterdir())
    else:
        assert len(list(tmp_path.iterdir())) == 1
        assert [run.export(tmp_path / "[a].csv")] == list(tmp_path.iterdir())


def test_a_stop_file_saves_the_run_and_the_answer_names_it(run, tmp_path):
    path, stop = tmp_path / "long.h5", tmp_path / "stop"
    words = [*COMMAND, "--stop-file", stop, "run", EXAMPLES / "nmixture/config.yaml", "-o", path, "--json"]
    words += ["--set", "sampling.thin=500", "--set", "sampling.draws=20000", "--set", "sampling.warmup=200"]
    with subprocess.Popen([*words, "--threads", "1"], env=environment(), **PIPES) as process:
        try:
            while not path.exists() or not mcmc_engine.open_trace(path)["total_abundance"].size:
                assert process.poll() is None
                time.sleep(0.2)
            stop.touch()
            printed, said = process.communicate(timeout=300)
        finally:
            process.send_signal(signal.SIGTERM)
    found = json.loads(printed)
    assert (process.returncode, found["status"], found["files"]) == (130, "interrupted", [str(path)])
    assert "Stopped, and saved" in said
