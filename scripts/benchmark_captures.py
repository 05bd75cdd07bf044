"""How the time and memory of a whole `run` of cjs grow with the animals, over 30 periods.

Each animal has a weight of its own, which survival reads, so no two histories are pooled.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.measure import measure_run
from manual import markdown_table, publish

import mcmc_engine

PERIODS = 30
TRUE_SLOPE = 0.4
_CONFIG = """
model: cjs
data: {histories: histories.csv}
formulas: {survival: ~ weight, recapture: ~ 1}
sampling: {seed: 1}
"""


def write_study(folder: Path, animals: int) -> Path:
    rng = np.random.default_rng(1)
    weight, first = rng.normal(size=animals), rng.integers(PERIODS - 1, size=animals)
    last = first + rng.geometric(1 / (1 + np.exp(1 + TRUE_SLOPE * weight))) - 1
    period = np.arange(PERIODS)
    alive = (period > first[:, None]) & (period <= last[:, None])
    seen = (period == first[:, None]) | (alive & (rng.random(alive.shape) < 0.4))
    texts = ["".join(row) for row in np.where(seen, "1", "0")]
    pd.DataFrame({"history": texts, "weight": weight.round(6)}).to_csv(folder / "histories.csv", index=False)
    (folder / "config.yaml").write_text(_CONFIG)
    return folder / "config.yaml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("animals", nargs="*", type=int, default=[10_000, 100_000])
    parser.add_argument("--write", action="store_true", help="put the table in the manual")
    arguments, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        measure_run(write_study(Path(folder), 200))  # compiles
        for animals in arguments.animals:
            config = write_study(Path(folder), animals)
            cost, slope = measure_run(config), mcmc_engine.fit_mle(config).estimates.iloc[1]
            found = f"{slope['estimate']:.3f} ± {slope['se']:.3f}"
            rows.append((f"{animals:,}", f"{cost.seconds:.1f}", f"{cost.megabytes:.0f}", found))
    header = ["`cjs` animals", "Wall seconds", "Peak MB", f"Slope by `mle` (truth {TRUE_SLOPE})"]
    publish("benchmarks.md", "captures-scale", markdown_table(header, rows), arguments.write)


if __name__ == "__main__":
    main()
