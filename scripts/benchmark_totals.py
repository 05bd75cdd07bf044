"""The time and memory of a landscape's total: the Swiss great tits, and grids of up to a million cells."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.measure import ENGINE, SHARED, measure_command
from manual import markdown_table, publish, rounded

STUDY = SHARED / "hard/great_tit"
_COVARIATES = ["elev", "forest", "iLength"]


def grid_like(swiss: pd.DataFrame, size: int) -> pd.DataFrame:
    """A square of cells whose covariates are drawn from Switzerland's."""
    x, y = np.divmod(np.arange(size), int(np.sqrt(size)))
    return swiss[_COVARIATES].sample(size, replace=True, random_state=1).assign(x=x, y=y)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs="*", default=[100_000, 1_000_000])
    parser.add_argument("--write", action="store_true", help="put the table into docs/totals.md")
    given = parser.parse_args()
    swiss = pd.read_csv(STUDY / "switzerland.csv").query("elevation <= 2250 and water <= 50")
    with tempfile.TemporaryDirectory() as folder:
        run, grid = Path(folder, "run.h5"), Path(folder, "grid.csv")
        fit = ["run", STUDY / "zip.yaml", "-o", run, "--threads", 1, "--quiet", "--overwrite"]
        measure_command(*ENGINE, *fit, "--set", "sampling.draws=10")  # so that compiling is not timed
        costs = {"The fit": measure_command(*ENGINE, *fit)}
        swiss.to_csv(grid, index=False)
        costs[f"Total, {len(swiss):,} cells"] = measure_command(*ENGINE, "predict", run, grid, "--total")
        costs["With its map"] = measure_command(
            *ENGINE, "predict", run, grid, "--map", Path(folder, "map.png")
        )
        for size in given.cells:
            grid_like(swiss, size).to_csv(grid, index=False)
            costs[f"Total, {size:,} cells"] = measure_command(*ENGINE, "predict", run, grid, "--total")
    rows = [[name, rounded(cost.seconds), rounded(cost.megabytes)] for name, cost in costs.items()]
    publish(
        "totals.md", "cost of totals", markdown_table(["Command", "Seconds", "Peak MB"], rows), given.write
    )


if __name__ == "__main__":
    main()
