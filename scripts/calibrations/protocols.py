"""Small studies that calibrate each field protocol, in closed, open and trend models."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

SPECIES = ["robin", "tit", "wren"]
_BREAKS = [0, 20, 45, 70, 100]
_DETECTION = {"detection_coef": "normal(-0.3, 0.6)"}
_SCALE = {"distance_scale_coef": ["normal(3.9, 0.3)", "normal(0, 0.2)"]}
_SHAPE = {"distance_shape_coef": "normal(1, 0.4)"}
_SIZES = {"group_size_coef": "normal(0.7, 0.4)", "group_size_dispersion": "lognormal(0.7, 0.5)"}

# Each has the options, the formulas, the priors and the details of its records.
PROTOCOLS: dict[str, tuple[dict[str, Any], ...]] = {
    "removal": (
        {"removal": {"passes": 3}, "units": {"area": "ha"}},
        {"detection": "~ effort"},
        _DETECTION,
        {"pass": [1, 2, 3]},
    ),
    "removal in intervals": (
        {"removal": {"intervals": [1.5, 1, 2.5]}},
        {"detection": "~ wind"},
        _DETECTION,
        {"pass": [1, 2, 3]},
    ),
    "independent observers": (
        {"double_observer": "independent"},
        {"detection": "~ observer + wind"},
        _DETECTION,
        {"seen_by": ["1", "2", "both"]},
    ),
    "dependent observers": (
        {"double_observer": "dependent"},
        {"detection": "~ effort"},
        _DETECTION,
        {"seen_by": ["1", "2"]},
    ),
    "half-normal bands at points": (
        {"distance": {"transect": "point", "breaks": _BREAKS}, "units": {"distance": "m"}},
        {"distance_scale": "~ wind"},
        _SCALE,
        {"band": [1, 2, 3, 4]},
    ),
    "hazard-rate bands, with availability": (
        {
            "distance": {"transect": "point", "breaks": _BREAKS, "key": "hazard_rate"},
            "units": {"distance": "m"},
        },
        {"distance_scale": "~ wind", "availability": "~ wind"},
        _SCALE | _SHAPE | {"availability_coef": "normal(0.5, 0.6)"},
        {"band": [1, 2, 3, 4]},
    ),
    "exact distances from lines": (
        {"distance": {"transect": "line", "truncation": 100, "key": "hazard_rate"}},
        {"distance_scale": "~ wind"},
        _SCALE | _SHAPE,
        {"distance": [5.0, 60.0]},
    ),
    "exponential bands with removal": (
        {"distance": {"transect": "line", "breaks": _BREAKS, "key": "exponential"}, "removal": {"passes": 3}},
        {"distance_scale": "~ wind", "detection": "~ effort"},
        _SCALE | _DETECTION,
        {"band": [1, 2, 3, 4], "pass": [1, 2, 3]},
    ),
    "groups whose size helps detection": (
        {"distance": {"transect": "point", "truncation": 100}, "units": {"distance": "m"}},
        {"distance_scale": "~ log(group_size)"},
        _SIZES | {"distance_scale_coef": ["normal(3.5, 0.2)", "normal(0.3, 0.15)"]},
        {"distance": [5.0, 60.0], "group_size": [1, 12]},
    ),
}
_DYNAMICS_PRIORS = {
    "constant": {"survival_coef": "normal(0.3, 0.7)", "recruitment_coef": "normal(0.5, 0.5)"},
    "autoregressive": {"survival_coef": "normal(0.3, 0.7)", "recruitment_coef": "normal(-1, 0.4)"},
    "no_trend": {"survival_coef": "normal(0.3, 0.7)"},
    "trend": {"growth_coef": "normal(0, 0.2)"},
    "ricker": {"growth_coef": "normal(-1, 0.4)", "capacity_coef": "normal(1.7, 0.3)"},
    "gompertz": {"growth_coef": "normal(-1, 0.4)", "capacity_coef": "normal(1.7, 0.3)"},
}


def records(keys: dict[str, int], details: dict[str, list[Any]]) -> pd.DataFrame:
    """One animal in each cell of each survey. wind is of the survey, and effort of the pass or observer."""
    rng = np.random.default_rng(1)
    levels = {key: range(1, size + 1) for key, size in keys.items()} | details
    table = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    survey = table.groupby(list(keys)).ngroup()
    occasion = table.groupby([*keys, *({"pass", "seen_by"} & set(details))]).ngroup()
    return table.assign(
        count=1.0,
        area=2.5,
        wind=rng.normal(size=survey.max() + 1).round(2)[survey],
        effort=rng.normal(size=occasion.max() + 1).round(2)[occasion],
    )


def _study(
    model: str, protocol: str, keys: dict[str, int], priors: dict[str, Any], **options: Any
) -> dict[str, Any]:
    own_options, formulas, own_priors, details = PROTOCOLS[protocol]
    return {
        "model": model,
        "data": {"counts": {"path": records(keys, details), "absent_rows": "missing"}},
        "formulas": dict(formulas),
        "options": own_options | options,
        "priors": own_priors | priors,
    }


def closed(protocol: str, mixture: str = "poisson") -> dict[str, Any]:
    priors = {"abundance_coef": "normal(1.5, 0.5)"}
    if mixture == "negative_binomial":
        priors["dispersion"] = "lognormal(1, 0.7)"
    return _study("nmixture", protocol, {"site": 12, "visit": 2}, priors, mixture=mixture)


def open_sites(protocol: str, dynamics: str = "constant") -> dict[str, Any]:
    priors = {"abundance_coef": "normal(1.5, 0.4)"} | _DYNAMICS_PRIORS[dynamics]
    return _study("open_nmixture", protocol, {"site": 8, "period": 3}, priors, dynamics=dynamics)


def trend(protocol: str) -> dict[str, Any]:
    priors = {"initial_rate": "gamma(8, 0.25)", "growth": "lognormal(0, 0.1)"}
    return _study("trend_nmixture", protocol, {"period": 4, "visit": 2}, priors)


def community(config: dict[str, Any]) -> dict[str, Any]:
    """The same study of several species, each with an abundance of its own."""
    counts = config["data"]["counts"]
    table = pd.concat([counts["path"].assign(species=name) for name in SPECIES])
    return config | {
        "data": {"counts": counts | {"path": table}},
        "formulas": config["formulas"] | {"abundance": "~ 0 + species"},
        "options": config["options"] | {"community": "species"},
    }


# Each protocol meets another mixture and other dynamics.
_MIXTURES = ["poisson", "negative_binomial", "zero_inflated_poisson"] * 3
_DYNAMICS = list(_DYNAMICS_PRIORS) * 2

CONFIGS: dict[str, Callable[[], dict[str, Any]]] = {
    **{f"{name}; {mixture}": partial(closed, name, mixture) for name, mixture in zip(PROTOCOLS, _MIXTURES)},
    **{
        f"{name}; {dynamics}": partial(open_sites, name, dynamics)
        for name, dynamics in zip(PROTOCOLS, _DYNAMICS)
    },
    "half-normal bands at points; a community": lambda: community(closed("half-normal bands at points")),
    "removal; one population": partial(trend, "removal"),
    "exact distances from lines; one population": partial(trend, "exact distances from lines"),
}

# Studies whose names match are not run again with the default priors.
FIRM_ONLY = "; (autoregressive|no_trend|trend|ricker|gompertz)|lines; (constant|one)"
