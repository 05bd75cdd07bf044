"""Time the open N-mixture likelihood against unmarked's pcountOpen, and whole runs as the sites grow.

It installs nothing. UNMARKED_RSCRIPT, or --rscript, names an Rscript that has unmarked.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.measure import ROOT, SHARED, measure_run
from manual import markdown_table, publish, rounded

from mcmc_engine.inference.target import Target
from mcmc_engine.models.loading import build_model, load_study

# unmarked's name of each case's dynamics, and a bound at which its likelihood has just settled.
_CASES = {"warbler_open": ("constant", 20), "open_autoregressive": ("autoreg", 50)}
_CONFIG = """
model: open_nmixture
data: {counts: counts.csv}
formulas: {abundance: ~ cover, survival: ~ snow, detection: ~ wind}
sampling: {seed: 1}
"""


def _compare(name: str, rscript: str) -> list[str]:
    case = SHARED / "cases" / name
    model = build_model(load_study(case / "config.yaml"))
    target = Target(model)
    position = target.find_mode(np.random.default_rng(1)).position
    values = target.values_at(position).copy()
    calls, began = 0, time.process_time()
    while time.process_time() - began < 1:
        target.density(position)  # from the coefficients, as unmarked's is
        calls += 1
    ours, found = (time.process_time() - began) / calls, model.pointwise(values, {}).sum()

    rates, formulas = model.parameters.rates, model.study.formulas_used
    order = ("abundance", "recruitment", "survival", "detection")
    words = [rscript, ROOT / "scripts/peers/unmarked_open.R", case, _CASES[name][0]]
    words += [formulas["survival"], formulas["detection"], _CASES[name][1]]
    words += [number for rate in order for number in rates[rate].coefficients.of(values)]
    result = subprocess.run(list(map(str, words)), capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{result.stderr}\nunmarked failed. It needs: r-unmarked from conda-forge")
    expected, theirs = map(float, result.stdout.split()[-2:])
    figures = ours * 1e3, theirs * 1e3, theirs / ours
    return [f"`{name}`", *map(rounded, figures), str(_CASES[name][1]), f"{found:.5f}", f"{expected:.5f}"]


def _write_study(folder: Path, sites: int, periods: int, level: float) -> Path:
    rng = np.random.default_rng(1)
    cover, snow = rng.normal(size=sites).round(2), rng.normal(size=(sites, periods)).round(2)
    animals = [rng.poisson(level * np.exp(0.3 * cover))]
    for t in range(periods - 1):
        survivors = rng.binomial(animals[-1], 1 / (1 + np.exp(0.5 * snow[:, t] - 0.8)))
        animals.append(survivors + rng.poisson(0.3 * level, sites))
    site, period, visit = np.indices((sites, periods, 3)).reshape(3, -1)
    wind = rng.normal(size=site.size).round(2)
    count = rng.binomial(np.array(animals)[period, site], 1 / (1 + np.exp(0.5 * wind)))
    keys = {"site": site, "period": period, "visit": visit, "count": count}
    table = pd.DataFrame(keys | {"cover": cover[site], "snow": snow[site, period], "wind": wind})
    table.to_csv(folder / "counts.csv", index=False)
    (folder / "config.yaml").write_text(_CONFIG)
    return folder / "config.yaml"


def _scale(sites: int, periods: int, level: int) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        cost = measure_run(_write_study(Path(folder), sites, periods, level))
    return [f"{sites:,}", str(periods), f"{level:,}", f"{cost.seconds:.1f}", f"{cost.megabytes:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript", default=os.environ.get("UNMARKED_RSCRIPT"))
    parser.add_argument("--only", choices=["unmarked", "scale"])
    parser.add_argument("--write", action="store_true", help="put the tables in the manual")
    arguments = parser.parse_args()
    if arguments.only != "scale":
        if not arguments.rscript:
            parser.error("name an Rscript that has unmarked, or choose --only scale")
        header = ["One likelihood", "Our ms", "unmarked's ms", "Ratio", "Its bound", "Our value", "Its value"]
        rows = [_compare(name, arguments.rscript) for name in _CASES]
        publish("benchmarks.md", "open-unmarked", markdown_table(header, rows), arguments.write)
    if arguments.only != "unmarked":
        _scale(8, 3, 4)  # compiles
        rows = [_scale(*size) for size in ((100, 20, 4), (1000, 20, 4), (10, 5, 500), (10, 5, 5000))]
        header = ["Sites", "Periods", "Animals at a site", "Wall seconds of a run", "Peak MB"]
        publish("benchmarks.md", "open-scale", markdown_table(header, rows), arguments.write)


if __name__ == "__main__":
    main()
