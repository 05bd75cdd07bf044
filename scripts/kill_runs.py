"""Kill runs of every shipped example at random moments, and check that each resumes to the unbroken run.

A round kills one run three times with SIGKILL: in warm-up, in sampling, and while it is being
lengthened. It is then finished, and every stored number is compared. Runs are forked from this
process, which has the kernels loaded, and commit far more often than usual, so that many kills land
in the middle of a write.

    python scripts/kill_runs.py [--kills 200] [--seed 1] [MODEL...]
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
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import mcmc_engine
from mcmc_engine import configs, runner
from mcmc_engine.chains import Chains
from mcmc_engine.samplers.sweep import Chain
from mcmc_engine.storage.reader import RunFile

PHASES = ("warm-up", "sampling", "extension")
DRAWS = 150
SETTINGS = {"sampling.chains": 2, "sampling.warmup": 100, "sampling.seed": 1, "sampling.target_ess": None}


@dataclass
class Example:
    config: Path
    unbroken: dict[str, bytes]
    seconds: dict[str, float] = field(default_factory=dict)  # how long each phase takes


def start(config: Path, path: Path, draws: int, threads: int) -> None:
    mcmc_engine.run(config, path, settings=SETTINGS | {"sampling.draws": draws}, threads=threads, quiet=True)


def contents(path: Path) -> dict[str, bytes]:
    stored = RunFile(path)
    return {name: stored.read(name).tobytes() for name in stored.variables}


def work(config: Path, path: Path, phase: str, threads: int, announce: Callable[[str], None]) -> None:
    """Take the run through this phase, announcing when the phase begins and when it ends."""
    sample, disperse = Chain.sample, Chains.start

    def sampling(chain: Chain, *arguments: Any) -> Any:
        announce({"warm-up": "end", "sampling": "begin"}.get(phase, ""))
        return sample(chain, *arguments)

    def starting(chains: Chains) -> None:
        disperse(chains)
        announce("begin" if phase == "warm-up" else "")

    Chain.sample, Chains.start = sampling, starting
    if not path.exists():
        start(config, path, DRAWS, threads)
    else:
        mcmc_engine.resume(path, threads=threads, quiet=True)
    if phase == "extension":
        announce("begin")
        mcmc_engine.resume(path, 2 * DRAWS, threads=threads, quiet=True)
    announce("end")


def fork(config: Path, path: Path, phase: str, threads: int, delay: float | None) -> tuple[bool, float]:
    """Kill the run this long into the phase, or at its end. Returns whether it died, and the time."""
    reading, writing = os.pipe()
    child = os.fork()
    if not child:
        said = {""}

        def announce(word: str) -> None:
            if word not in said:
                said.add(word)
                os.write(writing, b".")

        try:
            work(config, path, phase, threads, announce)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    os.close(writing)
    os.read(reading, 1)
    began = time.perf_counter()
    if delay is None:
        os.read(reading, 1)
    else:
        time.sleep(delay)
    os.kill(child, signal.SIGKILL)
    seconds = time.perf_counter() - began
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    os.close(reading)
    if status not in (0, -signal.SIGKILL):
        sys.exit(f"{config}: the run failed with status {status} in {phase}")
    return status != 0, seconds


def rehearse(config: Path, path: Path) -> Example:
    start(config, path, 2 * DRAWS, threads=1)
    example = Example(config, contents(path))
    path.unlink()
    for phase in PHASES:
        example.seconds[phase] = fork(config, path, phase, 1, None)[1]
    for leftover in path.parent.iterdir():
        leftover.unlink()
    return example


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
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    runner._COMMIT_SECONDS, runner._BLOCK_SECONDS = 0, 0.002
    found = sorted(Path(configs.__file__).parent.glob("*/**/*.yaml"))
    chosen = [config for config in found if not arguments.models or set(config.parts) & set(arguments.models)]
    if not chosen:
        parser.error("there is no such example")
    rng, stages, wrong = np.random.default_rng(arguments.seed), Counter[str](), 0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.h5")
        examples = [rehearse(config, path) for config in chosen]
        for rounds, example in enumerate(itertools.cycle(examples), 1):
            fell = []
            for phase in PHASES:
                delay, threads = rng.uniform(0, example.seconds[phase]), int(rng.integers(1, 3))
                if fork(example.config, path, phase, threads, delay)[0]:
                    fell.append(stage_of(path))
            mcmc_engine.resume(path, 2 * DRAWS, threads=1, quiet=True)
            same = contents(path) == example.unbroken and os.listdir(folder) == [path.name]
            name = "/".join(example.config.parts[-2:])
            print(f"{name}: {'same' if same else 'DIFFERENT'} after kills in {', '.join(fell)}", flush=True)
            stages.update(fell)
            wrong += not same
            path.unlink()
            if stages.total() >= arguments.kills and rounds >= len(examples):
                break
    print(f"{stages.total()} kills of {rounds} runs of {len(examples)} examples: {dict(stages)}")
    print(f"{wrong} runs differ from the unbroken run")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
