"""Uses the command line as a person would, on whatever system this Python is for.

    python scripts/try_platform.py [MODEL...]

It fits each model's example briefly, kills a run and resumes it, and tries what differs on Windows.
"""

import json
import math
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import mcmc_engine
from mcmc_engine.models.registry import built_in_names
from mcmc_engine.storage.capacity import memory_bytes
from mcmc_engine.storage.reader import RunFile

COMMAND = [sys.executable, "-m", "mcmc_engine"]
BRIEF = ["--set", "sampling.chains=2", "--set", "sampling.warmup=60", "--set", "sampling.draws=40"]
# Some seconds of sampling, which leaves time to stop it.
SLOW = ["birds/config.yaml", "--set", "sampling.thin=400", "--set", "sampling.chains=2", "--threads", "1"]
SECONDS_TO_FIRST_DRAW = 900  # compiling included


def start(*words: str) -> subprocess.Popen[bytes]:
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*COMMAND, *words], **pipes)


def finish(process: subprocess.Popen[bytes], status: int = 0) -> str:
    """All that the command printed."""
    printed, said = (stream.decode() for stream in process.communicate())
    assert process.returncode == status and "Traceback" not in said, f"{process.returncode}: {printed}{said}"
    return printed if "--json" in process.args else printed + said


def say(*words: str, status: int = 0) -> str:
    return finish(start(*words), status)


def ask(*words: str) -> dict[str, Any]:
    return json.loads(say(*words, "--json"))


def fits(model: str) -> None:
    say("init", model, model)
    summary = ask("run", f"{model}/config.yaml", "-o", f"{model}.h5", *BRIEF)["tables"]["summary"]
    assert summary and all(math.isfinite(row["mean"]) for row in summary)


def await_draws(process: subprocess.Popen[bytes], path: str) -> None:
    deadline = time.monotonic() + SECONDS_TO_FIRST_DRAW
    while not Path(path).exists() or not RunFile(Path(path)).draws:
        assert process.poll() is None and time.monotonic() < deadline, "no draw was saved"
        time.sleep(0.25)


def a_killed_run_and_a_stopped_run_resume_exactly() -> None:
    say("run", *SLOW, "-o", "whole.h5")
    victim = start("run", *SLOW, "-o", "killed.h5")
    await_draws(victim, "killed.h5")
    # On Windows, the Python of a virtual environment is a launcher, whose child does the work.
    for process in [*psutil.Process(victim.pid).children(recursive=True), victim]:
        process.kill()
    victim.communicate()
    stopped = start("--stop-file", "stop", "run", *SLOW, "-o", "stopped.h5")
    await_draws(stopped, "stopped.h5")
    Path("stop").touch()
    assert "Stopped, and saved" in finish(stopped, 130)
    whole = mcmc_engine.open_trace("whole.h5")
    for path in ("killed.h5", "stopped.h5"):
        assert mcmc_engine.open_trace(path)["abundance"].size < whole["abundance"].size
        say("resume", path)
        for name in whole:
            np.testing.assert_array_equal(mcmc_engine.open_trace(path)[name], whole[name])


def any_character_reaches_a_pipe_and_excel() -> None:
    sites = Path("birds/sites.csv").read_text(encoding="utf-8")
    Path("birds/é 鳥.csv").write_text(sites.replace("meadow", "pré→bois"), encoding="utf-8")
    assert "pré→bois" in say(
        "run", "birds/config.yaml", "-o", "鳥.h5", "--set", "data.sites=é 鳥.csv", *BRIEF
    )
    say("export", "鳥.h5", "-o", "draws.csv")
    assert Path("draws.csv").read_bytes().startswith(b"\xef\xbb\xbfchain")


def a_batch_takes_wildcards_and_its_runs_are_reported() -> None:
    for name in ("a", "b"):
        shutil.copy("birds/config.yaml", f"birds/model_{name}.yaml")
    say("batch", str(Path("birds/model_*.yaml")), "-o", "batch", "--threads", "2")
    assert len(ask("compare", str(Path("batch/*.h5")), "--draws", "400")["tables"]["comparison"]) == 2
    assert Path(ask("report", "batch/model_a.h5")["files"][0]).stat().st_size


def memory_has_a_limit() -> None:
    assert 1e8 < memory_bytes() < math.inf
    huge = ["--set", "sampling.draws=100000000", "--set", "sampling.chains=256"]
    assert "GB of memory" in say("run", "birds/config.yaml", *huge, status=2)


def an_open_run_file_is_named_as_such() -> None:
    words = ["run", "birds/config.yaml", "-o", "open.h5", "--overwrite", *BRIEF]
    say(*words)
    with open("open.h5", "rb"):
        assert "If another program has it open" in say(*words, status=2)
    say("summary", "open.h5")


def main() -> int:
    trials: dict[str, Callable[[], None]] = {
        f"{model} fits": partial(fits, model) for model in sys.argv[1:] or built_in_names()
    }
    others = [
        a_killed_run_and_a_stopped_run_resume_exactly,
        any_character_reaches_a_pipe_and_excel,
        a_batch_takes_wildcards_and_its_runs_are_reported,
        memory_has_a_limit,
    ]
    if sys.platform == "win32":
        others.append(an_open_run_file_is_named_as_such)
    trials |= {trial.__name__.replace("_", " "): trial for trial in others}
    print(f"Python {platform.python_version()} on {sys.platform}, {platform.machine()}", flush=True)
    failed = 0
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        say("init", "nmixture", "birds")
        for title, trial in trials.items():
            began = time.monotonic()
            try:
                trial()
                print(f"ok: {title} ({time.monotonic() - began:.0f} s)", flush=True)
            except Exception as error:
                failed += 1
                print(f"FAILED: {title}: {error!a}", flush=True)
    print(f"{len(trials) - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
