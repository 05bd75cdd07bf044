"""Every reference case, run as it stands and judged by its own checker."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import SHARED

import mcmc_engine


def compare_cases() -> list[tuple[str, int, int]]:
    """Each case's name, its number of quantities, and how many of them disagree."""
    outcomes = []
    for reference in sorted(SHARED.glob("cases/*/reference.json")):
        config = reference.with_name("config.yaml")
        with tempfile.TemporaryDirectory() as folder:
            path = mcmc_engine.run(config, Path(folder) / "run.h5", quiet=True).path
            words = [sys.executable, SHARED / "check_case.py", config.parent, path]
            printed = subprocess.run(words, capture_output=True, text=True).stdout
        print(printed, end="", file=sys.stderr)
        disagreeing, quantities = map(int, re.findall(r"(\d+) of (\d+) quantities", printed)[0])
        outcomes.append((f"`{config.parent.name}`", quantities, disagreeing))
    return outcomes
