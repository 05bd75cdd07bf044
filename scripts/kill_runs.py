"""Kill runs of every shipped example at random moments, and check that each resumes to the unbroken run.

A round kills one run three times with SIGKILL: in warm-up, in sampling, and while it is being
lengthened. It is then finished, and every stored number is compared. Runs are forked from this
process, which has the kernels loaded, and commit far more often than usual, so that many kills land
in the middle of a write.

    python scripts/kill_runs.py [--runs 200] [--seed 1] [MODEL...]
"""

import argparse
import itertools
import os
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import mcmc_engine
from mcmc_engine import configs
from mcmc_engine.inference import runner
from mcmc_engine.samplers.sweep import Chain
from mcmc_engine.storage import writer
from mcmc_engine.storage.reader import RunFile

WARMUP, DRAWS, BLOCK = 100, 100, 10
SETTINGS = {"sampling.chains": 2, "sampling.warmup": WARMUP, "sampling.seed": 1, "sampling.target_ess": None}
# The iterations of a chain at which each phase begins and ends.
PHASES = {
    "warm-up": (0, WARMUP),
    "sampling": (WARMUP, WARMUP + DRAWS),
    "extension": (WARMUP + DRAWS, WARMUP + 2 * DRAWS),
}


def start(config: Path, path: Path, draws: int, threads: int) -> None:
    mcmc_engine.run(config, path, settings=SETTINGS | {"sampling.draws": draws}, threads=threads, quiet=True)


def contents(path: Path) -> dict[str, bytes]:
    stored = RunFile(path)
    return {name: stored.read(name).tobytes() for name in stored.variables}


def work(
    config: Path, path: Path, phase: str, threads: int, cue: int | None, signal_parent: Callable[[], Any]
) -> None:
    """Run through the phase. Signal when a chain passes the cue or, without one, as a file is laid out."""
    advance, lay_out = runner._advance, writer.lay_out

    def advancing(chain: Chain, *arguments: Any) -> Any:
        if cue is not None and chain.warmed + chain.drawn >= cue:
            signal_parent()
        return advance(chain, *arguments)

    def laying_out(*arguments: Any) -> None:
        if cue is None:
            signal_parent()
        lay_out(*arguments)

    runner._advance, writer.lay_out = advancing, laying_out
    runner._COMMIT_SECONDS, runner._next_size = 0, lambda *_: BLOCK
    if not path.exists():
        start(config, path, DRAWS, threads)
    mcmc_engine.resume(path, threads=threads, quiet=True)
    if phase == "extension":
        mcmc_engine.resume(path, 2 * DRAWS, threads=threads, quiet=True)


def kill_during(phase: str, config: Path, path: Path, rng: np.random.Generator) -> bool:
    """False if the run ended before the kill reached it."""
    first, last = PHASES[phase]
    in_layout = phase != "sampling" and rng.random() < 0.2
    cue, threads = None if in_layout else int(rng.integers(first, last - BLOCK)), int(rng.integers(1, 3))
    reading, writing = os.pipe()
    child = os.fork()
    if not child:
        try:
            work(config, path, phase, threads, cue, lambda: os.write(writing, b"."))
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    os.close(writing)
    os.read(reading, 1)
    time.sleep(rng.uniform(0, 0.04 if in_layout else 0.005))
    os.kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    os.close(reading)
    if status not in (0, -signal.SIGKILL):
        sys.exit(f"{config}: the run failed with status {status} in {phase}")
    return status != 0


def stage_of(path: Path) -> str:
    """Where the file says that the kill fell."""
    if not path.exists():
        return "creation"
    stored = RunFile(path)
    if stored.config["sampling"]["draws"] > DRAWS or stored.draws == DRAWS:
        return "extension"
    return "sampling" if any(checkpoint.drawn for checkpoint in stored.checkpoints) else "warm-up"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*", help="folders of configs/; by default all")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    found = sorted(Path(configs.__file__).parent.glob("*/**/*.yaml"))
    chosen = [config for config in found if not arguments.models or set(config.parts) & set(arguments.models)]
    if not chosen:
        parser.error("there is no such example")
    rng, stages, wrong = np.random.default_rng(arguments.seed), Counter[str](), 0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.h5")
        unbroken = {}
        for rounds, config in enumerate(itertools.cycle(chosen), 1):
            if config not in unbroken:
                start(config, path, 2 * DRAWS, threads=1)
                unbroken[config] = contents(path)
                path.unlink()
            fell = [stage_of(path) for phase in PHASES if kill_during(phase, config, path, rng)]
            mcmc_engine.resume(path, 2 * DRAWS, threads=1, quiet=True)
            same = contents(path) == unbroken[config] and os.listdir(folder) == [path.name]
            name = "/".join(config.parts[-2:])
            print(f"{name}: {'same' if same else 'DIFFERENT'} after kills in {', '.join(fell)}", flush=True)
            stages.update(fell)
            wrong += not same
            path.unlink()
            if rounds >= max(arguments.runs, len(chosen)):
                break
    print(f"{stages.total()} kills of {rounds} runs of {len(chosen)} examples: {dict(stages)}")
    print(f"{wrong} runs differ from the unbroken run")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
