#!/usr/bin/env python
"""What the search for modes and the verdict's checks add to the CPU time of the whole `run` command.

Each case is run as it stands, in a process of its own, with stopwatches around those parts. The search is
what starting the chains takes beyond a start from one climb. docs/verdict.md has the table.
"""

import argparse
import contextlib
import io
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

from manual import markdown_table, publish

CASES = Path(__file__).resolve().parents[2] / "shared/cases"
# Those of the first release, which neither searched nor checked.
NAMES = [
    "dolphins",
    "dolphins_first_capture",
    "dolphins_hierarchical",
    "grid_additive",
    "grid_convolution",
    "grid_ideal_free",
    "grid_selection",
    "known_fate",
    "lapwing",
    "large_counts",
    "little_owl",
    "mallard",
    "mallard_negbin",
    "mallard_zip",
    "open_autoregressive",
    "seals_additive",
    "trend",
    "trend_random",
    "warbler_open",
]
AIM = 0.25


def measure_here(name: str) -> dict[str, float]:
    """CPU seconds. This process must be new, since its start-up counts as the command's."""
    from mcmc_engine import cli
    from mcmc_engine.analysis.verdict import _Review
    from mcmc_engine.inference.chains import Chains
    from mcmc_engine.models.loading import build_model, load_study

    seconds: Counter[str] = Counter()

    def watch(owner: type, method: str, part: str) -> None:
        original = getattr(owner, method)

        def watched(*arguments: Any, **options: Any) -> Any:
            began = time.process_time()
            result = original(*arguments, **options)
            seconds[part] += time.process_time() - began
            return result

        setattr(owner, method, watched)

    watch(Chains, "start", "start")
    for method in ("_check_modes", "_check_fit", "_check_priors"):
        watch(_Review, method, "checks")
    config = CASES / name / "config.yaml"
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        if cli.execute(["run", str(config), "-o", f"{folder}/run.h5", "--threads", "1"]):
            raise SystemExit(f"{name} failed.")
    whole, with_search = time.process_time(), seconds.pop("start")
    Chains(build_model(load_study(config))).start(search=False)
    return {"whole": whole, "search": max(with_search - seconds["start"], 0), "checks": seconds["checks"]}


def measure(name: str) -> dict[str, float]:
    """A run that had to compile is made again."""
    for _ in range(2):
        done = subprocess.run([sys.executable, __file__, "--here", name], capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(done.stderr)
        if "Compiling" not in done.stderr:
            break
    return json.loads(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=NAMES)
    parser.add_argument("--write", action="store_true", help="put the table in docs/verdict.md")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        print(json.dumps(measure_here(arguments.here)))
        return
    rows, added = [], []
    for name in arguments.cases:
        whole, search, checks = measure(name).values()
        added.append((search + checks) / (whole - search - checks))
        shares = (f"{share:.0%}" for share in (search / whole, checks / whole, added[-1]))
        rows.append([f"`{name}`", f"{whole:.1f}", *shares])
    table = markdown_table(["Case", "Whole command, s", "Search", "Checks", "Added to the rest"], rows)
    met = sum(share <= AIM for share in added)
    summary = (
        f"The aim is met in {met} of the {len(added)} cases, and the most that is added is {max(added):.0%}."
    )
    publish("verdict.md", "cost", f"{table.rstrip()}\n\n{summary}\n", arguments.write)


if __name__ == "__main__":
    main()
