"""Small spatiotemporal studies with firm priors, for simulation-based calibration and Geweke's test."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

_PRIORS = {
    "additive": {"spatial_precision": "gamma(4, 1)", "trend": "normal(0, 0.15)"},
    "process_convolution": {},
    "resource_selection": {
        "spatial_precision": "gamma(4, 1)",
        "observation_precision": "gamma(6, 0.8)",
        "dispersal_precision": "gamma(5, 3)",
    },
    "ideal_free": {"population": "lognormal(4.5, 0.4)"},
}


def survey(side: int, times: Sequence[int], share: float = 0.5, seed: int = 1) -> dict[str, pd.DataFrame]:
    """A square grid of unequal cells. Some cells have two transects, and the second time has no survey."""
    rng, cell = np.random.default_rng(seed), np.arange(side * side)
    cells = pd.DataFrame({"cell": cell, "x": cell // side, "y": cell % side})
    cells["area"] = rng.uniform(0.5, 1, cell.size).round(2)
    cells["region"] = np.where(cells["x"] < side / 2, "west", "east")
    habitat = pd.DataFrame({"cell": np.tile(cell, len(times)), "time": np.repeat(times, cell.size)})
    habitat["ice"] = rng.normal(0, 0.7, len(habitat)).round(2)
    skipped = times[1] if len(times) > 3 else None
    counts = habitat.loc[(rng.random(len(habitat)) < share) & (habitat["time"] != skipped), ["cell", "time"]]
    counts = pd.concat([counts, counts[::4]], ignore_index=True)
    counts["count"], counts["fraction"] = 1, rng.uniform(0.1, 0.45, len(counts)).round(2)
    return {"cells": cells, "habitat": habitat, "counts": counts}


def config(process: str, times: Sequence[int] = (1, 2, 3, 4, 5), side: int = 3) -> dict[str, Any]:
    selects = process == "resource_selection"
    priors: dict[str, Any] = {
        "abundance_coef": {"ice": "normal(0, 0.2)" if selects else "normal(0.3, 0.4)"},
        "noise_precision": "gamma(6, 0.5)",
        "temporal_precision": "gamma(5, 0.4)",
        **_PRIORS[process],
    }
    if process != "ideal_free":
        priors["abundance_coef"]["Intercept"] = "normal(1.8, 0.4)"
    if len(times) <= 2 - selects:
        del priors["temporal_precision"]
    if len(times) == 1:
        priors = {
            name: prior for name, prior in priors.items() if name not in ("trend", "dispersal_precision")
        }
    return {
        "model": "spatiotemporal",
        "data": survey(side, times),
        "formulas": {"abundance": "~ 0 + ice" if process == "ideal_free" else "~ ice"},
        "options": {"process": process},
        "priors": priors,
    }


def imperfect(process: str, by_count: bool = False) -> dict[str, Any]:
    """With uncertain detection and availability, and priors that are not conjugate."""
    study = config(process)
    counts = study["data"]["counts"]
    counts["platform"] = np.resize(["plane", "ship", "ship"], len(counts))
    study["data"]["platforms"] = pd.DataFrame(
        {"platform": ["plane", "ship"], "detection": [0.6, 0.9], "detection_se": [0.12, 0.05]}
    )
    counts["availability"] = np.linspace(0.5, 0.8, len(counts)).round(3) if by_count else 0.7
    counts["availability_se"] = 0.1
    study["priors"] |= {"noise_precision": "lognormal(2.4, 0.5)", "temporal_precision": "uniform(4, 30)"}
    study["priors"]["abundance_coef"]["ice"] = "student_t(8, 0.1, 0.2)"
    if process == "resource_selection":
        study["priors"]["autocorrelation"] = "beta(3, 2)"
    return study


def seldom_moving() -> dict[str, Any]:
    """In about half of the prior, no animal leaves its cell."""
    study = config("resource_selection")
    study["priors"]["dispersal_precision"] = "lognormal(6, 3)"
    return study


def zellner() -> dict[str, Any]:
    study = config("additive")
    study["priors"]["abundance_coef"] = "zellner(0.1)"
    return study


CONFIGS: dict[str, Callable[[], dict[str, Any]]] = {
    **{process: partial(config, process) for process in _PRIORS},
    **{f"{process}_imperfect": partial(imperfect, process) for process in _PRIORS},
    "additive_detection_by_count": partial(imperfect, "additive", by_count=True),
    "resource_selection_seldom_moving": seldom_moving,
    "additive_zellner": zellner,
    "additive_uneven": partial(config, "additive", (1, 2, 5, 6, 8)),
    "process_convolution_uneven": partial(config, "process_convolution", (1, 2, 5, 6, 8)),
    "additive_two_times": partial(config, "additive", (1, 2)),
    "process_convolution_one_time": partial(config, "process_convolution", (1,), 4),
}
