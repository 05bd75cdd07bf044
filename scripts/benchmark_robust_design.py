"""Fit 1,000 and 10,000 simulated animals over 20 periods: do both converge, and how does the time grow?

The aim is convergence, with CPU time growing no faster than the data. It exits with 1 on a miss.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from manual import markdown_table, publish

import mcmc_engine
from mcmc_engine.models.loading import build_model, load_study

PERIODS, OCCASIONS = 20, 4
SIZES = 1000, 10_000
SEEN_SHARE = 0.47  # about this share of the padded list is ever caught
MODELS = {
    "fixed": {"detection": "~ 0 + survey"},
    "free emigration": {"emigration": "~ 0 + period", "detection": "~ 0 + survey"},
    "heterogeneous": {"emigration": "~ (1 | period)", "detection": "~ (1 | period) + (1 | animal)"},
}
# The first period's own emigration makes a thin, curved ridge, for which the manual advises this.
SETTINGS = {"free emigration": {"sampling.target_acceptance": 0.95, "sampling.draws": 2000}}


def simulated_config(formulas: dict[str, str], animals: int, seed: int) -> dict[str, Any]:
    """Exactly this many animals are seen: a random sample of a somewhat larger study's."""
    config = {
        "model": "robust_design",
        "data": {"histories": pd.DataFrame({"history": ["1" * PERIODS * OCCASIONS]})},
        "formulas": formulas,
        "options": {"occasions": [OCCASIONS] * PERIODS, "augmented_size": round(1.3 * animals / SEEN_SHARE)},
    }
    model, rng = build_model(load_study(config)), np.random.default_rng(seed)
    truth = {
        "survival_coef": 2.0,
        "emigration_coef": -1.0,
        "staying_away_coef": 0.0,
        "entry_coef": [-1.7] + [-3.6] * (PERIODS - 1),
        "detection_coef": -0.7,
        "emigration_sd": 0.4,
        "detection_sd": [0.3, 0.6],
    }
    draw = model.draw_prior(
        rng, {name: value for name, value in truth.items() if name in model.parameters.all}
    )
    histories = model.simulate(model.parameters.values_from(draw), rng).tables["histories"]
    return config | {
        "data": {"histories": histories.sample(animals, random_state=seed)},
        "options": {"occasions": [OCCASIONS] * PERIODS},
        "sampling": {"seed": seed},
    }


def measure(config: dict[str, Any], settings: dict[str, Any]) -> tuple[float, float, float]:
    """CPU seconds from the table to the run file, the least ESS and the largest R-hat."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        trace = mcmc_engine.run(config, Path(folder) / "run.h5", settings=settings, threads=1, quiet=True)
        seconds = time.process_time() - began
        summary = trace.summary()
    return seconds, summary[["ess_bulk", "ess_tail"]].min(axis=None), summary["r_hat"].max()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=MODELS)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--write", action="store_true", help="put the table in the manual")
    arguments, missed, rows = parser.parse_args(), False, []
    for name in [arguments.only] if arguments.only else MODELS:
        configs = [simulated_config(MODELS[name], size, arguments.seed) for size in SIZES]
        measure(configs[0], {"sampling.chains": 1, "sampling.draws": 10})  # compile
        results = [measure(config, SETTINGS.get(name, {})) for config in configs]
        for size, (seconds, ess, r_hat) in zip(SIZES, results):
            growth = seconds / results[0][0]
            missed |= ess < 400 or r_hat > 1.01 or growth > size / SIZES[0]
            rows.append([name, f"{size:,}", f"{seconds:.1f}", f"{ess:,.0f}", f"{r_hat:.3f}", f"{growth:.1f}"])
    header = ["Model", "Animals", "CPU, s", "Least ESS", "Largest R-hat", "Growth in time"]
    publish("benchmarks.md", "robust-design-scale", markdown_table(header, rows), arguments.write)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
