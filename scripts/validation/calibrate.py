"""Simulation-based calibration of the studies in scripts/calibrations."""

import contextlib
import math
import re
import sys
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from kept import kept

from mcmc_engine.errors import InputError
from mcmc_engine.inference.calibration import ranks_of_truth, simulated_study, uniformity
from mcmc_engine.inference.runner import available_cores
from mcmc_engine.models.base import Model
from mcmc_engine.models.loading import build_model, load_study
from mcmc_engine.parameter_table import OwnPrior

FOLLOW_UP_BELOW, FOLLOW_UP_GROWTH = 0.01, 4
# Default priors also give studies that nobody would fit: with no animal, millions, or counts below 0.
_LARGEST_COUNT, _MOST_TRIES = 500, 200
# No truth can be drawn from these defaults, so there the firm prior stays.
_FLAT = ("reciprocal()", "normal(0, 1000)")
_FEWEST_REPLICATES = 40  # however long they take


class Budget(NamedTuple):
    replicates: int
    seconds: float = math.inf  # of CPU, after which a study does with fewer replicates


class Result(NamedTuple):
    model: str
    study: str
    replicates: int
    quantities: int
    p_value: float
    follow_up: float | None  # the p-value of fresh replicates, where the first was small


def study_names() -> list[tuple[str, str]]:
    families = sorted(path.stem for path in (Path(__file__).parents[1] / "calibrations").glob("[!_]*.py"))
    return [
        (family, study) for family in families for study in import_module(f"calibrations.{family}").CONFIGS
    ]


def takes_default_priors(name: tuple[str, str]) -> bool:
    """The others differ from one of these by their priors, or combine parts that these cover."""
    family, study = name
    return not re.search(getattr(import_module(f"calibrations.{family}"), "FIRM_ONLY", "^$"), study)


def _template(config: dict[str, Any], default_priors: bool) -> Model:
    """Some defaults are scaled by the data, so they are written out: every replicate must have the same."""
    if default_priors:
        defaults = build_model(load_study(config | {"priors": {}})).parameters
        own = {
            name for name, each in defaults.all.items() if any(isinstance(p, OwnPrior) for p in each.priors)
        }
        priors = {name: text for name, text in defaults.prior_texts().items() if name not in own}
        flat = [name for name, text in defaults.prior_texts().items() if text in _FLAT]
        priors |= {name: config["priors"][name] for name in flat}
        config = config | {"priors": priors}
    return build_model(load_study(config))


def _ordinary_study(template: Model, rng: np.random.Generator) -> tuple[Model, dict[str, Any]]:
    """Choosing by the data alone changes no posterior, so the ranks stay uniform."""
    for _ in range(_MOST_TRIES):
        with contextlib.suppress(InputError):
            model, truth = simulated_study(template, rng)
            counts = np.concatenate([np.ravel(each.values) for each in model.observed])
            if np.nanmin(counts) >= 0 and 0 < np.nanmax(counts) <= _LARGEST_COUNT:
                return model, truth
    raise SystemExit(f"The default priors of {template.name} hardly ever give an ordinary study.")


def _ranks(template: Model, budget: Budget, seed: list[int], default_priors: bool) -> pd.DataFrame:
    """A fit's time does not depend on the truth, given its data, so to stop by the clock biases no rank."""
    rng, draw = np.random.default_rng(seed), _ordinary_study if default_priors else simulated_study
    rows = [ranks_of_truth(*draw(template, rng), rng)]  # which compiles
    ends = time.process_time() + budget.seconds
    while len(rows) < budget.replicates and (len(rows) < _FEWEST_REPLICATES or time.process_time() < ends):
        rows.append(ranks_of_truth(*draw(template, rng), rng))
    return pd.DataFrame(rows)


def calibrate_one(
    name: tuple[str, str], budget: Budget, default_priors: bool = False, follow_up: bool = True
) -> Result:
    family, study = name
    template = _template(import_module(f"calibrations.{family}").CONFIGS[study](), default_priors)
    began, seed = time.process_time(), zlib.crc32(study.encode())
    ranks = _ranks(template, budget, [seed], default_priors)
    replicates, p_values, second = len(ranks), uniformity(ranks), None
    said = f"{family}, {study}: p = {p_values.min():.2g} at {p_values.idxmin()} of {replicates}"
    if follow_up and p_values.min() < FOLLOW_UP_BELOW:
        fresh = uniformity(_ranks(template, Budget(FOLLOW_UP_GROWTH * replicates), [seed, 1], default_priors))
        second = float(fresh.min())
        said += f", and then {second:.2g} at {fresh.idxmin()}"
    print(f"{said}, in {time.process_time() - began:.0f} s", file=sys.stderr)
    return Result(template.name, study, replicates, len(p_values), float(p_values.min()), second)


def _kept_result(name: tuple[str, str], budget: Budget, default_priors: bool, keep: Path | None) -> Result:
    label = f"{' '.join(name)}, {'default' if default_priors else 'firm'}"
    return kept(keep, label, partial(calibrate_one, name, budget, default_priors))


def calibrate(
    names: list[tuple[str, str]], budget: Budget, default_priors: bool, keep: Path | None
) -> list[Result]:
    one = partial(_kept_result, budget=budget, default_priors=default_priors, keep=keep)
    with ProcessPoolExecutor(available_cores()) as pool:
        return list(pool.map(one, names))


if __name__ == "__main__":
    print(calibrate_one((sys.argv[1], sys.argv[2]), Budget(int(sys.argv[3])), follow_up=False).p_value)
