"""How the time and memory of a whole `run` grow, from a tenth of a large N-mixture study."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from manual import markdown_table, publish

from benchmarks.measure import measure_run

_CONFIG = """
model: nmixture
data: {counts: counts.csv}
formulas: {abundance: ~ cover, detection: ~ wind}
sampling: {seed: 1}
"""


def _write_study(folder: Path, sites: int) -> Path:
    rng = np.random.default_rng(1)
    site, visit = np.indices((sites, 3)).reshape(2, -1)
    cover, wind = rng.normal(size=sites).round(2), rng.normal(size=site.size).round(2)
    count = rng.binomial(rng.poisson(np.exp(0.5 + 0.5 * cover))[site], 1 / (1 + np.exp(0.5 * wind)))
    table = pd.DataFrame({"site": site, "visit": visit, "count": count, "cover": cover[site], "wind": wind})
    table.to_csv(folder / "counts.csv", index=False)
    (folder / "config.yaml").write_text(_CONFIG)
    return folder / "config.yaml"


def benchmark_scale(write: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        costs = {sites: measure_run(_write_study(Path(folder), sites)) for sites in (100, 10_000, 100_000)}
    rows = [(f"{sites:,}", f"{cost.seconds:.1f}", f"{cost.megabytes:.0f}") for sites, cost in costs.items()]
    publish(
        "benchmarks.md", "scale", markdown_table(["`nmixture` sites", "Wall seconds", "Peak MB"], rows), write
    )
