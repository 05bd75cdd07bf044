"""Simulation-based calibration of the studies in scripts/calibrations."""

import sys
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from mcmc_engine.inference.calibration import calibration_ranks, uniformity
from mcmc_engine.inference.runner import available_cores


class Result(NamedTuple):
    model: str
    study: str
    quantities: int
    p_value: float


def study_names() -> list[tuple[str, str]]:
    families = sorted(path.stem for path in (Path(__file__).parents[1] / "calibrations").glob("[!_]*.py"))
    return [
        (family, study) for family in families for study in import_module(f"calibrations.{family}").CONFIGS
    ]


def calibrate_one(name: tuple[str, str], replicates: int) -> Result:
    family, study = name
    config, began = import_module(f"calibrations.{family}").CONFIGS[study](), time.process_time()
    p_values = uniformity(calibration_ranks(config, replicates, seed=zlib.crc32(study.encode())))
    seconds = time.process_time() - began
    print(
        f"{family}, {study}: p = {p_values.min():.2g} at {p_values.idxmin()}, in {seconds:.0f} s",
        file=sys.stderr,
    )
    return Result(config["model"], study, len(p_values), float(p_values.min()))


def calibrate(names: list[tuple[str, str]], replicates: int) -> list[Result]:
    with ProcessPoolExecutor(available_cores()) as pool:
        return list(pool.map(partial(calibrate_one, replicates=replicates), names))


if __name__ == "__main__":
    print(calibrate_one((sys.argv[1], sys.argv[2]), int(sys.argv[3])).p_value)
