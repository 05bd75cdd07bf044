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


_SD_PRIORS = {
    "noise": "half_normal(0.4)",
    "spatial": "lognormal(-1, 0.4)",
    "temporal": "gamma(3, 12)",
    "observation": "uniform(0.1, 0.5)",
    "dispersal": "lognormal(-0.2, 0.3)",
}


def on_sds(process: str) -> dict[str, Any]:
    """With priors on the sds, and with transects that run on beyond their cells."""
    study = config(process)
    for part, prior in _SD_PRIORS.items():
        if study["priors"].pop(f"{part}_precision", None):
            study["priors"][f"{part}_sd"] = prior
    if process != "ideal_free":
        counts, cells = study["data"]["counts"], study["data"]["cells"]
        counts["effort"] = counts.pop("fraction") * 8 * cells["area"].to_numpy()[counts["cell"]]
        study["options"]["strip_width"] = 0.5
    return study


def general(process: str, mixture: str = "negative_binomial", groups: bool = True) -> dict[str, Any]:
    """Under the general sampler, with an uncertain availability."""
    study = on_sds(process)
    priors, counts = study["priors"], study["data"]["counts"]
    study["options"] |= {"mixture": mixture, "groups": groups}
    counts["availability"], counts["availability_se"] = 0.7, 0.1
    priors["spatial_sd"] = _SD_PRIORS["spatial"]
    if process in ("process_convolution", "ideal_free"):
        priors["slope_sd"] = "half_normal(0.3)"
    if mixture == "negative_binomial":
        del priors["observation_sd" if process == "resource_selection" else "noise_sd"]
        priors["dispersion"] = "lognormal(1, 0.5)"
    if groups:
        counts["groups"] = 1
        study["formulas"]["group_size"] = "~ ice"
        priors |= {"group_size_coef": "normal(0.7, 0.4)", "group_size_dispersion": "lognormal(0.5, 0.5)"}
    return study


def with_terms() -> dict[str, Any]:
    study = general("additive", "poisson", groups=False)
    study["formulas"]["abundance"] += " + (1 | region) + ar1(time, by = region)"
    study["priors"]["abundance_sd"] = "half_normal(0.3)"
    return study


def repeated(process: str = "additive", mixture: str = "poisson") -> dict[str, Any]:
    """Each transect is counted three times."""
    study = general(process, mixture, groups=False)
    counts = study["data"]["counts"].rename_axis("site").reset_index()
    counts = counts.merge(pd.DataFrame({"visit": [1, 2, 3]}), how="cross")
    study["data"]["counts"] = counts.assign(wind=np.random.default_rng(2).normal(size=len(counts)).round(2))
    study["options"]["repeat_visits"] = True
    study["formulas"]["detection"] = "~ wind"
    study["priors"]["detection_coef"] = "normal(0.2, 0.5)"
    return study


def with_distances() -> dict[str, Any]:
    """Groups at exact distances from segments that are placed by their coordinates."""
    study = general("additive", groups=False)
    counts, cells = study["data"]["counts"].rename_axis("site").reset_index(), study["data"]["cells"]
    counts[["x", "y"]] = cells.loc[counts.pop("cell"), ["x", "y"]].to_numpy() + 0.3
    study["data"]["counts"] = counts.assign(distance=np.resize([0.05, 0.2], len(counts)), group_size=2)
    study["options"]["distance"] = {"transect": "line", "truncation": 0.25}
    study["priors"] |= {
        "distance_scale_coef": "normal(-2, 0.2)",
        "group_size_coef": "normal(0.7, 0.4)",
        "group_size_dispersion": "lognormal(0.5, 0.5)",
    }
    return study


GENERAL: dict[str, Callable[[], dict[str, Any]]] = {
    **{f"{process}_groups": partial(general, process) for process in _PRIORS},
    **{f"{process}_repeat_visits": partial(repeated, process) for process in ("additive", "ideal_free")},
    "resource_selection_poisson_groups": partial(general, "resource_selection", "poisson"),
    "additive_terms": with_terms,
    "additive_distances": with_distances,
}

SWEEPS: dict[str, Callable[[], dict[str, Any]]] = {
    **{process: partial(config, process) for process in _PRIORS},
    **{f"{process}_imperfect": partial(imperfect, process) for process in _PRIORS},
    "additive_detection_by_count": partial(imperfect, "additive", by_count=True),
    "resource_selection_seldom_moving": seldom_moving,
    "additive_zellner": zellner,
    **{f"{process}_sds": partial(on_sds, process) for process in _PRIORS},
    "additive_uneven": partial(config, "additive", (1, 2, 5, 6, 8)),
    "process_convolution_uneven": partial(config, "process_convolution", (1, 2, 5, 6, 8)),
    "additive_two_times": partial(config, "additive", (1, 2)),
    "process_convolution_one_time": partial(config, "process_convolution", (1,), 4),
}

CONFIGS = SWEEPS | GENERAL

# Studies whose names match are not run again with the default priors.
FIRM_ONLY = "_sds|seldom|zellner|uneven|_time|poisson_groups|by_count"
